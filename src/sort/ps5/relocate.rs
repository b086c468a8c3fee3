//! Sorting in place. When a step's slots are the output itself, each part's blocks are first
//! moved into the part's own range of it, so that writing a sorted part destroys nothing.
//!
//! All of a part's blocks but at most one fit into the slots that lie wholly in its range. That
//! one goes to a spare block. This module plans the moves. The sort in `rounds.rs`, which owns the slots, makes them.

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::distribution::{Distribution, Part};
use crate::Result;
use crate::keys::Rec;
use crate::memory::as_atomics;
use crate::runtime::{Call, Scratch};
use crate::sort::chains::{self, Chains, Slots};
use crate::tuning::RELOCATED_PARTS_PER_TASK;

pub(super) struct Relocation<'c> {
    states: Scratch<'c, usize>,
    /// The spare blocks, one for each part.
    spares: Scratch<'c, Rec>,
}

fn own_slots(part: &Part, block: usize) -> Range<usize> {
    part.at.div_ceil(block)..(part.at + part.len) / block
}

/// Where a block lies once the blocks have moved.
pub(super) enum Place<'a> {
    /// A slot in the part's own range of the output.
    Slot(usize),
    Spare(&'a [Rec]),
}

impl<'c> Relocation<'c> {
    pub fn new(call: &'c Call<'c>, group: usize, len: usize, block: usize, parts: usize) -> Result<Self> {
        Ok(Self { states: call.scratch(len / block, group)?, spares: call.scratch(parts * block, group)? })
    }

    pub fn group(&self) -> usize {
        self.states.group
    }

    /// The moves that [`plan`] has found for the `distribution`'s slots.
    pub fn chains(&mut self, distribution: &Distribution<'_>) -> Chains<'_> {
        let slots = distribution.slots.as_ptr();
        debug_assert!(self.states.len() * distribution.block <= slots.len());
        let slots = Slots { start: slots.cast(), bytes: distribution.block * size_of::<Rec>() };
        Chains::new(vec![slots], &mut self.states)
    }

    /// The place of the block that was number `number` of `part`. A block has `block` records.
    pub fn place(&self, part: &Part, number: usize, block: usize) -> Place<'_> {
        let spare =
            || &self.spares[part.origin.as_ref().map_or(0, |origin| origin.number) * block..][..block];
        own_slots(part, block).nth(number).map_or_else(|| Place::Spare(spare()), Place::Slot)
    }
}

/// A distribution whose blocks must move.
pub(super) struct Source<'a, 'c> {
    pub distribution: &'a Distribution<'c>,
    /// The records in its slots.
    pub slots: &'a [Rec],
    pub relocation: &'a mut Relocation<'c>,
}

/// What it takes to plan the moves of one part.
struct Planner<'a, 'c> {
    part: &'a Part,
    distribution: &'a Distribution<'c>,
    slots: &'a [Rec],
    states: &'a [AtomicUsize],
    spare: &'a mut [Rec],
    group: usize,
}

/// Gives each block of the `parts` a target, or copies it to its part's spare block. There is an entry of `sources` for
/// each distribution, and the parts are in the order of their keys.
pub(super) fn plan<'a, 'c>(
    call: &Call<'_>,
    sources: impl Iterator<Item = Option<Source<'a, 'c>>>,
    parts: &'a [Part],
) -> Result<()>
where
    'c: 'a,
{
    let planner_maker = |Source { distribution, slots, relocation }: Source<'a, 'c>| {
        let group = relocation.group();
        let states = as_atomics(&mut relocation.states);
        let mut spares = relocation.spares.chunks_mut(distribution.block).enumerate();
        move |part: &'a Part, number: usize| {
            let (_, spare) = spares.find(|&(own, _)| own == number).expect("the parts' numbers rise");
            Planner { part, distribution, slots, states, spare, group }
        }
    };
    let mut makers: Vec<_> = sources.map(|source| source.map(planner_maker)).collect();
    let planner_of = |part: &'a Part| {
        let origin = part.origin.as_ref()?;
        Some(makers[origin.distribution].as_mut()?(part, origin.number))
    };
    let mut planners: Vec<Planner<'_, '_>> = parts.iter().filter_map(planner_of).collect();
    let tasks = planners.chunks_mut(RELOCATED_PARTS_PER_TASK).map(|planners| (planners[0].group, planners));
    let planned = call.map("relocate", 0, tasks, |_, planners| {
        planners.iter_mut().for_each(Planner::plan);
        Ok(())
    });
    planned.map(drop)
}

impl Planner<'_, '_> {
    fn plan(&mut self) {
        let Some(origin) = &self.part.origin else { return };
        let block = self.distribution.block;
        let mut targets = own_slots(self.part, block);
        for &slot in self.distribution.chains(origin).flat_map(|(slots, _)| slots) {
            match targets.next() {
                Some(target) => self.states[slot].store(chains::state(Some(target)), Relaxed),
                None => self.spare.copy_from_slice(&self.slots[slot * block..][..block]),
            }
        }
    }
}

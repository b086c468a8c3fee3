//! Sorting in place. When a step's slots are the output itself, each part's blocks are first
//! moved into the part's own range of it, so that writing a sorted part destroys nothing.
//!
//! All of a part's blocks but at most one fit into the slots that lie wholly in its range. That
//! one goes to a spare block.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::Backoff;

use super::distribution::{Distribution, Part};
use crate::Result;
use crate::keys::{Rec, prefetch_far};
use crate::memory::Shared;
use crate::runtime::{Call, Scratch, cut};
use crate::tuning::{
    RELOCATED_CHAINS, RELOCATED_CHAINS_AHEAD, RELOCATED_PARTS_PER_TASK, RELOCATED_SLOTS_PER_TASK,
};

/// Each slot has a state: one of these, or `TARGET` plus the slot that its block must go to.
const FREE: usize = 0;
const BEING_READ: usize = 1;
const TARGET: usize = 2;

pub(super) struct Relocation<'c> {
    states: Scratch<'c, usize>,
    /// The spare blocks, one for each part.
    spares: Scratch<'c, Rec>,
}

fn own_slots(part: &Part, block: usize) -> Range<usize> {
    part.at.div_ceil(block)..(part.at + part.len) / block
}

impl<'c> Relocation<'c> {
    pub fn new(call: &'c Call<'c>, group: usize, len: usize, block: usize, parts: usize) -> Result<Self> {
        Ok(Self { states: call.scratch(len / block, group)?, spares: call.scratch(parts * block, group)? })
    }

    /// The block that was number `number` of `part`, after [`relocate`].
    ///
    /// # Safety
    /// The part's output is not written while the result is in use.
    pub unsafe fn block<'a>(
        &'a self,
        distribution: &'a Distribution<'_>,
        part: &Part,
        number: usize,
    ) -> &'a [Rec] {
        let block = distribution.block;
        match own_slots(part, block).nth(number) {
            // SAFETY: the slot lies in the part's output.
            Some(slot) => unsafe { distribution.slot(slot) },
            None => &self.spares[part.origin.as_ref().map_or(0, |origin| origin.number) * block..][..block],
        }
    }
}

struct Mover<'a, 'c> {
    distribution: &'a Distribution<'c>,
    states: &'a [AtomicUsize],
    spares: Shared<'a, Rec>,
    group: usize,
}

/// Moves the blocks of all `parts` whose distribution has a relocation.
pub(super) fn relocate(
    call: &Call<'_>,
    distributions: &[Distribution<'_>],
    relocations: Vec<Option<&mut Relocation<'_>>>,
    parts: &[Part],
) -> Result<()> {
    let movers = distributions.iter().zip(relocations).map(|(distribution, relocation)| {
        let Relocation { states, spares } = relocation?;
        let group = states.group;
        // SAFETY: the borrow is exclusive, and an atomic has the layout of its integer.
        let states = unsafe { std::slice::from_raw_parts(states.as_mut_ptr().cast(), states.len()) };
        Some(Mover { distribution, states, spares: Shared::new(spares), group })
    });
    let movers: Vec<Option<Mover<'_, '_>>> = movers.collect();
    let mover_of = |part: &Part| movers.get(part.origin.as_ref()?.distribution)?.as_ref();
    let plans = parts
        .chunks(RELOCATED_PARTS_PER_TASK)
        .filter_map(|parts| Some((parts.iter().find_map(mover_of)?.group, parts)));
    call.map("relocate", 0, plans, |_, parts| {
        parts.iter().for_each(|part| mover_of(part).into_iter().for_each(|mover| mover.plan(part)));
        Ok(())
    })?;
    let moves = movers.iter().flatten().flat_map(|mover| {
        cut(0..mover.states.len(), mover.states.len().div_ceil(RELOCATED_SLOTS_PER_TASK))
            .map(move |slots| (mover.group, (mover, slots)))
    });
    let total = movers.iter().flatten().map(|mover| mover.states.len()).sum();
    call.map("relocate", total, moves, |worker, (mover, slots)| {
        worker.advance(slots.len());
        mover.empty(slots);
        Ok(())
    })?;
    Ok(())
}

impl Mover<'_, '_> {
    fn plan(&self, part: &Part) {
        let Some(origin) = &part.origin else { return };
        let block = self.distribution.block;
        let mut targets = own_slots(part, block);
        for &slot in self.distribution.chains(origin).flat_map(|(slots, _)| slots) {
            match targets.next() {
                Some(target) => self.states[slot].store(TARGET + target, Relaxed),
                // SAFETY: the spare block is this part's own, and no slot is written in this phase.
                None => unsafe {
                    self.spares
                        .part(origin.number * block..(origin.number + 1) * block)
                        .copy_from_slice(self.distribution.slot(slot))
                },
            }
        }
    }

    /// Copies the block out of `slot`, if it is still there, and returns its target.
    fn take(&self, slot: usize, hand: &mut [Rec]) -> Option<usize> {
        let state = self.states[slot]
            .fetch_update(Relaxed, Relaxed, |state| (state >= TARGET).then_some(BEING_READ))
            .ok()?;
        // SAFETY: a slot is written only once it is free.
        hand.copy_from_slice(unsafe { self.distribution.slot(slot) });
        self.states[slot].store(FREE, Release);
        Some(state - TARGET)
    }

    /// Takes each block that is still in `slots` to its target, then the block that it displaces
    /// to that one's, and so on. Other tasks cut into a long chain, each at its own slots.
    fn empty(&self, mut slots: Range<usize>) {
        let block = self.distribution.block;
        let mut space = vec![Rec::default(); (RELOCATED_CHAINS + 1) * block];
        let mut hands: Vec<(Option<usize>, &mut [Rec])> =
            space.chunks_mut(block).map(|hand| (None, hand)).collect();
        let Some((_, mut other)) = hands.pop() else { return };
        while !slots.is_empty() || hands.iter().any(|(target, _)| target.is_some()) {
            // One line of each block first, so that their page walks overlap.
            let line = |slot: usize, at: usize| {
                self.distribution.slots.as_ptr().cast::<Rec>().wrapping_add(slot * block + at)
            };
            for slot in hands.iter().filter_map(|(target, _)| *target) {
                prefetch_far(line(slot, 0));
                prefetch_far(&self.states[slot]);
            }
            for chain in 0..RELOCATED_CHAINS + RELOCATED_CHAINS_AHEAD {
                if let Some(&(Some(slot), _)) = hands.get(chain) {
                    (4..=block).step_by(4).for_each(|at| prefetch_far(line(slot, at)));
                }
                let Some((carried, hand)) =
                    chain.checked_sub(RELOCATED_CHAINS_AHEAD).map(|chain| &mut hands[chain])
                else {
                    continue;
                };
                let Some(target) = *carried else {
                    *carried = slots.find_map(|slot| self.take(slot, hand));
                    continue;
                };
                *carried = self.take(target, other);
                let backoff = Backoff::new();
                // Another worker is in the middle of one `take`.
                while self.states[target].load(Acquire) != FREE {
                    backoff.snooze();
                }
                // SAFETY: the slot is free, and is the target of this block alone.
                unsafe { self.distribution.slots.part(target * block..(target + 1) * block) }
                    .copy_from_slice(hand);
                std::mem::swap(hand, &mut other);
            }
        }
    }
}

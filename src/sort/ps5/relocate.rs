//! Sorting in place. When a step's slots are the output itself, each part's blocks are first
//! moved into the part's own range of it, so that writing a sorted part destroys nothing.
//!
//! All of a part's blocks but at most one fit into the slots that lie wholly in its range. That
//! one goes to a spare block. If the sort fails before the blocks move, the records are put back as input instead.

#![allow(unsafe_code)]

use std::ops::Range;

use super::distribution::{Distribution, Part};
use crate::Result;
use crate::context::Sink;
use crate::keys::{Rec, code};
use crate::memory::Shared;
use crate::runtime::{Call, Scratch, cut};
use crate::sort::chains::{Chains, Slots};
use crate::tuning::{RELOCATED_PARTS_PER_TASK, RELOCATED_SLOTS_PER_TASK};

pub(super) struct Relocation<'c> {
    states: Scratch<'c, usize>,
    /// The spare blocks, one for each part.
    spares: Scratch<'c, Rec>,
}

fn own_slots(part: &Part, block: usize) -> Range<usize> {
    part.at.div_ceil(block)..(part.at + part.len) / block
}

impl Distribution<'_> {
    /// # Safety
    /// Nothing writes the slot while the result is in use.
    pub unsafe fn slot(&self, slot: usize) -> &[Rec] {
        // SAFETY: the caller's promise.
        unsafe { self.slots.view(slot * self.block..(slot + 1) * self.block) }
    }

    /// Fills `input` again from position `first` on, with equal keys in their old order.
    ///
    /// # Safety
    /// No block has moved, and nothing else uses the slots or the sink.
    pub unsafe fn put_back(&self, input: &dyn Sink, first: usize) {
        let mut copy = Vec::new();
        // The sink takes these for codes, so the words are cleared: one might look like the code of a long LCP.
        let coded = |rec: &Rec| Rec::coded(code::from_chars(0, 0, 0, 0), rec.handle);
        // SAFETY: the caller's promise.
        let put = |at: usize, recs: &[Rec]| unsafe { input.put(first + at, recs) };
        for (stripe, chains) in self.stripes.iter().enumerate() {
            let slots = chains.first_slot..chains.first_slot + chains.slots.len();
            for slot in slots.clone() {
                copy.clear();
                // SAFETY: the block is copied before `put` overwrites it.
                copy.extend(unsafe { self.slot(slot) }.iter().map(coded));
                put(slot * self.block, &copy);
            }
            let mut at = slots.end * self.block;
            for rest in (0..self.buckets).map(|bucket| chains.rest(self.stripe_buffers(stripe), bucket)) {
                copy.clear();
                copy.extend(rest.iter().map(coded));
                put(at, &copy);
                at += rest.len();
            }
        }
    }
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
    chains: Chains<'a>,
    spares: Shared<'a, Rec>,
    group: usize,
}

/// Moves the blocks of all `parts` whose distribution has a relocation.
///
/// # Safety
/// The parts are all of the distributions', each once, and nothing else uses the slots.
pub(super) unsafe fn relocate(
    call: &Call<'_>,
    distributions: &[Distribution<'_>],
    relocations: Vec<Option<&mut Relocation<'_>>>,
    parts: &[Part],
) -> Result<()> {
    let movers = distributions.iter().zip(relocations).map(|(distribution, relocation)| {
        let Relocation { states, spares } = relocation?;
        debug_assert!(states.len() * distribution.block <= distribution.slots.as_ptr().len());
        let group = states.group;
        let slots =
            Slots { start: distribution.slots.as_ptr().cast(), bytes: distribution.block * size_of::<Rec>() };
        Some(Mover {
            distribution,
            chains: Chains::new(vec![slots], states),
            spares: Shared::new(spares),
            group,
        })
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
        cut(0..mover.chains.slots(), mover.chains.slots().div_ceil(RELOCATED_SLOTS_PER_TASK))
            .map(move |slots| (mover.group, (mover, slots)))
    });
    let total = movers.iter().flatten().map(|mover| mover.chains.slots()).sum();
    call.map("relocate", total, moves, |worker, (mover, slots)| {
        worker.advance(slots.len());
        // SAFETY: the slots are the distribution's, and no two parts own the same.
        unsafe { mover.chains.empty(slots) };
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
                Some(target) => self.chains.direct(slot, target),
                // SAFETY: the spare block is this part's own, and no slot is written in this phase.
                None => unsafe {
                    self.spares
                        .part(origin.number * block..(origin.number + 1) * block)
                        .copy_from_slice(self.distribution.slot(slot))
                },
            }
        }
    }
}

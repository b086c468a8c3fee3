//! Numbers of few different values are counted, and the array is written anew from the counts.
//!
//! That is always so for numbers of 8 or 16 bits. For wider ones it is tried if a probe finds repeats, and given up as
//! soon as a worker has met too many values. Nothing has been written by then.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::Engine;
use super::coding::{Bits, Coding};
use crate::Result;
use crate::memory::try_grow_with;
use crate::random::MULTIPLIER;
use crate::runtime::{PerWorker, Segment, group_at, share};
use crate::tuning::numbers::*;

/// A hash table of numbers and their counts. A slot whose count is zero is free.
struct Tally<B> {
    slots: Vec<(B, usize)>,
    /// The slots that are not.
    used: usize,
}

impl<B> Default for Tally<B> {
    fn default() -> Self {
        Self { slots: Vec::new(), used: 0 }
    }
}

impl<B: Bits> Tally<B> {
    /// Each possible number has a slot of its own.
    const IS_DIRECT: bool = size_of::<B>() <= 2;
    const SLOTS: usize = if Self::IS_DIRECT { 1 << (8 * size_of::<B>()) } else { COUNTED_SLOTS };

    #[inline(always)]
    fn home(value: B) -> usize {
        let value: u128 = value.into();
        let folded = (value as u64).wrapping_add(((value >> 64) as u64).wrapping_mul(MULTIPLIER));
        (if Self::IS_DIRECT { folded } else { folded.wrapping_mul(MULTIPLIER) >> (64 - Self::SLOTS.ilog2()) })
            as usize
    }

    /// Counts the `values`. False if there have been too many different ones.
    fn count(&mut self, values: &[B]) -> Result<bool> {
        try_grow_with(&mut self.slots, Self::SLOTS, (B::ZERO, 0))?;
        let (slots, used) = (&mut self.slots[..Self::SLOTS], &mut self.used);
        let mut add = |value: B, home: usize| {
            let slot = &mut slots[home];
            if slot.0 == value {
                slot.1 += 1;
                return true;
            }
            Self::add_slowly(slots, used, value, 1)
        };
        let (bursts, rest) = values.as_chunks::<UNROLLED>();
        for &burst in bursts {
            let mut homes = [0; UNROLLED];
            for index in 0..UNROLLED {
                homes[index] = Self::home(burst[index]);
            }
            if !(0..UNROLLED).all(|index| add(burst[index], homes[index])) {
                return Ok(false);
            }
        }
        Ok(rest.iter().all(|&value| add(value, Self::home(value))))
    }

    #[cold]
    fn add_slowly(slots: &mut [(B, usize)], used: &mut usize, value: B, count: usize) -> bool {
        let mut at = Self::home(value);
        while slots[at].1 > 0 && slots[at].0 != value {
            at = (at + 1) % Self::SLOTS;
        }
        *used += usize::from(slots[at].1 == 0);
        slots[at] = (value, slots[at].1 + count);
        Self::IS_DIRECT || *used <= MOST_COUNTED
    }

    /// Adds the counts of another. None if the two have too many different numbers.
    fn join(mut self, other: Self) -> Option<Self> {
        let mut found = other.slots.into_iter().filter(|slot| slot.1 > 0);
        found
            .all(|(value, count)| Self::add_slowly(&mut self.slots, &mut self.used, value, count))
            .then_some(self)
    }

    /// The numbers in their order, each with the position at which its copies end.
    fn into_ends(self, coding: Coding) -> Vec<(B, usize)> {
        let mut ends = self.slots;
        ends.retain(|slot| slot.1 > 0);
        ends.sort_by_key(|slot| coding.codec().encode(slot.0));
        (1..ends.len()).for_each(|index| ends[index].1 += ends[index - 1].1);
        ends
    }
}

/// Writes the `part` of the sorted numbers that starts at position `first`.
fn write<B: Bits>(ends: &[(B, usize)], mut first: usize, mut part: &mut [B]) {
    for &(value, end) in &ends[ends.partition_point(|&(_, end)| end <= first)..] {
        let Some(copies) = part.split_off_mut(..end - first) else { return part.fill(value) };
        copies.fill(value);
        first = end;
    }
}

/// Whether so many `values` are worth a table.
fn may_pay<B: Bits>(values: &[B]) -> bool {
    if Tally::<B>::IS_DIRECT || values.len() < COUNTED_PER_SLOT * Tally::<B>::SLOTS {
        return values.len() >= COUNTED_PER_SLOT * Tally::<B>::SLOTS;
    }
    let mut probes: [B; PROBED_NUMBERS] =
        std::array::from_fn(|probe| values[share(values.len(), probe, PROBED_NUMBERS)]);
    probes.sort_unstable();
    probes.windows(2).filter(|pair| pair[0] == pair[1]).count() >= PROBED_REPEATS
}

/// Sorts on the calling thread. If it fails or returns false, the `values` are unchanged.
pub(super) fn sort_alone<B: Bits>(coding: Coding, values: &mut [B]) -> Result<bool> {
    let mut tally = Tally::default();
    let is_counted = may_pay(values) && tally.count(values)?;
    if is_counted {
        write(&tally.into_ends(coding), 0, values);
    }
    Ok(is_counted)
}

/// The same on all workers.
pub(super) fn sort<B: Bits>(engine: Engine<'_>, coding: Coding, values: &mut [B]) -> Result<bool> {
    let call = engine.call;
    if !may_pay(values) {
        return Ok(false);
    }
    let _tables = call.reserve(call.workers() * Tally::<B>::SLOTS * size_of::<(B, usize)>())?;
    let homes = engine.locate(values.len(), &|index| values.as_ptr().wrapping_add(index).addr());
    let piece = engine.tuning.counted_rows;
    let Some(tally) = count(engine, values, &homes)? else { return Ok(false) };
    let ends = tally.into_ends(coding);
    call.guard_elements(|| {
        call.commit()?;
        let parts = (0..).step_by(piece).zip(values.chunks_mut(piece));
        call.map("fill", 0, parts.map(|part| (group_at(&homes, part.0), part)), |_, (first, part)| {
            write(&ends, first, part);
            Ok(())
        })
    })?;
    Ok(true)
}

/// None if there are too many different numbers.
fn count<B: Bits>(
    Engine { call, tuning, .. }: Engine<'_>,
    values: &[B],
    homes: &[Segment],
) -> Result<Option<Tally<B>>> {
    let (tallies, has_failed) = (PerWorker::<Tally<B>>::new(call.workers()), AtomicBool::new(false));
    let parts = (0..).step_by(tuning.counted_rows).zip(values.chunks(tuning.counted_rows));
    call.map(
        "count",
        values.len(),
        parts.map(|(first, part)| (group_at(homes, first), part)),
        |worker, part| {
            worker.advance(part.len());
            if !has_failed.load(Relaxed) && !tallies.of(worker).count(part)? {
                has_failed.store(true, Relaxed);
            }
            Ok(())
        },
    )?;
    if has_failed.into_inner() {
        return Ok(None);
    }
    // The tables join in pairs, until one is left.
    let taken = tallies.all().map(|mut tally| std::mem::take(&mut *tally));
    let mut tallies: Vec<_> = taken.filter(|tally| !tally.slots.is_empty()).collect();
    while tallies.len() > 1 {
        let (groups, halves) = (call.spread(tallies.len() / 2), tallies.split_off(tallies.len() % 2));
        let mut halves = halves.into_iter();
        let pairs =
            (0..).map_while(|number| Some((group_at(&groups, number), (halves.next()?, halves.next()?))));
        let joined = call.map("count", 0, pairs, |_, (one, other)| Ok(one.join(other)))?;
        let Some(joined) = joined.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        tallies.extend(joined);
    }
    Ok(tallies.pop())
}

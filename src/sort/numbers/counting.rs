//! Numbers of few different values are counted, and the array is written anew from the counts.
//!
//! That is always so for numbers of 8 or 16 bits. For wider ones it is tried if a probe finds repeats, and given up as
//! soon as a worker's table is too full. Nothing has been written by then.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::NumberSorter;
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
    /// The slots for counting many numbers.
    const SLOTS: usize = if Self::IS_DIRECT { 1 << (8 * size_of::<B>()) } else { COUNTED_SLOTS };

    /// A number's first slot among so many `slots`, a power of two.
    #[inline(always)]
    fn home(value: B, slots: usize) -> usize {
        let value: u128 = value.into();
        if Self::IS_DIRECT {
            return value as usize;
        }
        let folded = value as u64 ^ ((value >> 64) as u64).wrapping_mul(MULTIPLIER);
        // By the product's lower half alone, the multiples of some strides would all have the same few homes.
        let product = u128::from(folded) * u128::from(MULTIPLIER);
        ((product >> 64) as usize ^ (product as u64 >> (64 - COUNTED_SLOTS.ilog2())) as usize) & (slots - 1)
    }

    /// Counts the `values`, always in so many `slots`. False if they do not fit.
    fn count(&mut self, values: &[B], slots: usize) -> Result<bool> {
        try_grow_with(&mut self.slots, slots, (B::ZERO, 0))?;
        let table = &mut self.slots[..slots];
        let used = &mut self.used;
        let mut add = |value: B, home: usize| {
            let slot = &mut table[home];
            if slot.0 == value {
                slot.1 += 1;
                return true;
            }
            Self::add_slowly(table, used, value, 1)
        };
        let (bursts, rest) = values.as_chunks::<UNROLLED>();
        for &burst in bursts {
            let mut homes = [0; UNROLLED];
            for index in 0..UNROLLED {
                homes[index] = Self::home(burst[index], slots);
            }
            if !(0..UNROLLED).all(|index| add(burst[index], homes[index])) {
                return Ok(false);
            }
        }
        Ok(rest.iter().all(|&value| add(value, Self::home(value, slots))))
    }

    /// False if the table has become too full, or has no slot near the number's home.
    #[cold]
    fn add_slowly(slots: &mut [(B, usize)], used: &mut usize, value: B, count: usize) -> bool {
        let home = Self::home(value, slots.len());
        let mut near = (home..home + TRIED_SLOTS).map(|at| at & (slots.len() - 1));
        let Some(at) = near.find(|&at| slots[at].1 == 0 || slots[at].0 == value) else { return false };
        *used += usize::from(slots[at].1 == 0);
        slots[at] = (value, slots[at].1 + count);
        Self::IS_DIRECT || *used * SLOTS_PER_VALUE <= slots.len()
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

/// Sorts numbers that fit in cache, on the calling thread. If it fails or returns false, the `values` are unchanged.
pub(super) fn sort_alone<B: Bits>(coding: Coding, values: &mut [B]) -> Result<bool> {
    let mut tally = Tally::default();
    // A table that is small beside the array fills up before a probe would have ended.
    let few_slots = (values.len() / 8).next_power_of_two().min(COUNTED_SLOTS / 8);
    let slots = if Tally::<B>::IS_DIRECT { Tally::<B>::SLOTS } else { few_slots };
    let is_counted = values.len() >= COUNTED_PER_SLOT * slots && tally.count(values, slots)?;
    if is_counted {
        write(&tally.into_ends(coding), 0, values);
    }
    Ok(is_counted)
}

/// The same on all workers, for any number of them.
pub(super) fn sort<B: Bits>(sorter: NumberSorter<'_>, coding: Coding, values: &mut [B]) -> Result<bool> {
    let call = sorter.call;
    if !may_pay(values) {
        return Ok(false);
    }
    let _tables = call.reserve(call.workers() * Tally::<B>::SLOTS * size_of::<(B, usize)>())?;
    let homes = sorter.locate(values.len(), &|index| values.as_ptr().wrapping_add(index).addr());
    let piece = sorter.tuning.counted_rows;
    let Some(tally) = count(sorter, values, &homes)? else { return Ok(false) };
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
    NumberSorter { call, tuning, .. }: NumberSorter<'_>,
    values: &[B],
    homes: &[Segment],
) -> Result<Option<Tally<B>>> {
    let tallies = PerWorker::<Tally<B>>::new(call.workers());
    let has_failed = AtomicBool::new(false);
    let parts = (0..).step_by(tuning.counted_rows).zip(values.chunks(tuning.counted_rows));
    call.map(
        "count",
        values.len(),
        parts.map(|(first, part)| (group_at(homes, first), part)),
        |worker, part| {
            worker.advance(part.len());
            if !has_failed.load(Relaxed) && !tallies.of(worker).count(part, Tally::<B>::SLOTS)? {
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
        let groups = call.spread(tallies.len() / 2);
        let halves = tallies.split_off(tallies.len() % 2);
        let mut halves = halves.into_iter();
        let pairs =
            (0..).map_while(|number| Some((group_at(&groups, number), (halves.next()?, halves.next()?))));
        let joined = call.map("count", 0, pairs, |_, (one, other)| Ok(one.join(other)))?;
        let Some(joined) = joined.into_iter().collect::<Option<Vec<_>>>() else { return Ok(None) };
        tallies.extend(joined);
    }
    Ok(tallies.pop())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn multiples_of_a_stride_are_counted_and_colliding_numbers_are_not() {
        for stride in [1, 5473, 17_711, 86_400, 832_040, 1 << 40] {
            let values: Vec<u64> = (0..2000).map(|number| number * stride).collect();
            assert!(Tally::default().count(&values, COUNTED_SLOTS).unwrap(), "stride {stride}");
        }
        let colliding = (1u64..).filter(|&value| Tally::home(value, COUNTED_SLOTS) == 7);
        let colliding: Vec<_> = colliding.take(TRIED_SLOTS + 1).collect();
        assert!(!Tally::default().count(&colliding, COUNTED_SLOTS).unwrap());
    }
}

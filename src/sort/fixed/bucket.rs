//! Sorts records that arrive in the order of their rows.
//!
//! One or two stable counting passes order them by the highest bits that vary in one limb. That seldom leaves more
//! than a pair undecided. Such ties are sorted by insertion, or if they are long in the same way again.
//!
//! Records that are too many for the cache get one pass by their highest bits, which leaves ties that fit.

use std::ops::Range;

use crate::tuning::tables::{DIGIT_BITS, FEW_ROWS, SPLIT_BUCKET_AIMS};

/// A single pass may have one bit more than each of two.
const COUNTERS: usize = 2 << DIGIT_BITS;

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct Sorter<const N: usize> {
    spare: Vec<[u64; N]>,
    /// Ties, each with the first limb in which its records may differ.
    ties: Vec<(Range<usize>, usize)>,
}

/// `a < b`, without a branch.
#[inline(always)]
pub(super) fn is_less<const N: usize>(a: &[u64; N], b: &[u64; N]) -> bool {
    (0..N).rev().fold(false, |less, limb| (a[limb] < b[limb]) | (a[limb] == b[limb]) & less)
}

#[inline(always)]
fn insertion_sort<const N: usize>(records: &mut [[u64; N]]) {
    for next in 1..records.len() {
        let (record, mut at) = (records[next], next);
        while at > 0 && is_less(&record, &records[at - 1]) {
            records[at] = records[at - 1];
            at -= 1;
        }
        records[at] = record;
    }
}

/// Copies records in the stable order of their `digit`, which has so many `bits`.
#[inline(always)]
fn counting_pass<const N: usize>(
    from: &[[u64; N]],
    to: &mut [[u64; N]],
    next: &mut [u32; COUNTERS],
    bits: u32,
    digit: impl Fn(&[u64; N]) -> u64,
) {
    next[..1 << bits].fill(0);
    from.iter().for_each(|record| next[digit(record) as usize % COUNTERS] += 1);
    next[..1 << bits].iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    for record in from {
        let next = &mut next[digit(record) as usize % COUNTERS];
        to[std::mem::replace(next, *next + 1) as usize] = *record;
    }
}

impl<const N: usize> Sorter<N> {
    /// The bits of `row_mask` in the last limb hold the row's number. There are fewer than 2^32 records.
    /// Ties should have `aim` bytes to be in cache. Returns the number of passes that were made for that.
    #[inline(always)]
    pub fn sort(&mut self, all: &mut [[u64; N]], row_mask: u64, aim: usize) -> u64 {
        self.spare.resize(self.spare.len().max(all.len()), [0; N]);
        self.ties.push((0..all.len(), 0));
        let (mut next, mut splits) = ([0; COUNTERS], 0);
        while let Some((tie, limb)) = self.ties.pop() {
            let (records, spare) = (&mut all[tie.clone()], &mut self.spare[..tie.len()]);
            let (limb, is_last) = (limb % N, limb == N - 1);
            let mask = if is_last { !row_mask } else { u64::MAX };
            let (mut least, mut most, mut any, mut every) = (u64::MAX, 0, 0, u64::MAX);
            for key in records.iter().map(|record| record[limb] & mask) {
                (least, most, any, every) = (least.min(key), most.max(key), any | key, every & key);
            }
            if least >= most {
                self.ties.extend((!is_last).then_some((tie, limb + 1)));
                continue;
            }

            // The keys less the least vary in `width` bits above `low`. The passes use the highest of those.
            let low = (any ^ every).trailing_zeros();
            let width = ((most - least) >> low).ilog2() + 1;
            let digit = records.len().ilog2().clamp(4, DIGIT_BITS);
            let is_split = size_of_val(records) / aim >= SPLIT_BUCKET_AIMS;
            // Twice the ties that would do, since they are not even.
            let used = width.min(if is_split {
                ((size_of_val(records) / aim).ilog2() + 2).min(digit)
            } else {
                2 * digit
            });
            splits += u64::from(is_split);
            let top = |record: &[u64; N]| ((record[limb] & mask) - least) >> (low + width - used);
            if used <= digit + 1 {
                counting_pass(records, spare, &mut next, used, top);
                records.copy_from_slice(spare);
            } else {
                let lower = used / 2;
                counting_pass(records, spare, &mut next, lower, |record| top(record) & ((1 << lower) - 1));
                counting_pass(spare, records, &mut next, used - lower, |record| top(record) >> lower);
            }
            if is_last && used == width {
                continue;
            }
            let mut at = 1;
            while at < records.len() {
                let start = at - 1;
                while at < records.len() && top(&records[at]) == top(&records[start]) {
                    at += 1;
                }
                if at - start > FEW_ROWS {
                    self.ties.push((tie.start + start..tie.start + at, limb));
                } else if at - start > 1 {
                    insertion_sort(&mut records[start..at]);
                }
                at += 1;
            }
        }
        splits
    }
}

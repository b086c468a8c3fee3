//! Sorts records by their words alone, stably.
//!
//! Radix passes look only at the bits that vary. The base case ranks a few dozen records at once
//! with vector compares.

use crate::keys::simd::{MAX_RANKED, Simd};
use crate::keys::{Rec, prefetch};

const MAX_DIGIT_BITS: u32 = 12;
const MAX_DIGITS: usize = 1 << MAX_DIGIT_BITS;
/// Neighbouring small buckets are ranked together, up to this many records.
const WINDOW: usize = 16;

/// A pass over more records than this misses the first-level cache, and prefetches its stores.
const L1_RECS: usize = 2048;
const STORES_AHEAD: usize = 8;

/// Records that still need sorting, and which of the two arrays holds them.
#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
    in_spare: bool,
}

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct WordSorter {
    counts: Vec<u32>,
    pending: Vec<Span>,
}

impl WordSorter {
    /// `spare` is as long as `recs`, and both are shorter than 2^32.
    #[inline(always)]
    pub fn sort<S: Simd>(&mut self, simd: S, recs: &mut [Rec], spare: &mut [Rec]) {
        assert!(recs.len() == spare.len() && u32::try_from(recs.len()).is_ok());
        if recs.len() <= S::RANKED {
            return finish(simd, recs, spare, false);
        }
        simd.enter(
            #[inline(always)]
            || {
                self.pending.push(Span { start: 0, end: recs.len() as u32, in_spare: false });
                while let Some(span) = self.pending.pop() {
                    let range = span.start as usize..span.end as usize;
                    self.radix_pass(simd, &mut recs[range.clone()], &mut spare[range], span);
                }
            },
        );
    }

    #[inline(always)]
    fn radix_pass<S: Simd>(&mut self, simd: S, recs: &mut [Rec], spare: &mut [Rec], span: Span) {
        let (from, to) = if span.in_spare { (&*spare, &mut *recs) } else { (&*recs, &mut *spare) };
        let varying = from.iter().fold(0, |bits, rec| bits | rec.word ^ from[0].word);
        if varying == 0 {
            if span.in_spare {
                to.copy_from_slice(from);
            }
            return;
        }
        let most = (from.len().ilog2() - 1).min(MAX_DIGIT_BITS);
        let (counts, unsorted_bits);
        if simd.extracts_fast() {
            let bits = most.min(varying.count_ones());
            let mut mask = varying;
            for _ in bits..varying.count_ones() {
                mask &= mask - 1;
            }
            (counts, unsorted_bits) = (digits(&mut self.counts, bits), varying & !mask);
            // SAFETY: a digit has `bits` bits.
            unsafe {
                scatter(
                    from,
                    to,
                    counts,
                    #[inline(always)]
                    |word| simd.extract(word, mask) as usize,
                )
            };
        } else {
            let top = 64 - varying.leading_zeros();
            let bits = most.min(top - varying.trailing_zeros());
            let (shift, mask) = (top - bits, (1 << bits) - 1);
            (counts, unsorted_bits) = (digits(&mut self.counts, bits), varying & ((1 << shift) - 1));
            // SAFETY: a digit has `bits` bits.
            unsafe {
                scatter(
                    from,
                    to,
                    counts,
                    #[inline(always)]
                    |word| (word >> shift) as usize & mask,
                )
            };
        }
        let in_spare = !span.in_spare;
        if unsorted_bits == 0 {
            if in_spare {
                recs.copy_from_slice(spare);
            }
            return;
        }

        let window_len = WINDOW.min(S::RANKED);
        let (mut window, mut start) = (0, 0);
        for &end in &*counts {
            let end = end as usize;
            if end - window > window_len {
                finish(simd, &mut recs[window..start], &mut spare[window..start], in_spare);
                window = start;
                if end - start > S::RANKED {
                    self.pending.push(Span {
                        start: span.start + start as u32,
                        end: span.start + end as u32,
                        in_spare,
                    });
                    window = end;
                }
            }
            start = end;
        }
        finish(simd, &mut recs[window..], &mut spare[window..], in_spare);
    }
}

/// Zeroed counts for digits of `bits` bits.
#[inline(always)]
fn digits(counts: &mut Vec<u32>, bits: u32) -> &mut [u32] {
    debug_assert!(1 << bits <= MAX_DIGITS);
    counts.clear();
    counts.resize(1 << bits, 0);
    counts
}

/// One counting-sort pass. Leaves each digit's end in `counts`.
///
/// # Safety
/// `to` is as long as `from`, `counts` is zeroed, and `digit` is a function into its range.
#[inline(always)]
unsafe fn scatter(from: &[Rec], to: &mut [Rec], counts: &mut [u32], digit: impl Fn(u64) -> usize) {
    debug_assert!(from.len() == to.len() && from.iter().all(|rec| digit(rec.word) < counts.len()));
    // SAFETY: each digit has a count, and then as many places in `to` as it has records.
    unsafe {
        from.iter().for_each(|rec| *counts.get_unchecked_mut(digit(rec.word)) += 1);
        let mut sum = 0;
        for count in &mut *counts {
            sum += std::mem::replace(count, sum);
        }
        let announced = if from.len() > L1_RECS { from.len() - STORES_AHEAD } else { 0 };
        for (index, rec) in from.iter().enumerate() {
            if index < announced {
                let soon = from.get_unchecked(index + STORES_AHEAD).word;
                prefetch(to.as_ptr().wrapping_add(*counts.get_unchecked(digit(soon)) as usize));
            }
            let next = counts.get_unchecked_mut(digit(rec.word));
            let at = *next;
            *next = at + 1;
            *to.get_unchecked_mut(at as usize) = *rec;
        }
    }
}

/// The base case: sorts a few records into `recs`.
#[inline(always)]
fn finish(simd: impl Simd, recs: &mut [Rec], spare: &mut [Rec], in_spare: bool) {
    if recs.len() > 1 {
        simd.enter(
            #[inline(always)]
            || place_by_rank(simd, recs, spare, in_spare),
        );
    } else if let ([rec], [source], true) = (recs, spare, in_spare) {
        *rec = *source;
    }
}

#[inline(always)]
fn place_by_rank(simd: impl Simd, recs: &mut [Rec], spare: &mut [Rec], in_spare: bool) {
    // Ranking what was just copied would wait for the copy.
    let mut ranks = [0; MAX_RANKED];
    simd.rank(if in_spare { spare } else { recs }, &mut ranks);
    if !in_spare {
        spare.copy_from_slice(recs);
    }
    // Equal words have the same rank, and line up behind it in their order.
    let mut next: [u8; MAX_RANKED] = std::array::from_fn(|position| position as u8);
    for (rec, &rank) in spare.iter().zip(&ranks) {
        let next = &mut next[usize::from(rank) % MAX_RANKED];
        let at = *next;
        *next = at + 1;
        recs[usize::from(at)] = *rec;
    }
}

//! Sorts records by their words alone, stably.
//!
//! Radix passes look only at the bits that vary. A few dozen records are ranked at once with
//! vector compares. The smallest buckets are left for one last pass over all: see [`Nearby`].

use std::ops::Range;

use super::blocks::{Unsorted, concatenate, prefetch_block};
use super::nearby::{NEARBY, Nearby};
use crate::keys::simd::{MAX_RANKED, Passes, Simd, Survey};
use crate::keys::{Clamped, Masked, Rec, Rider};
use crate::tuning::{MOST_DIGIT_BITS, MOST_NARROW_BITS, NARROW_BUCKET_KEYS, WIDE_PASS_KEYS};

/// Records whose places are found before any is stored, so that no load waits behind a store.
const UNROLLED: usize = 8;

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct Radix<H: Rider> {
    counts: Vec<u32>,
    pending: Vec<Range<u32>>,
    pub nearby: Nearby<H>,
}

impl<H: Rider> Radix<H> {
    /// Sorts `source` into `recs`. Both have the length of `spare`, which is below 2^32.
    ///
    /// One counting pass splits the records by their top digit. Each large bucket gets another pass, each medium one
    /// is ranked, and those of a few records are left for [`Nearby`].
    #[inline(always)]
    pub fn sort<S: Simd>(
        &mut self,
        simd: S,
        source: Unsorted<'_, H>,
        recs: &mut [Rec<H>],
        spare: &mut [Rec<H>],
    ) {
        assert!(recs.len() == spare.len() && u32::try_from(recs.len()).is_ok());
        simd.enter(
            #[inline(always)]
            || {
                if recs.len() <= S::RANKED {
                    if let Unsorted::Blocks(blocks) = source {
                        concatenate(blocks, spare);
                    }
                    return place_by_rank(simd, spare, recs);
                }
                if !self.pass(simd, source.blocks(&[spare]), recs, 0) {
                    return;
                }
                while let Some(span) = self.pending.pop() {
                    let recs = &mut recs[span.start as usize..span.end as usize];
                    let spare = &mut spare[..recs.len()];
                    spare.copy_from_slice(recs);
                    if recs.len() <= S::RANKED {
                        place_by_rank(simd, spare, recs);
                    } else {
                        self.pass(simd, &[spare], recs, span.start);
                    }
                }
                self.nearby.sort(simd, recs);
            },
        );
    }

    /// Sorts by the first digit, and queues the larger buckets. Returns false if that digit was the whole word.
    #[inline(always)]
    fn pass(&mut self, simd: impl Simd, from: &[&[Rec<H>]], to: &mut [Rec<H>], offset: u32) -> bool {
        simd.enter(
            #[inline(always)]
            || {
                let (varying, low, high) = survey(simd, from);
                if varying == 0 {
                    concatenate(from, to);
                    false
                } else if simd.extracts_fast() {
                    self.split(
                        from,
                        to,
                        offset,
                        [low, high],
                        #[inline(always)]
                        |word| simd.extract(word, varying),
                    )
                } else {
                    self.split(
                        from,
                        to,
                        offset,
                        [low, high],
                        #[inline(always)]
                        |word| (word & varying) >> varying.trailing_zeros(),
                    )
                }
            },
        )
    }

    /// The counting pass: count each digit, turn the counts into starts, and move each record to its digit's next place.
    ///
    /// `squeeze` drops the bits that all words share, which keeps their order. All words lie within `bounds`.
    #[inline(always)]
    fn split(
        &mut self,
        from: &[&[Rec<H>]],
        to: &mut [Rec<H>],
        offset: u32,
        bounds: [u64; 2],
        squeeze: impl Fn(u64) -> u64,
    ) -> bool {
        assert_eq!(from.iter().map(|block| block.len()).sum::<usize>(), to.len());
        let (low, high) = (squeeze(bounds[0]), squeeze(bounds[1]));
        let shift = ((high - low).ilog2() + 1).saturating_sub(digit_bits(to.len()));
        let digits = ((high - low) >> shift) as usize + 1;
        self.counts.resize(self.counts.len().max(digits.next_power_of_two()), 0);
        let counts = &mut self.counts[..digits];
        counts.fill(0);
        for block in from {
            block.iter().for_each(|rec| counts[((squeeze(rec.word) - low) >> shift) as usize] += 1);
        }
        let mut sum = 0;
        let unsorted = if shift == 0 { u32::MAX } else { NEARBY as u32 };
        for count in counts {
            let start = sum;
            sum += std::mem::replace(count, start);
            if sum - start > unsorted {
                self.pending.push(offset + start..offset + sum);
            }
        }
        let mut cursors = Masked::new(&mut self.counts, digits);
        let mut to = Clamped::new(to);
        for block in from {
            let (chunks, rest) = block.as_chunks::<UNROLLED>();
            for chunk in chunks {
                let mut places = [0; UNROLLED];
                for (place, rec) in places.iter_mut().zip(chunk) {
                    let next = cursors.at(((squeeze(rec.word) - low) >> shift) as usize);
                    (*place, *next) = (*next as usize, *next + 1);
                }
                for (place, rec) in places.into_iter().zip(chunk) {
                    *to.at(place) = *rec;
                }
            }
            for rec in rest {
                let next = cursors.at(((squeeze(rec.word) - low) >> shift) as usize);
                *to.at(std::mem::replace(next, *next + 1) as usize) = *rec;
            }
        }
        shift > 0
    }
}

/// The bits of the digit for a pass over `len` records. It leaves a record or two in each bucket, unless they are too
/// many for the cache. They then go to a few buckets, in streams, each of which fits it.
#[inline(always)]
fn digit_bits(len: usize) -> u32 {
    if len < WIDE_PASS_KEYS {
        (len * 3 / 2).ilog2().min(MOST_DIGIT_BITS)
    } else {
        (len / NARROW_BUCKET_KEYS).ilog2().min(MOST_NARROW_BITS)
    }
}

/// The bits in which the words differ, and a lower and an upper bound on the words. Only the bounds' top 32 bits are
/// exact.
#[inline(always)]
fn survey<H: Rider>(simd: impl Simd, blocks: &[&[Rec<H>]]) -> (u64, u64, u64) {
    let announced = blocks.iter().enumerate().map(
        #[inline(always)]
        |(index, &block)| {
            prefetch_block(blocks, index);
            block
        },
    );
    let Survey { any, all, low, high } = simd.passes().survey(announced);
    (any ^ all, u64::from(low) << 32, u64::from(high) << 32 | u64::from(u32::MAX))
}

/// Sorts a few records from one slice into another as long.
#[inline(always)]
fn place_by_rank<H: Rider>(simd: impl Simd, from: &[Rec<H>], to: &mut [Rec<H>]) {
    let mut ranks = [0; MAX_RANKED];
    simd.rank(from, &mut ranks);
    // Equal words have the same rank, and line up behind it in their order.
    let mut next: [u8; MAX_RANKED] = std::array::from_fn(|position| position as u8);
    for (rec, &rank) in from.iter().zip(&ranks) {
        let next = &mut next[usize::from(rank) % MAX_RANKED];
        to[usize::from(std::mem::replace(next, *next + 1))] = *rec;
    }
}

#[cfg(test)]
#[test]
fn records_beyond_the_cache_get_a_narrow_pass_first() {
    use crate::keys::{Span, simd::Portable};

    let len = 2 * WIDE_PASS_KEYS;
    let random = &mut crate::random::Random::new(1);
    assert!(digit_bits(len) < 8 && digit_bits(WIDE_PASS_KEYS - 1) == MOST_DIGIT_BITS);
    // With the second bound, all but a few words share their top bits, and need another narrow pass.
    for rare in [1, 1000] {
        let rec = |start| {
            let bound = if random.below(rare) == 0 { 1 << 30 } else { 1 << 17 };
            Rec { word: (random.below(bound) as u64) << 30, handle: Span { start, len: 0 } }
        };
        let mut spare: Vec<_> = (0..len as u32).map(rec).collect();
        let mut recs = spare.clone();
        let mut expected = spare.clone();
        expected.sort_by_key(|rec| rec.word);
        Radix::default().sort(Portable, Unsorted::Spare, &mut recs, &mut spare);
        assert!(recs.iter().zip(expected).all(|(rec, expected)| rec.handle.start == expected.handle.start));
    }
}

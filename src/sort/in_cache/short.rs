//! Breaks many short ties at once. One by one, they would mispredict the end of every loop.
//!
//! The ties are laid end to end, and each word gets its tie's number on top. That makes them one
//! nearly sorted array, which every loop takes whole. A tie's pivot is its first key.

use std::cell::Cell;

use super::nearby::{NEARBY, Nearby};
use super::ties::{Ties, pivoted_code};
use crate::keys::simd::Simd;
use crate::keys::word::Pivoted;
use crate::keys::{Finder, Rec, Rider, code, prefetch_keys};
use crate::tuning::{SAMPLED_TIES, TIE_BURST, TIE_LEAD};

/// A pivoted word of five characters, which leaves its top byte for the tie's number.
type Word = Pivoted<5>;
const NUMBER_SHIFT: u32 = 56;

/// The most records of a batch: few enough that their pages stay in the TLB.
const BATCH: usize = 256;
/// Short ties wait until there are this many. With two records each, they fill half a batch.
pub(super) const ENOUGH_TIES: usize = BATCH / 4;

/// One tie of a batch.
#[derive(Clone, Copy, Default)]
struct Member<H> {
    /// The position of the tie's first record in the batch.
    first: u32,
    /// Added to a position in the batch, with wrapping, this gives the record's position in the bucket.
    offset: u32,
    depth: usize,
    pivot: H,
}

/// Holds only reusable space.
pub(super) struct ShortTies<H> {
    members: [Member<H>; BATCH / 2],
    /// The tie's number for each record that is no pivot. Entry `i` with number `t` is record `i + t + 1`.
    owners: [u8; BATCH + NEARBY],
    recs: [Rec<H>; BATCH],
}

impl<H: Rider> Default for ShortTies<H> {
    fn default() -> Self {
        Self { members: [Member::default(); _], owners: [0; _], recs: [Rec::default(); _] }
    }
}

impl<H: Rider> ShortTies<H> {
    /// Sorts a batch of the newest short ties by one more word. Records that are still equal become new ties.
    ///
    /// ```text
    /// ties:     [peach pear]  [plum plus plot]        each one's first key is its pivot
    /// words:    0|peach 0|pear  1|plum 1|plus 1|plot  the tie's number, then the word against the pivot
    /// sorted:   0|peach 0|pear  1|plot 1|plum 1|plus  no record leaves its tie, so one pass sorts all
    /// ```
    #[inline(always)]
    pub fn step(
        &mut self,
        keys: &impl Finder<Handle = H>,
        simd: impl Simd,
        recs: &mut [Rec<H>],
        ties: &mut Ties,
        nearby: &mut Nearby<H>,
        width: Option<usize>,
    ) {
        // Take `count` ties, with `len` records in all.
        let (mut count, mut len) = (0, 0);
        while len + NEARBY <= BATCH
            && let Some(tie) = ties.short.pop()
        {
            let first = len as u32;
            let pivot = recs[tie.start as usize].handle;
            self.members[count] =
                Member { first, offset: tie.start.wrapping_sub(first), depth: tie.depth, pivot };
            self.owners[len - count..][..NEARBY].fill(count as u8);
            (count, len) = (count + 1, len + (tie.end - tie.start) as usize);
        }
        let members = &self.members;
        let owners = &self.owners[..len - count];
        let batch = &mut self.recs;
        let member = |number: usize| &members[number % (BATCH / 2)];
        let position = |at: usize, member: &Member<H>| (at as u32).wrapping_add(member.offset) as usize;

        // Copy their records into the batch: first the pivots, then the others.
        for member in &members[..count] {
            batch[member.first as usize % BATCH] = Rec::at_depth(member.depth, member.pivot);
        }
        for (index, &number) in owners.iter().enumerate() {
            let at = index + usize::from(number) + 1;
            let member = member(number.into());
            batch[at % BATCH] = Rec::at_depth(member.depth, recs[position(at, member)].handle);
        }
        // Compare each other key with its pivot, in bursts, while the keys of later bursts are prefetched.
        let rests = members[..count]
            .iter()
            .take(SAMPLED_TIES)
            .map(|member| keys.key(member.pivot).len().saturating_sub(member.depth));
        // Long keys get short bursts: the processor drops prefetches once a few dozen cache lines are on their way.
        let size = if rests.sum::<usize>() < 64 * SAMPLED_TIES { TIE_BURST } else { TIE_BURST / 4 };
        let mut fetched = 0;
        for (first, burst) in (0..).step_by(size).zip(owners.chunks(size)) {
            let due = len.min(first + burst.len() + usize::from(burst[burst.len() - 1]) + 1 + TIE_LEAD);
            prefetch_keys(keys, simd, batch[fetched..due].iter().map(|rec| (rec.handle, rec.depth())));
            fetched = due;
            let shared = Cell::from_mut(&mut batch[..]).as_slice_of_cells();
            let rec = |index: usize| &shared[(first + index + usize::from(burst[index]) + 1) % BATCH];
            Word::read_many(
                simd,
                burst.len(),
                #[inline(always)]
                |index| {
                    let Member { depth, pivot, .. } = *member(burst[index].into());
                    (keys.key(rec(index).get().handle), Word::pivot(keys.key(pivot), depth), depth)
                },
                #[inline(always)]
                |index, word| {
                    rec(index)
                        .set(Rec { word: u64::from(burst[index]) << NUMBER_SHIFT | word, ..rec(index).get() })
                },
            );
        }
        // A pivot needs no comparison: it shares all of itself.
        for (number, &Member { first, depth, pivot, .. }) in (0u64..).zip(&members[..count]) {
            let key = keys.key(pivot);
            let pivot = Word::pivot(key, depth);
            batch[first as usize % BATCH].word = number << NUMBER_SHIFT
                | Word::after(simd, key, pivot, depth, pivot.len().saturating_sub(depth));
        }

        // Sort the batch, and write its order back.
        let batch = &mut batch[..len];
        let owner = |word: u64| member((word >> NUMBER_SHIFT) as usize);
        nearby.sort(simd, batch);
        for (at, rec) in batch.iter().enumerate() {
            recs[position(at, owner(rec.word))].handle = rec.handle;
        }
        // Neighbouring words give the LCP of each record but the first of its tie.
        if let Some(width) = width {
            for (index, &number) in owners.iter().enumerate() {
                let at = index + usize::from(number) + 1;
                let member = member(number.into());
                recs[position(at, member)].set_code(pivoted_code::<5, _>(
                    keys,
                    simd,
                    batch[at - 1].word,
                    batch[at],
                    member.depth,
                    width,
                ));
            }
        }
        // That one keeps its LCP, but may now be another key, with other cached characters.
        if let Some(width) = width.filter(|&width| width > 0) {
            for member in &members[..count] {
                let first = &mut recs[position(member.first as usize, member)];
                first.set_code(code::reread(simd, keys.key(first.handle), first.code(), width));
            }
        }
        ties.equals.of_records::<Word>(simd, batch);
        ties.add::<Word>(|word| (owner(word).offset, owner(word).depth));
    }
}

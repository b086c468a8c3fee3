//! Breaks many short ties at once. One by one, they would mispredict the end of every loop.
//!
//! The ties are laid end to end, and each word gets its tie's number on top. That makes them one
//! nearly sorted array, which every loop takes whole. A tie's pivot is its first key.

use std::cell::Cell;

use super::nearby::{Nearby, STRETCH};
use super::ties::Ties;
use super::{BURST, LEAD, pivoted_code};
use crate::keys::simd::Simd;
use crate::keys::word::Pivoted;
use crate::keys::{Handle, Rec, Store, code, prefetch_keys};

/// Leaves a byte for the tie's number.
type Word = Pivoted<5>;
const NUMBER_SHIFT: u32 = 56;

/// The most records of a batch: few enough that their pages stay in the TLB.
const BATCH: usize = 256;
/// The ties whose keys stand for the batch's.
const SAMPLED: usize = 8;
/// Half a batch of the shortest ties is worth starting.
pub(super) const ENOUGH_TIES: usize = BATCH / 4;

#[derive(Clone, Copy, Default)]
struct Member {
    /// Its first record's position in the batch.
    first: u32,
    /// From a position in the batch to that among all records, wrapping.
    offset: u32,
    depth: usize,
    pivot: Handle,
}

/// Holds only reusable space.
pub(super) struct ShortTies {
    members: [Member; BATCH / 2],
    /// For each record that is no pivot, its tie.
    owners: [u8; BATCH + STRETCH],
    recs: [Rec; BATCH],
}

impl Default for ShortTies {
    fn default() -> Self {
        Self { members: [Member::default(); _], owners: [0; _], recs: [Rec::default(); _] }
    }
}

impl ShortTies {
    /// Takes a batch of the newest short ties a step further.
    #[inline(always)]
    pub fn step(
        &mut self,
        keys: &impl Store,
        simd: impl Simd,
        recs: &mut [Rec],
        ties: &mut Ties,
        nearby: &mut Nearby,
        width: Option<usize>,
    ) {
        let (mut count, mut len) = (0, 0);
        while len + STRETCH <= BATCH
            && let Some(tie) = ties.short.pop()
        {
            let (first, pivot) = (len as u32, recs[tie.start as usize].handle);
            self.members[count] =
                Member { first, offset: tie.start.wrapping_sub(first), depth: tie.depth, pivot };
            self.owners[len - count..][..STRETCH].fill(count as u8);
            (count, len) = (count + 1, len + (tie.end - tie.start) as usize);
        }
        let (members, owners, batch) = (&self.members, &self.owners[..len - count], &mut self.recs);
        let member = |number: usize| &members[number % (BATCH / 2)];
        let position = |at: usize, member: &Member| (at as u32).wrapping_add(member.offset) as usize;

        // Each word holds its depth until its key is read.
        for member in &members[..count] {
            batch[member.first as usize % BATCH] = Rec { word: member.depth as u64, handle: member.pivot };
        }
        for (index, &number) in owners.iter().enumerate() {
            let (at, member) = (index + usize::from(number) + 1, member(number.into()));
            batch[at % BATCH] = Rec { word: member.depth as u64, handle: recs[position(at, member)].handle };
        }
        let rests = members[..count]
            .iter()
            .take(SAMPLED)
            .map(|member| keys.key(member.pivot).len().saturating_sub(member.depth));
        // The processor drops prefetches once a few dozen cache lines are on their way.
        let size = if rests.sum::<usize>() < 64 * SAMPLED { BURST } else { BURST / 4 };
        let mut fetched = 0;
        for (first, burst) in (0..).step_by(size).zip(owners.chunks(size)) {
            let due = len.min(first + burst.len() + usize::from(burst[burst.len() - 1]) + 1 + LEAD);
            prefetch_keys(keys, simd, batch[fetched..due].iter().map(|rec| (rec.handle, rec.word as usize)));
            fetched = due;
            let cells = Cell::from_mut(&mut batch[..]).as_slice_of_cells();
            let rec = |index: usize| &cells[(first + index + usize::from(burst[index]) + 1) % BATCH];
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
        for (number, &Member { first, depth, pivot, .. }) in (0u64..).zip(&members[..count]) {
            let key = keys.key(pivot);
            let pivot = Word::pivot(key, depth);
            batch[first as usize % BATCH].word = number << NUMBER_SHIFT
                | Word::after(simd, key, pivot, depth, pivot.len().saturating_sub(depth));
        }

        let batch = &mut batch[..len];
        let owner = |word: u64| member((word >> NUMBER_SHIFT) as usize);
        nearby.sort(simd, batch);
        for (at, rec) in batch.iter().enumerate() {
            recs[position(at, owner(rec.word))].handle = rec.handle;
        }
        if let Some(width) = width {
            for (index, &number) in owners.iter().enumerate() {
                let (at, member) = (index + usize::from(number) + 1, member(number.into()));
                recs[position(at, member)].word =
                    pivoted_code::<5>(keys, simd, batch[at - 1].word, batch[at], member.depth, width);
            }
        }
        if let Some(width) = width.filter(|&width| width > 0) {
            for member in &members[..count] {
                let first = &mut recs[position(member.first as usize, member)];
                first.word = code::reread(simd, keys.key(first.handle), first.word, width);
            }
        }
        ties.equals.of_records::<Word>(simd, batch);
        ties.add::<Word>(|word| (owner(word).offset, owner(word).depth));
    }
}

//! A short cut for long keys that recur, as in logs and links.
//!
//! While a step has a key in cache, it looks for the same key among the recent ones. A *repeat*
//! skips the classifier and follows its *original* into the bucket, with a *link* to it in place of
//! a word. Only originals are then sorted and read again. Each takes its repeats along.
//!
//! A key that has left the table comes back as a new original. That lies after all the earlier
//! one's repeats, so the result is stable.

use std::hint::select_unpredictable;

use super::batch::{BATCH, Batch, each_marked, marks, new_pads};
use super::classifier::Target;
use super::input::Input;
use crate::context::Context;
use crate::keys::simd::{Portable, Simd, with_simd};
use crate::keys::{Finder, Indexed, Rec, Store, code};
use crate::random::MULTIPLIER;
use crate::sort::in_cache::{InCacheSorter, Unsorted, prefetch_block};
use crate::tuning::{RECENT_KEYS, SHORTEST_REPEAT};

#[derive(Clone, Copy, Default)]
struct RecentKey<'k> {
    key: &'k [u8],
    hash: u64,
    /// The bucket of the key's original, and its number among the originals there.
    target: Target,
    number: u32,
}

/// One stripe's recent keys.
pub(super) struct Recent<'k> {
    /// A hash table. Keys that are too short to count as repeats all go to one extra entry at its end.
    table: Vec<RecentKey<'k>>,
    /// How many originals each bucket has.
    originals: Vec<u32>,
    slots: [u16; BATCH],
    earlier: [&'k [u8]; BATCH],
    /// For each key of the batch, 1 if it is a repeat.
    pub repeats: [u8; BATCH],
    /// For each key of the batch, its link if it is a repeat, and else 0.
    pub links: [u64; BATCH],
}

impl<'k> Recent<'k> {
    pub fn new(buckets: usize) -> Self {
        Self {
            table: vec![RecentKey::default(); RECENT_KEYS + 1],
            originals: vec![0; buckets],
            slots: [0; _],
            earlier: [&[]; _],
            repeats: [0; _],
            links: [0; _],
        }
    }

    /// Finds the repeats of a batch.
    #[inline(always)]
    pub fn find(&mut self, simd: impl Simd, batch: &Batch<'k, impl Store>) {
        (self.slots, self.repeats) = ([RECENT_KEYS as u16; _], [0; _]);
        for index in 0..batch.len() {
            let Some(key) = batch.long_key(index, SHORTEST_REPEAT) else { continue };
            let hash =
                [key.len() - 8, key.len() - 16, key.len() / 2].iter().fold(key.len() as u64, |hash, &at| {
                    let eight = u64::from_le_bytes(*key[at..].first_chunk().expect("a long key"));
                    (hash.rotate_left(29) ^ eight).wrapping_mul(MULTIPLIER)
                });
            self.slots[index] = (hash >> (64 - RECENT_KEYS.ilog2())) as u16;
            let slot = &mut self.table[usize::from(self.slots[index])];
            (self.earlier[index], self.repeats[index]) = (slot.key, u8::from(slot.hash == hash));
            (slot.key, slot.hash) = (key, hash);
        }
        each_marked(
            marks(simd, &self.repeats, 1),
            #[inline(always)]
            |index| {
                self.repeats[index] =
                    u8::from(batch.long_key(index, SHORTEST_REPEAT) == Some(self.earlier[index]))
            },
        );
    }

    /// `targets` has the originals' buckets. This gives each repeat its original's bucket, and a link to it.
    #[inline(always)]
    pub fn link(&mut self, targets: &mut [Target]) {
        for (index, target) in (0..BATCH).zip(targets) {
            let slot = &mut self.table[usize::from(self.slots[index])];
            let repeat = self.repeats[index] == 1;
            *target = select_unpredictable(repeat, slot.target, *target);
            let originals = &mut self.originals[usize::from(*target)];
            (slot.target, slot.number) = (*target, select_unpredictable(repeat, slot.number, *originals));
            self.links[index] = Rec::link(*originals - slot.number) * u64::from(repeat);
            *originals += u32::from(!repeat);
        }
    }
}

/// Whether enough keys recur while they are still in the table, by a trial in the input's middle.
/// Below three in five, looking for repeats costs more than it saves.
pub(super) fn recur_soon(context: &Context<'_>, input: &Input<'_>) -> bool {
    let trial = context.tuning.trial_keys;
    if input.len() < 16 * trial {
        return false;
    }
    let pads = new_pads();
    let mut batch = Batch::new(&context.keys, &pads);
    let mut recent = Recent::new(0);
    let mut units = input.units() / 2..input.units();
    let mut seen = 0;
    let mut found = 0;
    while seen < trial && !units.is_empty() {
        input.next_batch(Portable, &mut units, &mut batch);
        recent.find(Portable, &batch);
        seen += batch.len();
        found += recent.repeats.iter().map(|&repeat| usize::from(repeat)).sum::<usize>();
    }
    5 * found > 3 * seen
}

/// Sorts buckets that may hold links. Holds only reusable space.
#[derive(Default)]
pub(super) struct Linked {
    /// For each record, the number of its original.
    owners: Vec<u32>,
    /// For each original, the number of its copies. While placing, the output position of its next copy.
    counts: Vec<u32>,
    firsts: Vec<(u32, u64)>,
}

impl Linked {
    /// Copies the originals to the front of `spare`, which has room for all, and counts them.
    pub fn gather(&mut self, blocks: &[&[Rec]], spare: &mut [Rec]) -> usize {
        let Self { owners, counts, .. } = self;
        owners.resize(spare.len(), 0);
        let mut count = 0;
        let mut free = &mut owners[..];
        for (index, block) in blocks.iter().enumerate() {
            prefetch_block(blocks, index);
            for (rec, owner) in block.iter().zip(free.split_off_mut(..block.len()).expect("room")) {
                let repeat = rec.is_link();
                *owner = count - select_unpredictable(repeat, rec.link_distance(), 0);
                spare[count as usize] = *rec;
                count += u32::from(!repeat);
            }
        }
        counts.clear();
        counts.resize(count as usize, 0);
        owners.iter().for_each(|&owner| counts[owner as usize] += 1);
        counts.len()
    }

    /// As [`InCacheSorter::sort`], after `gather`.
    pub fn sort(
        &mut self,
        context: &Context<'_>,
        in_cache: &mut InCacheSorter,
        blocks: &[&[Rec]],
        [recs, spare]: [&mut [Rec]; 2],
        depth: usize,
        width: Option<usize>,
    ) {
        let Self { owners, counts, firsts } = self;
        let (sorted, spare) = (&mut recs[..counts.len()], &mut spare[..counts.len()]);
        context.keys.prefetch_entries(spare.iter().map(|rec| rec.handle));
        // In a store of their own, the originals' positions are their numbers.
        let originals: Vec<&[u8]> = spare.iter().map(|rec| context.key(rec.handle)).collect();
        let store = Indexed::of_slices(&originals);
        spare.iter_mut().enumerate().for_each(|(number, rec)| rec.handle = store.handle(number));
        with_simd!(context.backend, |simd| in_cache.sort(
            &store,
            simd,
            Unsorted::Spare,
            [sorted, spare],
            depth,
            width
        ));

        firsts.clear();
        let mut end = 0;
        firsts.extend(sorted.iter().map(|rec| {
            let start = end;
            end += std::mem::replace(&mut counts[store.position(rec.handle)], start);
            (start, rec.code())
        }));
        let mut owners = &owners[..];
        for block in blocks {
            for (rec, &owner) in block.iter().zip(owners.split_off(..block.len()).expect("room")) {
                let next = &mut counts[owner as usize];
                let code = width.map_or(0, |_| code::from_chars(originals[owner as usize].len(), 0, 0, 0));
                recs[std::mem::replace(next, *next + 1) as usize] = Rec::coded(code, rec.handle);
            }
        }
        if width.is_some() {
            firsts.iter().for_each(|&(start, code)| recs[start as usize].set_code(code));
        }
    }
}

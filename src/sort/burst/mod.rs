//! Burstsort, with the improvements of Sinha and Wirth's "Engineering Burstsort".
//!
//! Keys go down a trie into [`buckets`]. A full bucket *bursts* into a node with buckets of its own. At the end each
//! bucket, small enough for the cache, is [sorted](leaves). With `COPY`, a bucket's [`items`] hold the keys' remaining
//! bytes too, so that neither step reads the input again.

mod buckets;
mod items;
mod layout;
mod leaves;

use super::{Algorithm, classic};
use crate::Result;
use crate::context::Context;
use crate::keys::simd::{Portable, Simd, with_simd};
use crate::keys::{AnyStore, Handle, Rec, code, prefetch_far, tail};
use crate::runtime::Worker;
use crate::tuning::{BURST_BATCH, BURST_DEPTH, BURST_FINGER_DEPTH, BURST_REARRANGEMENTS, BURST_SAMPLE_STEP};
use buckets::{Buckets, ENTRIES};
use items::Items;
use leaves::BucketSorter;

struct Trie<'a, const COPY: bool> {
    buckets: Buckets,
    keys: AnyStore<'a>,
    /// The units at which a bucket bursts.
    limit: usize,
    /// The bucket that is bursting.
    items: Items<COPY>,
}

/// The entry of `node` for a key that goes on with `rest`.
#[inline(always)]
fn entry_for(node: usize, rest: &[u8]) -> usize {
    node * ENTRIES + rest.first().map_or(0, |&byte| 1 + usize::from(byte))
}

impl<'a, const COPY: bool> Trie<'a, COPY> {
    /// Inserts up to [`BURST_BATCH`] keys. First all find their buckets and prefetch those, and then all are stored.
    #[inline(always)]
    fn insert(&mut self, simd: impl Simd, batch: &[Rec]) -> Result<()> {
        // For each key: its bytes, its bucket's entry, and the depth of that entry's node.
        let mut found = [(&[][..], 0, 0); BURST_BATCH];
        // The nodes that the previous key passed, by depth.
        let mut path = [0u32; BURST_DEPTH + 1];
        let mut previous = &[][..];
        let mut depth = 0;
        for (found, rec) in found.iter_mut().zip(batch) {
            let key = self.keys.key_of(rec.handle);
            depth = if depth >= BURST_FINGER_DEPTH { simd.compare(&previous[..depth], key).0 } else { 0 };
            let mut entry = entry_for(path[depth] as usize, &key[depth..]);
            while let Some(child) = self.buckets.child(entry) {
                depth += 1;
                (path[depth], entry) = (child as u32, entry_for(child, &key[depth..]));
            }
            self.buckets.prefetch(entry);
            (*found, previous) = ((key, entry, depth), key);
        }
        for (&(key, mut entry, mut depth), rec) in found.iter().zip(batch) {
            // An earlier key of the batch may have burst the bucket.
            while let Some(child) = self.buckets.child(entry) {
                depth += 1;
                entry = entry_for(child, &key[depth..]);
            }
            let grown =
                items::append::<COPY>(&mut self.buckets, simd, entry, rec.handle, tail(key, depth + 1))?;
            if grown >= self.limit && depth < key.len().min(BURST_DEPTH) {
                self.burst(entry, depth + 1)?;
            }
        }
        Ok(())
    }

    /// Replaces the entry's bucket, whose keys share `depth` bytes, by a node.
    #[cold]
    fn burst(&mut self, entry: usize, depth: usize) -> Result<()> {
        self.items.take(&mut self.buckets, entry)?;
        let node = self.buckets.add_node()?;
        self.buckets.set_child(entry, node);
        let rest_of = |handle: Handle| tail(self.keys.key_of(handle), depth);
        let mut ahead = self.items.iter().skip(BURST_BATCH / 2);
        for (handle, copy) in self.items.iter() {
            if !COPY && let Some((handle, _)) = ahead.next() {
                prefetch_far(rest_of(handle).as_ptr());
            }
            let rest = copy.unwrap_or_else(|| rest_of(handle));
            items::append::<COPY>(&mut self.buckets, Portable, entry_for(node, rest), handle, tail(rest, 1))?;
        }
        Ok(())
    }

    /// Inserts `recs`, or returns false if the trie's positions run out.
    fn insert_all(&mut self, context: &Context<'_>, worker: &Worker<'_, '_>, recs: &[Rec]) -> Result<bool> {
        for batch in recs.chunks(BURST_BATCH) {
            worker.check()?;
            if self.buckets.is_near(context.tuning.position_limit) {
                return Ok(false);
            }
            with_simd!(context.backend, |simd| simd.enter(
                #[inline(always)]
                || self.insert(simd, batch)
            ))?;
        }
        Ok(true)
    }
}

/// A [`PartSorter`](super::parts::PartSorter).
pub(super) fn sort<const COPY: bool>(
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    recs: &mut [Rec],
    spare: &mut [Rec],
) -> Result<()> {
    let options = context.tuning.burst;
    // A short key's item takes three units with its copy.
    let limit = if COPY { 3 } else { 1 } * context.tuning.burst_keys;
    let sample: Vec<Rec> = recs.iter().copied().step_by(BURST_SAMPLE_STEP).collect();
    let units: usize = sample.iter().map(|rec| items::units::<COPY>(context.key(rec.handle).len())).sum();
    // Twice the items' size, so that the arena seldom moves. What stays untouched costs nothing.
    let buckets = Buckets::new(options, limit, 2 * units * BURST_SAMPLE_STEP.min(recs.len()))?;
    let mut trie = Trie::<COPY> { buckets, keys: context.keys, limit, items: Items::default() };
    if options.sampling {
        trie.limit = (limit / BURST_SAMPLE_STEP).max(1);
        trie.insert_all(context, worker, &sample)?;
        trie.buckets.clear();
        trie.limit = limit;
    }
    for (number, share) in recs.chunks(recs.len().div_ceil(BURST_REARRANGEMENTS + 1).max(1)).enumerate() {
        if options.veb_layout && number > 0 {
            layout::rearrange(&mut trie.buckets)?;
        }
        if !trie.insert_all(context, worker, share)? {
            drop(trie);
            return classic::sort(Algorithm::MultikeyQuicksort, context, worker, recs, spare);
        }
    }
    sort_buckets(context, worker, trie, [recs, spare])
}

/// Empties the `trie` into `recs`, in order, and sorts each of its buckets.
fn sort_buckets<const COPY: bool>(
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    trie: Trie<'_, COPY>,
    [recs, spare]: [&mut [Rec]; 2],
) -> Result<()> {
    let Trie { mut buckets, mut items, .. } = trie;
    let _counted = context.call.reserve(buckets.bytes() + items.bytes())?;

    // The next entry of each node from the root down.
    let mut path = vec![(0, 0)];
    let mut sorter = BucketSorter::default();
    let mut done = 0usize;
    while let Some((node, next)) = path.pop() {
        if next == ENTRIES {
            continue;
        }
        let entry = node * ENTRIES + next;
        let node_depth = path.len();
        path.push((node, next + 1));
        if let Some(child) = buckets.child(entry) {
            path.push((child, 0));
            continue;
        }
        items.take(&mut buckets, entry)?;
        if items.bytes() == 0 {
            continue;
        }
        worker.check()?;
        // Entry 0 has the keys that end at the node. They are equal, and so this code is final.
        let repeat = code::from_chars(node_depth, 0, 0, 0);
        let start = done;
        for (handle, _) in items.iter() {
            recs[done] = Rec::coded(repeat, handle);
            done += 1;
        }
        if next > 0 && done - start > 1 {
            sorter.sort(context, &items, node_depth + 1, [&mut recs[start..done], spare])?;
        }
        let previous = start.checked_sub(1).map(|before| recs[before].handle);
        let first = &mut recs[start];
        first.set_code(context.code_after(previous, first.handle));
    }
    Ok(())
}

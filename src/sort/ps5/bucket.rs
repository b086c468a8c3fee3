//! One worker's job: sorts a bucket and writes it out.
//!
//! A bucket of equal keys is copied. One that fits in cache goes to the multikey sort. A larger
//! one first gets a sequential step. In each case the whole bucket is read before the first
//! output, which may overwrite it.

use super::classifier::Bucket;
use super::distribute::{Input, Step};
use super::multikey::Multikey;
use crate::Result;
use crate::engine::{Engine, Piece, Tuning, specialised};
use crate::keys::{Rec, code, prefetch_far};
use crate::memory::Shared;
use crate::runtime::Worker;

pub(super) struct BucketSorter<'w> {
    in_cache: InCache<'w>,
    /// The slots and buffers of a sequential step.
    arena: &'w mut [Rec],
}

struct InCache<'w> {
    recs: &'w mut [Rec],
    spare: &'w mut [Rec],
    multikey: Multikey,
}

impl<'w> BucketSorter<'w> {
    /// The records that a worker needs for buckets of up to `largest` keys.
    pub fn workspace_len(tuning: &Tuning, largest: usize) -> usize {
        2 * largest
            + if largest > tuning.local_keys { largest + Step::buffers_bound(tuning, largest) } else { 0 }
    }

    pub fn new(workspace: &'w mut [Rec], largest: usize) -> Self {
        let (recs, rest) = workspace.split_at_mut(largest);
        let (spare, arena) = rest.split_at_mut(largest);
        Self { in_cache: InCache { recs, spare, multikey: Multikey::default() }, arena }
    }

    pub fn sort(
        &mut self,
        engine: &Engine<'_>,
        worker: &Worker<'_, '_>,
        input: Input<'_>,
        bucket: Bucket,
        piece: &mut Piece<'_>,
    ) -> Result<()> {
        let len = piece.room();
        if bucket.equal || len <= engine.tuning.local_keys {
            return self.in_cache.sort(engine, worker, input, bucket, piece);
        }
        worker.count(|counters| counters.sequential_steps += 1);
        let step = Step::new(engine, &input, bucket.depth, 1, 1);
        let (slots, buffers) = self.arena.split_at_mut(len);
        // SAFETY: the slots are as many as the keys, and this worker's own.
        let chains = unsafe {
            step.distribute(engine, &input, &step.stripes[0], &Shared::new(slots), buffers, &|_| {
                worker.check()
            })
        }?;
        for (index, &bucket) in
            step.classifier.buckets.iter().enumerate().filter(|&(index, _)| chains.len(index) > 0)
        {
            let blocks = chains.slots_of(index).iter().map(|slot| &slots[slot * step.block..][..step.block]);
            let blocks = blocks.chain([chains.rest(buffers, index)]).filter(|block| !block.is_empty());
            self.in_cache.sort(engine, worker, Input::Blocks(blocks.collect()), bucket, piece)?;
        }
        Ok(())
    }
}

impl InCache<'_> {
    fn sort(
        &mut self,
        engine: &Engine<'_>,
        worker: &Worker<'_, '_>,
        input: Input<'_>,
        bucket: Bucket,
        piece: &mut Piece<'_>,
    ) -> Result<()> {
        worker.check()?;
        let len = input.len();
        let recs = &mut self.recs[..len];
        match input {
            Input::Blocks(blocks) => {
                let mut free = &mut *recs;
                for (index, block) in blocks.iter().enumerate() {
                    // Blocks may lie scattered, and are too short for the hardware prefetcher.
                    blocks
                        .get(index + 2)
                        .into_iter()
                        .flat_map(|block| block.iter().step_by(4))
                        .for_each(|rec| prefetch_far(rec));
                    free.split_off_mut(..block.len()).expect("room for the bucket").copy_from_slice(block);
                }
            }
            Input::Keys(range) => {
                specialised!(engine, |keys, simd| Multikey::load(keys, simd, range.clone(), recs))
            }
        }
        let width = piece.wants_codes().then_some(engine.width);
        if !bucket.equal {
            // Sorted in place, the bucket has just been read from its output, which is in cache.
            // SAFETY: all that lay there has been copied out.
            let spare = unsafe { piece.space(len) }.unwrap_or(&mut self.spare[..len]);
            specialised!(engine, |keys, simd| self.multikey.sort(
                keys,
                simd,
                recs,
                spare,
                bucket.depth,
                width
            ));
        } else if width.is_some() {
            let repeat = code::from_chars(bucket.depth, 0, 0, 0);
            recs.iter_mut().for_each(|rec| rec.word = repeat);
        }
        if width.is_some() {
            recs[0].word = engine.code_after(piece.last(), recs[0].handle);
        }
        piece.push(recs);
        worker.advance(len);
        Ok(())
    }
}

//! One worker's job: sorts a bucket and writes it out.
//!
//! A bucket of equal keys is copied. One that fits in cache goes to the multikey sort. A larger
//! one first gets a sequential step.

use super::classifier::{Bucket, Classifier};
use super::distribute::{Input, Stripe};
use super::multikey::Multikey;
use crate::Result;
use crate::engine::{Engine, Piece, Tuning, specialised};
use crate::keys::{Rec, Store, code, prefetch};
use crate::runtime::Worker;

/// Records that a copy of equal keys moves at once.
const COPY_CHUNK: usize = 256;

pub(super) struct BucketSorter<'w> {
    in_cache: InCache<'w>,
    /// For the chains of a sequential step.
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
        2 * largest + if largest > tuning.local_keys { Stripe::arena_bound(largest) } else { 0 }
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
        input: &Input<'_>,
        bucket: Bucket,
        piece: &mut Piece<'_>,
    ) -> Result<()> {
        if bucket.equal || piece.room() <= engine.tuning.local_keys {
            return self.in_cache.sort(engine, worker, input, bucket, piece);
        }
        worker.count(|counters| counters.sequential_steps += 1);
        let classifier = Classifier::new(engine, input, bucket.depth, 1);
        let stripe = Stripe::new(engine.tuning, input, 0..input.units(), &classifier);
        let chains = stripe.distribute(engine, input, &classifier, self.arena, &|_| worker.check())?;
        for (index, &bucket) in
            classifier.buckets.iter().enumerate().filter(|&(index, _)| chains.len(index) > 0)
        {
            self.in_cache.sort(
                engine,
                worker,
                &Input::Blocks(chains.blocks(self.arena, index).collect()),
                bucket,
                piece,
            )?;
        }
        Ok(())
    }
}

impl InCache<'_> {
    fn sort(
        &mut self,
        engine: &Engine<'_>,
        worker: &Worker<'_, '_>,
        input: &Input<'_>,
        bucket: Bucket,
        piece: &mut Piece<'_>,
    ) -> Result<()> {
        worker.check()?;
        let len = input.len(0..input.units());
        worker.advance(len);
        match input {
            Input::Blocks(blocks) if bucket.equal => {
                copy_equal(engine, blocks, bucket.depth, piece);
                return Ok(());
            }
            Input::Blocks(blocks) => {
                let mut free = &mut self.recs[..len];
                for (index, block) in blocks.iter().enumerate() {
                    prefetch_block(blocks.get(index + 1));
                    free.split_off_mut(..block.len()).expect("room for the bucket").copy_from_slice(block);
                }
            }
            Input::Keys(range) => specialised!(engine, |keys, simd| Multikey::load(
                keys,
                simd,
                range.clone(),
                &mut self.recs[..len]
            )),
        }
        let recs = &mut self.recs[..len];
        let width = piece.wants_codes().then_some(engine.width);
        specialised!(engine, |keys, simd| self.multikey.sort(
            keys,
            simd,
            recs,
            &mut self.spare[..len],
            bucket.depth,
            width
        ));
        if width.is_some() {
            recs[0].word = engine.code_after(piece.last(), recs[0].handle);
        }
        piece.push(recs);
        Ok(())
    }
}

/// Blocks lie scattered, and are too short for the hardware prefetcher.
fn prefetch_block(block: Option<&&[Rec]>) {
    block.into_iter().flat_map(|block| block.iter().step_by(4)).for_each(|rec| prefetch(rec));
}

/// Writes out equal keys of `length` bytes.
fn copy_equal(engine: &Engine<'_>, blocks: &[&[Rec]], length: usize, piece: &mut Piece<'_>) {
    let mut coded = [Rec { word: code::from_chars(length, 0, 0, 0), ..Rec::default() }; COPY_CHUNK];
    for (index, block) in blocks.iter().enumerate() {
        prefetch_block(blocks.get(index + 1));
        let (mut block, handle) = (*block, block[0].handle);
        if !piece.wants_codes() {
            piece.push(block);
            continue;
        }
        if index == 0 {
            piece.push(&[Rec { word: engine.code_after(piece.last(), handle), handle }]);
            block = &block[1..];
        }
        for chunk in block.chunks(COPY_CHUNK) {
            coded.iter_mut().zip(chunk).for_each(|(coded, rec)| coded.handle = rec.handle);
            piece.push(&coded[..chunk.len()]);
        }
    }
}

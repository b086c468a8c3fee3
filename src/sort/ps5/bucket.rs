//! One worker's task: sorts a bucket and writes it out.
//!
//! A bucket of equal keys is copied. One that fits in cache goes to the in-cache sort. So does a larger
//! one whose words decide the order, since a radix pass splits that without reading a key. Any other
//! first gets a sequential step. In each case the whole bucket is read before the first
//! output, which may overwrite it.

use super::carry::CopySorter;
use super::classifier::Bucket;
use super::distribute::Step;
use super::input::Input;
use super::repeats::Linked;
use crate::Result;
use crate::context::{Context, Piece, specialised};
use crate::keys::{Rec, code};
use crate::memory::Appender;
use crate::runtime::Worker;
use crate::sort::in_cache::{InCacheSorter, Unsorted, concatenate};
use crate::tuning::Tuning;

pub(super) struct BucketSorter<'w> {
    in_cache: InCache<'w>,
    /// The slots and buffers of a sequential step.
    arena: &'w mut [Rec],
    copies: CopySorter,
}

struct InCache<'w> {
    /// Room for twice a bucket's records. Only the pages that are touched cost anything.
    space: &'w mut [Rec],
    in_cache: InCacheSorter,
    linked: Linked,
}

impl<'w> BucketSorter<'w> {
    /// The records that a worker needs for buckets of up to `largest` keys.
    pub fn workspace_len(tuning: &Tuning, largest: usize) -> usize {
        2 * largest
            + if largest > tuning.local_keys { largest + Step::buffers_bound(tuning, largest) } else { 0 }
    }

    pub fn new(workspace: &'w mut [Rec], largest: usize) -> Self {
        let (space, arena) = workspace.split_at_mut(2 * largest);
        Self {
            in_cache: InCache { space, in_cache: InCacheSorter::default(), linked: Linked::default() },
            arena,
            copies: CopySorter::default(),
        }
    }

    pub fn copies(&mut self) -> &mut CopySorter {
        &mut self.copies
    }

    /// Sorts the bucket whose [`copies`](Self::copies) have been collected, and whose keys share `depth` bytes.
    pub fn sort_copies(
        &mut self,
        context: &Context<'_>,
        worker: &Worker<'_, '_>,
        depth: usize,
        piece: &mut Piece<'_>,
    ) {
        let recs = &mut self.in_cache.space[..piece.room()];
        self.copies.sort(context, depth, code_width(context, piece), recs);
        deliver(context, worker, recs, piece);
    }

    pub fn sort(
        &mut self,
        context: &Context<'_>,
        worker: &Worker<'_, '_>,
        input: Input<'_>,
        bucket: Bucket,
        words_decide: bool,
        piece: &mut Piece<'_>,
    ) -> Result<()> {
        let len = piece.room();
        if bucket.equal || len <= context.tuning.local_keys || words_decide && !bucket.linked {
            return self.in_cache.sort(context, worker, input, bucket, piece);
        }
        worker.count(|counters| counters.sequential_steps += 1);
        let step = Step::new(context, &input, bucket.depth, 1, 1);
        let (slots, buffers) = self.arena.split_at_mut(len);
        let stripe = (&step.stripes[0], None);
        let chains =
            step.distribute(context, &input, stripe, Appender::new(slots), buffers, &|_| worker.check())?;
        for (index, &bucket) in
            step.classifier.buckets().iter().enumerate().filter(|&(index, _)| chains.len(index) > 0)
        {
            let blocks = chains.slots_of(index).iter().map(|slot| &slots[slot * step.block..][..step.block]);
            let blocks = blocks.chain([chains.rest(buffers, index)]).filter(|block| !block.is_empty());
            self.in_cache.sort(context, worker, Input::Blocks(blocks.collect()), bucket, piece)?;
        }
        Ok(())
    }
}

impl InCache<'_> {
    fn sort(
        &mut self,
        context: &Context<'_>,
        worker: &Worker<'_, '_>,
        input: Input<'_>,
        bucket: Bucket,
        piece: &mut Piece<'_>,
    ) -> Result<()> {
        worker.check()?;
        let len = input.len();
        let (recs, spare) = self.space[..2 * len].split_at_mut(len);
        let width = code_width(context, piece);
        match &input {
            Input::Blocks(blocks) if bucket.equal => {
                concatenate(blocks, recs);
                if width.is_some() {
                    let repeat = code::from_chars(bucket.depth, 0, 0, 0);
                    recs.iter_mut().for_each(|rec| rec.set_code(repeat));
                }
            }
            Input::Blocks(blocks) if bucket.linked => {
                let linked = &mut self.linked;
                let in_cache = &mut self.in_cache;
                let originals = linked.gather(blocks, spare);
                worker.count(|counters| counters.repeats += (len - originals) as u64);
                linked.sort(context, in_cache, blocks, [recs, spare], bucket.depth, width);
            }
            _ => specialised!(context, |keys, simd| {
                let source = match &input {
                    Input::Blocks(blocks) => Unsorted::Blocks(blocks),
                    Input::Keys(range) => {
                        InCacheSorter::load(keys, simd, range.clone(), bucket.depth, spare);
                        Unsorted::Spare
                    }
                };
                self.in_cache.sort(keys, simd, source, [recs, spare], bucket.depth, width);
            }),
        }
        deliver(context, worker, recs, piece);
        Ok(())
    }
}

/// The characters that the codes of a `piece` cache, if it takes codes.
fn code_width(context: &Context<'_>, piece: &Piece<'_>) -> Option<usize> {
    piece.code_width().map(|width| width.min(context.width))
}

/// Appends sorted records to a `piece`. All but the first have their codes, if it takes any.
fn deliver(context: &Context<'_>, worker: &Worker<'_, '_>, recs: &mut [Rec], piece: &mut Piece<'_>) {
    if piece.code_width().is_some() {
        let first = &mut recs[0];
        first.set_code(context.code_after(piece.last(), first.handle));
    }
    piece.push(recs);
    worker.advance(recs.len());
}

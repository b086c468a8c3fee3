//! The hot loop of a step: takes a stripe's keys batch by batch into their buckets' buffers.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::batch::{BATCH, Batch, BatchKeys, new_pads};
use super::classifier::{Bucket, Classifier, Routes, Target};
use super::input::Input;
use super::repeats::Recent;
use crate::Result;
use crate::keys::simd::Simd;
use crate::keys::{Clamped, Handle, MirrorWindow, Rec, Store, prefetch_far};
use crate::tuning::BATCHES_PER_REPORT;

struct BucketCursor {
    /// Where in the buffers the bucket's next record goes. It stays within the bucket's block.
    next: u32,
    /// The bytes that the bucket's keys share beyond those that all the step's do. It fits, since each of the
    /// classifier's fewer than 2^14 nodes adds fewer than 2^12.
    deeper: u32,
}

pub(super) struct Writer<'a> {
    classifier: &'a Classifier<'a>,
    /// Each bucket's buffer, of `block` records.
    buffers: &'a mut [Rec],
    block: usize,
    cursors: Vec<BucketCursor>,
    flush: &'a mut dyn FnMut(Target, &[Rec]),
}

impl<'a> Writer<'a> {
    /// `flush` gets each full `block` of records with its bucket. `buffers` has a block for each bucket.
    pub fn new(
        classifier: &'a Classifier<'a>,
        buffers: &'a mut [Rec],
        block: usize,
        flush: &'a mut dyn FnMut(Target, &[Rec]),
    ) -> Self {
        let buckets = classifier.buckets();
        assert!(block.is_power_of_two() && block <= BATCH && buffers.len() >= buckets.len() * block);
        let cursor = |(next, bucket): (u32, &Bucket)| BucketCursor {
            next,
            deeper: (bucket.depth - classifier.depth) as u32,
        };
        let cursors = (0..).step_by(block).zip(buckets).map(cursor).collect();
        Self { classifier, buffers, block, cursors, flush }
    }

    /// How many records are left in each bucket's buffer.
    pub fn buffered(self) -> Vec<u8> {
        self.cursors.iter().map(|cursor| (cursor.next as usize % self.block) as u8).collect()
    }

    /// Distributes some `units` of the input. For each batch of keys:
    ///
    /// 1. Mark the keys that repeat a recent one, if the step looks for those.
    /// 2. Take the others through the classifier, which gives each its bucket.
    /// 3. Append each key's record to its bucket's buffer, and flush a buffer that is full. Meanwhile, prefetch the
    ///    keys of the next batch.
    #[inline(always)]
    pub fn write<'k>(
        &mut self,
        keys: &'k impl Store,
        simd: impl Simd,
        input: &Input<'_>,
        mut units: Range<usize>,
        window: Option<MirrorWindow<'k>>,
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<()> {
        let classifier = self.classifier;
        let pads = new_pads();
        let (mut batch, mut coming) = (&mut Batch::new(keys, &pads), &mut Batch::new(keys, &pads));
        let mut window = window;
        let mut routes = Routes::default();
        let mut unreported = 0;
        let mut recent = classifier.buckets()[0].linked.then(|| Recent::new(classifier.buckets().len()));
        loop {
            input.next_batch(simd, &mut units, coming);
            let unread = if let Input::Keys(range) = input { range.start + units.start } else { 0 };
            if let Some(window) = &mut window {
                batch.mirror(window);
            }
            let len = batch.len();
            let handles = batch.handles();
            if let Some(recent) = &mut recent {
                simd.enter(
                    #[inline(always)]
                    || recent.find(simd, batch),
                );
            }
            let padded = batch.pad(simd);
            let targets = classifier.classify(
                simd,
                padded,
                len,
                recent.as_ref().map(|recent| &recent.repeats),
                &mut routes,
            );
            let depth = classifier.depth;
            let reach = classifier.reach;
            let dense = coming.dense();
            // The next batch's keys arrive while this one is stored.
            let announce = |range: Range<usize>| {
                keys.prefetch_input(unread + range.start);
                if let Some((first, four)) = dense {
                    let start = first.wrapping_add(range.start / 4 * four);
                    prefetch_far(start);
                    return prefetch_far(start.wrapping_add(64));
                }
                for index in range {
                    coming.prefetch(index % BATCH, depth);
                    coming.prefetch(index % BATCH, reach);
                }
            };
            let handles = &handles[..len];
            // Stable Rust allows the attribute on an argument, and not directly after `let`.
            let word = std::convert::identity(
                #[inline(always)]
                move |index, deeper| padded.word(simd, index, depth + deeper),
            );
            if let Some(recent) = &mut recent {
                simd.enter(
                    #[inline(always)]
                    || {
                        recent.link(&mut targets[..len]);
                        self.store(
                            handles,
                            targets,
                            announce,
                            #[inline(always)]
                            |index, deeper| {
                                select_unpredictable(
                                    recent.links[index] == 0,
                                    word(index, deeper),
                                    recent.links[index],
                                )
                            },
                        )
                    },
                );
            } else {
                simd.enter(
                    #[inline(always)]
                    || self.store(handles, targets, announce, word),
                );
            }
            unreported += len;
            if coming.len() == 0 {
                return report(unreported);
            } else if unreported >= BATCHES_PER_REPORT * BATCH {
                report(std::mem::take(&mut unreported))?;
            }
            std::mem::swap(&mut batch, &mut coming);
        }
    }

    /// Puts a batch's records in their buffers. `word(key, deeper)` reads a key's word at its bucket's depth,
    /// and `announce` prefetches for some keys of the next batch.
    #[inline(always)]
    fn store(
        &mut self,
        handles: &[Handle],
        targets: &[Target; BATCH],
        announce: impl Fn(Range<usize>),
        word: impl Fn(usize, usize) -> u64,
    ) {
        let mut buffers = Clamped::new(self.buffers);
        let block = self.block;
        let cursors = &mut *self.cursors;
        let mut put = inlined(
            #[inline(always)]
            |index: usize, handle: Handle| {
                let target = targets[index % BATCH];
                let cursor = &mut cursors[usize::from(target)];
                let next = cursor.next as usize;
                let word = word(index % BATCH, cursor.deeper as usize);
                *buffers.at(next) = Rec { word, handle };
                // All buffers together do not fit in cache, so fetch the line for this bucket's next record.
                prefetch_far(buffers.as_slice().as_ptr().wrapping_add(next + 1));
                cursor.next += 1;
                if (next + 1) & (block - 1) == 0 {
                    cursor.next -= block as u32;
                    (self.flush)(target, &buffers.as_slice()[next + 1 - block..][..block]);
                }
            },
        );
        let (fours, rest) = handles.as_chunks::<4>();
        for (first, four) in (0..).step_by(4).zip(fours) {
            announce(first..first + 4);
            for (index, &handle) in (first..).zip(four) {
                put(index, handle);
            }
        }
        for (index, &handle) in (4 * fours.len()..).zip(rest) {
            put(index, handle);
        }
    }
}

/// Stable Rust allows `#[inline(always)]` only on a closure that is an argument.
#[inline(always)]
fn inlined<F: FnMut(usize, Handle)>(closure: F) -> F {
    closure
}

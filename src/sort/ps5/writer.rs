//! The hot loop of a step: takes a stripe's keys batch by batch into their buckets' buffers.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::batch::{BATCH, Batch, new_pads};
use super::classifier::{Classifier, Routes, Target};
use super::distribute::Input;
use super::repeats::Recent;
use crate::Result;
use crate::keys::simd::Simd;
use crate::keys::{Handle, Rec, Store, prefetch_far};

/// Batches between two progress reports.
const REPORT_BATCHES: usize = 64;

pub(super) struct Cursor {
    /// Where in the buffers the bucket's next record goes.
    pub next: u32,
    /// Its depth less the step's. Each node adds under 2^12, and there are under 2^14.
    pub deeper: u32,
}

/// `buffers` has a block for each cursor, and there is a cursor for each of the classifier's buckets.
pub(super) struct Writer<'a> {
    pub buffers: &'a mut [Rec],
    pub block: usize,
    pub cursors: &'a mut [Cursor],
    pub flush: &'a mut dyn FnMut(Target, &[Rec]),
}

impl Writer<'_> {
    #[inline(always)]
    pub fn write(
        &mut self,
        keys: &impl Store,
        simd: impl Simd,
        input: &Input<'_>,
        mut units: Range<usize>,
        classifier: &Classifier<'_>,
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<()> {
        let pads = new_pads();
        let (mut batch, mut coming) = (&mut Batch::new(keys, &pads), &mut Batch::new(keys, &pads));
        let (mut routes, mut unreported) = (Routes::default(), 0);
        let mut recent = classifier.buckets[0].linked.then(|| Recent::new(classifier.buckets.len()));
        loop {
            input.next_batch(simd, &mut units, coming);
            let unread = if let Input::Keys(range) = input { range.start + units.start } else { 0 };
            let (len, handles) = (batch.len(), batch.handles);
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
            let (depth, reach, dense) = (classifier.depth, classifier.reach, coming.dense());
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
            let (handles, word) = (
                &handles[..len],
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
            } else if unreported >= REPORT_BATCHES * BATCH {
                report(std::mem::take(&mut unreported))?;
            }
            std::mem::swap(&mut batch, &mut coming);
        }
    }

    /// Puts a batch's records in their buffers. `word` gives a key's word, so much deeper than the step.
    #[inline(always)]
    fn store(
        &mut self,
        handles: &[Handle],
        targets: &[Target; BATCH],
        announce: impl Fn(Range<usize>),
        word: impl Fn(usize, usize) -> u64,
    ) {
        let (buffers, block, cursors) = (&mut *self.buffers, self.block, &mut *self.cursors);
        let mut put = |index: usize, handle: Handle| {
            let target = targets[index % BATCH];
            // SAFETY: the classifier names one of its buckets, and each has a cursor.
            let cursor = unsafe { cursors.get_unchecked_mut(usize::from(target)) };
            let (next, word) = (cursor.next as usize, word(index % BATCH, cursor.deeper as usize));
            // SAFETY: a cursor stays within its bucket's buffer.
            *unsafe { buffers.get_unchecked_mut(next) } = Rec { word, handle };
            // All buffers together do not fit in cache.
            prefetch_far(buffers.as_ptr().wrapping_add(next + 1));
            cursor.next += 1;
            if (next + 1) & (block - 1) == 0 {
                cursor.next -= block as u32;
                (self.flush)(target, &buffers[next + 1 - block..][..block]);
            }
        };
        let (fours, rest) = handles.as_chunks::<4>();
        for (first, four) in (0..).step_by(4).zip(fours) {
            announce(first..first + 4);
            (first..).zip(four).for_each(|(index, &handle)| put(index, handle));
        }
        (4 * fours.len()..).zip(rest).for_each(|(index, &handle)| put(index, handle));
    }
}

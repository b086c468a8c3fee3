//! The one pass of a step over its keys.
//!
//! The input is cut into *stripes*. Each collects records, with their words at their bucket's
//! depth, in one cached buffer per bucket, and moves a full buffer as a *block* to the next of its
//! *slots*. There is no counting pass and nothing shared. A stripe never has more blocks than it
//! has read keys for, so the slots may be the input itself. A bucket's blocks and last buffer,
//! stripe by stripe, are its keys in input order.

use std::ops::Range;

use super::batch::{BATCH, Batch};
use super::classifier::{Classifier, MAX_BUCKETS, Target};
use crate::Result;
use crate::engine::{Engine, Tuning, specialised};
use crate::keys::simd::Simd;
use crate::keys::{Handle, Rec, Store, least, prefetch, prefetch_far};
use crate::memory::Shared;
use crate::runtime::cut;

/// Batches between two progress reports.
const REPORT_BATCHES: usize = 64;

/// There are more buffers than fit in the first-level cache, so each store is announced.
const STORES_AHEAD: usize = 8;

/// The keys of a step or a bucket. Its *units* are keys or blocks.
pub(super) enum Input<'a> {
    /// Positions in the caller's input.
    Keys(Range<usize>),
    /// A bucket of an earlier step. No block is empty.
    Blocks(Vec<&'a [Rec]>),
}

impl Input<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Keys(range) => range.len(),
            Self::Blocks(blocks) => blocks.iter().map(|block| block.len()).sum(),
        }
    }

    /// Takes the handles of as many of `units` as fit into a batch, and returns their number.
    #[inline(always)]
    fn next_batch(
        &self,
        keys: &impl Store,
        units: &mut Range<usize>,
        handles: &mut [Handle; BATCH],
    ) -> usize {
        let mut len = 0;
        match self {
            Self::Keys(range) => {
                len = units.len().min(BATCH);
                keys.handles(range.start + units.start, &mut handles[..len]);
                units.start += len;
            }
            Self::Blocks(blocks) => {
                while let Some(block) =
                    blocks[units.clone()].first().filter(|block| len + block.len() <= BATCH)
                {
                    keys.prefetch_entries(block.iter().map(|rec| rec.handle));
                    handles[len..].iter_mut().zip(*block).for_each(|(handle, rec)| *handle = rec.handle);
                    len += block.len();
                    units.start += 1;
                }
            }
        }
        len
    }
}

/// One task's share of a step.
pub(super) struct Stripe {
    units: Range<usize>,
    first_slot: usize,
}

/// A step before its pass.
pub(super) struct Step<'k> {
    pub classifier: Classifier<'k>,
    pub stripes: Vec<Stripe>,
    /// Records per block: a power of two, at most [`BATCH`].
    pub block: usize,
}

impl<'k> Step<'k> {
    /// For `input`, whose keys share `depth` bytes, and which `workers` will sort.
    pub fn new(engine: &Engine<'k>, input: &Input<'_>, depth: usize, workers: usize, stripes: usize) -> Self {
        let classifier = Classifier::new(engine, input, depth, workers);
        let len = input.len();
        // The buffers hold at most a quarter of the records.
        let block = 1
            << (len / (4 * stripes * classifier.buckets.len()))
                .clamp(1, engine.tuning.block_keys.min(BATCH))
                .ilog2();
        let stripes = match input {
            Input::Keys(_) => {
                let stripe = |slots: Range<usize>| Stripe {
                    units: slots.start * block..len.min(slots.end * block),
                    first_slot: slots.start,
                };
                cut(0..len.div_ceil(block), stripes).map(stripe).collect()
            }
            Input::Blocks(blocks) => {
                let mut next_slot = 0;
                let stripe = |units: Range<usize>| {
                    let first_slot = next_slot;
                    next_slot += blocks[units.clone()].iter().map(|block| block.len()).sum::<usize>() / block;
                    Stripe { units, first_slot }
                };
                cut(0..blocks.len(), stripes).map(stripe).collect()
            }
        };
        Self { classifier, stripes, block }
    }

    /// The records in one stripe's buffers.
    pub fn buffers_len(&self) -> usize {
        self.classifier.buckets.len() * self.block
    }

    /// The most that `buffers_len` can be for one stripe of `len` keys.
    pub fn buffers_bound(tuning: &Tuning, len: usize) -> usize {
        const MOST: usize = MAX_BUCKETS + 16;
        (len / 4).clamp(MOST, MOST * tuning.block_keys)
    }

    /// `report` hears how many more keys are done, and may stop the pass.
    ///
    /// # Safety
    /// `slots` has room for the whole input, and nothing else uses this stripe's share of it, but
    /// for the engine's store reading this stripe's own keys from there.
    pub unsafe fn distribute(
        &self,
        engine: &Engine<'_>,
        input: &Input<'_>,
        stripe: &Stripe,
        slots: &Shared<'_, Rec>,
        buffers: &mut [Rec],
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<Chains> {
        let (block, buckets) = (self.block, &self.classifier.buckets);
        let mut cursors: Vec<Cursor> = (0..)
            .step_by(block)
            .zip(buckets)
            .map(|(next, bucket)| Cursor { next, depth: bucket.depth })
            .collect();
        let mut owners: Vec<Target> = Vec::new();
        let mut flush = |owner: Target, full: &[Rec]| {
            let start = (stripe.first_slot + owners.len()) * block;
            // SAFETY: the stripe has read the keys of this slot, which the caller reserves for it.
            unsafe { slots.part(start..start + block) }.copy_from_slice(full);
            owners.push(owner);
            let next = slots.as_ptr().cast::<Rec>().wrapping_add(start + block);
            (0..block).step_by(4).for_each(|line| prefetch_far(next.wrapping_add(line + 3)));
        };
        let mut writer = Writer { buffers, block, cursors: &mut cursors, flush: &mut flush };
        specialised!(engine, |keys, simd| writer.write(
            keys,
            simd,
            input,
            stripe.units.clone(),
            &self.classifier,
            report
        ))?;

        // A counting sort of the slots by bucket.
        let mut starts = vec![0; cursors.len() + 1];
        owners.iter().for_each(|&owner| starts[usize::from(owner) + 1] += 1);
        (1..starts.len()).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        let (mut free, mut slots) = (starts.clone(), vec![0; owners.len()]);
        for (slot, &owner) in (stripe.first_slot..).zip(&owners) {
            slots[free[usize::from(owner)]] = slot;
            free[usize::from(owner)] += 1;
        }
        let buffered = cursors.iter().map(|cursor| (cursor.next % block) as u8).collect();
        Ok(Chains { block, first_slot: stripe.first_slot, slots, starts, buffered })
    }
}

struct Cursor {
    /// Where in the buffers the bucket's next record goes.
    next: usize,
    depth: usize,
}

struct Writer<'a> {
    buffers: &'a mut [Rec],
    block: usize,
    cursors: &'a mut [Cursor],
    flush: &'a mut dyn FnMut(Target, &[Rec]),
}

impl Writer<'_> {
    #[inline(always)]
    fn write(
        &mut self,
        keys: &impl Store,
        simd: impl Simd,
        input: &Input<'_>,
        mut units: Range<usize>,
        classifier: &Classifier<'_>,
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<()> {
        let (buffers, block, cursors) = (&mut *self.buffers, self.block, &mut *self.cursors);
        let (mut handles, mut coming) = (&mut [Handle::default(); BATCH], &mut [Handle::default(); BATCH]);
        let (mut batch, mut targets) = (Batch::new(), [0; BATCH]);
        let (mut len, mut unreported) = (0, 0);
        loop {
            let coming_len = input.next_batch(keys, &mut units, coming).min(BATCH);
            batch.prepare(simd, len);
            classifier.classify(simd, &batch, len, &mut targets);
            let unread = if let Input::Keys(range) = input { range.start + units.start } else { 0 };
            for index in 0..len.min(BATCH) {
                if let Some(soon) = cursors.get(usize::from(targets[(index + STORES_AHEAD) % BATCH])) {
                    prefetch(buffers.as_ptr().wrapping_add(soon.next));
                }
                let cursor = &mut cursors[usize::from(targets[index])];
                let next = cursor.next;
                buffers[next] = Rec { word: batch.word(simd, index, cursor.depth), handle: handles[index] };
                cursor.next = next + 1;
                if cursor.next & (block - 1) == 0 {
                    cursor.next -= block;
                    (self.flush)(targets[index], &buffers[cursor.next..][..block]);
                }
                keys.prefetch_input(unread + index);
                // The next batch's keys arrive while this one is stored.
                if index < coming_len {
                    let key = keys.key(coming[index]);
                    prefetch_far(key.as_ptr().wrapping_add(classifier.depth));
                    prefetch_far(key.as_ptr().wrapping_add(least(classifier.reach, key.len())));
                    batch.keys[index] = key;
                }
            }
            for (key, &handle) in batch.keys.iter_mut().zip(&coming[..coming_len]).skip(len) {
                *key = keys.key(handle);
            }
            unreported += len;
            if coming_len == 0 {
                return report(unreported);
            } else if unreported >= REPORT_BATCHES * BATCH {
                report(std::mem::take(&mut unreported))?;
            }
            std::mem::swap(&mut handles, &mut coming);
            len = coming_len;
        }
    }
}

/// Where a stripe put each bucket.
pub(super) struct Chains {
    pub block: usize,
    pub first_slot: usize,
    /// The slots in use, bucket by bucket.
    pub slots: Vec<usize>,
    /// Each bucket's start in `slots`, and the last one's end.
    starts: Vec<usize>,
    /// The records left in each bucket's buffer.
    buffered: Vec<u8>,
}

impl Chains {
    pub fn len(&self, bucket: usize) -> usize {
        self.slots_of(bucket).len() * self.block + usize::from(self.buffered[bucket])
    }

    pub fn slots_of(&self, bucket: usize) -> &[usize] {
        &self.slots[self.starts[bucket]..self.starts[bucket + 1]]
    }

    /// The bucket's last records, within the stripe's `buffers`.
    pub fn rest<'a>(&self, buffers: &'a [Rec], bucket: usize) -> &'a [Rec] {
        &buffers[bucket * self.block..][..usize::from(self.buffered[bucket])]
    }
}

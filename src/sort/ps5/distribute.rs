//! The one pass of a step over its keys.
//!
//! The input is cut into *stripes*. Each collects records, with their words at their bucket's
//! depth, in one cached buffer per bucket, and moves a full buffer as a *block* to the next of its
//! *slots*. There is no counting pass and nothing shared. A stripe never has more blocks than it
//! has read keys for, so the slots may be the input itself. A bucket's blocks and last buffer,
//! stripe by stripe, are its keys in input order.

use std::ops::Range;

use super::batch::{BATCH, Batch};
use super::classifier::{Bucket, Classifier, MAX_BUCKETS, Target};
use super::writer::{Cursor, Writer};
use crate::Result;
use crate::engine::{Engine, Tuning, specialised};
use crate::keys::simd::Simd;
use crate::keys::{Rec, Store, prefetch_far};
use crate::memory::Shared;
use crate::runtime::cut;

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

    pub fn units(&self) -> usize {
        match self {
            Self::Keys(range) => range.len(),
            Self::Blocks(blocks) => blocks.len(),
        }
    }

    /// Moves as many of `units` as fit into `batch`.
    #[inline(always)]
    pub fn next_batch(&self, simd: impl Simd, units: &mut Range<usize>, batch: &mut Batch<'_, impl Store>) {
        match self {
            Self::Keys(range) => {
                batch.take_keys(simd, range.start + units.start, units.len().min(BATCH));
                units.start += batch.len();
            }
            Self::Blocks(blocks) => units.start += batch.take_blocks(&blocks[units.clone()]),
        }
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
        // The buffers hold at most a quarter of the records, and stay in the last-level cache.
        let tuning = engine.tuning;
        let buffered = (len / (4 * stripes)).min(3 * tuning.buckets * tuning.block_keys);
        let block = 1 << (buffered / classifier.buckets.len()).clamp(1, tuning.block_keys.min(BATCH)).ilog2();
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
        assert!(buffers.len() >= self.buffers_len());
        let cursor = |(next, bucket): (u32, &Bucket)| Cursor {
            next,
            deeper: (bucket.depth - self.classifier.depth) as u32,
        };
        let mut cursors: Vec<Cursor> = (0..).step_by(block).zip(buckets).map(cursor).collect();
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
        let buffered = cursors.iter().map(|cursor| (cursor.next as usize % block) as u8).collect();
        Ok(Chains { block, first_slot: stripe.first_slot, slots, starts, buffered })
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

//! The one pass of a step over its keys.
//!
//! The input is cut into *stripes*. Each collects records, with their words at their bucket's
//! depth, in one cached buffer per bucket, and moves a full buffer as a *block* to the next of its
//! *slots*. There is no counting pass and nothing shared. A stripe never has more blocks than it
//! has read keys for, so the slots may be the input itself. A bucket's blocks and last buffer,
//! stripe by stripe, are its keys in input order.

use std::ops::Range;

use super::batch::BATCH;
use super::classifier::{Classifier, MAX_BUCKETS, Target};
use super::input::Input;
use super::repeats::recur_soon;
use super::sample::sorted_sample;
use super::writer::Writer;
use crate::Result;
use crate::context::{Context, specialised};
use crate::keys::{MirrorWindow, Rec, prefetch_far};
use crate::memory::Appender;
use crate::runtime::cut;
use crate::tuning::{BUCKETS_PER_WORKER, MOST_AIMED_BUCKETS, Tuning};

/// One task's share of a step.
pub(super) struct Stripe {
    pub units: Range<usize>,
    /// The records of its slots, among those of all stripes.
    pub records: Range<usize>,
}

/// A step's classifier and sizes, settled before its pass over the keys.
pub(super) struct Step<'k> {
    pub classifier: Classifier<'k>,
    pub stripes: Vec<Stripe>,
    /// Records per block: a power of two, at most [`BATCH`].
    pub block: usize,
}

impl<'k> Step<'k> {
    /// For `input`, whose keys share `depth` bytes, and which `workers` will sort.
    pub fn new(
        context: &Context<'k>,
        input: &Input<'_>,
        depth: usize,
        workers: usize,
        stripes: usize,
    ) -> Self {
        let tuning = context.tuning;
        let len = input.len();
        let for_workers = (workers * BUCKETS_PER_WORKER).min(MOST_AIMED_BUCKETS).min(tuning.buckets * 4);
        let aim = (len / tuning.bucket_keys)
            .min((len / tuning.local_keys * 2).clamp(tuning.buckets, 4 * tuning.buckets))
            .max(for_workers.min(len / tuning.oversampling / 4))
            .max(2);
        let sample = sorted_sample(context, input, depth, aim * tuning.oversampling);
        let mut classifier = Classifier::new(&sample, depth, aim);
        if classifier.long_keys_recur && recur_soon(context, input) {
            classifier.link_repeats();
        }
        // The buffers hold at most a quarter of the records, and stay in cache.
        let buffered = (len / (4 * stripes)).min(tuning.buffered_keys);
        let block =
            1 << (buffered / classifier.buckets().len()).clamp(1, tuning.block_keys.min(BATCH)).ilog2();
        let stripes = match input {
            Input::Keys(_) => {
                let stripe = |slots: Range<usize>| {
                    let keys = slots.start * block..len.min(slots.end * block);
                    Stripe { units: keys.clone(), records: keys }
                };
                cut(0..len.div_ceil(block), stripes).map(stripe).collect()
            }
            Input::Blocks(blocks) => {
                let mut next_slot = 0;
                let stripe = |units: Range<usize>| {
                    let first_slot = next_slot;
                    next_slot += blocks[units.clone()].iter().map(|block| block.len()).sum::<usize>() / block;
                    Stripe { units, records: first_slot * block..next_slot * block }
                };
                cut(0..blocks.len(), stripes).map(stripe).collect()
            }
        };
        Self { classifier, stripes, block }
    }

    /// The records in one stripe's buffers.
    pub fn buffers_len(&self) -> usize {
        self.classifier.buckets().len() * self.block
    }

    /// The most that `buffers_len` can be for one stripe of `len` keys.
    pub fn buffers_bound(tuning: &Tuning, len: usize) -> usize {
        const MOST: usize = MAX_BUCKETS + 16;
        (len / 4).clamp(MOST, MOST * tuning.block_keys)
    }

    /// Distributes one stripe, and copies its keys into the stripe's mirror window if it has one. `report` is told how
    /// many more keys are done, and may stop the pass.
    ///
    /// A block goes to the stripe's `slots` only after the keys of its slot have been read. `rounds.rs` relies on that.
    pub fn distribute<'c>(
        &self,
        context: &Context<'c>,
        input: &Input<'_>,
        (stripe, window): (&Stripe, Option<MirrorWindow<'c>>),
        mut slots: Appender<'_, Rec>,
        buffers: &mut [Rec],
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<Chains> {
        let block = self.block;
        let first_slot = stripe.records.start / block;
        let mut owners: Vec<Target> = Vec::new();
        let mut flush = |owner: Target, full: &[Rec]| {
            slots.append(full);
            owners.push(owner);
            let next = slots.next_address();
            (0..block).step_by(4).for_each(|line| prefetch_far(next.wrapping_add(line + 3)));
        };
        let mut writer = Writer::new(&self.classifier, buffers, block, &mut flush);
        specialised!(context, |keys, simd| writer.write(
            keys,
            simd,
            input,
            stripe.units.clone(),
            window,
            report
        ))?;
        let buffered = writer.buffered();

        // A counting sort of the slots by bucket.
        let mut starts = vec![0; buffered.len() + 1];
        owners.iter().for_each(|&owner| starts[usize::from(owner) + 1] += 1);
        (1..starts.len()).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        let mut free = starts.clone();
        let mut slots = vec![0; owners.len()];
        for (slot, &owner) in (first_slot..).zip(&owners) {
            slots[free[usize::from(owner)]] = slot;
            free[usize::from(owner)] += 1;
        }

        Ok(Chains { block, first_slot, slots, starts, buffered })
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

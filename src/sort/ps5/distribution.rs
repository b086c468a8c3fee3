//! The buckets that a parallel step leaves, cut into parts for tasks.

use std::ops::Range;

use super::classifier::Bucket;
use super::distribute::Chains;
use crate::Result;
use crate::context::Context;
use crate::keys::Rec;
use crate::memory::Shared;
use crate::runtime::Scratch;

/// Keys that are contiguous in the output and not yet sorted.
pub(super) struct Part {
    pub segment: usize,
    pub at: usize,
    pub len: usize,
    pub bucket: Bucket,
    /// `None` for a whole segment of the input.
    pub origin: Option<Origin>,
}

#[derive(Clone)]
pub(super) struct Origin {
    pub distribution: usize,
    bucket: usize,
    stripes: Range<usize>,
    /// Which of the bucket's blocks it takes from each stripe. A stripe's last, partly filled buffer counts as a block.
    window: Range<usize>,
    /// The part's number within its distribution.
    pub number: usize,
}

pub(super) struct Distribution<'c> {
    /// Where the full blocks are written.
    pub slots: Shared<'c, Rec>,
    /// The stripes' buffers, one after another.
    pub buffers: Scratch<'c, Rec>,
    pub stripes: Vec<Chains>,
    pub block: usize,
    pub buckets: usize,
}

impl Distribution<'_> {
    /// The most parts that `add_parts` makes.
    pub fn parts_bound(buckets: usize, len: usize, most_equal: usize) -> usize {
        buckets + 6 * len.div_ceil(most_equal)
    }

    /// Adds a part for each bucket of `whole`, with all workers if that takes long. `index` is this distribution's.
    pub fn add_parts(
        &self,
        context: &Context<'_>,
        index: usize,
        whole: &Part,
        buckets: &[Bucket],
        parts: &mut Vec<Part>,
    ) -> Result<()> {
        let call = context.call;
        let tuning = context.tuning;
        let per_task = (tuning.pass_keys / self.stripes.len()).max(1);
        let cut = |numbers| self.cut(index, whole.segment, buckets, numbers, tuning.local_keys);
        let pieces = if buckets.len() <= per_task {
            vec![cut(0..buckets.len())]
        } else {
            call.map("count", 0, call.pieces(buckets.len(), per_task), |_, numbers| Ok(cut(numbers)))?
        };
        let mut at = whole.at;
        for (number, mut part) in pieces.into_iter().flatten().enumerate() {
            (part.at, at) = (at, at + part.len);
            part.origin.iter_mut().for_each(|origin| origin.number = number);
            parts.push(part);
        }
        Ok(())
    }

    /// The parts of the buckets with these `numbers`, still without their places. Equal keys need only be copied, so
    /// they are cut into parts of at most `most_equal`, or of one block.
    fn cut(
        &self,
        index: usize,
        segment: usize,
        buckets: &[Bucket],
        numbers: Range<usize>,
        most_equal: usize,
    ) -> Vec<Part> {
        let mut parts = Vec::new();
        for (number, bucket) in numbers.map(|number| (number, buckets[number])) {
            let mut add = |stripes, window, len| {
                if len > 0 {
                    let origin = Origin { distribution: index, bucket: number, stripes, window, number: 0 };
                    parts.push(Part { segment, at: 0, len, bucket, origin: Some(origin) });
                }
            };
            let mut from = 0;
            let mut gathered = 0;
            for (stripe, chains) in self.stripes.iter().enumerate() {
                let len = chains.len(number);
                if bucket.equal && gathered + len > most_equal {
                    add(from..stripe, 0..usize::MAX, gathered);
                    (from, gathered) = (stripe, 0);
                    if len > most_equal {
                        let blocks = (most_equal / self.block).max(1);
                        for start in (0..len.div_ceil(self.block)).step_by(blocks) {
                            add(
                                stripe..stripe + 1,
                                start..start + blocks,
                                (len - start * self.block).min(blocks * self.block),
                            );
                        }
                        from += 1;
                        continue;
                    }
                }
                gathered += len;
            }
            add(from..self.stripes.len(), 0..usize::MAX, gathered);
        }
        parts
    }

    pub fn stripe_buffers(&self, stripe: usize) -> &[Rec] {
        &self.buffers[stripe * self.buckets * self.block..]
    }

    /// For each stripe of a part: the slots that its blocks were written to, and its last records.
    pub fn chains(&self, origin: &Origin) -> impl Iterator<Item = (&[usize], &[Rec])> {
        origin.stripes.clone().map(move |stripe| {
            let chains = &self.stripes[stripe];
            let window = &origin.window;
            let slots = chains.slots_of(origin.bucket);
            let rest = if window.contains(&slots.len()) {
                chains.rest(self.stripe_buffers(stripe), origin.bucket)
            } else {
                &[]
            };
            (&slots[window.start.min(slots.len())..window.end.min(slots.len())], rest)
        })
    }

    /// A part's records in input order. `find` gets each block's number within the part and the
    /// slot that it was written to, and returns the block.
    pub fn blocks<'a>(&'a self, origin: &Origin, find: impl Fn(usize, usize) -> &'a [Rec]) -> Vec<&'a [Rec]> {
        let mut blocks = Vec::new();
        let mut numbers = 0..;
        for (slots, rest) in self.chains(origin) {
            blocks.extend(slots.iter().zip(&mut numbers).map(|(&slot, number)| find(number, slot)));
            blocks.extend(Some(rest).filter(|rest| !rest.is_empty()));
        }
        blocks
    }
}

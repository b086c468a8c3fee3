//! The seeded sample of a node's records, and the sizes of stripes and buckets that follow from it.

use super::texts::{Load, Share};
use crate::Result;
use crate::keys::Spans;
use crate::keys::simd::Backend;
use crate::random::Random;
use crate::runtime::cut;
use crate::sort::spans::SpanSorter;
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::records::Frames;
use crate::tuning::stream::*;
use crate::tuning::{MOST_AIMED_BUCKETS, Tuning};

/// Copies of some records with their keys, and what they say about the rest.
pub(crate) struct Sample {
    frames: Frames,
    /// Rows for each byte of records.
    pub rows_per_byte: f64,
    /// Bytes of frames for each byte of records; 0 if records need no frames.
    pub growth: f64,
    /// The buckets to aim at.
    pub aim: usize,
    pub stripe_bytes: usize,
}

/// The workspace that it takes to sort `rows` records of `bytes` bytes: for their copy, two pieces of output,
/// their frames and the sorter.
pub(crate) fn weight(bytes: usize, rows: f64, growth: f64) -> usize {
    (bytes as f64 * (3.0 + growth) + rows * ROW_BYTES as f64) as usize
}

/// The bytes of a stripe that fits the cache, and of the largest that fits a workspace.
pub(crate) fn stripe_sizes(plan: &MemoryPlan, rows_per_byte: f64) -> [usize; 2] {
    // A stripe is in cache twice, with two spans and a bucket's number for each record. Half the cache is
    // for the classifier.
    let per_byte = 2.0 + 18.0 * rows_per_byte;
    [plan.cache / 2, plan.stripe()].map(|room| (room as f64 / per_byte) as usize)
}

/// The buckets that a share of this `weight` needs for the cache's sake. If so many as one level can make would
/// still be [refined](super::refine), two levels share the work, and the first stays in cache too.
fn buckets_for_cache(plan: &MemoryPlan, weight: usize) -> usize {
    let buckets = weight / plan.bucket();
    if weight / MOST_AIMED_BUCKETS <= plan.coarse {
        return buckets;
    }
    // A bucket that cannot be refined should still fit a workspace.
    buckets.isqrt().max(weight / (plan.workspace / BUCKETS_PER_WORKSPACE))
}

impl Sample {
    /// For `aim` buckets, whatever the share's size. It has no size for stripes.
    pub fn of_size(load: &Load, share: &Share, aim: usize) -> Result<Self> {
        let aim = aim.min(MOST_AIMED_BUCKETS);
        let mut sample =
            Self { frames: Frames::default(), rows_per_byte: 0.0, growth: 0.0, aim, stripe_bytes: 0 };
        sample.probe(load, share, SHAPE_PROBES.max(aim * Tuning::DEFAULT.oversampling)).map(|()| sample)
    }

    /// For a share that `workers` will sort, and that is to be cut into `most` buckets at most.
    pub fn draw(
        load: &Load,
        share: &Share,
        plan: &MemoryPlan,
        tuning: &Tuning,
        workers: usize,
        most: usize,
    ) -> Result<Self> {
        let bytes = share.bytes();
        let mut sample = Self::of_size(load, share, 1)?;

        let weight = weight(bytes, sample.rows_per_byte * bytes as f64, sample.growth);
        let for_cache = buckets_for_cache(plan, weight);
        let for_workers =
            if workers > 1 { (workers * BUCKETS_PER_WORKER).min(bytes / LEAST_BUCKET_BYTES) } else { 1 };
        let aim = for_cache.max(for_workers).clamp(1, most.min(MOST_AIMED_BUCKETS));

        let [cached, largest] = stripe_sizes(plan, sample.rows_per_byte);
        let for_workers =
            (bytes / (workers * BUCKETS_PER_WORKER)).max(aim * LEAST_FRAGMENT_BYTES).max(LEAST_BUCKET_BYTES);
        sample.stripe_bytes = cached.max(aim * GOOD_FRAGMENT_BYTES).min(for_workers).min(largest);
        sample.aim =
            aim.min(sample.stripe_bytes.min(bytes / share.texts.len()) / LEAST_FRAGMENT_BYTES).max(1);
        if sample.aim > 1 {
            // The sample also judges whether lines recur, so it is no smaller for two levels than for one.
            let buckets = if for_cache < weight / plan.bucket() { MOST_AIMED_BUCKETS } else { sample.aim };
            sample.probe(load, share, buckets * tuning.oversampling / 2)?;
        }
        Ok(sample)
    }

    /// Takes two records at each of about `probes` random bytes. The one that holds the byte is drawn by its
    /// length, and the next by count, so buckets are balanced in both.
    fn probe(&mut self, load: &Load, share: &Share, probes: usize) -> Result<()> {
        let (bytes, frames) = (share.bytes(), &mut self.frames);
        frames.clear();
        let (mut random, mut texts) = (Random::new(bytes as u64), share.texts.iter());
        // The current text, the bytes of those before it, and its last record that was looked at.
        let (mut text, mut before) = (texts.next().expect("a share is not empty"), 0);
        let mut last = text.range.start..text.range.start;
        let (mut allowance, mut copied, mut rows_per_byte, mut hits) = (0, 0, 0.0, 0);
        for interval in cut(0..bytes, probes) {
            let position = interval.start + random.below(interval.len());
            while position - before >= text.range.len() {
                (before, text) = (before + text.range.len(), texts.next().expect("a text for each byte"));
                last = text.range.start..text.range.start;
            }
            allowance += (interval.len() / SAMPLE_PARTS).clamp(256, MOST_WORKSPACE / probes);
            let position = text.range.start + position - before;
            let fresh = position >= last.end;
            if fresh {
                last = load.format.record_at(&load.space, last.end, position);
            }
            (rows_per_byte, hits) = (rows_per_byte + 1.0 / last.len() as f64, hits + 1);
            if !fresh || last.len() > allowance {
                continue;
            }
            let mut taken = last.clone();
            if last.end < text.range.end {
                last = load.format.record_at(&load.space, last.end, last.end);
                taken.end = if taken.len() + last.len() <= allowance { last.end } else { taken.end };
            }
            (allowance, copied) = (allowance - taken.len(), copied + taken.len());
            while !taken.is_empty() {
                taken.start += load.format.frame(
                    &load.space.padded()[taken.start..],
                    0..taken.len(),
                    text.crlf,
                    frames,
                )?;
            }
        }
        self.rows_per_byte = rows_per_byte / f64::from(hits);
        if load.bare_end().is_none() {
            self.growth = if copied == 0 { 2.0 } else { frames.bytes.len() as f64 / copied as f64 };
        }
        Ok(())
    }

    /// The sampled keys in order.
    pub fn sorted(&self, backend: Backend) -> Vec<&[u8]> {
        let text = Spans { text: self.frames.bytes.padded(), scattered: false };
        let mut sorter = SpanSorter::default();
        sorter
            .sort(backend, text, &self.frames.keys, 0, None)
            .iter()
            .map(|rec| &text.text[rec.handle.range()])
            .collect()
    }
}

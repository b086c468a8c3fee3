//! The seeded sample of a share's records, and the sizes of stripes and buckets that follow from the sample.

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
    /// The number of buckets to aim at.
    pub aim: usize,
    pub stripe_bytes: usize,
}

/// The *footprint* of `rows` records of `bytes` bytes in all: the bytes of workspace that sorting them takes. That is
/// for their copy, two pieces of output, their frames and the sorter. `growth` is [`Sample::growth`].
pub(crate) fn footprint(bytes: usize, rows: f64, growth: f64) -> usize {
    (bytes as f64 * (3.0 + growth) + rows * ROW_BYTES as f64) as usize
}

/// Bounds on the bytes of records in a stripe or a bundle.
pub(crate) struct StripeSizes {
    /// The most that can be ordered in cache.
    pub cached: usize,
    /// The most that a workspace has room for.
    pub largest: usize,
}

impl StripeSizes {
    pub fn new(plan: &MemoryPlan, rows_per_byte: f64) -> Self {
        // A stripe is in cache twice. Each record adds 18 bytes: two spans and its bucket's number.
        let per_byte = 2.0 + 18.0 * rows_per_byte;
        let fitting = |room: usize| (room as f64 / per_byte) as usize;
        // The other half of the cache is for the classifier.
        Self { cached: fitting(plan.cache / 2), largest: fitting(plan.stripe()) }
    }
}

/// The number of buckets that a share with this `footprint` needs, for each to be sorted in cache.
///
/// If even the most buckets that one level can make would be [refined](super::refine), there are two levels anyway.
/// The first then makes only the square root of that number, so that it stays in cache too.
fn buckets_for_cache(plan: &MemoryPlan, footprint: usize) -> usize {
    let buckets = footprint / plan.bucket();
    if footprint / MOST_AIMED_BUCKETS <= plan.coarse {
        return buckets;
    }
    // A bucket that cannot be refined should still fit a workspace.
    buckets.isqrt().max(footprint / (plan.workspace / BUCKETS_PER_WORKSPACE))
}

impl Sample {
    /// A sample for `aim` buckets, whatever the share's size. Its `stripe_bytes` stays 0.
    pub fn of_size(load: &Load, share: &Share, aim: usize) -> Result<Self> {
        let aim = aim.min(MOST_AIMED_BUCKETS);
        let mut sample =
            Self { frames: Frames::default(), rows_per_byte: 0.0, growth: 0.0, aim, stripe_bytes: 0 };
        sample.probe(load, share, SHAPE_PROBES.max(aim * Tuning::DEFAULT.oversampling)).map(|()| sample)
    }

    /// A sample of a share that `workers` will sort, and that is to be cut into `most_buckets` at most.
    pub fn draw(
        load: &Load,
        share: &Share,
        plan: &MemoryPlan,
        tuning: &Tuning,
        workers: usize,
        most_buckets: usize,
    ) -> Result<Self> {
        let bytes = share.bytes();
        // A small first sample tells how long the records and their frames are.
        let mut sample = Self::of_size(load, share, 1)?;

        let footprint = footprint(bytes, sample.rows_per_byte * bytes as f64, sample.growth);
        let for_cache = buckets_for_cache(plan, footprint);
        let for_workers =
            if workers > 1 { (workers * BUCKETS_PER_WORKER).min(bytes / LEAST_BUCKET_BYTES) } else { 1 };
        let aim = for_cache.max(for_workers).clamp(1, most_buckets.min(MOST_AIMED_BUCKETS));

        // Stripes outgrow the cache for the sake of long fragments, as long as each worker gets enough stripes.
        let StripeSizes { cached, largest } = StripeSizes::new(plan, sample.rows_per_byte);
        let balanced =
            (bytes / (workers * BUCKETS_PER_WORKER)).max(aim * LEAST_FRAGMENT_BYTES).max(LEAST_BUCKET_BYTES);
        sample.stripe_bytes = cached.max(aim * GOOD_FRAGMENT_BYTES).min(balanced).min(largest);
        // A stripe ends with its text, so short texts make short fragments too.
        let usual_stripe_bytes = sample.stripe_bytes.min(bytes / share.texts.len());
        sample.aim = aim.min(usual_stripe_bytes / LEAST_FRAGMENT_BYTES).max(1);
        if sample.aim > 1 {
            // The sample also judges whether lines recur, so it is no smaller for two levels than for one.
            let has_two_levels = for_cache < footprint / plan.bucket();
            let buckets = if has_two_levels { MOST_AIMED_BUCKETS } else { sample.aim };
            // Each probe takes two records.
            sample.probe(load, share, buckets * tuning.oversampling / 2)?;
        }
        Ok(sample)
    }

    /// Replaces the sample by two records at each of about `probes` random bytes. The record that holds the byte is
    /// drawn in proportion to its length, and the next one is not. So buckets are balanced in both bytes and rows.
    fn probe(&mut self, load: &Load, share: &Share, probes: usize) -> Result<()> {
        let bytes = share.bytes();
        let frames = &mut self.frames;
        frames.clear();
        let mut random = Random::new(bytes as u64);
        let mut texts = share.texts.iter();
        let mut text = texts.next().expect("a share is not empty");
        // The bytes of the share's texts before `text`.
        let mut before = 0;
        // The last record of `text` that was looked at.
        let mut last = text.range.start..text.range.start;
        // The bytes that may still be copied. Each probe adds some, so that long records cannot fill the memory.
        let mut allowance = 0;
        let mut copied = 0;
        // The mean of 1 / length, over the records that random bytes hit, estimates the rows for each byte.
        let mut inverse_lengths = 0.0;
        let mut hits = 0;
        for interval in cut(0..bytes, probes) {
            let in_share = interval.start + random.below(interval.len());
            while in_share - before >= text.range.len() {
                before += text.range.len();
                text = texts.next().expect("a text for each byte");
                last = text.range.start..text.range.start;
            }
            allowance += (interval.len() / SAMPLE_PARTS).clamp(LEAST_PROBE_BYTES, MOST_WORKSPACE / probes);
            let position = text.range.start + in_share - before;
            let is_new = position >= last.end;
            if is_new {
                last = load.format.record_at(&load.space, last.end, position);
            }
            inverse_lengths += 1.0 / last.len() as f64;
            hits += 1;
            if !is_new || last.len() > allowance {
                continue;
            }
            let mut taken = last.clone();
            if last.end < text.range.end {
                last = load.format.record_at(&load.space, last.end, last.end);
                if taken.len() + last.len() <= allowance {
                    taken.end = last.end;
                }
            }
            allowance -= taken.len();
            copied += taken.len();
            while !taken.is_empty() {
                let records = &load.space.padded()[taken.start..];
                taken.start += load.format.frame(records, 0..taken.len(), text.crlf, frames)?;
            }
        }
        self.rows_per_byte = inverse_lengths / f64::from(hits);
        if load.bare_end().is_none() {
            self.growth =
                if copied == 0 { GUESSED_GROWTH } else { frames.bytes.len() as f64 / copied as f64 };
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

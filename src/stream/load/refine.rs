//! The second level of a distribution: buckets that would not be sorted in cache are distributed again, in place.
//!
//! One worker *refines* one bucket. It takes the bucket's fragments of consecutive stripes, a *bundle* that fits its
//! cache, orders the bundle as it would a stripe, and writes it back over the same fragments. A record
//! may then straddle two fragments. That does no harm, since a finer bucket is only ever read by
//! copying all its ranges end to end.
//!
//! ```text
//! a bundle's fragments:   |b a c|   |c a|   |b a a|
//! once it is ordered:     |a a a|   |a b|   |b c c|      finer bucket b starts in the second fragment
//! ```

use std::ops::Range;

use super::claims::{Claim, Fragments};
use super::distribution::{Distribution, fragments_ahead};
use super::sample::StripeSizes;
use super::scatter::{Framing, Scatterer};
use super::tally::CountedLine;
use super::totals::Totals;
use super::workspace::Workspace;
use crate::Result;
use crate::keys::Span;
use crate::random::Random;
use crate::runtime::{Worker, cut};
use crate::sort::ps5::{Bucket, Classifier};
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::bytes::Bytes;
use crate::tuning::MOST_AIMED_BUCKETS;
use crate::tuning::stream::*;

/// A *coarse* bucket that has been distributed into finer ones.
pub(crate) struct Refined {
    /// The index of the coarse bucket in its share's distribution.
    coarse: usize,
    pub bundles: Vec<Bundle>,
    /// The finer buckets.
    pub buckets: Vec<Bucket>,
    /// One for each finer bucket.
    pub totals: Vec<Totals>,
    /// Where finer bucket 0 starts in each bundle, then where bucket 1 does, and so on. Last come the bundles' ends.
    starts: Vec<BundleByte>,
    /// Each finer bucket's counted lines.
    pub counted: Vec<Vec<CountedLine>>,
}

pub(crate) struct Bundle {
    stripes: Range<usize>,
    pub crlf: bool,
}

/// Where a byte of a bundle lies.
#[derive(Clone, Copy, Default)]
struct BundleByte {
    /// The number of bytes before it in the bundle.
    position: u32,
    /// The stripe whose fragment holds the byte, counted from the bundle's first stripe.
    stripe: u32,
    /// The number of bytes before it in that fragment.
    offset: u32,
}

impl Refined {
    fn start(&self, bundle: usize, bucket: usize) -> BundleByte {
        self.starts[bucket * self.bundles.len() + bundle]
    }

    /// The bytes that a finer bucket has in a bundle.
    pub fn bytes(&self, bundle: usize, bucket: usize) -> usize {
        (self.start(bundle, bucket + 1).position - self.start(bundle, bucket).position) as usize
    }

    /// Appends the ranges of the load's space that hold a finer bucket's records of some `bundles`.
    pub fn list(
        &self,
        distribution: &Distribution,
        bundles: Range<usize>,
        bucket: usize,
        ranges: &mut Vec<Range<usize>>,
    ) {
        let first_stripe =
            |bundle: usize| self.bundles[bundle].stripes.start + self.start(bundle, bucket).stripe as usize;
        for bundle in bundles.clone() {
            if bundle + TABLE_ROWS_AHEAD < bundles.end {
                let soon = first_stripe(bundle + TABLE_ROWS_AHEAD);
                (soon..soon + 2).for_each(|stripe| distribution.table().prefetch(stripe, self.coarse));
            }
            let mut stripe = first_stripe(bundle);
            let mut skipped = self.start(bundle, bucket).offset as usize;
            let mut left = self.bytes(bundle, bucket);
            while left > 0 {
                let fragment = distribution.fragment(stripe, self.coarse);
                let len = left.min(fragment.len() - skipped);
                if len > 0 {
                    ranges.push(fragment.start + skipped..fragment.start + skipped + len);
                }
                stripe += 1;
                skipped = 0;
                left -= len;
            }
        }
    }
}

/// What is the same for all buckets of a load.
pub(crate) struct Refiner<'a> {
    pub scatterer: Scatterer<'a>,
    pub plan: &'a MemoryPlan,
}

impl Refiner<'_> {
    /// Distributes bucket `coarse` of a `distribution`, on which the caller has a `claim`. Returns `None`, and changes
    /// nothing, if the bucket has only counted lines, or has a lone stripe, which cannot move.
    pub fn refine(
        &self,
        worker: &Worker<'_, '_>,
        workspace: &mut Workspace,
        distribution: &Distribution,
        coarse: usize,
        claim: Claim<'_>,
    ) -> Result<Option<Refined>> {
        let mut task = Task { refiner: self, distribution, coarse, fragments: claim.into_fragments() };
        let Sizes { aim, bundle_bytes } = task.sizes();
        let Some(bundles) = task.bundles(bundle_bytes) else { return Ok(None) };
        let sample = task.sample(workspace, aim * FINER_OVERSAMPLING)?;
        let mut keys: Vec<&[u8]> = sample.keys.iter().map(|key| &sample.bytes[key.range()]).collect();
        keys.sort_unstable();
        let classifier = Classifier::new(&keys, distribution.buckets()[coarse].depth, aim);

        let buckets = classifier.buckets().to_vec();
        let mut refined = Refined {
            coarse,
            totals: vec![Totals::default(); buckets.len()],
            starts: vec![BundleByte::default(); (buckets.len() + 1) * bundles.len()],
            counted: vec![Vec::new(); buckets.len()],
            bundles,
            buckets,
        };
        let mut positions = vec![0; refined.buckets.len() + 1];
        for bundle in 0..refined.bundles.len() {
            worker.check()?;
            task.order_bundle(workspace, &classifier, &mut refined, bundle, &mut positions)?;
        }
        for line in distribution.counted(coarse) {
            let bucket = usize::from(classifier.bucket_of(&line.0[..line.len()]));
            refined.totals[bucket] += line.totals();
            refined.counted[bucket].push(*line);
        }
        worker.count(|counters| counters.sequential_steps += 1);
        Ok(Some(refined))
    }
}

/// The work on one coarse bucket.
struct Task<'a, 's> {
    refiner: &'a Refiner<'a>,
    distribution: &'a Distribution,
    coarse: usize,
    fragments: Fragments<'s>,
}

struct Sizes {
    /// The number of finer buckets to aim at.
    aim: usize,
    bundle_bytes: usize,
}

/// Copies of some keys of a coarse bucket.
#[derive(Default)]
struct SampledKeys {
    bytes: Bytes,
    keys: Vec<Span>,
}

impl Task<'_, '_> {
    fn sizes(&self) -> Sizes {
        let plan = self.refiner.plan;
        let totals = self.distribution.totals[self.coarse];
        let finer_footprint = plan.bucket().min(plan.workspace / FINER_BUCKETS_PER_WORKSPACE);
        let aim = (self.distribution.footprint(totals) / finer_footprint).min(MOST_AIMED_BUCKETS);
        let StripeSizes { cached, largest } =
            StripeSizes::new(plan, totals.rows as f64 / totals.bytes as f64);
        let bundle_bytes = cached.max(aim * FINER_FRAGMENT_BYTES).min(largest);
        Sizes { aim: aim.min(bundle_bytes / FINER_FRAGMENT_BYTES).max(LEAST_FINER_BUCKETS), bundle_bytes }
    }

    /// Bundles of up to `most` bytes, or of one fragment. None if there is nothing to move, or a record
    /// that cannot move.
    fn bundles(&self, most: usize) -> Option<Vec<Bundle>> {
        let mut bundles: Vec<Bundle> = Vec::new();
        // The bytes in the last bundle.
        let mut filled = 0;
        for (number, stripe) in self.distribution.stripes().iter().enumerate() {
            let len = self.fragments.ranges()[number].len();
            if len == 0 {
                continue;
            } else if stripe.lone {
                return None;
            }
            match bundles.last_mut().filter(|last| last.crlf == stripe.crlf && filled + len <= most) {
                Some(last) => {
                    last.stripes.end = number + 1;
                    filled += len;
                }
                None => {
                    bundles.push(Bundle { stripes: number..number + 1, crlf: stripe.crlf });
                    filled = len;
                }
            }
        }
        (!bundles.is_empty()).then_some(bundles)
    }

    /// Copies the keys of the records at about `probes` random bytes of the fragments. Long keys are cut short.
    fn sample(&self, workspace: &mut Workspace, probes: usize) -> Result<SampledKeys> {
        let bytes: usize = self.fragments.ranges().iter().map(Range::len).sum();
        let mut random = Random::new(bytes as u64);
        let mut sample = SampledKeys::default();
        let longest = self.distribution.buckets()[self.coarse].depth + FINER_SAMPLE_BYTES;
        let mut keep = |key: &[u8]| {
            let len = key.len().min(longest);
            sample.keys.push(Span { start: sample.bytes.len() as u32, len: len as u32 });
            sample.bytes.push(&key[..len])
        };
        // Positions count the bytes of all fragments, end to end.
        let intervals = cut(0..bytes, probes.min(bytes));
        let mut positions =
            intervals.map(|interval| interval.start + random.below(interval.len())).peekable();
        let mut end = 0;
        for (number, stripe) in self.distribution.stripes().iter().enumerate() {
            let start = end;
            end += self.fragments.ranges()[number].len();
            if positions.peek().is_none_or(|&position| position >= end) {
                continue;
            }
            let inside = std::iter::from_fn(|| positions.next_if(|&position| position < end));
            let offsets = inside.map(|position| position - start);
            self.keys_at(workspace, self.fragments.get(number), stripe.crlf, offsets, &mut keep)?;
        }
        Ok(sample)
    }

    /// Calls `found` with the key of the record at each of some rising `positions` of a `fragment`.
    fn keys_at(
        &self,
        Workspace { text, frames, .. }: &mut Workspace,
        fragment: &[u8],
        crlf: bool,
        positions: impl Iterator<Item = usize>,
        found: &mut impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let Scatterer { format, bare_end, .. } = self.refiner.scatterer;
        // The bytes of the fragment that have been framed.
        let mut framed = 0;
        for position in positions {
            if let Some(end) = bare_end {
                let line = &fragment[memchr::memrchr(end, &fragment[..position]).map_or(0, |at| at + 1)..];
                found(&line[..memchr::memchr(end, line).expect("whole lines")])?;
                continue;
            }
            // Only framing can tell where a record ends, now that the records have moved.
            if framed == 0 {
                text.clear();
                text.push(fragment)?;
            }
            while framed <= position {
                frames.clear();
                framed = format.frame(text.padded(), framed..text.len(), crlf, frames)?;
            }
            let after = frames.records.partition_point(|record| record.start as usize <= position);
            found(frames.row(frames.keys[after - 1]).key())?;
        }
        Ok(())
    }

    /// Orders bundle `number` by finer bucket, and adds its starts and totals to `refined`. `positions` is scratch
    /// space: one for each finer bucket, and one more.
    fn order_bundle(
        &mut self,
        workspace: &mut Workspace,
        classifier: &Classifier<'_>,
        Refined { bundles, totals, starts, .. }: &mut Refined,
        number: usize,
        positions: &mut [u32],
    ) -> Result<()> {
        let Bundle { stripes, crlf } = &bundles[number];
        workspace.text.clear();
        let ahead =
            fragments_ahead(self.distribution.totals[self.coarse].bytes / self.fragments.ranges().len());
        for stripe in stripes.clone() {
            self.fragments.prefetch(stripe + ahead);
            workspace.text.push(self.fragments.get(stripe))?;
        }

        let mut ordered = std::mem::take(&mut workspace.bundle);
        let out = ordered.room(workspace.text.len())?;
        let framing = Framing { crlf: *crlf, first_at: None };
        self.refiner.scatterer.order(workspace, classifier, None, out, framing, positions)?;

        // Write the bundle back, and note in which fragment each finer bucket comes to start.
        let mut written = 0;
        let mut bucket = 0;
        for (index, stripe) in stripes.clone().enumerate() {
            let fragment = self.fragments.get_mut(stripe);
            let end = written + fragment.len();
            fragment.copy_from_slice(&ordered.padded()[written..end]);
            while let Some(&position) = positions.get(bucket).filter(|&&position| position as usize <= end) {
                starts[bucket * bundles.len() + number] =
                    BundleByte { position, stripe: index as u32, offset: position - written as u32 };
                bucket += 1;
            }
            written = end;
        }
        workspace.add_counts_to(totals);
        workspace.bundle = ordered;
        Ok(())
    }
}

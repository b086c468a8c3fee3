//! The second level of a distribution: buckets that would not be sorted in cache are distributed again, in place.
//!
//! One worker *refines* one bucket. It takes the bucket's fragments of consecutive stripes, a *bundle* that fits its
//! cache, orders that as it would a stripe, and writes it back over the same fragments. A record may then lie in two
//! fragments, which does no harm, since a finer bucket is only ever read by copying all its ranges end to end.
//!
//! ```text
//! a bundle's fragments:   |b a c|   |c a|   |b a a|
//! once it is ordered:     |a a a|   |a b|   |b c c|      finer bucket b starts in the second fragment
//! ```

#![allow(unsafe_code)]

use std::ops::Range;

use super::distribution::{Distribution, fragments_ahead};
use super::sample::{self, weight};
use super::scatter::{Framing, Scatterer};
use super::tally::CountedLine;
use super::workspace::Workspace;
use crate::Result;
use crate::keys::Span;
use crate::memory::Shared;
use crate::random::Random;
use crate::runtime::{Worker, cut};
use crate::sort::fragments::prefetch_fragment;
use crate::sort::ps5::{Bucket, Classifier};
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::bytes::Bytes;
use crate::tuning::MOST_AIMED_BUCKETS;
use crate::tuning::stream::*;

/// A bucket that has been distributed into finer ones.
pub(crate) struct Refined {
    /// The number of that bucket in its share.
    coarse: usize,
    pub bundles: Vec<Bundle>,
    pub buckets: Vec<Bucket>,
    /// Each finer bucket's bytes and records.
    pub totals: Vec<[usize; 2]>,
    /// For each finer bucket, and for the last one's end: where it starts in each bundle.
    marks: Vec<Mark>,
    /// Each finer bucket's counted lines.
    pub counted: Vec<Vec<CountedLine>>,
}

pub(crate) struct Bundle {
    stripes: Range<usize>,
    pub crlf: bool,
}

/// A byte of a bundle.
#[derive(Clone, Copy, Default)]
struct Mark {
    /// The bytes before it in the bundle.
    position: u32,
    /// The stripe whose fragment holds it, counted from the bundle's first, and the bytes before it in that fragment.
    stripe: u32,
    offset: u32,
}

impl Refined {
    fn mark(&self, bundle: usize, bucket: usize) -> Mark {
        self.marks[bucket * self.bundles.len() + bundle]
    }

    /// What a finer bucket has of a bundle.
    pub fn bytes(&self, bundle: usize, bucket: usize) -> usize {
        (self.mark(bundle, bucket + 1).position - self.mark(bundle, bucket).position) as usize
    }

    /// Appends the ranges of the load's space that hold a finer bucket's records of some `bundles`.
    pub fn list(
        &self,
        share: &Distribution,
        bundles: Range<usize>,
        bucket: usize,
        ranges: &mut Vec<Range<usize>>,
    ) {
        let first_stripe =
            |bundle: usize| self.bundles[bundle].stripes.start + self.mark(bundle, bucket).stripe as usize;
        for bundle in bundles.clone() {
            if bundle + TABLE_ROWS_AHEAD < bundles.end {
                let soon = first_stripe(bundle + TABLE_ROWS_AHEAD);
                (soon..soon + 2).for_each(|stripe| share.table.prefetch(stripe, self.coarse));
            }
            let mut stripe = first_stripe(bundle);
            let (mut skipped, mut left) =
                (self.mark(bundle, bucket).offset as usize, self.bytes(bundle, bucket));
            while left > 0 {
                let fragment = share.fragment(stripe, self.coarse);
                let len = left.min(fragment.len() - skipped);
                if len > 0 {
                    ranges.push(fragment.start + skipped..fragment.start + skipped + len);
                }
                (stripe, skipped, left) = (stripe + 1, 0, left - len);
            }
        }
    }
}

/// What is the same for all buckets of a load.
pub(crate) struct Refiner<'a> {
    pub scatterer: Scatterer<'a>,
    pub plan: &'a MemoryPlan,
    pub space: Shared<'a, u8>,
}

impl Refiner<'_> {
    /// Distributes bucket `coarse` of a share. It is left as it is if it has a lone stripe, which cannot move.
    ///
    /// # Safety
    /// Nothing else uses the bucket's fragments meanwhile.
    pub unsafe fn refine(
        &self,
        worker: &Worker<'_, '_>,
        workspace: &mut Workspace,
        share: &Distribution,
        coarse: usize,
    ) -> Result<Option<Refined>> {
        let task = Task { refiner: self, share, coarse, fragments: share.fragments(coarse) };
        let (aim, bundle_bytes) = task.sizes();
        let Some((bundles, bytes)) = task.bundles(bundle_bytes) else { return Ok(None) };
        let (sample, spans) = task.sample(workspace, bytes, aim * FINER_OVERSAMPLING)?;
        let mut keys: Vec<&[u8]> = spans.iter().map(|span| &sample[span.range()]).collect();
        keys.sort_unstable();
        let classifier = Classifier::new(&keys, share.buckets[coarse].depth, aim);

        let buckets = classifier.buckets().to_vec();
        let mut refined = Refined {
            coarse,
            totals: vec![[0; 2]; buckets.len()],
            marks: vec![Mark::default(); (buckets.len() + 1) * bundles.len()],
            counted: vec![Vec::new(); buckets.len()],
            bundles,
            buckets,
        };
        let mut starts = vec![0; refined.buckets.len() + 1];
        for bundle in 0..refined.bundles.len() {
            worker.check()?;
            task.order_bundle(workspace, &classifier, &mut refined, bundle, &mut starts)?;
        }
        for entry in share.counted(coarse) {
            let bucket = usize::from(classifier.bucket_of(&entry.0[..entry.len()]));
            let [bytes, rows] = &mut refined.totals[bucket];
            (*bytes, *rows) = (*bytes + entry.bytes(), *rows + entry.count());
            refined.counted[bucket].push(*entry);
        }
        worker.count(|counters| counters.sequential_steps += 1);
        Ok(Some(refined))
    }
}

/// The work on one bucket, whose fragments are this task's alone.
struct Task<'a> {
    refiner: &'a Refiner<'a>,
    share: &'a Distribution,
    coarse: usize,
    /// One for each stripe.
    fragments: Vec<Range<usize>>,
}

impl Task<'_> {
    /// The finer buckets to aim at, and the bytes of a bundle.
    fn sizes(&self) -> (usize, usize) {
        let (plan, [bytes, rows]) = (self.refiner.plan, self.share.totals[self.coarse]);
        let finer = plan.bucket().min(plan.workspace / FINER_BUCKETS_PER_WORKSPACE);
        let aim = (weight(bytes, rows as f64, self.share.growth) / finer).min(MOST_AIMED_BUCKETS);
        let [cached, largest] = sample::stripe_sizes(plan, rows as f64 / bytes as f64);
        let bundle_bytes = cached.max(aim * FINER_FRAGMENT_BYTES).min(largest);
        (aim.min(bundle_bytes / FINER_FRAGMENT_BYTES).max(LEAST_FINER_BUCKETS), bundle_bytes)
    }

    /// Bundles of up to `most` bytes, or of one fragment, and the bytes of all. None if there is nothing to move, or a
    /// record that cannot move.
    fn bundles(&self, most: usize) -> Option<(Vec<Bundle>, usize)> {
        let (mut bundles, mut filled, mut total) = (Vec::<Bundle>::new(), 0, 0);
        for (number, stripe) in self.share.stripes.iter().enumerate() {
            let len = self.fragments[number].len();
            if len == 0 {
                continue;
            } else if stripe.lone {
                return None;
            }
            match bundles.last_mut().filter(|last| last.crlf == stripe.crlf && filled + len <= most) {
                Some(last) => (last.stripes.end, filled) = (number + 1, filled + len),
                None => {
                    bundles.push(Bundle { stripes: number..number + 1, crlf: stripe.crlf });
                    filled = len;
                }
            }
            total += len;
        }
        (total > 0).then_some((bundles, total))
    }

    /// Copies of the keys at about `probes` random ones of the fragments' `bytes`. Long keys are cut short.
    fn sample(&self, workspace: &mut Workspace, bytes: usize, probes: usize) -> Result<(Bytes, Vec<Span>)> {
        let (mut random, mut sample, mut spans) = (Random::new(bytes as u64), Bytes::default(), Vec::new());
        let longest = self.share.buckets[self.coarse].depth + FINER_SAMPLE_BYTES;
        let mut keep = |key: &[u8]| {
            let len = key.len().min(longest);
            spans.push(Span { start: sample.len() as u32, len: len as u32 });
            sample.push(&key[..len])
        };
        let intervals = cut(0..bytes, probes.min(bytes));
        let mut positions =
            intervals.map(|interval| interval.start + random.below(interval.len())).peekable();
        let mut before = 0;
        for (fragment, stripe) in self.fragments.iter().zip(&self.share.stripes) {
            let (start, end) = (before, before + fragment.len());
            before = end;
            if positions.peek().is_none_or(|&position| position >= end) {
                continue;
            }
            let inside = std::iter::from_fn(|| positions.next_if(|&position| position < end));
            // SAFETY: the fragment is this task's, which writes nothing yet.
            let text = unsafe { self.refiner.space.view(fragment.clone()) };
            self.keys_at(workspace, text, stripe.crlf, inside.map(|position| position - start), &mut keep)?;
        }
        Ok((sample, spans))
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

    /// Orders bundle `number` by finer bucket, and adds its marks and totals to `refined`.
    fn order_bundle(
        &self,
        workspace: &mut Workspace,
        classifier: &Classifier<'_>,
        Refined { bundles, totals, marks, .. }: &mut Refined,
        number: usize,
        starts: &mut [u32],
    ) -> Result<()> {
        let Refiner { scatterer, space, .. } = self.refiner;
        let Bundle { stripes, crlf } = &bundles[number];
        workspace.text.clear();
        let ahead = fragments_ahead(self.share.totals[self.coarse][0] / self.fragments.len());
        for stripe in stripes.clone() {
            if let Some(soon) = self.fragments.get(stripe + ahead) {
                prefetch_fragment(space.as_ptr().cast::<u8>(), soon.clone());
            }
            // SAFETY: the fragment is this task's, and the view ends with the copy.
            workspace.text.push(unsafe { space.view(self.fragments[stripe].clone()) })?;
        }
        let mut ordered = std::mem::take(&mut workspace.bundle);
        let len = workspace.text.len();
        scatterer.order(
            workspace,
            classifier,
            None,
            ordered.room(len)?,
            Framing { crlf: *crlf, first_at: None },
            starts,
        )?;

        let (mut position, mut bucket) = (0, 0);
        for (stripe, fragment) in self.fragments[stripes.clone()].iter().cloned().enumerate() {
            let end = position + fragment.len();
            // SAFETY: the fragment is this task's.
            unsafe { space.part(fragment) }.copy_from_slice(&ordered.padded()[position..end]);
            while let Some(&start) = starts.get(bucket).filter(|&&start| start as usize <= end) {
                marks[bucket * bundles.len() + number] =
                    Mark { position: start, stripe: stripe as u32, offset: start - position as u32 };
                bucket += 1;
            }
            position = end;
        }
        workspace.add_counts_to(totals);
        workspace.bundle = ordered;
        Ok(())
    }
}

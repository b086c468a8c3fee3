//! Lets several workers each rewrite one bucket of a load, although the buckets' fragments interleave in its space.
//!
//! A *claim* is the sole right to one bucket's fragments. This is the engine's only unsafe code. A `&mut [u8]` for each
//! fragment would be safe, but one thread would have to make them all beforehand, and at 16 bytes each they would take
//! four times the memory of the table of fragments.
//!
//! Invariant: no two claims have a byte in common, because
//!
//! 1. no two stripes overlap, which [`claim`] checks;
//! 2. no bucket is claimed twice, which [`claim`] checks too;
//! 3. a stripe's fragments lie inside the stripe, and do not overlap, which [`Distribution`] guarantees.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;

use super::distribution::Distribution;
use crate::memory::Shared;
use crate::sort::fragments::prefetch_fragment;

/// Names a bucket of a load.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BucketId {
    /// The index of the bucket's share, and so of its distribution.
    pub share: usize,
    pub bucket: usize,
}

/// The sole right to read and write one bucket's fragments.
pub(crate) struct Claim<'a> {
    space: Arc<Shared<'a, u8>>,
    distribution: &'a Distribution,
    bucket: usize,
}

/// A claim on each of `buckets`, in the `space` that the `distributions` describe.
///
/// # Panics
/// Unless `buckets` rise strictly, and all stripes are disjoint.
pub(crate) fn claim<'a>(
    space: &'a mut [u8],
    distributions: &'a [Distribution],
    buckets: &[BucketId],
) -> Vec<Claim<'a>> {
    if buckets.is_empty() {
        return Vec::new();
    }
    assert!(buckets.is_sorted_by(|a, b| a < b), "each bucket is claimed once");
    assert!(stripes_are_disjoint(distributions), "no two stripes overlap");
    debug_assert!(fragments_are_disjoint(distributions, buckets));
    let space = Arc::new(Shared::new(space));
    let claim_of = |&BucketId { share, bucket }: &BucketId| Claim {
        space: Arc::clone(&space),
        distribution: &distributions[share],
        bucket,
    };
    buckets.iter().map(claim_of).collect()
}

fn stripes_are_disjoint(distributions: &[Distribution]) -> bool {
    let stripes = distributions.iter().flat_map(Distribution::stripes);
    let mut ranges: Vec<&Range<usize>> = stripes.map(|stripe| &stripe.range).collect();
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.is_sorted_by(|a, b| a.end <= b.start)
}

/// Whether, in each stripe, the fragments of the rising `buckets` follow one another and stay inside the stripe.
fn fragments_are_disjoint(distributions: &[Distribution], buckets: &[BucketId]) -> bool {
    buckets.chunk_by(|a, b| a.share == b.share).all(|of_share| {
        let distribution = &distributions[of_share[0].share];
        distribution.stripes().iter().enumerate().all(|(number, stripe)| {
            let fragments = of_share.iter().map(|id| distribution.fragment(number, id.bucket));
            let ends = fragments.flat_map(|fragment| [fragment.start, fragment.end]);
            [stripe.range.start].into_iter().chain(ends).chain([stripe.range.end]).is_sorted()
        })
    })
}

impl<'a> Claim<'a> {
    /// Looks the fragments up. That reads a column of the table, so it is left to the worker that uses them.
    pub fn into_fragments(self) -> Fragments<'a> {
        Fragments { ranges: self.distribution.fragments(self.bucket), space: self.space }
    }
}

/// The fragments of a claimed bucket, one for each stripe.
pub(crate) struct Fragments<'a> {
    space: Arc<Shared<'a, u8>>,
    ranges: Vec<Range<usize>>,
}

impl Fragments<'_> {
    /// Where each fragment lies in the load's space.
    pub fn ranges(&self) -> &[Range<usize>] {
        &self.ranges
    }

    #[inline]
    pub fn get(&self, stripe: usize) -> &[u8] {
        // SAFETY: no other claim has these bytes (the module's invariant), and the space is borrowed for the claims
        // alone. This claim writes only through `get_mut`, which cannot be called while the result borrows `self`.
        unsafe { self.space.view(self.ranges[stripe].clone()) }
    }

    #[inline]
    pub fn get_mut(&mut self, stripe: usize) -> &mut [u8] {
        // SAFETY: no other claim has these bytes (the module's invariant), and the space is borrowed for the claims
        // alone. The result borrows `self` exclusively, so this claim hands out nothing else meanwhile.
        unsafe { self.space.part(self.ranges[stripe].clone()) }
    }

    /// Prefetches the start of a stripe's fragment, if there is such a stripe.
    #[inline]
    pub fn prefetch(&self, stripe: usize) {
        if let Some(range) = self.ranges.get(stripe) {
            prefetch_fragment(self.space.as_ptr().cast::<u8>(), range.clone());
        }
    }
}

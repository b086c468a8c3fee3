//! The table that finds a bucket's items after a distribution by stripes.
//!
//! A task orders one *stripe* of the input by bucket, in cache. A bucket is then one *fragment* of each stripe, and
//! another task collects those. So memory is only read and written in streams, and nothing is shared while it is written.
//!
//! ```text
//!              bucket 0   1   2   end
//! stripe 0:           0   5   5   9        bucket 2 is items 5..9 of stripe 0,
//! stripe 1:           0   2   6   8        and items 6..8 of stripe 1
//! ```
//!
//! What the items are, and how a stripe is ordered, is up to the user: lines, or a column's values.

use std::ops::{DerefMut, Range};

use crate::keys::{prefetch, prefetch_far};
use crate::memory::Zeroable;
use crate::tuning::PREFETCHED_FRAGMENT_LINES;

/// A position in a stripe.
pub(crate) trait Position: Copy + Into<u64> + Sync + Zeroable {}

impl Position for u16 {}
impl Position for u32 {}

/// `S` holds a row of positions for each stripe.
pub(crate) struct FragmentTable<S> {
    starts: S,
    buckets: usize,
}

impl<P: Position, S: DerefMut<Target = [P]>> FragmentTable<S> {
    /// `starts` has `buckets + 1` zeros for each stripe.
    pub fn new(starts: S, buckets: usize) -> Self {
        debug_assert!(starts.len().is_multiple_of(buckets + 1));
        Self { starts, buckets }
    }

    /// Each stripe's row, to be filled: where each bucket's fragment starts, and where the last ends.
    pub fn rows_mut(&mut self) -> std::slice::ChunksExactMut<'_, P> {
        self.starts.chunks_exact_mut(self.buckets + 1)
    }

    /// Where in its stripe a fragment lies.
    #[inline(always)]
    pub fn fragment(&self, stripe: usize, bucket: usize) -> Range<usize> {
        let ends = &self.starts[stripe * (self.buckets + 1) + bucket..];
        ends[0].into() as usize..ends[1].into() as usize
    }

    /// Prefetches what [`fragment`](Self::fragment) reads. The stripe need not exist.
    #[inline(always)]
    pub fn prefetch(&self, stripe: usize, bucket: usize) {
        prefetch(self.starts.as_ptr().wrapping_add(stripe * (self.buckets + 1) + bucket));
    }

    /// The ranges of the `items` that are a bucket's fragments of some `stripes`. `locate` turns a stripe and a range of
    /// that into a range of the items. Each fragment is prefetched while the one `ahead` places before it is used.
    #[inline(always)]
    pub fn walk<T>(
        &self,
        bucket: usize,
        stripes: Range<usize>,
        ahead: usize,
        items: *const T,
        locate: impl Fn(usize, Range<usize>) -> Range<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        let end = stripes.end;
        stripes.map(
            #[inline(always)]
            move |stripe| {
                self.prefetch(stripe + 2 * ahead, bucket);
                if stripe + ahead < end {
                    prefetch_fragment(items, locate(stripe + ahead, self.fragment(stripe + ahead, bucket)));
                }
                locate(stripe, self.fragment(stripe, bucket))
            },
        )
    }
}

/// Prefetches the start of a range of `items`.
#[inline(always)]
pub(crate) fn prefetch_fragment<T>(items: *const T, range: Range<usize>) {
    let start = items.wrapping_add(range.start).cast::<u8>();
    let lines = (0..range.len() * size_of::<T>() + 63).step_by(64).take(PREFETCHED_FRAGMENT_LINES);
    lines.for_each(|at| prefetch_far(start.wrapping_add(at)));
}

/// For tables that last no longer than a call.
#[cfg(feature = "arrow")]
mod of_call {
    use super::{FragmentTable, Position};
    use crate::Result;
    use crate::runtime::{Call, Scratch};

    pub(crate) type CallTable<'c, P> = FragmentTable<Scratch<'c, P>>;

    impl<'c, P: Position> CallTable<'c, P> {
        /// With its rows spread over the nodes, as [`Call::spread`] spreads the stripes.
        pub fn spread(call: &'c Call<'c>, stripes: usize, buckets: usize) -> Result<Self> {
            Ok(Self::new(call.spread_scratch(&call.spread(stripes), buckets + 1)?, buckets))
        }

        pub fn row(&self, stripe: usize) -> &[P] {
            &self.starts[stripe * (self.buckets + 1)..][..=self.buckets]
        }
    }
}

#[cfg(feature = "arrow")]
pub(crate) use of_call::CallTable;

/// The `locate` of [`FragmentTable::walk`] for stripes of `len` items each, end to end.
#[cfg(feature = "arrow")]
#[inline(always)]
pub(crate) fn in_stripes_of(len: usize) -> impl Fn(usize, Range<usize>) -> Range<usize> + Copy {
    move |stripe, range| stripe * len + range.start..stripe * len + range.end
}

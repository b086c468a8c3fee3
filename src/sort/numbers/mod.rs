//! Sorts rows by numeric keys, stably and in place.
//!
//! A *row* is one element of each of a few [columns](Column). One [step](step) distributes the rows into buckets, on
//! splitter keys that are sampled from all nodes together. A row crosses between nodes once, when its block moves to
//! its bucket's place. The node that holds that place [finishes](finish) the bucket, so nothing is merged.
//!
//! The caller's code runs only on rows that lie in its arrays, and no key is trusted to be the same twice. After a
//! panic, a cancellation or a refusal of memory, every task puts the rows that it holds back, in some order.

mod arrays;
mod classifier;
mod coding;
mod column;
mod counting;
mod crew;
mod finish;
#[cfg(feature = "arrow")]
pub(crate) mod groups;
mod in_cache;
mod key;
pub(crate) mod packed;
mod presorted;
mod ranking;
mod rows;
mod small;
mod step;
mod strays;
mod stripe;
mod values;

use std::ops::Range;

pub use arrays::AnyBits;
pub(crate) use arrays::ArraySort;
pub(crate) use coding::Bits;
pub use coding::{Coding, Kind};
pub(crate) use column::Column;
pub(crate) use key::Key;
pub(crate) use rows::Rows;
pub(crate) use small::sort_small;

use crate::Result;
use crate::keys::prefetch_far;
use crate::keys::simd::Backend;
use crate::runtime::{Call, Segment};
use crate::tuning::BUCKETS_PER_WORKER;
use crate::tuning::numbers::*;

/// Takes the units of a phase's work that a task has done since it last reported.
type Report<'a> = &'a dyn Fn(usize);

/// What a sort runs with.
#[derive(Clone, Copy)]
pub(crate) struct NumberSorter<'a> {
    pub call: &'a Call<'a>,
    pub backend: Backend,
    pub tuning: &'a NumberTuning,
}

/// One sort.
struct RowSort<'a, const N: usize> {
    call: &'a Call<'a>,
    backend: Backend,
    tuning: &'a NumberTuning,
    rows: &'a Rows<'a, N>,
}

impl<'a> NumberSorter<'a> {
    fn row_sort<const N: usize>(self, rows: &'a Rows<'a, N>) -> RowSort<'a, N> {
        RowSort { call: self.call, backend: self.backend, tuning: self.tuning, rows }
    }

    /// Looks up which group's memory holds which of `len` rows, and reports that.
    fn locate(self, len: usize, address: &dyn Fn(usize) -> usize) -> Vec<Segment> {
        let homes = self.call.locate(len, &|row| Some(address(row)));
        let segment = |home: &Segment| (self.call.layout.groups[home.group].node(), home.range.len());
        self.call.report(|stats| stats.segments = homes.iter().map(segment).collect());
        homes
    }

    /// Sorts the `rows`. After an error or a panic, they are all there.
    pub fn sort<const N: usize>(self, mut rows: Rows<'_, N>) -> Result<()> {
        if !rows.are_unmade() && presorted::settle(self.call, &mut rows)? {
            return Ok(());
        }
        finish::sort(self, rows)
    }
}

impl<const N: usize> RowSort<'_, N> {
    /// The bytes that a row keeps in cache while its bucket is sorted.
    fn working_bytes(&self) -> usize {
        2 * self.rows.width()
            + if self.rows.liberties().form.is_some() {
                0
            } else {
                size_of::<Key<N>>() + 2 * size_of::<u64>()
            }
    }

    /// The most rows that are sorted in cache.
    fn local_rows(&self) -> usize {
        (self.tuning.local_bytes / self.working_bytes()).max(2 * OVERSAMPLING)
    }

    /// The buckets to aim at and the rows in a block, for a step of some `workers` on `len` rows.
    fn fan_out(&self, len: usize, workers: usize) -> (usize, usize) {
        let tuning = self.tuning;
        let width = self.rows.width().max(1);
        let for_cache = len / (tuning.bucket_bytes / self.working_bytes()).max(1);
        let for_workers = if workers > 1 { workers * BUCKETS_PER_WORKER } else { 2 };
        // Each stripe has a buffer for each bucket. Those should hold a small part of the stripe, in blocks of some size.
        let buffered = (len / workers * width / BUFFERED_PARTS).min(tuning.buffered_bytes);
        let buckets = for_cache
            .max(for_workers)
            .min(buffered / tuning.block_bytes[0])
            .max(2 * workers)
            .min(MOST_BUCKETS);
        let block = (buffered / buckets).clamp(tuning.block_bytes[0], tuning.block_bytes[1]);
        (buckets, 1 << (block * 3 / 2 / width).max(1).ilog2())
    }

    /// Prefetches the elements that hold the keys of some `rows`.
    fn prefetch(&self, rows: Range<usize>) {
        let column = &self.rows.columns()[0];
        let start = column.at(rows.start);
        (0..rows.len() * column.width()).step_by(64).for_each(|at| prefetch_far(start.wrapping_add(at)));
    }
}

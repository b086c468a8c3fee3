//! Sorts rows by numeric keys, stably and in place.
//!
//! A *row* is one element of each of a few [columns](Column). One [step](step) distributes the rows into buckets, on
//! splitter keys that are sampled from all nodes together. A row crosses between nodes once, when its block moves to
//! its bucket's place. The node that holds that place [finishes](finish) the bucket, so nothing is merged.
//!
//! The caller's code runs only on rows that lie in its arrays, and no key is trusted to be the same twice. After a
//! panic, a cancellation or a refusal of memory, every task puts the rows that it holds back, in some order.

#![allow(unsafe_code)]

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
pub(crate) use small::sort_small;

use crate::Result;
use crate::keys::prefetch_far;
use crate::keys::simd::Backend;
use crate::runtime::{Call, Segment};
use crate::tuning::BUCKETS_PER_WORKER;
use crate::tuning::numbers::*;
use crew::Crew;
use finish::Workspace;
use step::{Input, Step};
use values::Form;

/// Takes the units of a phase's work that a task has done since it last reported.
type Report<'a> = &'a dyn Fn(usize);

/// Writes the keys of some rows. Those are whole, and nothing writes them meanwhile.
pub(crate) type ReadKeys<'a, const N: usize> = &'a (dyn Fn(Range<usize>, &mut [Key<N>]) + Sync);
/// Works on some rows, which it has to itself.
type Visit<'a> = &'a (dyn Fn(Range<usize>) + Sync);

/// What is sorted.
pub(crate) struct Rows<'a, const N: usize> {
    /// Equally long.
    columns: &'a [Column<'a>],
    read_keys: ReadKeys<'a, N>,
    /// Rows with equal keys are the same bytes.
    are_keys: bool,
    /// If the one column holds numbers that the sort in cache takes as they are.
    form: Option<Form>,
    /// Makes rows, just before they are first read. A sampled row is made twice.
    prepare: Option<Visit<'a>>,
    /// Takes rows that have become final, while they are in cache.
    deliver: Option<Visit<'a>>,
    /// Only so many of the first rows are wanted. The others may become copies of any, so all must be plain numbers.
    limit: usize,
}

impl<'a, const N: usize> Rows<'a, N> {
    /// # Safety
    /// While the result lives, only `read_keys` uses the columns' elements, and only the rows that it is given.
    pub unsafe fn new(columns: &'a [Column<'a>], read_keys: ReadKeys<'a, N>) -> Self {
        assert!(columns.iter().all(|column| column.len == columns[0].len));
        Self {
            columns,
            read_keys,
            are_keys: false,
            form: None,
            prepare: None,
            deliver: None,
            limit: usize::MAX,
        }
    }

    fn len(&self) -> usize {
        self.columns[0].len
    }

    /// The bytes of a row.
    fn width(&self) -> usize {
        self.columns.iter().map(|column| column.width).sum()
    }
}

/// What a sort runs with.
#[derive(Clone, Copy)]
pub(crate) struct Engine<'a> {
    pub call: &'a Call<'a>,
    pub backend: Backend,
    pub tuning: &'a NumberTuning,
}

/// One sort.
struct Job<'a, const N: usize> {
    call: &'a Call<'a>,
    backend: Backend,
    tuning: &'a NumberTuning,
    rows: &'a Rows<'a, N>,
}

impl Engine<'_> {
    /// Looks up which group's memory holds which of `len` rows, and reports that.
    fn locate(self, len: usize, address: &dyn Fn(usize) -> usize) -> Vec<Segment> {
        let homes = self.call.locate(len, &|row| Some(address(row)));
        let segment = |home: &Segment| (self.call.layout.groups[home.group].node(), home.range.len());
        self.call.report(|stats| stats.segments = homes.iter().map(segment).collect());
        homes
    }

    /// Sorts the `rows`. After an error or a panic, they are all there.
    pub fn sort<const N: usize>(self, rows: &Rows<'_, N>) -> Result<()> {
        let Self { call, backend, tuning } = self;
        let (job, len) = (Job { call, backend, tuning, rows }, rows.len());
        if rows.prepare.is_none() && presorted::settle(&job)? {
            return Ok(());
        }
        let _workspaces = call.reserve(job.working_bytes() * len.min(call.workers() * job.local_rows()))?;
        let first = &rows.columns[0];
        let homes = self.locate(len, &|row| first.at(row).addr());
        // SAFETY: the rows are this call's, by the promise of `Rows::new`, and `finish` assembles every fragment.
        call.interruptible(|| unsafe {
            if len <= job.local_rows() && (call.workers() == 1 || len < 2 * tuning.stripe_rows) {
                call.attempt(|| Ok(rows.prepare.inspect(|prepare| prepare(0..len))));
                Workspace::default().sort_in_cache(&job, 0..len);
            } else if let Some(step) =
                Step::run(&job, Crew::All(call), &Input { rows: 0..len, homes: &homes, depth: 0 })
            {
                call.report(|stats| stats.counters.parallel_steps += 1);
                finish::finish(&job, &step, &homes);
                step.release(Crew::All(call), &homes);
            }
        })
    }
}

impl<const N: usize> Job<'_, N> {
    /// The bytes that a row keeps in cache while its bucket is sorted.
    fn working_bytes(&self) -> usize {
        2 * self.rows.width()
            + if self.rows.form.is_some() { 0 } else { size_of::<Key<N>>() + 2 * size_of::<u64>() }
    }

    /// The most rows that are sorted in cache.
    fn local_rows(&self) -> usize {
        (self.tuning.local_bytes / self.working_bytes()).max(2 * OVERSAMPLING)
    }

    /// The buckets to aim at and the rows in a block, for a step of some `workers` on `len` rows.
    fn fan_out(&self, len: usize, workers: usize) -> (usize, usize) {
        let (tuning, width) = (self.tuning, self.rows.width().max(1));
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

    /// Reads the keys of the rows from `first` on, perhaps for the first time. None if the call is interrupted.
    ///
    /// # Safety
    /// Those rows are whole, and the caller's.
    unsafe fn read_keys(&self, first: usize, keys: &mut [Key<N>], is_first_time: bool) -> Option<()> {
        let rows = first..first + keys.len();
        self.call.attempt(|| {
            self.rows.prepare.filter(|_| is_first_time).inspect(|prepare| prepare(rows.clone()));
            (self.rows.read_keys)(rows, keys);
            Ok(())
        })
    }

    /// Prefetches the elements that hold the keys of some `rows`.
    fn prefetch(&self, rows: Range<usize>) {
        let column = &self.rows.columns[0];
        let start = column.at(rows.start);
        (0..rows.len() * column.width).step_by(64).for_each(|at| prefetch_far(start.wrapping_add(at)));
    }

    fn deliver(&self, rows: Range<usize>) {
        self.rows.deliver.inspect(|deliver| deliver(rows));
    }
}

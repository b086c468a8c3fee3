//! Takes rows through their steps to the end. After the first step, each bucket is assembled on the node that holds its
//! rows, and sorted while it is in cache.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;

use super::crew::Crew;
use super::key::Key;
use super::ranking::Ranker;
use super::step::{Input, Step};
use super::values::{self, Form, ValueSorter};
use super::{Engine, RowSort, Rows};
use crate::Result;
use crate::memory::try_grow_with;
use crate::runtime::{PerWorker, Segment, group_at};
use crate::tuning::LARGE_BUCKET_MEANS;
use crate::tuning::numbers::MOST_STEPS;

/// What a worker keeps from one bucket to the next.
#[derive(Default)]
struct Workspace<const N: usize> {
    values: ValueSorter,
    keys: Vec<Key<N>>,
    ranker: Ranker,
    copy: Vec<MaybeUninit<u8>>,
}

/// Sorts the `rows`. After an error or a panic, they are all there.
pub(super) fn sort<const N: usize>(engine: Engine<'_>, rows: Rows<'_, N>) -> Result<()> {
    let Engine { call, backend, tuning } = engine;
    let sort = RowSort { call, backend, tuning, rows: &rows };
    let len = rows.len();
    let _workspaces = call.reserve(sort.working_bytes() * len.min(call.workers() * sort.local_rows()))?;
    let homes = engine.locate(len, &|row| rows.columns()[0].at(row).addr());
    // SAFETY: this call owns the rows, and `finish` assembles every fragment.
    call.interruptible(|| unsafe {
        if len <= sort.local_rows() && (call.workers() == 1 || len < 2 * tuning.stripe_rows) {
            call.attempt(|| {
                rows.make(0..len);
                Ok(())
            });
            Workspace::default().sort_in_cache(&sort, 0..len);
        } else if let Some(step) =
            Step::run(&sort, Crew::All(call), &Input { rows: 0..len, homes: &homes, depth: 0 })
        {
            call.report(|stats| stats.counters.parallel_steps += 1);
            finish(&sort, &step, &homes);
            step.release(Crew::All(call), &homes);
        }
    })
}

/// Assembles and sorts all buckets of a first step.
///
/// # Safety
/// No fragment has been assembled.
unsafe fn finish<const N: usize>(sort: &RowSort<'_, N>, step: &Step<'_, N>, homes: &[Segment]) {
    let call = sort.call;
    let buckets = step.is_equal.len();
    let stripes = step.stripes();
    let rows_of = |bucket: usize| step.rows_of(bucket, 0..stripes);
    let middle_group = |rows: Range<usize>| group_at(homes, rows.start.midpoint(rows.end));
    // A frequent key may have most of the rows, so all workers share such a bucket.
    let large = sort.rows.len() / (LARGE_BUCKET_MEANS * call.workers());
    let is_shared = |bucket: usize| step.is_equal[bucket] && rows_of(bucket).len() > large;
    let shared = (0..buckets).filter(|&bucket| is_shared(bucket));
    let tasks = shared
        .flat_map(|bucket| (0..stripes).map(move |stripe| (bucket, stripe..stripe + 1)))
        .chain((0..buckets).filter(|&bucket| !is_shared(bucket)).map(|bucket| (bucket, 0..stripes)))
        .map(|(bucket, stripes)| (step.rows_of(bucket, stripes.clone()), bucket, stripes))
        .filter(|(rows, ..)| !rows.is_empty())
        .map(|task| (middle_group(task.0.clone()), task));

    let workspaces = PerWorker::<Workspace<N>>::new(call.workers());
    let sorted = call.map("sort", sort.rows.len(), tasks, |worker, (rows, bucket, stripes)| {
        worker.advance(rows.len());
        // SAFETY: each fragment is in one task, which has its rows to itself.
        let steps = unsafe {
            step.assemble(bucket, stripes);
            workspaces.of(worker).sort(sort, rows, step.is_equal[bucket], worker.group)
        };
        worker.count(|counters| counters.sequential_steps += steps);
        Ok(())
    });
    sorted.and_then(|_| workspaces.release(call)).expect("a committed call runs every task");
}

impl<const N: usize> Workspace<N> {
    /// Sorts a bucket, with further steps if it is too large for the cache. Returns their number.
    ///
    /// # Safety
    /// The rows are whole, and this task's.
    unsafe fn sort(
        &mut self,
        sort: &RowSort<'_, N>,
        rows: Range<usize>,
        is_equal: bool,
        group: usize,
    ) -> u64 {
        let homes = [Segment { range: rows.clone(), group }];
        let mut large = Vec::new();
        let mut steps = 0;
        let mut sort_or_note = |rows: Range<usize>, is_equal: bool, depth: usize, large: &mut Vec<_>| {
            // Only keys that change with each reading outlast so many steps. The sort in cache reads them once.
            let is_hopeless = depth >= MOST_STEPS && rows.len() < u32::MAX as usize / 2;
            if rows.start >= sort.rows.liberties().limit {
            } else if is_equal {
                // SAFETY: the caller's promise.
                unsafe { sort.rows.deliver(rows) };
            } else if rows.len() <= sort.local_rows() || is_hopeless {
                // SAFETY: the caller's promise.
                unsafe { self.sort_in_cache(sort, rows) };
            } else if depth < 2 * MOST_STEPS {
                large.push((rows, depth));
            }
        };
        sort_or_note(rows, is_equal, 1, &mut large);
        while let Some((rows, depth)) = large.pop() {
            // SAFETY: the caller's promise.
            let Some(step) = (unsafe { Step::run(sort, Crew::One, &Input { rows, homes: &homes, depth }) })
            else {
                break;
            };
            steps += 1;
            for (bucket, &is_equal) in step.is_equal.iter().enumerate() {
                // SAFETY: this is the one time for each.
                unsafe { step.assemble(bucket, 0..step.stripes()) };
                sort_or_note(step.rows_of(bucket, 0..step.stripes()), is_equal, depth + 1, &mut large);
            }
        }
        steps
    }

    /// Sorts fewer than 2^31 rows, unless the call is interrupted.
    ///
    /// # Safety
    /// The rows are whole, and this task's.
    unsafe fn sort_in_cache(&mut self, sort: &RowSort<'_, N>, rows: Range<usize>) -> Option<()> {
        let call = sort.call;
        let columns = sort.rows.columns();
        if let Some(form) = sort.rows.liberties().form {
            let ValueSorter { narrow, wide } = &mut self.values;
            // SAFETY: the caller's promise. `Rows` has checked that its one column holds plain numbers of this form.
            call.attempt(|| unsafe {
                match form {
                    Form::Narrow(coding) => {
                        values::sort(narrow, sort.backend, coding, columns[0].part(rows.clone()))
                    }
                    Form::Wide(coding) => {
                        values::sort(wide, sort.backend, coding, columns[0].part(rows.clone()))
                    }
                }
            })?;
        } else {
            let widest = columns.iter().map(|column| column.width()).max().unwrap_or(0);
            call.attempt(|| {
                try_grow_with(&mut self.keys, rows.len(), [0; N])?;
                try_grow_with(&mut self.copy, rows.len() * widest, MaybeUninit::uninit())
            })?;
            let keys = &mut self.keys[..rows.len()];
            // SAFETY: the caller's promise.
            unsafe { sort.rows.attempt_keys(call, rows.start, keys, false) }?;
            let order = call.attempt(|| self.ranker.order(sort.backend, keys))?;
            for column in columns {
                // SAFETY: the same, and the ranker has ordered each position once.
                unsafe { column.reorder(rows.clone(), order, &mut self.copy) };
            }
        }
        // SAFETY: the caller's promise.
        unsafe { sort.rows.deliver(rows) };
        Some(())
    }
}

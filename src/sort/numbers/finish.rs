//! Takes rows through their steps to the end. After the first step, each bucket is assembled on the node that holds its
//! rows, and sorted while it is in cache.

use std::mem::MaybeUninit;

use super::key::Key;
use super::ranking::Ranker;
use super::rows::Part;
use super::step::{self, Bucket};
use super::values::{self, Form, ValueSorter};
use super::{NumberSorter, RowSort, Rows};
use crate::Result;
use crate::memory::try_grow_with;
use crate::runtime::PerWorker;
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
pub(super) fn sort<const N: usize>(sorter: NumberSorter<'_>, rows: Rows<'_, N>) -> Result<()> {
    let NumberSorter { call, tuning, .. } = sorter;
    let sort = sorter.row_sort(&rows);
    let len = rows.len();
    let _workspaces = call.reserve(sort.working_bytes() * len.min(call.workers() * sort.local_rows()))?;
    let homes = sorter.locate(len, &|row| rows.columns()[0].at(row).addr());
    let is_small = len <= sort.local_rows() && (call.workers() == 1 || len < 2 * tuning.stripe_rows);
    Part::with_all(sorter, rows, |mut all| {
        if is_small {
            call.attempt(|| {
                all.make();
                Ok(())
            });
            Workspace::default().sort_in_cache(all);
            return;
        }
        let workspaces = PerWorker::<Workspace<N>>::new(call.workers());
        let has_buckets = step::in_parallel(all, &homes, |worker, bucket| {
            let steps = workspaces.of(worker).sort(bucket, worker.group);
            worker.count(|counters| counters.sequential_steps += steps);
        });
        if has_buckets {
            workspaces.release(call).expect("a committed call runs every task");
        }
    })
}

impl<const N: usize> Workspace<N> {
    /// Sorts a bucket, with further steps if it is too large for the cache. Returns their number.
    fn sort(&mut self, bucket: Bucket<'_, N>, group: usize) -> u64 {
        let mut large = Vec::from_iter(self.sort_unless_large(bucket, 1));
        let mut steps = 0;
        while let Some((part, depth)) = large.pop() {
            let finish = |bucket| large.extend(self.sort_unless_large(bucket, depth + 1));
            if !step::alone(part, group, depth, finish) {
                break;
            }
            steps += 1;
        }
        steps
    }

    /// Finishes a bucket that has been through `depth` steps. If it needs another, returns its part with that depth.
    fn sort_unless_large<'s>(&mut self, bucket: Bucket<'s, N>, depth: usize) -> Option<(Part<'s, N>, usize)> {
        let Bucket { part, is_equal } = bucket;
        let sort = part.sort();
        let rows = part.rows();
        // Only keys that change with each reading outlast so many steps. The sort in cache reads them once.
        let is_hopeless = depth >= MOST_STEPS && rows.len() < u32::MAX as usize / 2;
        if rows.start >= sort.rows.liberties().limit {
        } else if is_equal {
            part.deliver();
        } else if rows.len() <= sort.local_rows() || is_hopeless {
            self.sort_in_cache(part);
        } else if depth < 2 * MOST_STEPS {
            return Some((part, depth));
        }
        None
    }

    /// Sorts fewer than 2^31 rows, unless the call is interrupted.
    fn sort_in_cache(&mut self, mut part: Part<'_, N>) -> Option<()> {
        let RowSort { call, backend, rows: all, .. } = *part.sort();
        if let Some(form) = all.liberties().form {
            let ValueSorter { narrow, wide } = &mut self.values;
            call.attempt(|| match form {
                Form::Narrow(coding) => values::sort(narrow, backend, coding, part.numbers()),
                Form::Wide(coding) => values::sort(wide, backend, coding, part.numbers()),
            })?;
        } else {
            let len = part.rows().len();
            let widest = all.columns().iter().map(|column| column.width()).max().unwrap_or(0);
            call.attempt(|| {
                try_grow_with(&mut self.keys, len, [0; N])?;
                try_grow_with(&mut self.copy, len * widest, MaybeUninit::uninit())
            })?;
            part.sort_by_ranks(&mut self.ranker, &mut self.keys[..len], &mut self.copy)?;
        }
        part.deliver();
        Some(())
    }
}

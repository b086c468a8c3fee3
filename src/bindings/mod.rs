//! What the C and Python bindings need beyond the public API. It may change in any release.

mod numbers;

use std::ops::Range;

use crate::api::Known;
use crate::arrow::{Request, Sorter};
use crate::runtime::Call;
pub use crate::sort::numbers::{AnyBits, Coding, Kind};
use crate::{Keys, Lcps, Result, Runtime};
pub use numbers::Numbers;

/// A huge page, so that no two tasks wait for the same one.
const BYTES_PER_TASK: usize = 2 << 20;

/// Where a sort or a merge writes: positions, and LCPs if they are wanted. Both are as long as the keys.
pub struct Outputs<'a> {
    /// The positions of the keys in sorted order.
    pub order: &'a mut [usize],
    /// The LCP of each key of that order.
    pub lcps: Option<&'a mut [usize]>,
}

/// Sorted ranges of the keys, and each key's LCP in its range if that is known.
pub type RunList<'a> = (&'a [Range<usize>], Option<&'a [usize]>);

/// Sorts `keys`; or merges them, if they are the sorted `runs`, whose LCPs may be known.
pub fn order_into(
    runtime: &Runtime,
    keys: &Keys<'_>,
    runs: Option<RunList<'_>>,
    outputs: Outputs<'_>,
) -> Result<()> {
    let mut lcps = outputs.lcps.is_some().then(|| Lcps::zeroed(keys.len(), 0)).transpose()?;
    let work = |call: &Call<'_>| {
        let order = match runs {
            None => runtime.indices(call, keys, lcps.as_mut())?,
            Some((runs, known)) => {
                let spans: Vec<_> = runs
                    .iter()
                    .map(|run| (run.clone(), Known::new(known.map(|known| &known[run.clone()]))))
                    .collect();
                runtime.merge_order(call, keys, &spans, lcps.as_mut())?
            }
        };
        fill(call, outputs.order, |index| order[index])?;
        lcps.as_ref()
            .zip(outputs.lcps)
            .map_or(Ok(()), |(lcps, target)| fill(call, target, |index| lcps.length(index)))
    };
    runtime.run(keys.len(), work).map(drop)
}

/// A table's columns, each a list of chunks, and the keys to sort them by.
pub struct Table {
    /// The columns.
    pub columns: Vec<Vec<arrow_array::ArrayRef>>,
    /// Each key's column and options.
    pub by: Vec<(usize, arrow_schema::SortOptions)>,
    /// Whose order to follow.
    pub convention: crate::arrow::Convention,
    /// The most rows to give.
    pub limit: Option<usize>,
}

impl Table {
    /// The positions of the rows in sorted order.
    pub fn order(&self, runtime: &Runtime) -> Result<arrow_array::UInt64Array> {
        Sorter::following(runtime, self.convention).order_columns(
            &self.columns,
            &self.by,
            Request::sort(self.limit),
        )
    }

    /// The different rows, with their first `kept` columns.
    pub fn distinct(
        self,
        runtime: &Runtime,
        kept: usize,
        has_inverse: bool,
    ) -> Result<crate::arrow::Distinct> {
        Sorter::following(runtime, self.convention).distinct(self.columns, &self.by, kept, has_inverse)
    }

    /// The first `kept` columns, sorted.
    pub fn sort(self, runtime: &Runtime, kept: usize) -> Result<Vec<Vec<arrow_array::ArrayRef>>> {
        Sorter::following(runtime, self.convention).sort_columns(
            self.columns,
            &self.by,
            kept,
            Request::sort(self.limit),
        )
    }
}

/// Copies with all workers.
pub fn copy_into<T: Copy + Send + Sync>(runtime: &Runtime, source: &[T], target: &mut [T]) -> Result<()> {
    assert_eq!(source.len(), target.len());
    let copy = |range: Range<usize>, part: &mut [T]| part.copy_from_slice(&source[range]);
    runtime.run(source.len(), |call| in_parts(call, target, copy)).map(drop)
}

fn fill<T: Send>(call: &Call<'_>, target: &mut [T], value: impl Fn(usize) -> T + Sync) -> Result<()> {
    in_parts(call, target, |range, part| {
        part.iter_mut().zip(range).for_each(|(slot, index)| *slot = value(index))
    })
}

/// Has all workers `write` the parts of `target`.
fn in_parts<T: Send>(
    call: &Call<'_>,
    mut target: &mut [T],
    write: impl Fn(Range<usize>, &mut [T]) + Sync,
) -> Result<()> {
    let len = target.len();
    let pieces = call
        .pieces(len, BYTES_PER_TASK / size_of::<T>())
        .filter_map(|(group, range)| Some((group, (target.split_off_mut(..range.len())?, range))));
    let written = call.map("permute", len, pieces, |worker, (part, range)| {
        worker.advance(part.len());
        write(range, part);
        Ok(())
    });
    written.map(drop)
}

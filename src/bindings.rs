//! What the C and Python bindings need beyond the public API. It may change in any release.

use std::ops::Range;

use crate::api::Known;
#[cfg(feature = "arrow")]
use crate::arrow::{Request, Sorter};
use crate::{Keys, Lcps, Result, Runtime};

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
    let work = |call: &crate::runtime::Call<'_>| {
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
#[cfg(feature = "arrow")]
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

#[cfg(feature = "arrow")]
impl Table {
    /// The positions of the rows in sorted order.
    pub fn order(&self, runtime: &Runtime) -> Result<arrow_array::UInt64Array> {
        Sorter::following(runtime, self.convention).order_columns(
            &self.columns,
            &self.by,
            Request::sort(self.limit),
        )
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
    runtime.run(source.len(), |call| fill(call, target, |index| source[index])).map(drop)
}

fn fill<T: Send>(
    call: &crate::runtime::Call<'_>,
    mut target: &mut [T],
    value: impl Fn(usize) -> T + Sync,
) -> Result<()> {
    let pieces = call
        .pieces(target.len(), 1 << 18)
        .filter_map(|(group, range)| Some((group, (target.split_off_mut(..range.len())?, range))));
    let filled = call.map("permute", 0, pieces, |_, (target, range)| {
        target.iter_mut().zip(range).for_each(|(slot, index)| *slot = value(index));
        Ok(())
    });
    filled.map(drop)
}

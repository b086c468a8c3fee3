//! Groups of equal values, straight from the LCPs: a value starts a group if it goes on past its LCP.

#![allow(unsafe_code)]

use arrow_array::{Array, UInt64Array};
use arrow_buffer::NullBuffer;

use super::column::Column;
use super::order::Split;
use super::{Sorter, take, total_len};
use crate::memory::{Shared, zeroed_vec};
use crate::runtime::Call;
use crate::tuning::VALUES_PER_TASK;
use crate::{Lcps, Result};

/// A column's rows, grouped by value.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Groups {
    /// The rows in stable ascending order, with nulls last.
    pub indices: UInt64Array,
    /// Where in `indices` each group starts, and then where the last ends. Nulls are one group.
    pub borders: UInt64Array,
}

/// The positions of the sorted values among those that are not null, and where their groups start.
struct Sorted {
    split: Split,
    order: Vec<usize>,
    starts: Vec<usize>,
}

impl Sorter<'_> {
    fn group(&self, call: &Call<'_>, column: &Column<'_>) -> Result<Sorted> {
        let (split, _counted) = (Split::new(call, column)?, call.reserve(24 * column.len())?);
        let mut lcps = Lcps::zeroed(split.valid_len, 0)?;
        let order: Vec<usize> =
            split.with_keys(column, false, |keys| self.runtime.indices(call, keys, Some(&mut lcps)))?;
        let starts = call.filter("scan", order.len(), VALUES_PER_TASK, |at| {
            column.prefetch(split.row(order[(at + crate::tuning::ARROW_ROWS_AHEAD).min(order.len() - 1)]));
            at == 0 || lcps.length(at) < column.value(split.row(order[at])).len()
        })?;
        Ok(Sorted { split, order, starts })
    }

    /// Groups the rows by value, for GROUP BY and DISTINCT.
    pub fn groups(&self, chunks: &[&dyn Array]) -> Result<Groups> {
        self.run(total_len(chunks), |call| {
            let column = Column::new(chunks)?;
            let Sorted { split, order, mut starts } = self.group(call, &column)?;
            starts.extend([order.len(), column.len()].into_iter().skip(usize::from(split.nulls.is_empty())));
            let row = |at: usize| {
                order.get(at).map_or_else(|| split.nulls[at - order.len()], |&index| split.row(index)) as u64
            };
            let (indices, borders) = (
                call.tabulate("permute", column.len(), row)?,
                call.tabulate("permute", starts.len(), |at| starts[at] as u64)?,
            );
            Ok(Groups { indices: indices.into(), borders: borders.into() })
        })
    }

    /// For each row, how many distinct values are smaller: its code in an ordered dictionary.
    /// Nulls stay null.
    pub fn dense_ranks(&self, chunks: &[&dyn Array]) -> Result<UInt64Array> {
        self.run(total_len(chunks), |call| {
            let column = Column::new(chunks)?;
            let Sorted { split, order, starts } = self.group(call, &column)?;
            let mut ranks = zeroed_vec::<u64>(column.len())?;
            let target = Shared::new(&mut ranks);
            call.map("permute", order.len(), call.pieces(order.len(), VALUES_PER_TASK), |worker, range| {
                worker.advance(range.len());
                let mut next = starts.partition_point(|&start| start < range.start);
                for at in range {
                    next += usize::from(starts.get(next) == Some(&at));
                    let row = split.row(order[at]);
                    // SAFETY: each row comes once in the order.
                    unsafe { target.part(row..row + 1)[0] = next as u64 - 1 };
                }
                Ok(())
            })?;
            let nulls: Option<NullBuffer> = take::nulls(call, &column, column.len(), |row| row)?;
            Ok(UInt64Array::new(ranks.into(), nulls))
        })
    }
}

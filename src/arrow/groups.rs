//! Groups of equal values. Those of strings come straight from the LCPs: a value starts a group if it goes on past its
//! LCP.

use std::sync::atomic::Ordering::Relaxed;

use arrow_array::{Array, ArrayRef, UInt64Array};
use arrow_schema::SortOptions;

use super::chunks::Chunks;
use super::column::Column;
use super::gather::direct::bits;
use super::keys::Key;
use super::keys::encode::Encoded;
use super::order::ByNull;
use super::{Sorter, keys_of, len_of, table_len, wide};
use crate::keys::prefetch_far;
use crate::memory::{as_atomics, is_permutation, zeroed_vec};
use crate::runtime::Call;
use crate::sort::numbers::{groups::group_sizes, packed};
use crate::tuning::{ARROW_ROWS_AHEAD, VALUES_PER_TASK};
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

/// A table's different rows, in their order.
pub struct Distinct {
    /// Where each first comes.
    pub firsts: Vec<usize>,
    /// How often.
    pub counts: Vec<usize>,
    /// For each row of the table, which of them it is; or nothing.
    pub inverse: Vec<u64>,
    /// Their values in the columns that were asked for.
    pub columns: Vec<Vec<ArrayRef>>,
}

pub(super) const NULLS_LAST: SortOptions = SortOptions { descending: false, nulls_first: false };

/// For each row, how many groups come before its own. Each row comes once in the `order`.
fn ranks_of(call: &Call<'_>, order: &[usize], starts: &[usize]) -> Result<Vec<u64>> {
    debug_assert!(is_permutation(order.iter().copied()));
    let mut ranks = zeroed_vec::<usize>(order.len())?;
    let target = as_atomics(&mut ranks);
    call.map("permute", order.len(), call.pieces(order.len(), VALUES_PER_TASK), |worker, range| {
        worker.advance(range.len());
        let mut next = starts.partition_point(|&start| start < range.start);
        for at in range {
            next += usize::from(starts.get(next) == Some(&at));
            target[order[at]].store(next - 1, Relaxed);
        }
        Ok(())
    })?;
    // Where `usize` has 64 bits, this reuses the vector and compiles to nothing.
    Ok(ranks.into_iter().map(|rank| rank as u64).collect())
}

impl Sorter<'_> {
    /// The rows in order, and where in that each group of equal values starts.
    fn group(&self, call: &Call<'_>, keys: &[Key<'_>]) -> Result<(Vec<usize>, Vec<usize>)> {
        let len = len_of(keys);
        let backend = self.runtime.settings.backend;
        let _counted = call.reserve(24 * len)?;
        let starts = |order: &[usize],
                      lcps: &Lcps,
                      prefetch: &(dyn Fn(usize) + Sync),
                      key_len: &(dyn Fn(usize) -> usize + Sync)| {
            call.filter("scan", order.len(), VALUES_PER_TASK, |at| {
                prefetch(order[(at + ARROW_ROWS_AHEAD).min(order.len() - 1)]);
                at == 0 || lcps.length(at) < key_len(order[at])
            })
        };
        // Strings need no copy for the usual order.
        if let [(chunks, NULLS_LAST)] = keys
            && let Some(column) = Column::new(chunks)
        {
            let split = ByNull::new(call, &column)?;
            let mut lcps = Lcps::zeroed(split.valid_len, 0)?;
            let order: Vec<usize> =
                split.with_keys(&column, false, |keys| self.runtime.indices(call, keys, Some(&mut lcps)))?;
            let mut starts = starts(&order, &lcps, &|index| column.prefetch(split.row(index)), &|index| {
                column.value(split.row(index)).len()
            })?;
            if split.nulls.is_empty() {
                return Ok((order, starts));
            }
            starts.push(order.len());
            let row = |at: usize| {
                order.get(at).map_or_else(|| split.nulls[at - order.len()], |&index| split.row(index))
            };
            return Ok((call.tabulate("permute", len, row)?, starts));
        }
        let parts = self.parts(call, keys)?;
        if let Some(keys) = super::keys::packed(&parts, backend).filter(|_| len > 0) {
            return packed::groups(self.runtime.number_sorter(call), &keys, len);
        }
        let encoded = Encoded::new(call, backend, &parts, len)?;
        drop(parts);
        let mut lcps = Lcps::zeroed(len, 0)?;
        let order: Vec<usize> = self.runtime.indices(call, &encoded.keys(), Some(&mut lcps))?;
        let starts =
            starts(&order, &lcps, &|row| prefetch_far(&encoded.offsets[row]), &|row| encoded.key_len(row))?;
        Ok((order, starts))
    }

    /// For each row, how many groups come before its own. Also the number of groups.
    pub(super) fn ranks(&self, call: &Call<'_>, key: &Key<'_>) -> Result<(Vec<u64>, usize)> {
        let (order, starts) = self.group(call, std::slice::from_ref(key))?;
        Ok((ranks_of(call, &order, &starts)?, starts.len()))
    }

    /// The rows that differ in the keys `by`, which are equally long, with their first `kept` columns.
    pub(crate) fn distinct(
        &self,
        columns: Vec<Vec<ArrayRef>>,
        by: &[(usize, SortOptions)],
        kept: usize,
        has_inverse: bool,
    ) -> Result<Distinct> {
        let len = table_len(&columns, by)?;
        self.run(len, |call| {
            let (order, starts) = self.group(call, &keys_of(&columns, by)?)?;
            let inverse = if has_inverse { ranks_of(call, &order, &starts)? } else { Vec::new() };
            let firsts = call.tabulate("permute", starts.len(), |group| order[starts[group]])?;
            drop(order);
            let columns = match kept {
                0 => Vec::new(),
                _ => self.take(call, columns.into_iter().take(kept), &firsts, len, 1)?,
            };
            Ok(Distinct { firsts, counts: group_sizes(call, &starts, len)?, inverse, columns })
        })
    }

    /// Groups the rows by value, for GROUP BY and DISTINCT.
    ///
    /// # Errors
    /// As [`sort_to_indices`](Self::sort_to_indices).
    pub fn groups(&self, chunks: &[&dyn Array]) -> Result<Groups> {
        let key = (Chunks::new(chunks)?, NULLS_LAST);
        let (order, mut starts) =
            self.run(key.0.len(), |call| self.group(call, std::slice::from_ref(&key)))?;
        starts.push(order.len());
        Ok(Groups { indices: wide(order), borders: wide(starts) })
    }

    /// For each row, how many distinct values are smaller: its code in an ordered dictionary.
    /// Nulls stay null.
    ///
    /// # Errors
    /// As [`sort_to_indices`](Self::sort_to_indices).
    pub fn dense_ranks(&self, chunks: &[&dyn Array]) -> Result<UInt64Array> {
        let key = (Chunks::new(chunks)?, NULLS_LAST);
        self.run(key.0.len(), |call| {
            let (ranks, _) = self.ranks(call, &key)?;
            let nulls =
                key.0.has_nulls.then(|| bits(call, ranks.len(), |row| key.0.is_valid(row))).transpose()?;
            Ok(UInt64Array::new(ranks.into(), nulls.map(Into::into)))
        })
    }
}

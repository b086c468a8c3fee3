//! Groups of equal values, straight from the LCPs: a value starts a group if it goes on past its LCP.

#![allow(unsafe_code)]

use arrow_array::{Array, UInt64Array};
use arrow_schema::SortOptions;

use super::chunks::Chunks;
use super::column::Column;
use super::gather::direct::bits;
use super::keys::Key;
use super::keys::encode::Encoded;
use super::order::ByNull;
use super::{Sorter, wide};
use crate::keys::prefetch_far;
use crate::memory::{Shared, zeroed_vec};
use crate::runtime::Call;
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

pub(super) const NULLS_LAST: SortOptions = SortOptions { descending: false, nulls_first: false };

impl Sorter<'_> {
    /// The rows in order, and where in that each group of equal values starts.
    fn group(&self, call: &Call<'_>, key: &Key<'_>) -> Result<(Vec<usize>, Vec<usize>)> {
        let len = key.0.len();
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
        if let Some(column) = Column::new(&key.0).filter(|_| key.1 == NULLS_LAST) {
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
        let encoded = Encoded::new(
            call,
            self.runtime.settings.backend,
            &self.parts(call, std::slice::from_ref(key))?,
            len,
        )?;
        let mut lcps = Lcps::zeroed(len, 0)?;
        let order: Vec<usize> = self.runtime.indices(call, &encoded.keys(), Some(&mut lcps))?;
        let starts =
            starts(&order, &lcps, &|row| prefetch_far(&encoded.offsets[row]), &|row| encoded.key_len(row))?;
        Ok((order, starts))
    }

    /// For each row, how many groups come before its own. Also the number of groups.
    pub(super) fn ranks(&self, call: &Call<'_>, key: &Key<'_>) -> Result<(Vec<u64>, usize)> {
        let (order, starts) = self.group(call, key)?;
        let mut ranks = zeroed_vec::<u64>(order.len())?;
        let target = Shared::new(&mut ranks);
        call.map("permute", order.len(), call.pieces(order.len(), VALUES_PER_TASK), |worker, range| {
            worker.advance(range.len());
            let mut next = starts.partition_point(|&start| start < range.start);
            for at in range {
                next += usize::from(starts.get(next) == Some(&at));
                // SAFETY: each row comes once in the order.
                unsafe { target.part(order[at]..order[at] + 1)[0] = next as u64 - 1 };
            }
            Ok(())
        })?;
        Ok((ranks, starts.len()))
    }

    /// Groups the rows by value, for GROUP BY and DISTINCT.
    ///
    /// # Errors
    /// As [`sort_to_indices`](Self::sort_to_indices).
    pub fn groups(&self, chunks: &[&dyn Array]) -> Result<Groups> {
        let key = (Chunks::new(chunks)?, NULLS_LAST);
        let (order, mut starts) = self.run(key.0.len(), |call| self.group(call, &key))?;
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

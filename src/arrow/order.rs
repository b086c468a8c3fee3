//! From key columns to an order of rows.
//!
//! One column of strings is sorted where it lies. The sort sees only the rows that are not null. For a descending order
//! it sees them backwards, and its result is read backwards, which keeps equal rows in their order.

use arrow_schema::SortOptions;

use super::Sorter;
use super::column::Column;
use super::keys::encode::Encoded;
use super::keys::{Component, Key};
use crate::keys::{AnyStore, Store};
use crate::runtime::Call;
use crate::sort::numbers::packed;
use crate::sort::select;
use crate::tuning::VALUES_PER_TASK;
use crate::{Error, Keys, Result};

/// What is known of the order within each chunk.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Chunked {
    Unsorted,
    /// The caller says that each is sorted. It is an error if one is not.
    ClaimedSorted,
    Sorted,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub limit: usize,
    pub chunks: Chunked,
    /// The result will be cut into batches of this many rows.
    pub batch_rows: usize,
}

impl Request {
    pub fn sort(limit: Option<usize>) -> Self {
        Self { limit: limit.unwrap_or(usize::MAX), chunks: Chunked::Unsorted, batch_rows: 1 }
    }

    pub const MERGE: Self = Self { limit: usize::MAX, chunks: Chunked::ClaimedSorted, batch_rows: 1 };

    pub fn merges(self) -> bool {
        self.chunks != Chunked::Unsorted
    }
}

/// A column's rows, split by whether they are null.
#[derive(Default)]
pub(super) struct ByNull {
    pub nulls: Vec<usize>,
    /// `None` if that is all rows.
    valid: Option<Vec<usize>>,
    pub valid_len: usize,
}

impl ByNull {
    pub fn new(call: &Call<'_>, column: &Column<'_>) -> Result<Self> {
        let rows = |valid: bool| {
            call.filter("scan", column.len(), VALUES_PER_TASK, |row| column.chunks.is_valid(row) == valid)
        };
        if !column.chunks.has_nulls {
            return Ok(Self { valid_len: column.len(), ..Self::default() });
        }
        let (nulls, valid) = (rows(false)?, rows(true)?);
        Ok(Self { nulls, valid_len: valid.len(), valid: Some(valid) })
    }

    /// The number of the `index`th row that is not null.
    #[inline]
    pub fn row(&self, index: usize) -> usize {
        self.valid.as_ref().map_or(index, |valid| valid[index])
    }

    /// Runs `body` on the values that are not null, perhaps backwards.
    pub fn with_keys<R>(
        &self,
        column: &Column<'_>,
        backwards: bool,
        body: impl FnOnce(&Keys<'_>) -> Result<R>,
    ) -> Result<R> {
        let last = self.valid_len.wrapping_sub(1);
        let value = |at: usize| column.value(self.row(if backwards { last - at } else { at }));
        let direct = column.direct_keys().filter(|_| !backwards);
        let result = body(&direct.unwrap_or_else(|| Keys::from_fn(self.valid_len, value)));
        column.check().and(result)
    }
}

impl Sorter<'_> {
    /// The rows in the order of `keys`, up to the request's limit.
    pub(super) fn order(&self, call: &Call<'_>, keys: &[Key<'_>], request: Request) -> Result<Vec<usize>> {
        let Some((first, options)) = keys.first() else {
            return Err(Error::Input("sorting needs at least one column".into()));
        };
        if keys.iter().any(|(chunks, _)| chunks.len() != first.len()) {
            return Err(Error::Input("the columns differ in length".into()));
        }
        let parts = self.parts(call, keys)?;
        let backend = self.runtime.settings.backend;
        if let ([_], Some(Component::Text(column, _))) = (keys, parts.last()) {
            return self.order_strings(call, column, *options, request);
        }
        // Sorting packed keys is faster than merging them, but would not notice a chunk that is out of order.
        let packed_keys = super::keys::packed(&parts, backend);
        if let Some(keys) = packed_keys.filter(|_| request.chunks != Chunked::ClaimedSorted) {
            return packed::order(self.runtime.number_sorter(call), &keys, first.len(), request.limit);
        }
        let encoded = Encoded::new(call, backend, &parts, first.len())?;
        drop(parts);
        let mut order = if request.merges() {
            let runs: Vec<_> =
                first.starts.windows(2).map(|ends| (ends[0]..ends[1], Default::default())).collect();
            self.runtime.merge_order(call, &encoded.keys(), &runs, None)?
        } else {
            self.sort_keys(call, &encoded.keys(), request.limit, false)?
        };
        order.truncate(request.limit);
        Ok(order)
    }

    fn order_strings(
        &self,
        call: &Call<'_>,
        column: &Column<'_>,
        options: SortOptions,
        request: Request,
    ) -> Result<Vec<usize>> {
        let chunks = &column.chunks;
        let split = ByNull::new(call, column)?;
        let _counted = call.reserve(if chunks.has_nulls { 8 * column.len() } else { 0 })?;
        let mut sorted = split.with_keys(column, options.descending, |keys| {
            if !request.merges() {
                return self.sort_keys(call, keys, request.limit, options.descending);
            }
            let mut runs = Vec::new();
            let mut start = 0;
            for index in 0..chunks.arrays.len() {
                let chunk = if options.descending { chunks.arrays.len() - 1 - index } else { index };
                let end = start + chunks.arrays[chunk].len()
                    - chunks.nulls[chunk].as_ref().map_or(0, |nulls| nulls.null_count());
                runs.push((std::mem::replace(&mut start, end)..end, Default::default()));
            }
            self.runtime.merge_order(call, keys, &runs, None)
        })?;
        if split.nulls.is_empty() && !options.descending {
            sorted.truncate(request.limit);
            return Ok(sorted);
        }
        // `sorted` has positions among the keys that the sort saw, perhaps only the extreme ones.
        let leading_nulls = if options.nulls_first { split.nulls.len() } else { 0 };
        call.tabulate("permute", (sorted.len() + split.nulls.len()).min(request.limit), |at| {
            match at.checked_sub(leading_nulls) {
                None => split.nulls[at],
                Some(at) if at >= sorted.len() => split.nulls[at - sorted.len()],
                Some(at) if options.descending => {
                    split.row(split.valid_len - 1 - sorted[sorted.len() - 1 - at])
                }
                Some(at) => split.row(sorted[at]),
            }
        })
    }

    /// The positions of `keys` in ascending order: all, or at least the `limit` least or `greatest`.
    fn sort_keys(
        &self,
        call: &Call<'_>,
        keys: &Keys<'_>,
        limit: usize,
        greatest: bool,
    ) -> Result<Vec<usize>> {
        let runtime = self.runtime;
        let few = (limit < keys.len()).then(|| {
            keys.with_store(call, |store| {
                let context = runtime.context(call, AnyStore::Indexed(store));
                let Some(extremes) = select::extremes(&context, limit, greatest)? else {
                    return Ok(None);
                };
                let values = call.tabulate("select", extremes.len(), |at| store.key_at(extremes[at]))?;
                let order: Vec<usize> = runtime.indices(call, &Keys::from(&values), None)?;
                call.tabulate("select", order.len(), |at| extremes[order[at]]).map(Some)
            })
        });
        few.transpose()?.flatten().map_or_else(|| runtime.indices(call, keys, None), Ok)
    }
}

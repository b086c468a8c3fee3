//! From a column and its options to an order of rows.
//!
//! The engine sees only the rows that are not null. For a descending order it sees them backwards,
//! and its result is read backwards, which keeps equal rows in their order.

use arrow_array::Array;
use arrow_schema::SortOptions;

use super::Sorter;
use super::column::Column;
use crate::keys::{AnyStore, Store};
use crate::runtime::Call;
use crate::sort::select;
use crate::tuning::VALUES_PER_TASK;
use crate::{Keys, Result};

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub options: SortOptions,
    pub limit: usize,
    /// The chunks are sorted already.
    pub merge: bool,
}

impl Request {
    pub fn sort(options: Option<SortOptions>, limit: Option<usize>) -> Self {
        Self { options: options.unwrap_or_default(), limit: limit.unwrap_or(usize::MAX), merge: false }
    }
}

/// A column's rows, split by whether they are null.
#[derive(Default)]
pub(super) struct Split {
    pub nulls: Vec<usize>,
    /// `None` if that is all rows.
    valid: Option<Vec<usize>>,
    pub valid_len: usize,
}

impl Split {
    pub fn new(call: &Call<'_>, column: &Column<'_>) -> Result<Self> {
        let rows = |valid: bool| {
            call.filter("scan", column.len(), VALUES_PER_TASK, |row| column.is_valid(row) == valid)
        };
        if !column.has_nulls() {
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

pub(super) struct Order {
    /// The engine's result: positions among the keys that it saw, perhaps only some extreme ones.
    pub sorted: Vec<usize>,
    pub split: Split,
    pub request: Request,
}

impl Order {
    pub fn len(&self) -> usize {
        (self.sorted.len() + self.split.nulls.len()).min(self.request.limit)
    }

    #[inline]
    pub fn row(&self, at: usize) -> usize {
        let Self { sorted, split, request: Request { options, .. } } = self;
        match at.checked_sub(if options.nulls_first { split.nulls.len() } else { 0 }) {
            None => split.nulls[at],
            Some(at) if at >= sorted.len() => split.nulls[at - sorted.len()],
            Some(at) if options.descending => split.row(split.valid_len - 1 - sorted[sorted.len() - 1 - at]),
            Some(at) => split.row(sorted[at]),
        }
    }

    /// The rows, which must be fewer than 2^32.
    pub fn narrow_rows(&self, call: &Call<'_>) -> Result<Vec<u32>> {
        call.tabulate("permute", self.len(), |at| self.row(at) as u32)
    }

    pub fn into_rows(mut self, call: &Call<'_>) -> Result<Vec<usize>> {
        if self.split.nulls.is_empty() && !self.request.options.descending {
            self.sorted.truncate(self.request.limit);
            return Ok(self.sorted);
        }
        call.tabulate("permute", self.len(), |at| self.row(at))
    }
}

impl Sorter<'_> {
    pub(super) fn order(&self, call: &Call<'_>, chunks: &[&dyn Array], request: Request) -> Result<Order> {
        let (column, descending) = (Column::new(chunks)?, request.options.descending);
        let split = Split::new(call, &column)?;
        let _counted = call.reserve(if column.has_nulls() { 8 * column.len() } else { 0 })?;
        let (mut spans, mut start) = (Vec::new(), 0);
        for index in 0..if request.merge { chunks.len() } else { 0 } {
            let chunk = &column.chunks[if descending { chunks.len() - 1 - index } else { index }];
            let end = start + chunk.rows.len() - chunk.nulls.as_ref().map_or(0, |nulls| nulls.null_count());
            spans.push((std::mem::replace(&mut start, end)..end, Default::default()));
        }
        let sorted = split.with_keys(&column, descending, |keys| {
            if request.merge {
                self.runtime.merge_order(call, keys, &spans, None)
            } else {
                self.sort_keys(call, keys, request)
            }
        })?;
        Ok(Order { sorted, split, request })
    }

    /// The rows of a column in 32 bits, straight from the engine, if the request is a plain one.
    pub(super) fn plain_order(
        &self,
        call: &Call<'_>,
        array: &dyn Array,
        Request { options, limit, .. }: Request,
    ) -> Result<Option<Vec<u32>>> {
        let column = Column::new(&[array])?;
        if column.has_nulls() || options.descending || limit < column.len() {
            return Ok(None);
        }
        Split::new(call, &column)?
            .with_keys(&column, false, |keys| self.runtime.indices(call, keys, None))
            .map(Some)
    }

    /// The positions of `keys` in ascending order: all, or at least those that the limit leaves.
    pub(super) fn sort_keys(&self, call: &Call<'_>, keys: &Keys<'_>, request: Request) -> Result<Vec<usize>> {
        let runtime = self.runtime;
        let few = (request.limit < keys.len()).then(|| {
            keys.with_store(call, |store| {
                let context = runtime.context(call, AnyStore::Indexed(store));
                let Some(extremes) = select::extremes(&context, request.limit, request.options.descending)?
                else {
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

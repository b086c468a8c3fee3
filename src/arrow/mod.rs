//! Sorting Arrow arrays without copying their strings. Needs the `arrow` feature.
//!
//! The three free functions have the signatures of those in `arrow::compute`, and are stable.
//! [`Sorter`] does the same and more on a [`Runtime`] of your own, over lists of chunks.
//!
//! The types are Utf8, Binary, their Large and View forms, FixedSizeBinary, and dictionaries of
//! those. Sorting by several columns takes any types that `arrow-row` does.
//!
//! ```
//! use arrow_array::StringArray;
//!
//! let names = StringArray::from(vec![Some("pear"), None, Some("fig")]);
//! let order = numasort::arrow::sort_to_indices(&names, None, None)?;
//! assert_eq!(order.values(), &[1, 2, 0]);
//! # Ok::<(), arrow_schema::ArrowError>(())
//! ```

mod column;
mod groups;
mod order;
mod rows;
mod take;

use arrow_array::{Array, ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use arrow_ord::sort::SortColumn;
use arrow_schema::{ArrowError, SortOptions};

pub use groups::Groups;

use crate::api::shared_runtime;
use crate::runtime::Call;
use crate::{Error, Result, Runtime};
use column::Column;
use order::{Order, Request};

impl From<Error> for ArrowError {
    fn from(error: Error) -> Self {
        match error {
            Error::Input(message) => Self::InvalidArgumentError(message),
            other => Self::ExternalError(Box::new(other)),
        }
    }
}

fn invalid(error: ArrowError) -> Error {
    Error::Input(error.to_string())
}

/// The positions of the rows in sorted order, up to `limit`. By default nulls come first.
///
/// The array has at most `u32::MAX` rows; [`Sorter::sort_to_indices`] has no such limit.
pub fn sort_to_indices(
    array: &dyn Array,
    options: Option<SortOptions>,
    limit: Option<usize>,
) -> Result<UInt32Array, ArrowError> {
    let sorter = Sorter::new(shared_runtime()?);
    let request = Request::sort(options, limit);
    Ok(sorter.narrow(array.len(), u32::MAX, |call| {
        let plain = sorter.plain_order(call, array, request)?;
        plain.map_or_else(|| sorter.order(call, &[array], request)?.narrow_rows(call), Ok)
    })?)
}

/// The array, sorted.
pub fn sort(array: &dyn Array, options: Option<SortOptions>) -> Result<ArrayRef, ArrowError> {
    Ok(Sorter::new(shared_runtime()?).sort(&[array], options, None)?.swap_remove(0))
}

/// The positions of the rows in the order of the first column, then the second, and so on.
pub fn lexsort_to_indices(columns: &[SortColumn], limit: Option<usize>) -> Result<UInt32Array, ArrowError> {
    let sorter = Sorter::new(shared_runtime()?);
    let (arrays, options): (Vec<_>, Vec<_>) =
        columns.iter().map(|column| (column.values.clone(), column.options.unwrap_or_default())).unzip();
    Ok(sorter.narrow(arrays.first().map_or(0, |array| array.len()), u32::MAX, |call| {
        sorter.lexsort(call, &[arrays], &options, limit)?.narrow_rows(call)
    })?)
}

/// Arrow operations on one runtime, whose [`Control`](crate::Control) they answer to.
///
/// A column is a list of chunks of one type. Row numbers run through the chunks.
///
/// ```
/// use arrow_array::{Array, StringArray};
///
/// let runtime = numasort::Runtime::new()?;
/// let (first, second) = (StringArray::from(vec!["b", "a"]), StringArray::from(vec!["b"]));
/// let ranks = numasort::arrow::Sorter::new(&runtime).dense_ranks(&[&first, &second])?;
/// assert_eq!(ranks.values(), &[1, 0, 1]);
/// # Ok::<(), numasort::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Sorter<'r> {
    runtime: &'r Runtime,
}

fn total_len(chunks: &[&dyn Array]) -> usize {
    chunks.iter().map(|chunk| chunk.len()).sum()
}

impl<'r> Sorter<'r> {
    /// Works on `runtime`.
    pub fn new(runtime: &'r Runtime) -> Self {
        Self { runtime }
    }

    fn run<R>(&self, len: usize, body: impl FnOnce(&Call<'_>) -> Result<R>) -> Result<R> {
        Ok(self.runtime.run(len, body)?.0)
    }

    fn wide(&self, len: usize, order: impl FnOnce(&Call<'_>) -> Result<Order>) -> Result<UInt64Array> {
        // Where `usize` has 64 bits, this conversion reuses the vector and compiles to nothing.
        Ok(self
            .run(len, |call| order(call)?.into_rows(call))?
            .into_iter()
            .map(|row| row as u64)
            .collect::<Vec<_>>()
            .into())
    }

    fn narrow(
        &self,
        len: usize,
        most: u32,
        rows: impl FnOnce(&Call<'_>) -> Result<Vec<u32>>,
    ) -> Result<UInt32Array> {
        if len > most as usize {
            return Err(Error::Input(format!(
                "{len} rows are too many for 32-bit indices; use numasort::arrow::Sorter"
            )));
        }
        Ok(self.run(len, rows)?.into())
    }

    /// The positions of the rows in stable sorted order, up to `limit`.
    pub fn sort_to_indices(
        &self,
        chunks: &[&dyn Array],
        options: Option<SortOptions>,
        limit: Option<usize>,
    ) -> Result<UInt64Array> {
        self.wide(total_len(chunks), |call| self.order(call, chunks, Request::sort(options, limit)))
    }

    /// The column, sorted: one chunk, or several if 32-bit offsets cannot span it. Views share
    /// their bytes with the input.
    pub fn sort(
        &self,
        chunks: &[&dyn Array],
        options: Option<SortOptions>,
        limit: Option<usize>,
    ) -> Result<Vec<ArrayRef>> {
        self.run(total_len(chunks), |call| {
            let rows = self.order(call, chunks, Request::sort(options, limit))?.into_rows(call)?;
            take::take(call, &Column::new(chunks)?, &rows, i32::MAX as usize)
        })
    }

    /// The positions of the rows after merging chunks that are each sorted by `options`. A chunk
    /// whose values are out of order is an error.
    pub fn merge_to_indices(
        &self,
        chunks: &[&dyn Array],
        options: Option<SortOptions>,
    ) -> Result<UInt64Array> {
        self.wide(total_len(chunks), |call| {
            self.order(call, chunks, Request { merge: true, ..Request::sort(options, None) })
        })
    }

    /// The positions of a table's rows in the order of some columns, each given by its index.
    pub fn lexsort_to_indices(
        &self,
        batches: &[RecordBatch],
        by: &[(usize, SortOptions)],
        limit: Option<usize>,
    ) -> Result<UInt64Array> {
        let (columns, options): (Vec<_>, Vec<_>) = by.iter().copied().unzip();
        let keys = batches
            .iter()
            .map(|batch| Ok(batch.project(&columns).map_err(invalid)?.columns().to_vec()))
            .collect::<Result<Vec<_>>>()?;
        self.wide(batches.iter().map(RecordBatch::num_rows).sum(), |call| {
            self.lexsort(call, &keys, &options, limit)
        })
    }
}

#[cfg(test)]
mod tests {
    use arrow_array::StringArray;
    use arrow_array::cast::AsArray;

    use super::*;

    #[test]
    fn past_32_bits_indices_are_refused_and_values_come_in_chunks() {
        let (runtime, array) = (
            Runtime::new().unwrap(),
            StringArray::from(vec![Some("abc"), None, Some("de"), Some("f"), Some("ghij")]),
        );
        let sorter = Sorter::new(&runtime);
        let refusal = sorter.narrow(array.len(), 4, |call| {
            sorter.order(call, &[&array], Request::sort(None, None))?.narrow_rows(call)
        });
        assert!(refusal.unwrap_err().to_string().contains("5 rows are too many"));
        let chunks =
            take::take(&runtime.call(false).unwrap(), &Column::new(&[&array]).unwrap(), &[0, 1, 2, 3, 4], 5)
                .unwrap();
        assert!(chunks.iter().flat_map(|chunk| chunk.as_string::<i32>()).eq(&array) && chunks.len() > 1);
        assert!(chunks.iter().all(|chunk| chunk.as_string::<i32>().value_data().len() <= 5));
    }
}

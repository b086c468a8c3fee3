//! Sorting Arrow arrays and tables. Needs the `arrow` feature.
//!
//! The free functions have the signatures and the order of those in `arrow::compute`, and are stable. [`Sorter`] does
//! the same and more on a [`Runtime`] of your own, over lists of chunks. [`BatchSorter`] sorts and merges streams of
//! record batches, and spills.
//!
//! A key may have any type that arrow-rs sorts.
//!
//! ```
//! use arrow_array::StringArray;
//!
//! let names = StringArray::from(vec![Some("pear"), None, Some("fig")]);
//! let order = numasort::arrow::sort_to_indices(&names, None, None)?;
//! assert_eq!(order.values(), &[1, 2, 0]);
//! # Ok::<(), arrow_schema::ArrowError>(())
//! ```

mod batches;
mod chunks;
mod column;
mod compare;
mod dictionary;
mod gather;
mod groups;
mod keys;
mod order;
mod rebuffer;
mod trim;
mod values;
mod views;

use arrow_array::{Array, ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use arrow_ord::sort::SortColumn;
use arrow_schema::{ArrowError, DataType, SortOptions};

pub use batches::{BatchSorter, BatchSorterBuilder, BatchStream, Resources, SortedBatches};
#[doc(hidden)]
pub use batches::{FileResources, RunFile};
#[doc(hidden)]
pub use groups::Distinct;
pub use groups::Groups;
#[doc(hidden)]
pub use keys::Convention;
pub(crate) use order::Request;
#[cfg(feature = "parquet")]
pub(crate) use {
    batches::{ParkedColumn, own_array_bytes, own_bytes},
    compare::RowOrder,
    trim::Trimmer,
};

use crate::api::shared_runtime;
use crate::runtime::Call;
use crate::tuning::tables::{LARGEST_PIECE_ROWS, MOVED_ROWS};
use crate::{Error, Result, Runtime};
use chunks::{Chunks, borrowed};
use gather::Gather;
use keys::Key;
use trim::concatenate;

impl From<Error> for ArrowError {
    fn from(error: Error) -> Self {
        match error {
            Error::Input(message) => Self::InvalidArgumentError(message),
            other => Self::ExternalError(Box::new(other)),
        }
    }
}

/// Where `usize` has 64 bits, this reuses the vector and compiles to nothing.
fn wide(rows: Vec<usize>) -> UInt64Array {
    rows.into_iter().map(|row| row as u64).collect::<Vec<_>>().into()
}

/// The positions of the rows in sorted order, up to `limit`. By default nulls come first.
///
/// # Errors
/// As [`Sorter::sort_to_indices`], and if the array has more than `u32::MAX` rows.
pub fn sort_to_indices(
    array: &dyn Array,
    options: Option<SortOptions>,
    limit: Option<usize>,
) -> Result<UInt32Array, ArrowError> {
    let keys = [(Chunks::new(&[array])?, options.unwrap_or_default())];
    Ok(Sorter::new(shared_runtime()?).narrow_order(&keys, limit, u32::MAX)?)
}

/// The array, sorted.
///
/// # Errors
/// As [`Sorter::sort_to_indices`].
pub fn sort(array: &dyn Array, options: Option<SortOptions>) -> Result<ArrayRef, ArrowError> {
    sort_limit(array, options, None)
}

/// The first `limit` values of the sorted array.
///
/// # Errors
/// As [`Sorter::sort_to_indices`].
pub fn sort_limit(
    array: &dyn Array,
    options: Option<SortOptions>,
    limit: Option<usize>,
) -> Result<ArrayRef, ArrowError> {
    concatenate(&Sorter::new(shared_runtime()?).sort(&[array], options, limit)?)
}

/// The positions of the rows in the order of the first column, then the second, and so on.
///
/// # Errors
/// As [`sort_to_indices`], and if there is no column or they differ in length.
pub fn lexsort_to_indices(columns: &[SortColumn], limit: Option<usize>) -> Result<UInt32Array, ArrowError> {
    let keys = columns
        .iter()
        .map(|column| Ok((Chunks::new(&[&*column.values])?, column.options.unwrap_or_default())));
    Ok(Sorter::new(shared_runtime()?).narrow_order(&keys.collect::<Result<Vec<_>>>()?, limit, u32::MAX)?)
}

/// The columns, with their rows in the order of [`lexsort_to_indices`].
///
/// # Errors
/// As [`Sorter::sort_to_indices`], and if there is no column or they differ in length.
pub fn lexsort(columns: &[SortColumn], limit: Option<usize>) -> Result<Vec<ArrayRef>, ArrowError> {
    let by: Vec<_> = columns.iter().map(|column| column.options.unwrap_or_default()).enumerate().collect();
    let columns = columns.iter().map(|column| vec![column.values.clone()]).collect();
    let sorted =
        Sorter::new(shared_runtime()?).sort_columns(columns, &by, usize::MAX, Request::sort(limit))?;
    sorted.iter().map(|arrays| concatenate(arrays)).collect()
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
    convention: Convention,
}

/// The key columns of a table.
fn keys_of<'a>(columns: &'a [Vec<ArrayRef>], by: &[(usize, SortOptions)]) -> Result<Vec<Key<'a>>> {
    let key = |&(index, options): &(usize, SortOptions)| {
        let arrays = columns.get(index).ok_or_else(|| no_column(index))?;
        Ok((Chunks::new(&borrowed(arrays))?, options))
    };
    by.iter().map(key).collect()
}

fn len_of(keys: &[Key<'_>]) -> usize {
    keys.first().map_or(0, |(chunks, _)| chunks.len())
}

/// The rows of a table's first key column.
fn table_len(columns: &[Vec<ArrayRef>], by: &[(usize, SortOptions)]) -> Result<usize> {
    Ok(len_of(&keys_of(columns, &by[..by.len().min(1)])?))
}

impl<'r> Sorter<'r> {
    /// Works on `runtime`.
    pub fn new(runtime: &'r Runtime) -> Self {
        Self::following(runtime, Convention::ArrowRs)
    }

    pub(crate) fn following(runtime: &'r Runtime, convention: Convention) -> Self {
        Self { runtime, convention }
    }

    fn run<R>(&self, len: usize, body: impl FnOnce(&Call<'_>) -> Result<R>) -> Result<R> {
        Ok(self.runtime.run(len, body)?.0)
    }

    fn wide_order(&self, keys: &[Key<'_>], request: Request) -> Result<UInt64Array> {
        self.run(len_of(keys), |call| self.order(call, keys, request)).map(wide)
    }

    fn narrow_order(&self, keys: &[Key<'_>], limit: Option<usize>, most: u32) -> Result<UInt32Array> {
        let len = len_of(keys);
        if len > most as usize {
            return Err(Error::Input(format!(
                "{len} rows are too many for 32-bit indices; use numasort::arrow::Sorter"
            )));
        }
        self.run(len, |call| {
            let order = self.order(call, keys, Request::sort(limit))?;
            Ok(call.tabulate("permute", order.len(), |at| order[at] as u32)?.into())
        })
    }

    /// The order of a table's rows. Each column is a list of chunks.
    pub(crate) fn order_columns(
        &self,
        columns: &[Vec<ArrayRef>],
        by: &[(usize, SortOptions)],
        request: Request,
    ) -> Result<UInt64Array> {
        self.wide_order(&keys_of(columns, by)?, request)
    }

    /// The first `kept` of a table's columns, sorted.
    pub(crate) fn sort_columns(
        &self,
        columns: Vec<Vec<ArrayRef>>,
        by: &[(usize, SortOptions)],
        kept: usize,
        request: Request,
    ) -> Result<Vec<Vec<ArrayRef>>> {
        self.run(table_len(&columns, by)?, |call| self.sort_columns_in(call, columns, by, kept, request))
    }

    /// [`sort_columns`](Self::sort_columns), as part of a call that goes on.
    pub(crate) fn sort_columns_in(
        &self,
        call: &Call<'_>,
        columns: Vec<Vec<ArrayRef>>,
        by: &[(usize, SortOptions)],
        kept: usize,
        request: Request,
    ) -> Result<Vec<Vec<ArrayRef>>> {
        let keys = keys_of(&columns, by)?;
        if let ([key], 1, 1.., false) = (&keys[..], columns.len(), kept, request.merges())
            && let Some(sorted) = self.sort_values(call, key, request.limit)?
        {
            return Ok(vec![vec![sorted]]);
        }
        let len = len_of(&keys);
        let rows = self.order(call, &keys, request)?;
        drop(keys);
        self.take(call, columns.into_iter().take(kept), &rows, len, request.batch_rows)
    }

    /// Some different `rows` of columns that have `len`. Each column is dropped as soon as its rows have moved.
    /// Where a column comes in several arrays, those hold whole batches of `batch_rows` if they can.
    pub(crate) fn take(
        &self,
        call: &Call<'_>,
        columns: impl Iterator<Item = Vec<ArrayRef>>,
        rows: &[usize],
        len: usize,
        batch_rows: usize,
    ) -> Result<Vec<Vec<ArrayRef>>> {
        let mut gather = Gather::new(self, call, rows, len)?;
        gather.piece_rows = MOVED_ROWS.next_multiple_of(batch_rows.min(LARGEST_PIECE_ROWS));
        let sorted = columns.map(|arrays| match Chunks::new(&borrowed(&arrays))? {
            chunks if chunks.len() == len => gather.column(&chunks),
            _ => Err(Error::Input("the columns differ in length".into())),
        });
        let sorted = sorted.collect::<Result<_>>()?;
        gather.release().map(|()| sorted)
    }

    /// The positions of the rows in stable sorted order, up to `limit`.
    ///
    /// # Errors
    /// [`Error::Input`] if the chunks differ in type, have one that cannot be sorted, or point outside their data.
    /// Otherwise as [`Runtime::argsort`].
    pub fn sort_to_indices(
        &self,
        chunks: &[&dyn Array],
        options: Option<SortOptions>,
        limit: Option<usize>,
    ) -> Result<UInt64Array> {
        self.wide_order(&[(Chunks::new(chunks)?, options.unwrap_or_default())], Request::sort(limit))
    }

    /// The column, sorted: one chunk, or several if 32-bit offsets or a dictionary's keys cannot span it. Views share
    /// their bytes with the input.
    ///
    /// # Errors
    /// As [`sort_to_indices`](Self::sort_to_indices).
    pub fn sort(
        &self,
        chunks: &[&dyn Array],
        options: Option<SortOptions>,
        limit: Option<usize>,
    ) -> Result<Vec<ArrayRef>> {
        let column = chunks.iter().map(|chunk| chunk.slice(0, chunk.len())).collect();
        let sorted = self
            .sort_columns(vec![column], &[(0, options.unwrap_or_default())], 1, Request::sort(limit))?
            .concat();
        // These types come in several arrays only if they must.
        let is_final = |array: &ArrayRef| {
            matches!(array.data_type(), DataType::Utf8 | DataType::Binary | DataType::Dictionary(..))
        };
        Ok(if sorted.first().is_none_or(is_final) {
            sorted
        } else {
            concatenate(&sorted).map_or(sorted, |array| vec![array])
        })
    }

    /// The positions of the rows after merging chunks that are each sorted by `options`.
    ///
    /// # Errors
    /// As [`sort_to_indices`](Self::sort_to_indices), and if a chunk's values are out of order.
    pub fn merge_to_indices(
        &self,
        chunks: &[&dyn Array],
        options: Option<SortOptions>,
    ) -> Result<UInt64Array> {
        self.wide_order(&[(Chunks::new(chunks)?, options.unwrap_or_default())], Request::MERGE)
    }

    /// The positions of a table's rows in the order of some columns, each given by its index.
    ///
    /// # Errors
    /// As [`sort_to_indices`](Self::sort_to_indices), and if `by` is empty or names a column that a batch lacks.
    pub fn lexsort_to_indices(
        &self,
        batches: &[RecordBatch],
        by: &[(usize, SortOptions)],
        limit: Option<usize>,
    ) -> Result<UInt64Array> {
        let key = |&(index, options): &(usize, SortOptions)| {
            let arrays = batches
                .iter()
                .map(|batch| batch.columns().get(index).map(|array| &**array))
                .collect::<Option<Vec<_>>>();
            Ok((Chunks::new(&arrays.ok_or_else(|| no_column(index))?)?, options))
        };
        self.wide_order(&by.iter().map(key).collect::<Result<Vec<_>>>()?, Request::sort(limit))
    }
}

fn no_column(index: usize) -> Error {
    Error::Input(format!("there is no column {index} to sort by"))
}

#[cfg(test)]
mod tests {
    use arrow_array::StringArray;
    use arrow_array::cast::AsArray;

    use super::*;

    #[test]
    fn past_32_bits_indices_are_refused_and_values_come_in_chunks() {
        let runtime = Runtime::new().unwrap();
        let array = StringArray::from(vec![Some("abc"), None, Some("de"), Some("f"), Some("ghij")]);
        let keys = [(Chunks::new(&[&array]).unwrap(), SortOptions::default())];
        let refusal = Sorter::new(&runtime).narrow_order(&keys, None, 4);
        assert!(refusal.unwrap_err().to_string().contains("5 rows are too many"));
        let call = runtime.call(false).unwrap();
        let column = column::Column::new(&keys[0].0).unwrap();
        let chunks =
            gather::read_strings::<i32>(&call, &column, &[0, 1, 2, 3, 4], array.nulls().cloned(), 5).unwrap();
        assert!(chunks.iter().flat_map(|chunk| chunk.as_string::<i32>()).eq(&array) && chunks.len() > 1);
        assert!(chunks.iter().all(|chunk| chunk.as_string::<i32>().value_data().len() <= 5));
    }
}

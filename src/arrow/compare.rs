//! Compares single rows in the order that a sort gives them, under any [`Convention`].

use std::cmp::Ordering;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_ord::ord::{DynComparator, make_comparator};
use arrow_schema::SortOptions;

use super::chunks::{Chunks, invalid};
use super::keys::Convention;
use super::keys::nested::{Nested, with_plain_floats};
use super::keys::numbers::nan_is_least;
use crate::Result;

/// What a table is sorted by.
#[derive(Clone, Debug)]
pub(crate) struct RowOrder {
    /// Each key's column and options.
    pub by: Vec<(usize, SortOptions)>,
    pub convention: Convention,
}

impl RowOrder {
    /// A function that compares a row of `left` with a row of `right`. Making it may take a pass over both batches.
    #[cfg(feature = "parquet")]
    pub fn between(
        &self,
        left: &RecordBatch,
        right: &RecordBatch,
    ) -> Result<impl Fn(usize, usize) -> Ordering + use<>> {
        let of_key = |&(column, options): &(usize, SortOptions)| {
            comparator([left.column(column), right.column(column)], options, self.convention)
        };
        let comparators = self.by.iter().map(of_key).collect::<Result<Vec<_>>>()?;
        Ok(move |left, right| {
            let mut orders = comparators.iter().map(|compare| compare(left, right));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        })
    }

    /// Compares two rows, each given by its batch and its number there. It reads no other rows.
    pub fn compare(&self, left: (&RecordBatch, usize), right: (&RecordBatch, usize)) -> Result<Ordering> {
        for &(column, options) in &self.by {
            let values = [left, right].map(|(batch, row)| batch.column(column).slice(row, 1));
            let order = comparator(values.each_ref(), options, self.convention)?(0, 0);
            if order.is_ne() {
                return Ok(order);
            }
        }
        Ok(Ordering::Equal)
    }
}

/// A dictionary's rows as plain values. Any other array stays as it is.
fn looked_up(array: &ArrayRef) -> Result<ArrayRef> {
    let mut array = array.clone();
    while let Some(dictionary) = array.as_any_dictionary_opt() {
        array = arrow_select::take::take(dictionary.values(), dictionary.keys(), None).map_err(invalid)?;
    }
    Ok(array)
}

fn comparator(arrays: [&ArrayRef; 2], options: SortOptions, convention: Convention) -> Result<DynComparator> {
    let [mut left, mut right] = [looked_up(arrays[0])?, looked_up(arrays[1])?];
    if Nested::takes(left.data_type()) {
        return nested_comparator([&left, &right], options, convention);
    }
    if convention != Convention::ArrowRs {
        let nan_is_least = nan_is_least(options, convention);
        left = with_plain_floats(left, nan_is_least)?;
        right = with_plain_floats(right, nan_is_least)?;
    }
    make_comparator(&left, &right, options).map_err(invalid)
}

/// Nested values compare by the sort's own encoding of them.
fn nested_comparator(
    [left, right]: [&dyn Array; 2],
    options: SortOptions,
    convention: Convention,
) -> Result<DynComparator> {
    let chunks = Chunks::new(&[left, right])?;
    let encoded = Nested::new(&chunks, options, convention)?.encode(0..chunks.len())?;
    let right_start = left.len();
    let nulls = chunks.nulls;
    Ok(Box::new(move |left_row, right_row| {
        let goes_late = |side: usize, row| {
            nulls[side].as_ref().is_some_and(|nulls| nulls.is_null(row)) != options.nulls_first
        };
        let by_nulls = goes_late(0, left_row).cmp(&goes_late(1, right_row));
        by_nulls.then_with(|| encoded.row(left_row).cmp(&encoded.row(right_start + right_row)))
    }))
}

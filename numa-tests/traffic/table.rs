//! The probe's case `table`.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt64Type;
use arrow_array::{ArrayRef, RecordBatch, UInt64Array};
use numasort::Runtime;
use numasort::arrow::BatchSorter;

use super::{counted, spread_numbers};

/// Counts a sort of so many `rows` of eight 64-bit columns, by the first. Each node holds a quarter of the rows.
pub fn sort(runtime: &Runtime, rows: usize) {
    let column =
        |number| (format!("{number}"), Arc::new(UInt64Array::from(spread_numbers(rows))) as ArrayRef);
    let table = RecordBatch::try_from_iter((0..8).map(column)).unwrap();
    let mut sorter =
        BatchSorter::builder(runtime, table.schema(), &[(0, Default::default())]).build().unwrap();
    sorter.push(table.clone()).unwrap();
    let sorted: Vec<_> = counted(|| sorter.finish().unwrap()).map(Result::unwrap).collect();
    let last = sorted.iter().flat_map(|batch| batch.column(7).as_primitive::<UInt64Type>().values());
    assert!(last.clone().count() == rows && last.is_sorted(), "all columns are the same");
}

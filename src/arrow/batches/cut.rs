//! Cuts sorted columns into batches.

use std::collections::VecDeque;

use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::{ArrowError, SchemaRef};

use crate::arrow::chunks::invalid;
use crate::arrow::rebuffer::tight;
use crate::arrow::trim::Trimmer;
use crate::runtime::Call;
use crate::tuning::tables::MOVED_ROWS;

/// Columns of equal length, each in one or more arrays.
pub(super) struct Cutter {
    schema: SchemaRef,
    columns: Vec<VecDeque<ArrayRef>>,
    rows: usize,
    is_tight: bool,
}

impl Cutter {
    /// Batches get `rows` rows, or fewer where an array ends. They are slices of the columns.
    pub fn new(schema: SchemaRef, columns: Vec<Vec<ArrayRef>>, rows: usize) -> Self {
        let filled = |arrays: Vec<ArrayRef>| arrays.into_iter().filter(|array| !array.is_empty()).collect();
        Self { schema, columns: columns.into_iter().map(filled).collect(), rows, is_tight: false }
    }

    /// Makes the batches *tight*: each reports only its own memory, and lists only the buffers that its views use.
    ///
    /// Columns with views are cut at once, by all workers, since finding a batch's buffers takes a pass over its rows.
    pub fn tight(mut self, call: &Call<'_>) -> crate::Result<Self> {
        self.is_tight = true;
        for column in 0..self.columns.len() {
            if Trimmer::default().applies_to(self.schema.field(column).data_type()) {
                self.cut_and_trim(call, column)?;
            }
        }
        Ok(self)
    }

    /// The rows of each batch.
    fn batch_lens(&self) -> Vec<usize> {
        let mut ends = Vec::new();
        for arrays in &self.columns {
            ends.extend(arrays.iter().scan(0, |end, array| {
                *end += array.len();
                Some(*end)
            }));
        }
        ends.sort_unstable();
        let mut lens = Vec::new();
        let mut start = 0;
        for end in ends {
            lens.extend((start..end).step_by(self.rows).map(|first| self.rows.min(end - first)));
            start = end;
        }
        lens
    }

    /// Gives a column one array for each batch, which lists only its own buffers.
    fn cut_and_trim(&mut self, call: &Call<'_>, column: usize) -> crate::Result<()> {
        let lens = self.batch_lens();
        let slices: Vec<_> = lens.into_iter().map(|len| take_rows(&mut self.columns[column], len)).collect();
        let tasks = call.pieces(slices.len(), MOVED_ROWS.div_ceil(self.rows));
        let trimmed = call.map("gather", 0, tasks, |_, batches| {
            let mut trimmer = Trimmer::default();
            slices[batches]
                .iter()
                .map(|slice| trimmer.trim(slice).map_err(invalid))
                .collect::<Result<Vec<_>, _>>()
        })?;
        self.columns[column] = trimmed.into_iter().flatten().collect();
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.columns.iter().all(VecDeque::is_empty)
    }
}

impl Iterator for Cutter {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let len =
            self.columns.iter().map(|arrays| arrays.front().map(|array| array.len())).min()??.min(self.rows);
        let cut = |arrays| {
            let slice = take_rows(arrays, len);
            if self.is_tight { tight(slice) } else { slice }
        };
        Some(RecordBatch::try_new(self.schema.clone(), self.columns.iter_mut().map(cut).collect()))
    }
}

/// Removes a column's first `len` rows, which are all in its first array.
fn take_rows(arrays: &mut VecDeque<ArrayRef>, len: usize) -> ArrayRef {
    let first = arrays.pop_front().expect("equally long columns");
    if len == first.len() {
        return first;
    }
    arrays.push_front(first.slice(len, first.len() - len));
    first.slice(0, len)
}

//! What a sort of batches is asked to do, and doing that for batches that are all in memory.

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{ArrowError, SchemaRef};

use super::cut::Cutter;
use super::size::Amount;
use crate::arrow::compare::RowOrder;
use crate::arrow::order::{Chunked, Request};
use crate::arrow::{Sorter, keys_of};
use crate::runtime::Call;
use crate::tuning::tables::BYTES_PER_KEY;
use crate::{Result, Runtime};

#[derive(Clone, Debug)]
pub(super) struct SortSpec {
    pub runtime: Runtime,
    pub schema: SchemaRef,
    pub order: RowOrder,
    pub limit: usize,
    pub batch_rows: usize,
    /// Whether the batches are to be [tight](Cutter::tight), and not mere slices.
    pub is_tight: bool,
}

impl SortSpec {
    pub fn check_schema(&self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let own = self.schema.fields();
        let theirs = batch.schema_ref().fields();
        if own.iter().map(|field| field.data_type()).eq(theirs.iter().map(|field| field.data_type())) {
            Ok(())
        } else {
            Err(ArrowError::SchemaError(format!(
                "a batch has the columns {}, not {}",
                batch.schema(),
                self.schema
            )))
        }
    }

    /// Runs `body` as one call, which gets the workers if the `amount` is worth it.
    pub fn run<R>(&self, amount: Amount, body: impl FnOnce(&Call<'_>) -> Result<R>) -> Result<R> {
        Ok(self.runtime.run(amount.rows.max(amount.bytes / BYTES_PER_KEY), body)?.0)
    }

    fn sorter(&self) -> Sorter<'_> {
        Sorter::following(&self.runtime, self.order.convention)
    }

    fn request(&self, chunks: Chunked, limit: usize) -> Request {
        Request { limit, chunks, batch_rows: self.batch_rows }
    }

    fn columns_of(&self, batches: Vec<RecordBatch>) -> Vec<Vec<ArrayRef>> {
        let mut columns = vec![Vec::new(); self.schema.fields().len()];
        for batch in batches {
            columns.iter_mut().zip(batch.into_parts().1).for_each(|(column, array)| column.push(array));
        }
        columns
    }

    fn cut(&self, call: &Call<'_>, columns: Vec<Vec<ArrayRef>>) -> Result<Cutter> {
        let cutter = Cutter::new(self.schema.clone(), columns, self.batch_rows);
        if self.is_tight { cutter.tight(call) } else { Ok(cutter) }
    }

    /// Sorts `batches`, which have this `amount`.
    pub fn sort(&self, batches: Vec<RecordBatch>, amount: Amount) -> Result<Cutter> {
        let columns = self.columns_of(batches);
        let request = self.request(Chunked::Unsorted, self.limit);
        self.run(amount, |call| {
            self.cut(call, self.sorter().sort_columns_in(call, columns, &self.order.by, usize::MAX, request)?)
        })
    }

    /// Merges `batches` that are each sorted, and gives the first `wanted` rows. Also says how many rows at the end of
    /// each batch are left over; that takes a serial step for each such row.
    pub fn merge_front(
        &self,
        batches: Vec<RecordBatch>,
        amount: Amount,
        chunks: Chunked,
        wanted: usize,
    ) -> Result<(Cutter, Vec<usize>)> {
        let mut left_over = vec![0; batches.len()];
        let columns = self.columns_of(batches);
        let request = self.request(chunks, self.limit);
        self.run(amount, |call| {
            let keys = keys_of(&columns, &self.order.by)?;
            let order = self.sorter().order(call, &keys, request)?;
            order[wanted..].iter().for_each(|&row| left_over[keys[0].0.locate(row).0] += 1);
            drop(keys);
            let moved = self.sorter().take(
                call,
                columns.into_iter(),
                &order[..wanted],
                amount.rows,
                self.batch_rows,
            )?;
            Ok((self.cut(call, moved)?, left_over))
        })
    }
}

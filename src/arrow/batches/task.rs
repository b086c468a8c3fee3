//! What a sort of batches is asked to do, and doing that for batches that are all in memory.

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, SchemaRef, SortOptions};

use super::cut::Cutter;
use crate::Runtime;
use crate::arrow::order::Request;
use crate::arrow::{Sorter, table_len};

#[derive(Clone, Debug)]
pub(super) struct SortSpec {
    pub runtime: Runtime,
    pub schema: SchemaRef,
    pub by: Vec<(usize, SortOptions)>,
    pub limit: usize,
    pub batch_rows: usize,
}

impl SortSpec {
    pub fn request(&self) -> Request {
        Request::sort(Some(self.limit))
    }

    pub fn check_schema(&self, batch: &RecordBatch) -> Result<(), ArrowError> {
        let (own, theirs) = (self.schema.fields(), batch.schema_ref().fields());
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

    pub fn sort(&self, batches: Vec<RecordBatch>, request: Request) -> Result<Cutter, ArrowError> {
        let mut columns = vec![Vec::new(); self.schema.fields().len()];
        for batch in batches {
            columns.iter_mut().zip(batch.into_parts().1).for_each(|(column, array)| column.push(array));
        }
        let sorter = Sorter::new(&self.runtime);
        Ok(sorter.run(table_len(&columns, &self.by)?, |call| {
            let sorted = sorter.sort_columns_in(call, columns, &self.by, usize::MAX, request)?;
            Cutter::new(call, self.schema.clone(), sorted, self.batch_rows)
        })?)
    }
}

//! A sort's input, with its keys as columns. Keys that are computed travel behind the input's own columns.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExpr};
use datafusion::physical_plan::metrics::Time;
use datafusion::physical_plan::stream::{RecordBatchReceiverStreamBuilder, RecordBatchStreamAdapter};
use futures::StreamExt;

#[derive(Clone)]
pub(crate) struct Keys {
    pub schema: SchemaRef,
    pub by: Vec<(usize, SortOptions)>,
    computed: Vec<Arc<dyn PhysicalExpr>>,
}

impl Keys {
    pub fn new(input: &Schema, ordering: &LexOrdering) -> Result<Self> {
        let mut fields = input.fields().to_vec();
        let mut by = Vec::new();
        let mut computed = Vec::new();
        for key in ordering {
            let column = key.expr.downcast_ref::<Column>().map(Column::index);
            by.push((column.unwrap_or(fields.len()), key.options));
            if column.is_none() {
                fields.push(Arc::new(Field::new(
                    format!("key {}", by.len()),
                    key.expr.data_type(input)?,
                    true,
                )));
                computed.push(Arc::clone(&key.expr));
            }
        }
        Ok(Self {
            schema: Arc::new(Schema::new_with_metadata(fields, input.metadata().clone())),
            by,
            computed,
        })
    }

    fn add_to(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let computed = self.computed.iter().map(|key| key.evaluate(batch)?.into_array(batch.num_rows()));
        let columns = batch.columns().iter().cloned().map(Ok).chain(computed).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }

    /// The batches of `input` with their keys. Computing those counts towards `time`.
    pub fn add_to_stream(&self, input: SendableRecordBatchStream, time: &Time) -> SendableRecordBatchStream {
        let keys = self.clone();
        let time = time.clone();
        let keyed = input.map(move |batch| {
            let _timer = time.timer();
            keys.add_to(&batch?)
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), keyed))
    }

    /// The same for several partitions, in the order in which their batches come. Each partition has a task of its
    /// own, which calls one of the `starts` and computes that partition's keys.
    pub fn add_to_streams(
        &self,
        starts: impl ExactSizeIterator<Item = impl FnOnce() -> Result<SendableRecordBatchStream> + Send + 'static>,
        time: &Time,
    ) -> SendableRecordBatchStream {
        let mut joined = RecordBatchReceiverStreamBuilder::new(Arc::clone(&self.schema), starts.len().max(1));
        for start in starts {
            let sender = joined.tx();
            let keys = self.clone();
            let time = time.clone();
            joined.spawn(async move {
                let mut keyed = keys.add_to_stream(start()?, &time);
                // Sending fails once the sort has been dropped.
                while let Some(batch) = keyed.next().await
                    && sender.send(Ok(batch?)).await.is_ok()
                {}
                Ok(())
            });
        }
        joined.build()
    }
}

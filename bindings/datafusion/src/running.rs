//! One partition's sort. It collects batches on the async side, and does all that takes time on other threads.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::metrics::{BaselineMetrics, RecordOutput};
use futures::TryStreamExt;
use numasort::Control;
use numasort::arrow::{BatchSorter, SortedBatches};

use crate::disk::Disk;
use crate::thread::{Waits, on_own_thread};

/// Dropping it cancels whatever is under way, and removes the sort's files.
pub(crate) struct Running {
    pub control: Control,
    pub disk: Arc<Disk>,
    pub metrics: BaselineMetrics,
    /// Of the output.
    pub schema: SchemaRef,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.control.cancel();
        self.disk.close();
    }
}

/// DataFusion's own errors come back as they were.
fn unwrapped(error: ArrowError) -> DataFusionError {
    match error {
        ArrowError::ExternalError(inner) => {
            inner.downcast().map_or_else(DataFusionError::External, |own| *own)
        }
        ArrowError::IoError(_, inner) => inner.downcast().unwrap_or_else(DataFusionError::IoError),
        other => other.into(),
    }
}

impl Running {
    async fn blocking<R: Send + 'static>(
        &self,
        waits: Waits,
        work: impl FnOnce() -> Result<R, ArrowError> + Send + 'static,
    ) -> Result<R> {
        let time = self.metrics.elapsed_compute().clone();
        let timed = move || {
            let _timer = time.timer();
            work()
        };
        on_own_thread(waits, timed).await?.map_err(unwrapped)
    }

    pub async fn sort(
        &self,
        mut input: SendableRecordBatchStream,
        mut sorter: BatchSorter,
    ) -> Result<SortedBatches> {
        let mut waits = Waits::OnlyForWorkers;
        while let Some(batch) = input.try_next().await? {
            if !sorter.try_push(&batch)? {
                waits = Waits::ForFiles;
                sorter = self.blocking(waits, move || sorter.push(batch).map(|()| sorter)).await?;
            }
        }
        drop(input);
        self.blocking(waits, move || sorter.finish()).await
    }

    pub async fn next(
        (this, mut sorted): (Self, SortedBatches),
    ) -> Result<Option<(RecordBatch, (Self, SortedBatches))>> {
        // Batches that are ready would otherwise keep the task from ever yielding.
        tokio::task::coop::consume_budget().await;
        let next;
        (next, sorted) = if sorted.is_ready() {
            (sorted.next().transpose().map_err(unwrapped)?, sorted)
        } else {
            this.blocking(Waits::ForFiles, move || Ok((sorted.next().transpose()?, sorted))).await?
        };
        let Some(batch) = next else { return Ok(None) };
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = batch.columns()[..this.schema.fields().len()].to_vec();
        let batch = RecordBatch::try_new_with_options(Arc::clone(&this.schema), columns, &options)?;
        Ok(Some((batch.record_output(&this.metrics), (this, sorted))))
    }
}

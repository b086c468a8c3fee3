//! A sort's memory and spill files, from the session. So its limits, folders and metrics all apply.

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Gauge, MetricBuilder, SpillMetrics};
use datafusion::physical_plan::spill::SpillManager;
use futures::StreamExt;
use numasort::Control;
use numasort::arrow::{BatchStream, Resources};
use tokio::runtime::Handle;

pub(crate) struct SessionResources {
    reservation: MemoryReservation,
    peak: Gauge,
    spills: SpillManager,
    control: Control,
}

impl SessionResources {
    pub fn new(
        context: &TaskContext,
        schema: SchemaRef,
        metrics: &ExecutionPlanMetricsSet,
        partition: usize,
        control: Control,
    ) -> Self {
        let consumer = MemoryConsumer::new(format!("NumasortExec[{partition}]")).with_can_spill(true);
        let spills = SpillManager::new(context.runtime_env(), SpillMetrics::new(metrics, partition), schema);
        Self {
            reservation: consumer.register(context.memory_pool()),
            peak: MetricBuilder::new(metrics).gauge("peak_mem_used", partition),
            spills: spills.with_compression_type(context.session_config().spill_compression()),
            control,
        }
    }
}

impl Resources for SessionResources {
    fn resize(&mut self, bytes: usize) -> bool {
        // Operators that cannot spill fail if the pool is empty, so it grows only while a quarter more is to be had.
        if bytes > self.reservation.size() && self.reservation.try_resize(bytes + bytes / 4).is_err() {
            return false;
        }
        self.reservation.resize(bytes);
        self.peak.set_max(bytes);
        true
    }

    /// This, and the stream that it returns, are only ever called on threads that may block.
    fn spill(&mut self, run: BatchStream) -> Result<BatchStream, ArrowError> {
        let mut file = self.spills.create_in_progress_file("numasort")?;
        for batch in run {
            if self.control.is_cancelled() {
                return Err(numasort::Error::Cancelled.into());
            }
            file.append_batch(&batch?)?;
        }
        let Some(file) = file.finish()? else { return Ok(Box::new(std::iter::empty())) };
        let (mut stream, tokio) =
            (self.spills.read_spill_as_stream_unbuffered(file, None)?, Handle::current());
        Ok(Box::new(std::iter::from_fn(move || tokio.block_on(stream.next()).map(|batch| Ok(batch?)))))
    }
}

//! A sort's memory and spill files, from the session. So its limits, folders and metrics all apply.

use std::io::BufWriter;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::writer::IpcWriteOptions;
use datafusion::config::SpillCompression;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Gauge, MetricBuilder, SpillMetrics};
use numasort::arrow::{BatchStream, Resources, StoredRun};

use crate::disk::{Disk, WRITE_BYTES};

pub(crate) struct SessionResources {
    reservation: MemoryReservation,
    peak: Gauge,
    disk: Arc<Disk>,
    schema: SchemaRef,
    compression: SpillCompression,
    spilled: SpillMetrics,
}

impl SessionResources {
    pub fn new(
        context: &TaskContext,
        schema: SchemaRef,
        metrics: &ExecutionPlanMetricsSet,
        partition: usize,
        disk: Arc<Disk>,
    ) -> Self {
        let consumer = MemoryConsumer::new(format!("NumasortExec[{partition}]")).with_can_spill(true);
        Self {
            reservation: consumer.register(context.memory_pool()),
            peak: MetricBuilder::new(metrics).gauge("peak_mem_used", partition),
            disk,
            schema,
            compression: context.session_config().spill_compression(),
            spilled: SpillMetrics::new(metrics, partition),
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

    /// This, and the stream that it returns, are only ever called on the sort's own threads.
    fn spill(&mut self, run: BatchStream) -> Result<BatchStream, ArrowError> {
        let options = IpcWriteOptions::default().try_with_compression(self.compression.into())?;
        let mut file = self.disk.create()?;
        let stored =
            StoredRun::write(run, &self.schema, options, BufWriter::with_capacity(WRITE_BYTES, &mut file))?;
        file.finish()?;
        self.spilled.spill_file_count.add(1);
        self.spilled.spilled_rows.add(stored.rows());
        self.spilled.spilled_bytes.add(stored.bytes());
        Ok(Box::new(stored.read(file)))
    }
}

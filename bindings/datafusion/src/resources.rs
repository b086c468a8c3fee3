//! A sort's memory and spill files, from the session. So its limits, folders and metrics all apply.

use std::io::{self, Read, Write};
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::writer::IpcWriteOptions;
use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, Gauge, MetricBuilder, SpillMetrics};
use numasort::arrow::{FileResources, RunFile};

use crate::disk::{Disk, File};

/// The most bytes in one write. Closing waits for a write to a local file, so that should be short.
const WRITE_BYTES: usize = 256 << 10;

pub(crate) struct SessionResources {
    reservation: MemoryReservation,
    peak: Gauge,
    disk: Arc<Disk>,
    options: IpcWriteOptions,
    spilled: SpillMetrics,
}

impl SessionResources {
    pub fn new(
        context: &TaskContext,
        metrics: &ExecutionPlanMetricsSet,
        partition: usize,
        disk: Arc<Disk>,
    ) -> Result<Self> {
        let consumer = MemoryConsumer::new(format!("NumasortExec[{partition}]")).with_can_spill(true);
        let compression = context.session_config().spill_compression();
        Ok(Self {
            reservation: consumer.register(context.memory_pool()),
            peak: MetricBuilder::new(metrics).gauge("peak_mem_used", partition),
            disk,
            options: IpcWriteOptions::default().try_with_compression(compression.into())?,
            spilled: SpillMetrics::new(metrics, partition),
        })
    }
}

impl FileResources for SessionResources {
    fn resize(&mut self, bytes: usize) -> bool {
        // Operators that cannot spill fail if the pool is empty, so it grows only while a quarter more is to be had.
        if bytes > self.reservation.size() && self.reservation.try_resize(bytes + bytes / 4).is_err() {
            return false;
        }
        self.reservation.resize(bytes);
        self.peak.set_max(bytes);
        true
    }

    fn options(&self) -> IpcWriteOptions {
        self.options.clone()
    }

    /// This, and the file that it returns, are only ever called on the sort's own threads.
    fn create(&mut self) -> Result<Box<dyn RunFile>, ArrowError> {
        Ok(Box::new(SpillFile {
            file: self.disk.create()?,
            pending: Vec::new(),
            spilled: self.spilled.clone(),
        }))
    }
}

/// A run's file, which counts what it takes.
struct SpillFile {
    file: File,
    /// Bytes that are still to be written. A store takes few large writes better than many small ones.
    pending: Vec<u8>,
    spilled: SpillMetrics,
}

impl Read for SpillFile {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.file.read(out)
    }
}

impl Write for SpillFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.pending.len() == WRITE_BYTES {
            self.flush()?;
        }
        let len = bytes.len().min(WRITE_BYTES - self.pending.len());
        self.pending.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.spilled.spilled_bytes.add(self.pending.len());
        self.file.write(std::mem::take(&mut self.pending)).map_err(io::Error::other)
    }
}

impl RunFile for SpillFile {
    fn finish(&mut self, rows: usize) -> io::Result<()> {
        self.flush()?;
        self.file.finish().map_err(io::Error::other)?;
        self.spilled.spill_file_count.add(1);
        self.spilled.spilled_rows.add(rows);
        Ok(())
    }
}

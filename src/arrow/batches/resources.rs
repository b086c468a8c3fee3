//! Where a sort of batches gets its memory, and keeps what does not fit.

use std::io::{self, Read, Write};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::writer::IpcWriteOptions;
use arrow_schema::ArrowError;

use crate::temp::TempFiles;

/// Batches that come one after another.
pub type BatchStream = Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>> + Send>;

/// A query engine's own memory pool and spill files, for
/// [`BatchSorterBuilder::resources`](super::BatchSorterBuilder::resources).
pub trait Resources: Send {
    /// Asks to hold `bytes` from now on, in all. That may be less than before. If it is refused, the old amount stays.
    fn resize(&mut self, bytes: usize) -> bool;

    /// Stores a sorted run, and returns a stream that gives it back. The stream should take no memory until it is read.
    ///
    /// # Errors
    /// Those of `run`, and any of the storage.
    fn spill(&mut self, run: BatchStream) -> Result<BatchStream, ArrowError>;
}

/// The same for a query engine that stores bytes, which the workers encode and decode. It is for the DataFusion crate,
/// and may change in any release.
pub trait FileResources: Send {
    /// As [`Resources::resize`].
    fn resize(&mut self, bytes: usize) -> bool;

    /// How batches are to be encoded.
    fn options(&self) -> IpcWriteOptions;

    /// A file for one run.
    ///
    /// # Errors
    /// Any of the storage.
    fn create(&mut self) -> Result<Box<dyn RunFile>, ArrowError>;
}

/// A file that is written, finished and then read from its start, all by the thread that calls the sort.
pub trait RunFile: Read + Write + Send {
    /// Ends the writing, of so many `rows`.
    ///
    /// # Errors
    /// Any of the storage.
    fn finish(&mut self, rows: usize) -> io::Result<()>;
}

/// Who gives a sort its memory and keeps its runs.
pub(super) enum Provider {
    /// A fixed limit, and temporary files that any worker may write and read.
    Own {
        limit: usize,
        files: Arc<TempFiles>,
    },
    Files(Box<dyn FileResources>),
    Streams(Box<dyn Resources>),
}

impl Provider {
    /// As [`Resources::resize`].
    pub fn resize(&mut self, bytes: usize) -> bool {
        match self {
            Self::Own { limit, .. } => bytes <= *limit,
            Self::Files(resources) => resources.resize(bytes),
            Self::Streams(resources) => resources.resize(bytes),
        }
    }
}

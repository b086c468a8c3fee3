//! Where a sort of batches gets its memory, and keeps what does not fit.

use std::io::{self, BufWriter, Seek};
use std::path::{Path, PathBuf};

use arrow_array::RecordBatch;
use arrow_ipc::writer::IpcWriteOptions;
use arrow_schema::{ArrowError, SchemaRef};

use super::stored::StoredRun;
use crate::Error;

/// Batches that come one after another.
pub type BatchStream = Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>> + Send>;

/// An engine's own memory pool and spill files, for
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

/// A fixed limit, and nameless temporary files in Arrow's IPC format.
pub(super) struct OwnResources {
    pub schema: SchemaRef,
    pub limit: usize,
    pub folder: PathBuf,
}

fn failed(folder: &Path, action: &'static str, error: impl Into<ArrowError>) -> ArrowError {
    let source = match error.into() {
        ArrowError::IoError(_, source) => source,
        other => io::Error::other(other),
    };
    Error::Spill { action, folder: folder.into(), source }.into()
}

impl Resources for OwnResources {
    fn resize(&mut self, bytes: usize) -> bool {
        bytes <= self.limit
    }

    fn spill(&mut self, run: BatchStream) -> Result<BatchStream, ArrowError> {
        let folder = self.folder.clone();
        let mut file = tempfile::tempfile_in(&folder).map_err(|error| failed(&folder, "create", error))?;
        let stored = StoredRun::write(run, &self.schema, IpcWriteOptions::default(), BufWriter::new(&file));
        let stored = stored.map_err(|error| match error {
            ArrowError::IoError(..) => failed(&folder, "write", error),
            of_the_run => of_the_run,
        })?;
        file.rewind().map_err(|error| failed(&folder, "write", error))?;
        Ok(Box::new(
            stored.read(file).map(move |batch| batch.map_err(|error| failed(&folder, "read", error))),
        ))
    }
}

//! Where a sort of batches gets its memory, and keeps what does not fit.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::PathBuf;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch, make_array};
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use arrow_schema::{ArrowError, DataType, SchemaRef};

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

/// A file, and the checksum of what has passed.
struct Summed(File, crc32fast::Hasher);

impl Write for Summed {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&len| self.1.update(&bytes[..len]))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Summed {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        self.0.read(bytes).inspect(|&len| self.1.update(&bytes[..len]))
    }
}

/// The array without the bytes that its views do not point to. A file would get all of those with every batch.
fn compact(array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    Ok(match array.data_type() {
        DataType::Utf8View => std::sync::Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => std::sync::Arc::new(array.as_binary_view().gc()),
        DataType::Dictionary(..) => array.clone(),
        kind if kind.is_nested() => {
            let data = array.to_data();
            let children =
                data.child_data().iter().map(|child| Ok(compact(&make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<_, ArrowError>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => array.clone(),
    })
}

fn failed(folder: &std::path::Path, action: &'static str, error: impl Into<ArrowError>) -> ArrowError {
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
        let file = tempfile::tempfile_in(&folder).map_err(|error| failed(&folder, "create", error))?;
        let unwritten = |error: ArrowError| failed(&folder, "write", error);
        let mut writer =
            StreamWriter::try_new(BufWriter::new(Summed(file, Default::default())), &self.schema)
                .map_err(unwritten)?;
        for batch in run {
            let columns = batch?.columns().iter().map(compact).collect::<Result<_, _>>()?;
            writer.write(&RecordBatch::try_new(self.schema.clone(), columns)?).map_err(unwritten)?;
        }
        let buffered = writer.into_inner().map_err(unwritten)?;
        let Summed(mut file, written) =
            buffered.into_inner().map_err(|error| unwritten(error.into_error().into()))?;
        file.rewind().map_err(|error| unwritten(error.into()))?;

        let (mut unread, mut reader, checksum) = (Some(file), None, written.finalize());
        let mut next = move || {
            if let Some(file) = unread.take() {
                reader = Some(StreamReader::try_new(BufReader::new(Summed(file, Default::default())), None)?);
            }
            let batch = reader.as_mut().and_then(Iterator::next).transpose()?;
            match reader.take_if(|_| batch.is_none()) {
                Some(ended) if ended.get_ref().get_ref().1.clone().finalize() != checksum => {
                    Err(ArrowError::IpcError("a run fails its checksum".into()))
                }
                _ => Ok(batch),
            }
        };
        Ok(Box::new(std::iter::from_fn(move || {
            next().map_err(|error| failed(&folder, "read", error)).transpose()
        })))
    }
}

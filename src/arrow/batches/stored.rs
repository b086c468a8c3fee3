//! A sorted run as bytes: an Arrow IPC stream without its end marker.
//!
//! The bytes that one batch adds to the stream are a *frame*, with any schema or dictionary that comes before it.
//! Each frame's length and checksum stay in memory. A frame is read whole and checked before anything decodes it, so
//! no row of a damaged batch is used, and a file that has lost its end cannot pass for a shorter run.

use std::io::{self, Read, Write};

use arrow_array::RecordBatch;
use arrow_buffer::{Buffer, MutableBuffer};
use arrow_ipc::reader::StreamDecoder;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_schema::{ArrowError, FieldRef, Schema, SchemaRef};

use crate::arrow::trim::Trimmer;

type Result<T> = std::result::Result<T, ArrowError>;

#[derive(Debug)]
struct Frame {
    len: usize,
    checksum: u32,
}

/// Passes bytes on, and sums up those of the current frame.
struct Summing<W> {
    out: W,
    len: usize,
    checksum: crc32fast::Hasher,
}

impl<W> Summing<W> {
    fn end_frame(&mut self) -> Frame {
        Frame { len: std::mem::take(&mut self.len), checksum: std::mem::take(&mut self.checksum).finalize() }
    }
}

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.out.write(bytes)?;
        self.len += written;
        self.checksum.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// A merge holds a batch of each run with its dictionary, so a large dictionary is cut down to the batch's entries.
/// One whose order has a meaning stays whole.
fn trimmer_for(field: &FieldRef) -> Trimmer {
    let column = Schema::new([field.clone()]);
    Trimmer::for_file(column.flattened_fields().iter().all(|field| field.dict_is_ordered() != Some(true)))
}

/// What it takes to read a run back. The DataFusion crate stores its runs with it too. It may change in any release.
#[derive(Debug)]
pub struct StoredRun {
    frames: Vec<Frame>,
    rows: usize,
}

impl StoredRun {
    /// Writes the batches of `run` to `out`, and flushes it.
    ///
    /// # Errors
    /// Those of `run` as they are, and those of `out` as [`ArrowError::IoError`].
    pub fn write(
        run: impl Iterator<Item = Result<RecordBatch>>,
        schema: &SchemaRef,
        options: IpcWriteOptions,
        out: impl Write,
    ) -> Result<Self> {
        let summing = Summing { out, len: 0, checksum: crc32fast::Hasher::new() };
        let mut writer = StreamWriter::try_new_with_options(summing, schema, options)?;
        let mut trimmers: Vec<_> = schema.fields().iter().map(trimmer_for).collect();
        let mut stored = Self { frames: Vec::new(), rows: 0 };
        for batch in run {
            let batch = batch?;
            let columns =
                batch.columns().iter().zip(&mut trimmers).map(|(column, trimmer)| trimmer.trim(column));
            writer.write(&RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?)?;
            stored.frames.push(writer.get_mut().end_frame());
            stored.rows += batch.num_rows();
        }
        writer.flush()?;
        Ok(stored)
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The number of bytes that hold them.
    pub fn bytes(&self) -> usize {
        self.frames.iter().map(|frame| frame.len).sum()
    }

    /// The batches, from an `input` that gives what was written. It is not read before the first is asked for.
    pub fn read(self, mut input: impl Read) -> impl Iterator<Item = Result<RecordBatch>> {
        let mut decoder = StreamDecoder::new();
        self.frames.into_iter().map(move |frame| {
            let batch = decoder.decode(&mut frame.read(&mut input)?)?;
            batch.ok_or_else(|| damaged("lacks a batch").into())
        })
    }
}

impl Frame {
    fn read(&self, input: &mut impl Read) -> io::Result<Buffer> {
        let mut bytes = MutableBuffer::from_len_zeroed(self.len);
        match input.read_exact(&mut bytes) {
            Ok(()) if crc32fast::hash(&bytes) == self.checksum => Ok(bytes.into()),
            Ok(()) => Err(damaged("fails its checksum")),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(damaged("ends early")),
            Err(error) => Err(error),
        }
    }
}

fn damaged(how: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a spilled run {how}"))
}

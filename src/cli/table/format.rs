//! What a file format gives the sort.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{ArrowError, DataType, Field, Schema, SchemaRef, SortOptions};

use super::schemas::children;
use crate::arrow::{Convention, RowOrder};
use crate::runtime::Worker;
use crate::temp::TempFiles;
use crate::tuning::tables::BYTES_PER_KEY;
use crate::{Error, Result, Runtime};

/// The batches that a table is sorted as.
pub(super) struct BatchLayout {
    pub schema: SchemaRef,
    pub order: RowOrder,
}

impl BatchLayout {
    /// The order is DuckDB's, which for floats is also that of Polars.
    pub fn new(types: Vec<DataType>, by: Vec<(usize, SortOptions)>) -> Self {
        let fields = types.into_iter().map(|kind| Field::new("", kind, true));
        Self {
            schema: Arc::new(Schema::new(Vec::from_iter(fields))),
            order: RowOrder { by, convention: Convention::DuckDb },
        }
    }

    /// The most rows that a batch can have: run ends of 16 bits count no further.
    pub fn most_rows(&self) -> usize {
        fn has_short_run_ends(kind: &DataType) -> bool {
            matches!(kind, DataType::RunEndEncoded(ends, _) if *ends.data_type() == DataType::Int16)
                || children(kind).into_iter().any(|child| has_short_run_ends(child.data_type()))
        }
        let is_bounded = self.schema.fields().iter().any(|field| has_short_run_ends(field.data_type()));
        if is_bounded { i16::MAX as usize } else { usize::MAX }
    }
}

/// Decodes some files, a *wave* at a time: as many rows as keep all workers busy, within a size in bytes.
pub(super) trait WaveReader: Send {
    /// The next rows, each batch with the position of its file. There may be none, and `None` is the end.
    fn next_wave(&mut self) -> Result<Option<Vec<(usize, RecordBatch)>>>;
}

/// What a [`WaveReader`] may use.
#[derive(Clone)]
pub(super) struct ReaderRoom {
    /// About the size of a wave.
    pub wave_bytes: usize,
    /// The most input files that are open at once.
    pub most_open: usize,
    /// The memory for the pages of columns that are partly read. Beyond it, columns wait in the `temp_files`.
    pub page_bytes: usize,
    pub temp_files: Arc<TempFiles>,
}

/// Files of one format, opened for one sort.
pub(super) trait Table: Send + Sync + 'static {
    /// What the footer needs to know of an encoded part.
    type Notes: Send;

    fn layout(&self) -> &BatchLayout;

    fn reader(self: Arc<Self>, files: Range<usize>, room: ReaderRoom) -> impl WaveReader + 'static;

    /// About the memory that the pages of a file take while it is read, however small the waves are.
    fn least_reader_bytes(&self, file: usize) -> usize;

    /// The bytes that the output starts with.
    fn header(&self) -> Result<Vec<u8>>;

    /// The number of *parts* of a row group, which different workers encode.
    fn parts(&self) -> usize;

    fn encode(&self, group: &[RecordBatch], part: usize) -> Result<EncodedPart<Self::Notes>>;

    /// The bytes that end the output from offset `start` on, given all of its parts in order.
    fn footer(&self, parts: Vec<Placed<Self::Notes>>, start: u64) -> Result<Vec<u8>>;
}

pub(super) struct EncodedPart<N> {
    pub bytes: Vec<u8>,
    /// Bytes that go behind all parts of the row group.
    pub trailer: Vec<u8>,
    pub notes: N,
}

/// Where in the output a part and its trailer are.
pub(super) struct Placed<N> {
    pub bytes: Range<u64>,
    pub trailer: Range<u64>,
    pub notes: N,
}

/// Runs `body` on all `items`, with the workers if their `bytes` are worth that.
pub(super) fn in_parallel<T: Send, R: Send>(
    runtime: &Runtime,
    phase: &'static str,
    bytes: usize,
    items: Vec<T>,
    body: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let body = |_: &Worker<'_, '_>, item| body(item);
    Ok(runtime.run(bytes / BYTES_PER_KEY, |call| call.map_evenly(phase, items, body))?.0)
}

/// Our own errors come back as they were.
pub(super) fn from_arrow(error: ArrowError) -> Error {
    match error {
        ArrowError::ExternalError(inner) => {
            inner.downcast().map_or_else(|other| Error::Input(other.to_string()), |own| *own)
        }
        ArrowError::InvalidArgumentError(message) => Error::Input(message),
        other => Error::Input(other.to_string()),
    }
}

//! One input file and its footer. Nothing in the footer is believed before it has been checked.

use arrow_schema::Schema;
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};

use super::claims;
use crate::Result;
use crate::cli::table::inputs::{OpenFile, TableFile};
use crate::tuning::tables::{COLUMN_READER_BYTES, DECODER_BYTES};

/// A file ends with its footer's length, in four bytes, and with its mark.
pub(super) const MAGIC: &[u8; 4] = b"PAR1";
pub(super) const TAIL_BYTES: usize = 4 + MAGIC.len();
/// No codec shrinks bytes by more than this factor.
const MOST_COMPRESSION: i64 = 1 << 24;

/// The error for data that cannot be what the file says.
pub(super) fn contradiction(what: &str) -> ParquetError {
    ParquetError::General(what.into())
}

pub(super) struct ParquetFile {
    pub file: TableFile,
    pub metadata: ParquetMetaData,
    /// The columns as an Arrow reader sees them. Their leaves are the file's, in the same order.
    pub schema: Schema,
    /// Whether the file has an Arrow schema that could not be read, so that `schema` has Parquet's types alone.
    pub has_unknown_types: bool,
    /// For each row group and each of its chunks, about the memory that the chunk takes while it is partly read.
    pub page_bytes: Vec<Vec<usize>>,
}

impl ParquetFile {
    pub fn open(file: &TableFile) -> Result<Self> {
        let open = file.open()?;
        let (footer, data_end) = read_footer(file, &open)?;
        let metadata = file.decode(|| ParquetMetaDataReader::decode_metadata(&footer))?;
        check(file, &metadata, data_end)?;
        let about = metadata.file_metadata();
        let hinted =
            file.decode(|| parquet_to_arrow_schema(about.schema_descr(), about.key_value_metadata()));
        let has_unknown_types = hinted.is_err();
        let schema =
            hinted.or_else(|_| file.decode(|| parquet_to_arrow_schema(about.schema_descr(), None)))?;
        let groups = metadata.row_groups().iter();
        let page_bytes = groups
            .map(|group| group.columns().iter().map(|chunk| page_bytes(&open, chunk)).collect())
            .collect();
        Ok(Self { file: file.clone(), metadata, schema, has_unknown_types, page_bytes })
    }

    /// The chunks of one leaf.
    pub fn chunks(&self, leaf: usize) -> impl Iterator<Item = &ColumnChunkMetaData> {
        self.metadata.row_groups().iter().map(move |group| group.column(leaf))
    }
}

/// About the memory that a `chunk` takes while it is partly read: its dictionary and one data page. The size of
/// the first data page stands for all.
fn page_bytes(open: &OpenFile, chunk: &ColumnChunkMetaData) -> usize {
    let chunk_bytes = chunk.uncompressed_size().clamp(0, i32::MAX.into()) as usize;
    let claimed_at = |offset: i64| {
        let header = open.read(offset as u64, claims::HEADER_START_BYTES).ok()?;
        usize::try_from(claims::unpacked_bytes(&header)?).ok()
    };
    let bytes = if chunk_bytes <= COLUMN_READER_BYTES {
        chunk_bytes
    } else {
        let offsets = chunk.dictionary_page_offset().into_iter().chain([chunk.data_page_offset()]);
        offsets.filter_map(claimed_at).fold(0, usize::saturating_add).clamp(COLUMN_READER_BYTES, chunk_bytes)
    };
    bytes + DECODER_BYTES
}

/// The footer's bytes, and their offset.
fn read_footer(file: &TableFile, open: &OpenFile) -> Result<(Vec<u8>, u64)> {
    match open.tail::<TAIL_BYTES>().map_err(file.failed())? {
        Some([.., b'P', b'A', b'R', b'E']) => Err(file.error("it is encrypted")),
        Some([a, b, c, d, mark @ ..]) if mark == *MAGIC => file.read_footer(open, [a, b, c, d], MAGIC),
        _ => Err(file.error("it is cut short or no Parquet file: it does not end with a footer")),
    }
}

fn check(file: &TableFile, metadata: &ParquetMetaData, data_end: u64) -> Result<()> {
    let about = metadata.file_metadata();
    let mut rows = 0_i128;
    for (number, group) in (1..).zip(metadata.row_groups()) {
        if group.num_rows() < 0 || group.num_columns() != about.schema_descr().num_columns() {
            return Err(file.damaged(format!("row group {number} has an impossible size")));
        }
        rows += i128::from(group.num_rows());
        for chunk in group.columns().iter().filter(|_| group.num_rows() > 0) {
            let place = || format!("column '{}' of row group {number}", chunk.column_path().string());
            if chunk.compression() == Compression::LZO {
                return Err(file.error(format!("{} is compressed with LZO, which is not supported", place())));
            }
            if chunk.file_path().is_some_and(|path| !path.is_empty()) {
                return Err(file.error(format!("it is a summary: {} is in another file", place())));
            }
            if let Some(fault) = fault(chunk, group.num_rows(), data_end) {
                return Err(file.damaged(format!("{} {fault}", place())));
            }
        }
    }
    if rows != about.num_rows().into() {
        return Err(
            file.damaged(format!("its footer claims {} rows, but its row groups {rows}", about.num_rows()))
        );
    }
    Ok(())
}

/// What cannot be true of a chunk of so many `rows`.
fn fault(chunk: &ColumnChunkMetaData, rows: i64, data_end: u64) -> Option<&'static str> {
    let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
    let len = chunk.compressed_size();
    let is_repeated = chunk.column_descr().max_rep_level() > 0;
    if start < 0 || len <= 0 || start as u64 + len as u64 > data_end {
        Some("lies outside the file")
    } else if !(0..=len.saturating_mul(MOST_COMPRESSION)).contains(&chunk.uncompressed_size()) {
        Some("claims an impossible size")
    } else if !is_repeated && chunk.num_values() != rows {
        Some("has another number of rows than its group")
    } else {
        None
    }
}

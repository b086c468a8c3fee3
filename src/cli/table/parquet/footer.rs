//! The end of the output: the page index, and the metadata of all chunks at their final offsets.

use std::io::{self, Write};
use std::sync::Arc;

use parquet::column::writer::ColumnCloseResult;
use parquet::errors::Result;
use parquet::file::metadata::page_index::PageIndexBuilder;
use parquet::file::metadata::{
    ColumnChunkMetaData, FileMetaData, ParquetMetaDataBuilder, ParquetMetaDataWriter, RowGroupMetaData,
    SortingColumn,
};
use parquet::file::statistics::Statistics;
use parquet::file::writer::TrackedWrite;

use super::encode::Chunk;
use super::pages::has_only_nulls;
use super::source::TAIL_BYTES;
use crate::cli::table::format::{EncodedPart, Placed};

const CREATED_BY: &str = concat!("numasort version ", env!("CARGO_PKG_VERSION"));

/// Bloom filters go behind the chunks of their row group, so that a reader can take all chunks in one range.
pub(super) fn into_part((bytes, mut notes): Chunk) -> Result<EncodedPart<ColumnCloseResult>> {
    let mut trailer = Vec::new();
    notes.bloom_filter.take().map(|filter| filter.write(&mut trailer)).transpose()?;
    Ok(EncodedPart { bytes, trailer, notes })
}

/// The bytes that follow the `chunks`, from offset `start` on.
pub(super) fn encode(
    model: &FileMetaData,
    sorting_columns: &[SortingColumn],
    chunks: Vec<Placed<ColumnCloseResult>>,
    start: u64,
) -> Result<Vec<u8>> {
    let leaves = model.schema_descr().num_columns();
    let count = chunks.len() / leaves;
    let mut index = PageIndexBuilder::new(count, leaves);
    let mut groups = Vec::new();
    let mut chunks = chunks.into_iter();
    for number in 0..count {
        let own: Vec<_> = chunks.by_ref().take(leaves).collect();
        let mut group = RowGroupMetaData::builder(model.schema_descr_ptr())
            .set_num_rows(own[0].notes.rows_written as i64)
            .set_file_offset(own[0].bytes.start as i64)
            .set_total_byte_size(own.iter().map(|chunk| chunk.notes.metadata.uncompressed_size()).sum())
            .set_sorting_columns((!sorting_columns.is_empty()).then(|| sorting_columns.to_vec()));
        for (leaf, chunk) in own.into_iter().enumerate() {
            group = group.add_column_metadata(settle(chunk, &mut index, number, leaf)?);
        }
        groups.push(group.build()?);
    }
    let has_no_nans = |leaf| {
        let mut chunks = groups.iter().map(|group| group.column(leaf));
        chunks.all(|chunk| {
            has_only_nulls(chunk) || chunk.statistics().and_then(Statistics::nan_count_opt) == Some(0)
        })
    };
    let without_nans: Vec<bool> = (0..leaves).map(has_no_nans).collect();
    let rows = groups.iter().map(RowGroupMetaData::num_rows).sum();
    let key_values = model.key_value_metadata().cloned();
    let about = FileMetaData::new(
        model.version(),
        rows,
        Some(CREATED_BY.into()),
        key_values,
        model.schema_descr_ptr(),
        None,
    );
    let metadata = ParquetMetaDataBuilder::new(about)
        .set_row_groups(groups)
        .set_page_index(Some(Arc::new(index.build())));

    let mut end = End { skipped: start, bytes: Vec::new() };
    ParquetMetaDataWriter::new_with_tracked(end.tracked()?, &metadata.build()).finish()?;
    declare_usual_order(&mut end.bytes, &without_nans);
    Ok(end.bytes)
}

/// The crate says that floats' statistics are in IEEE 754's total order, and pyarrow then ignores them. For the leaves
/// `without_nans`, they hold in the usual order too, so that is put into the `footer`.
fn declare_usual_order(footer: &mut [u8], without_nans: &[bool]) {
    // In Thrift's compact form, each is one empty struct in a union. Their list is the footer's last field.
    const USUAL_ORDER: [u8; 3] = [0x1C, 0, 0];
    const TOTAL_ORDER: [u8; 3] = [0x2C, 0, 0];
    let end = footer.len() - TAIL_BYTES - 1;
    let (orders, _) = footer[end - USUAL_ORDER.len() * without_nans.len()..end].as_chunks_mut();
    for (order, _) in
        orders.iter_mut().zip(without_nans).filter(|(order, is_plain)| **order == TOTAL_ORDER && **is_plain)
    {
        *order = USUAL_ORDER;
    }
}

/// The metadata of a `chunk` at its place in the file. Its pages go into the `index`.
fn settle(
    chunk: Placed<ColumnCloseResult>,
    index: &mut PageIndexBuilder,
    group: usize,
    leaf: usize,
) -> Result<ColumnChunkMetaData> {
    let Placed { bytes, trailer, notes } = chunk;
    let start = bytes.start as i64;
    if let Some(bounds) = notes.column_index {
        index.try_put_column_index(bounds, group, leaf)?;
    }
    if let Some(mut offsets) = notes.offset_index {
        offsets.page_locations.iter_mut().for_each(|page| page.offset += start);
        index.try_put_offset_index(offsets, group, leaf)?;
    }
    let data_offset = start + notes.metadata.data_page_offset();
    let dictionary_offset = notes.metadata.dictionary_page_offset().map(|offset| start + offset);
    let bloom_filter = (!trailer.is_empty()).then_some(trailer);
    (notes.metadata.into_builder())
        .set_data_page_offset(data_offset)
        .set_dictionary_page_offset(dictionary_offset)
        .set_bloom_filter_offset(bloom_filter.as_ref().map(|range| range.start as i64))
        .set_bloom_filter_length(bloom_filter.map(|range| (range.end - range.start) as i32))
        .build()
}

/// Keeps what is written after the first `skipped` bytes.
struct End {
    skipped: u64,
    bytes: Vec<u8>,
}

impl End {
    /// The `parquet` crate takes offsets from the bytes that it has counted, so it is shown as many as the file has.
    fn tracked(&mut self) -> io::Result<TrackedWrite<&mut Self>> {
        let zeros = vec![0; 1 << 20];
        let len = self.skipped;
        let mut tracked = TrackedWrite::new(self);
        for start in (0..len).step_by(zeros.len()) {
            tracked.write_all(&zeros[..zeros.len().min((len - start) as usize)])?;
        }
        Ok(tracked)
    }
}

impl Write for End {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let skipped = self.skipped.min(bytes.len() as u64);
        self.skipped -= skipped;
        self.bytes.extend_from_slice(&bytes[skipped as usize..]);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

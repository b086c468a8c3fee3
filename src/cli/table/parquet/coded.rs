//! From the codes of a leaf to one chunk. Codes are ordered, so they give the statistics without a look at a value.

use std::ops::RangeInclusive;

use arrow_array::{Array, ArrayRef};
use parquet::basic::{BoundaryOrder, Encoding, PageType, Type};
use parquet::bloom_filter::Sbbf;
use parquet::column::page::{CompressedPage, Page, PageWriteSpec, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::Result;
use parquet::file::metadata::{
    ColumnChunkMetaData, ColumnIndexBuilder, OffsetIndexBuilder, PageEncodingStats,
};
use parquet::file::page_index::column_index::ColumnIndexMetaData;
use parquet::file::statistics::{Statistics, ValueStatistics};
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};

use super::compress::compress;
use super::dictionary::Dictionary;
use super::encode::Chunk;
use super::form::{Physical, value_len, with_numbers, with_physical, without_nulls};
use super::hybrid;
use super::leaf::Leaf;
use crate::tuning::tables::{BLOOM_FALSE_POSITIVES, PAGE_ROWS};

/// The rows of one data page.
#[derive(Default)]
struct Rows {
    len: usize,
    /// Of the rows that are not null.
    codes: Vec<u16>,
    /// For each row, 1 unless it is null. It stays empty while none is.
    defined: Vec<u16>,
}

impl Rows {
    fn push(&mut self, array: &ArrayRef, dictionary: &Dictionary) -> Result<()> {
        let values = without_nulls(array)?;
        if dictionary.fits_a_byte() {
            with_numbers(&values, |codes: &[u8]| {
                self.codes.extend(codes.iter().map(|&code| u16::from(code)))
            });
        } else {
            with_numbers(&values, |codes| self.codes.extend_from_slice(codes));
        }
        if let Some(nulls) = array.nulls() {
            self.defined.resize(self.len, 1);
            self.defined.extend(nulls.iter().map(u16::from));
        }
        self.len += array.len();
        if !self.defined.is_empty() {
            self.defined.resize(self.len, 1);
        }
        Ok(())
    }

    /// The least and the greatest code.
    fn bounds(&self) -> Option<RangeInclusive<u16>> {
        let least = self.codes.iter().fold(u16::MAX, |least, &code| least.min(code));
        (!self.codes.is_empty()).then(|| least..=self.codes.iter().fold(0, |most, &code| most.max(code)))
    }

    fn nulls(&self) -> usize {
        self.len - self.codes.len()
    }
}

fn cut_into_pages(arrays: &[ArrayRef], dictionary: &Dictionary) -> Result<Vec<Rows>> {
    let mut pages: Vec<Rows> = Vec::new();
    for array in arrays {
        let mut start = 0;
        while start < array.len() {
            let mut page = pages.pop_if(|page| page.len < PAGE_ROWS).unwrap_or_default();
            let rows = (PAGE_ROWS - page.len).min(array.len() - start);
            page.push(&array.slice(start, rows), dictionary)?;
            pages.push(page);
            start += rows;
        }
    }
    Ok(pages)
}

pub(super) fn encode(leaf: &Leaf, dictionary: &Dictionary, arrays: &[ArrayRef]) -> Result<Chunk> {
    let mut pages = cut_into_pages(arrays, dictionary)?;
    let mut is_used = vec![false; dictionary.entries.len()];
    pages.iter().for_each(|page| page.codes.iter().for_each(|&code| is_used[usize::from(code)] = true));
    let used: Vec<u16> =
        (0..=u16::MAX).zip(is_used).filter_map(|(code, is_used)| is_used.then_some(code)).collect();
    let chunk = Coded { leaf, dictionary, used: &used };
    let column_index = chunk.column_index(&pages)?;

    let mut sink = TrackedWrite::new(Vec::new());
    let written = chunk.write_pages(&mut pages, &mut SerializedPageWriter::new(&mut sink))?;
    let mut offsets = OffsetIndexBuilder::new();
    for (page, place) in pages.iter().zip(&written[1..]) {
        offsets.append_row_count(page.len as i64);
        offsets.append_offset_and_size(place.offset as i64, place.compressed_size as i32);
    }
    let notes = ColumnCloseResult {
        bytes_written: sink.bytes_written() as u64,
        rows_written: pages.iter().map(|page| page.len as u64).sum(),
        metadata: chunk.metadata(&pages, &written)?,
        bloom_filter: leaf.has_bloom_filters.then(|| chunk.bloom_filter()).transpose()?,
        column_index: Some(column_index),
        offset_index: Some(offsets.build()),
    };
    Ok((sink.into_inner()?, notes))
}

struct Coded<'c> {
    leaf: &'c Leaf,
    dictionary: &'c Dictionary,
    /// The codes that occur in this chunk, in ascending order.
    used: &'c [u16],
}

impl Coded<'_> {
    fn entry(&self, code: u16) -> &[u8] {
        &self.dictionary.entries[usize::from(code)]
    }

    /// A coded leaf of floats has no NaN. Other types do not count them.
    fn nans(&self) -> Option<u64> {
        matches!(self.leaf.descriptor.physical_type(), Type::FLOAT | Type::DOUBLE).then_some(0)
    }

    /// Writes the dictionary page and then the data `pages`, whose codes become positions in that page.
    fn write_pages(&self, pages: &mut [Rows], writer: &mut dyn PageWriter) -> Result<Vec<PageWriteSpec>> {
        let listed = if self.leaf.is_categorical { &self.dictionary.declared } else { self.used };
        let mut positions = vec![0; self.dictionary.entries.len()];
        let mut body = Vec::new();
        for (position, &code) in (0..=u16::MAX).zip(listed) {
            positions[usize::from(code)] = position;
            if value_len(&self.leaf.descriptor).is_none() {
                body.extend((self.entry(code).len() as u32).to_le_bytes());
            }
            body.extend_from_slice(self.entry(code));
        }
        let buf = compress(self.leaf.compression, &body)?.into();
        let page = Page::DictionaryPage {
            buf,
            num_values: listed.len() as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        let mut written = vec![writer.write_page(CompressedPage::new(page, body.len()))?];

        let bits = listed.len().next_power_of_two().ilog2().max(1) as usize;
        let is_renumbered = self.leaf.is_categorical || listed.len() < positions.len();
        for rows in pages {
            if is_renumbered {
                rows.codes.iter_mut().for_each(|code| *code = positions[usize::from(*code)]);
            }
            self.fill_data_page(rows, bits, &mut body);
            let page = Page::DataPage {
                buf: compress(self.leaf.compression, &body)?.into(),
                num_values: rows.len as u32,
                encoding: Encoding::RLE_DICTIONARY,
                def_level_encoding: Encoding::RLE,
                rep_level_encoding: Encoding::RLE,
                statistics: None,
            };
            written.push(writer.write_page(CompressedPage::new(page, body.len()))?);
        }
        Ok(written)
    }

    /// The levels after their length in four bytes, if the leaf may be null. Then the codes after their width in `bits`.
    fn fill_data_page(&self, rows: &Rows, bits: usize, body: &mut Vec<u8>) {
        body.clear();
        if self.leaf.descriptor.max_def_level() > 0 {
            body.extend([0; 4]);
            match rows.nulls() {
                0 => hybrid::run(1, rows.len, 1, body),
                _ => hybrid::encode(&rows.defined, 1, body),
            }
            let len = body.len() as u32 - 4;
            body[..4].copy_from_slice(&len.to_le_bytes());
        }
        body.push(bits as u8);
        hybrid::encode(&rows.codes, bits, body);
    }

    fn column_index(&self, pages: &[Rows]) -> Result<ColumnIndexMetaData> {
        let mut index = ColumnIndexBuilder::new(self.leaf.descriptor.physical_type());
        let mut all_bounds = Vec::new();
        for page in pages {
            let bounds = page.bounds().map(RangeInclusive::into_inner);
            let [least, most] =
                bounds.map_or([&[][..]; 2], |(least, most)| [self.entry(least), self.entry(most)]);
            index.append(
                bounds.is_none(),
                least.into(),
                most.into(),
                page.nulls() as i64,
                self.nans().map(|_| 0),
            );
            all_bounds.extend(bounds);
        }
        index.set_boundary_order(
            if all_bounds.is_sorted_by(|one, next| one.0 <= next.0 && one.1 <= next.1) {
                BoundaryOrder::ASCENDING
            } else if all_bounds.is_sorted_by(|one, next| one.0 >= next.0 && one.1 >= next.1) {
                BoundaryOrder::DESCENDING
            } else {
                BoundaryOrder::UNORDERED
            },
        );
        index.build()
    }

    fn metadata(&self, pages: &[Rows], written: &[PageWriteSpec]) -> Result<ColumnChunkMetaData> {
        let count = |page_type, encoding, count: usize| PageEncodingStats {
            page_type,
            encoding,
            count: count as i32,
        };
        let nulls = pages.iter().map(Rows::nulls).sum();
        ColumnChunkMetaData::builder(self.leaf.descriptor.clone())
            .set_compression(self.leaf.compression)
            .set_encodings(vec![Encoding::PLAIN, Encoding::RLE, Encoding::RLE_DICTIONARY])
            .set_page_encoding_stats(vec![
                count(PageType::DICTIONARY_PAGE, Encoding::PLAIN, 1),
                count(PageType::DATA_PAGE, Encoding::RLE_DICTIONARY, pages.len()),
            ])
            .set_total_compressed_size(written.iter().map(|page| page.compressed_size as i64).sum())
            .set_total_uncompressed_size(written.iter().map(|page| page.uncompressed_size as i64).sum())
            .set_num_values(pages.iter().map(|page| page.len as i64).sum())
            .set_dictionary_page_offset(Some(0))
            .set_data_page_offset(written[1].offset as i64)
            .set_statistics(with_physical!(self.leaf.descriptor.physical_type(), statistics(self, nulls)))
            .build()
    }

    fn bloom_filter(&self) -> Result<Sbbf> {
        let mut filter = Sbbf::new_with_ndv_fpp(self.used.len().max(1) as u64, BLOOM_FALSE_POSITIVES)?;
        self.used.iter().for_each(|&code| filter.insert(self.entry(code)));
        Ok(filter)
    }
}

fn statistics<P: Physical>(chunk: &Coded<'_>, nulls: usize) -> Statistics {
    let value = |&code: &u16| P::from_bytes(&chunk.entry(code).to_vec().into(), 0..chunk.entry(code).len());
    let [least, most] = [chunk.used.first(), chunk.used.last()].map(|code| code.map(value));
    ValueStatistics::new(least, most, Some(chunk.used.len() as u64), Some(nulls as u64), false)
        .with_nan_count(chunk.nans())
        .with_backwards_compatible_min_max(chunk.leaf.descriptor.sort_order().is_signed())
        .into()
}

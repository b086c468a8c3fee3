//! Reading the pages of a chunk.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, Length, SerializedPageReader};

use super::claims;
use super::dictionary::Dictionary;
use super::source::contradiction;
use crate::cli::table::inputs::OpenFile;
use crate::tuning::tables::COLUMN_READER_BYTES;

/// A page's header is usually shorter than this.
const HEADER_BYTES: usize = 256;

/// A file, for the `parquet` crate.
struct Ranges {
    file: OpenFile,
    /// If false, only each page's header is read.
    reads_bodies: bool,
    /// A page that claims more bytes is refused.
    most_page_bytes: u64,
}

/// A file from an offset on.
struct Onwards(OpenFile, u64);

impl Read for Onwards {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.file.read_at(buffer, self.1).inspect(|&len| self.1 += len as u64)
    }
}

impl Length for Ranges {
    fn len(&self) -> u64 {
        self.file.len
    }
}

impl ChunkReader for Ranges {
    type T = BufReader<Onwards>;

    /// The crate calls this at the `start` of each page's header.
    fn get_read(&self, start: u64) -> Result<Self::T> {
        let mut reader = BufReader::with_capacity(HEADER_BYTES, Onwards(self.file.clone(), start));
        if claims::unpacked_bytes(reader.fill_buf()?).is_some_and(|bytes| bytes > self.most_page_bytes) {
            return Err(contradiction("a page claims more bytes than its column has"));
        }
        Ok(reader)
    }

    fn get_bytes(&self, start: u64, len: usize) -> Result<Bytes> {
        Ok(if self.reads_bodies { self.file.read(start, len)?.into() } else { Bytes::new() })
    }
}

fn open(
    file: &OpenFile,
    chunk: &ColumnChunkMetaData,
    reads_bodies: bool,
) -> Result<SerializedPageReader<Ranges>> {
    // A writer may have miscounted the chunk's size, so a page of a usual size is always believed.
    let most_page_bytes = (chunk.uncompressed_size() as u64).max(COLUMN_READER_BYTES as u64);
    let ranges = Ranges { file: file.clone(), reads_bodies, most_page_bytes };
    let mut chunk = chunk.clone().into_builder().set_dictionary_page_offset(
        // Some writers say 0 for none.
        chunk.dictionary_page_offset().filter(|&offset| offset > 0),
    );
    if !reads_bodies {
        chunk = chunk.set_compression(Compression::UNCOMPRESSED);
    }
    SerializedPageReader::new(Arc::new(ranges), &chunk.build()?, 0, None)
}

fn refers_to_dictionary(encoding: Encoding) -> bool {
    matches!(encoding, Encoding::RLE_DICTIONARY | Encoding::PLAIN_DICTIONARY)
}

pub(super) fn has_only_nulls(chunk: &ColumnChunkMetaData) -> bool {
    chunk.statistics().and_then(|statistics| statistics.null_count_opt()) == Some(chunk.num_values() as u64)
}

/// Whether all values of a chunk are in its dictionary, if the footer tells.
pub(super) fn footer_says_coded(chunk: &ColumnChunkMetaData) -> Option<bool> {
    // RLE is for the levels. PLAIN may be for the dictionary's page, or for values that did not fit there.
    let is_harmless = |encoding| refers_to_dictionary(encoding) || encoding == Encoding::RLE;
    match chunk.page_encoding_stats_mask() {
        _ if chunk.num_values() == 0 || has_only_nulls(chunk) => Some(true),
        Some(of_data_pages) => Some(of_data_pages.encodings().all(refers_to_dictionary)),
        None if !chunk.encodings().any(refers_to_dictionary) => Some(false),
        None => chunk.encodings().all(is_harmless).then_some(true),
    }
}

/// The same, by the headers of the pages.
pub(super) fn headers_say_coded(file: &OpenFile, chunk: &ColumnChunkMetaData) -> Result<bool> {
    // A page with a checksum fails without its body, and then the answer is no.
    let is_coded = |page: Page| page.is_dictionary_page() || refers_to_dictionary(page.encoding());
    Ok(open(file, chunk, false)?.all(|page| page.is_ok_and(is_coded)))
}

/// The pages of a chunk, without the empty ones, at which the `parquet` crate would stop.
pub(super) struct Pages {
    pages: SerializedPageReader<Ranges>,
    /// If set, the chunk's dictionary is replaced by INT32 codes, so that the chunk reads as a column of codes.
    recoding: Option<Arc<Dictionary>>,
    has_only_nulls: bool,
    /// How many of the two kinds of levels the leaf has.
    level_kinds: usize,
}

impl Pages {
    pub fn new(
        file: &OpenFile,
        chunk: &ColumnChunkMetaData,
        recoding: Option<Arc<Dictionary>>,
    ) -> Result<Self> {
        let leaf = chunk.column_descr();
        let level_kinds = usize::from(leaf.max_def_level() > 0) + usize::from(leaf.max_rep_level() > 0);
        Ok(Self {
            pages: open(file, chunk, true)?,
            recoding,
            has_only_nulls: has_only_nulls(chunk),
            level_kinds,
        })
    }

    fn pass(&self, mut page: Page) -> Result<Page> {
        match (&mut page, &self.recoding) {
            (Page::DictionaryPage { buf, num_values, .. }, _) if *num_values as usize > buf.len() + 1 => {
                return Err(contradiction("a dictionary claims more entries than it has bytes"));
            }
            (Page::DictionaryPage { buf, num_values, .. }, Some(dictionary)) => {
                *buf = dictionary.codes(buf, *num_values as usize)?.into();
            }
            (page, Some(_)) if !refers_to_dictionary(page.encoding()) && !self.has_only_nulls => {
                return Err(contradiction("a page has another encoding than the footer says"));
            }
            (page, _) if claims::has_too_many_lengths(page, self.level_kinds) => {
                return Err(contradiction("a page claims more strings than it has entries"));
            }
            _ => {}
        }
        Ok(page)
    }
}

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let is_empty = |page: &Page| page.is_data_page() && page.num_values() == 0;
        let page = self.pages.find(|page| !page.as_ref().is_ok_and(is_empty)).transpose()?;
        page.map(|page| self.pass(page)).transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        while self.pages.peek_next_page()?.is_some_and(|page| !page.is_dict && page.num_levels == Some(0)) {
            self.pages.skip_next_page()?;
        }
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }

    fn at_record_boundary(&mut self) -> Result<bool> {
        Ok(self.peek_next_page()?.is_none_or(|page| page.num_rows.is_some()))
    }
}

//! A sorted run, and reading or writing one row by row.

use std::collections::VecDeque;
use std::sync::Arc;

use super::format::{Coding, Encoder, StoredRow};
use super::storage::{Block, BlockHome, BlockWriter, Storage};
use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::{OwnedRow, Row, RowSink};
use crate::tuning::stream::SECTION_WEIGHT;

#[derive(Default)]
pub(crate) struct StoredRun {
    pub blocks: VecDeque<Block>,
    /// The group that made it.
    pub group: usize,
    /// The most merges that any of its rows has been through.
    pub merges: u64,
}

/// Writes a run to disk.
pub(crate) struct RunWriter {
    blocks: BlockWriter,
    encoder: Encoder,
    /// It writes once it holds this much.
    most: usize,
    run: StoredRun,
    /// The last row that came without its LCP.
    previous: OwnedRow,
}

impl RunWriter {
    pub fn new(blocks: BlockWriter, encoder: Encoder, most: usize) -> Self {
        Self { blocks, encoder, most, run: StoredRun::default(), previous: OwnedRow::default() }
    }

    /// Adds a row, and works out its LCP. One writer takes all its rows in this way, or none.
    pub fn push(&mut self, row: Row<'_>) -> Result<()> {
        if self.encoder.coding == Coding::Whole {
            return self.push_after(0, row);
        }
        let lcp = Portable.compare(self.previous.row().key(), row.key()).0;
        self.previous.follow(lcp, row).and_then(|()| self.push_after(lcp, row))
    }

    /// Adds a row that shares `lcp` bytes with the one before.
    #[inline]
    pub fn push_after(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        if row.count > 1 && row.count.saturating_mul(row.weight() as u64) > self.most as u64 {
            return self.push_copies(lcp, row);
        }
        self.encoder.push(lcp, row)?;
        if self.encoder.len() >= self.most { self.flush() } else { Ok(()) }
    }

    /// Adds a row's copies a few at a time, since each section of them repeats the row.
    #[cold]
    fn push_copies(&mut self, mut lcp: usize, row: Row<'_>) -> Result<()> {
        let step = (self.most / row.weight()).max(1);
        for first in (0..row.count).step_by(step) {
            self.push_after(lcp, Row { count: (row.count - first).min(step as u64), ..row })?;
            lcp = row.key_len;
        }
        Ok(())
    }

    /// Ends the current block.
    pub fn flush(&mut self) -> Result<()> {
        self.run.blocks.extend(self.encoder.drain(|shapes, bytes| self.blocks.write(shapes, bytes))?);
        Ok(())
    }

    pub fn finish(mut self) -> Result<StoredRun> {
        self.flush()?;
        self.blocks.finish().map(|()| self.run)
    }
}

/// Reads blocks entry by entry, holding one block and one row.
pub(crate) struct RunReader {
    storage: Arc<Storage>,
    /// The first is being read, from `at` on.
    pub(in crate::stream) blocks: VecDeque<Block>,
    at: usize,
    entry: StoredRow,
    /// The current row, unless it is *lent*: a row that fills a section is read where it lies in the block.
    bytes: Bytes,
    is_lent: bool,
    /// Whether to work out the LCP of a key that is stored whole.
    finds_lcps: bool,
}

impl RunReader {
    pub(in crate::stream) fn new(storage: &Arc<Storage>, blocks: VecDeque<Block>, finds_lcps: bool) -> Self {
        Self {
            storage: Arc::clone(storage),
            blocks,
            at: 0,
            entry: StoredRow::default(),
            bytes: Bytes::default(),
            is_lent: false,
            finds_lcps,
        }
    }

    #[inline]
    pub fn lcp(&self) -> usize {
        self.entry.lcp
    }

    #[inline]
    pub fn row(&self) -> Row<'_> {
        let StoredRow { key_len, line_start, len, count, .. } = self.entry;
        let bytes =
            if self.is_lent { &self.blocks[0].padded()[self.entry.suffix..] } else { self.bytes.padded() };
        Row { bytes, key_len, line_start, len, count }
    }

    /// Moves to the next entry, and says whether there is one. More blocks may be added afterwards.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        if self.blocks.front().is_none_or(|block| self.at == 0 || self.at == block.shape.entries_end())
            && !self.next_block()?
        {
            return Ok(false);
        }
        let (block, end) = (self.blocks[0].padded(), self.blocks[0].shape.entries_end());
        let known = self.entry.key_len.min(self.bytes.len());
        let fits =
            |entry: &StoredRow| entry.lcp <= known && entry.end() <= end && entry.line_start <= entry.len;
        let mut entry =
            StoredRow::parse(block, self.at).filter(fits).ok_or_else(|| self.storage.malformed())?;
        let (stored, rest) = (entry.lcp, &block[entry.suffix..]);
        self.at = entry.end();
        if self.finds_lcps && stored == 0 {
            entry.lcp = Portable.compare(self.row().key(), &rest[..entry.key_len]).0;
        }
        self.entry = entry;
        self.bytes.set_len(stored);
        self.is_lent = stored == 0 && entry.len - entry.line_start >= SECTION_WEIGHT && !self.finds_lcps;
        if self.is_lent { Ok(true) } else { self.bytes.push_from(rest, entry.len - stored).map(|()| true) }
    }

    #[cold]
    fn next_block(&mut self) -> Result<bool> {
        let spent = (std::mem::take(&mut self.at) > 0).then(|| self.blocks.pop_front()).flatten();
        let buffer = if let Some(Block { home: BlockHome::Own(buffer), .. }) = spent {
            buffer
        } else {
            Bytes::default()
        };
        self.blocks.front_mut().map_or(Ok(false), |block| self.storage.fetch(block, buffer).map(|()| true))
    }
}

/// Reads `bytes` as the entries of an intact block, and counts them. For the fuzzer and the tests.
#[cfg(any(test, fuzzing))]
pub(crate) fn decode_arbitrary(bytes: &[u8]) -> Result<usize> {
    let shape = super::format::BlockShape { len: bytes.len(), ..Default::default() };
    let blocks = Block::copies(&[shape][..bytes.len().min(1)], bytes)?;
    let (mut reader, mut entries) =
        (RunReader::new(&Arc::new(Storage::new(&Default::default(), 0, 1)), blocks.into(), true), 0);
    while reader.advance()? {
        assert!(reader.lcp() <= reader.row().key().len() && reader.row().payload().len() <= bytes.len());
        entries += 1;
    }
    Ok(entries)
}

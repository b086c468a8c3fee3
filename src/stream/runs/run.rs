//! A sorted run as a list of blocks, and how one thread writes or reads a run row by row.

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
    /// The group that made the run.
    pub group: usize,
    /// The most merges that any of the run's rows has been through.
    pub merges: u64,
}

/// Writes a run to disk.
pub(crate) struct RunWriter {
    blocks: BlockWriter,
    encoder: Encoder,
    /// The encoder's blocks are written once they take this many bytes.
    flush_bytes: usize,
    run: StoredRun,
    /// The last row that came through [`push`](Self::push).
    previous: OwnedRow,
}

impl RunWriter {
    pub fn new(blocks: BlockWriter, encoder: Encoder, flush_bytes: usize) -> Self {
        Self { blocks, encoder, flush_bytes, run: StoredRun::default(), previous: OwnedRow::default() }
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
        if row.count > 1 && row.count.saturating_mul(row.weight() as u64) > self.flush_bytes as u64 {
            return self.push_copies(lcp, row);
        }
        self.encoder.push(lcp, row)?;
        if self.encoder.len() >= self.flush_bytes { self.flush() } else { Ok(()) }
    }

    /// Adds a row's copies a few at a time. Each section stores the row anew, so all at once could fill the memory.
    #[cold]
    fn push_copies(&mut self, mut lcp: usize, row: Row<'_>) -> Result<()> {
        let step = (self.flush_bytes / row.weight()).max(1);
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

/// Reads blocks entry by entry, holding one block and one row. It relies on the invariants of the
/// [format](super::format), but reports a malformed entry as an error.
pub(crate) struct RunReader {
    storage: Arc<Storage>,
    /// The first block is being read.
    pub(in crate::stream) blocks: VecDeque<Block>,
    /// Where in that block the next entry starts. 0 until the block has been fetched.
    at: usize,
    entry: StoredRow,
    /// The current row, unless that is lent.
    bytes: Bytes,
    /// Whether the current row is read where it lies in the block. That is done for a row that fills a section: it is
    /// stored whole, and the next entry does not build on it.
    is_lent: bool,
    /// Whether to work out the true LCP of a key that is stored whole.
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

    /// The current key's LCP with the key before. For a key that is stored whole it is 0, unless the reader finds LCPs.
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
        let block = self.blocks[0].padded();
        let entries_end = self.blocks[0].shape.entries_end();
        // The bytes of the key before that the entry can build on.
        let known = self.entry.key_len.min(self.bytes.len());
        let fits = |entry: &StoredRow| {
            entry.lcp <= known && entry.end() <= entries_end && entry.line_start <= entry.len
        };
        let mut entry =
            StoredRow::parse(block, self.at).filter(fits).ok_or_else(|| self.storage.malformed())?;
        let stored_lcp = entry.lcp;
        let rest = &block[entry.suffix..];
        self.at = entry.end();
        if self.finds_lcps && stored_lcp == 0 {
            entry.lcp = Portable.compare(self.row().key(), &rest[..entry.key_len]).0;
        }
        self.entry = entry;
        self.bytes.set_len(stored_lcp);
        self.is_lent = stored_lcp == 0 && entry.len - entry.line_start >= SECTION_WEIGHT && !self.finds_lcps;
        if self.is_lent {
            Ok(true)
        } else {
            self.bytes.push_from(rest, entry.len - stored_lcp).map(|()| true)
        }
    }

    /// Drops the block that has been read, if any, and fetches the next into its buffer. Says whether there is a next.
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
    let storage = Arc::new(Storage::new(&Default::default(), 0, 1));
    let mut reader = RunReader::new(&storage, blocks.into(), true);
    let mut entries = 0;
    while reader.advance()? {
        assert!(reader.lcp() <= reader.row().key().len() && reader.row().payload().len() <= bytes.len());
        entries += 1;
    }
    Ok(entries)
}

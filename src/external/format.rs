//! The bytes of a run. They never outlive the process, so the format may change freely.
//!
//! ```text
//! run:    block*
//! block:  length (8 bytes)  checksum (4)  entry*
//! entry:  LCP  4 * suffix length + flags  [count]  [payload length]  suffix  [payload]
//! ```
//!
//! Numbers in an entry are LEB128. A key is the first LCP bytes of the key before, then the suffix.
//! The count is 1 and the payload empty unless a flag says otherwise. A count of 0 marks an inner
//! node of a trie. The checksum is the CRC-32 of the entries, mixed with the run's number and the
//! block's place in it, so a block in the wrong place fails too.

use std::io::{self, Read};

use super::rows::{Row, reserve};
use crate::load::read_fully;
use crate::random::mix;
use crate::{Result, leb128};

const BLOCK_HEADER: usize = 12;
const HAS_COUNT: u64 = 1;
const HAS_PAYLOAD: u64 = 2;
/// Four numbers of ten bytes.
const LONGEST_NUMBERS: usize = 40;

fn place(run: u64, offset: u64) -> u32 {
    mix(mix(run) ^ offset) as u32
}

/// Appends entries to a buffer, in blocks.
pub(super) struct Encoder<'b> {
    pub bytes: &'b mut Vec<u8>,
    block_bytes: usize,
    /// Where the open block starts.
    open: Option<usize>,
    /// The largest key and payload so far.
    pub longest: usize,
}

impl<'b> Encoder<'b> {
    pub fn new(bytes: &'b mut Vec<u8>, block_bytes: usize) -> Self {
        Self { bytes, block_bytes, open: None, longest: 0 }
    }

    #[inline]
    pub fn push(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        let (bytes, suffix) = (&mut *self.bytes, &row.key[lcp..]);
        reserve(bytes, BLOCK_HEADER + LONGEST_NUMBERS + suffix.len() + row.payload.len())?;
        let start = *self.open.get_or_insert_with(|| {
            bytes.extend_from_slice(&[0; BLOCK_HEADER]);
            bytes.len() - BLOCK_HEADER
        });
        leb128::put(bytes, lcp as u64);
        leb128::put(
            bytes,
            4 * suffix.len() as u64
                + u64::from(row.count != 1) * HAS_COUNT
                + u64::from(!row.payload.is_empty()) * HAS_PAYLOAD,
        );
        if row.count != 1 {
            leb128::put(bytes, row.count);
        }
        if !row.payload.is_empty() {
            leb128::put(bytes, row.payload.len() as u64);
        }
        bytes.extend_from_slice(suffix);
        if !row.payload.is_empty() {
            bytes.extend_from_slice(row.payload);
        }
        self.longest = self.longest.max(row.key.len() + row.payload.len());
        if bytes.len() - start >= self.block_bytes {
            self.close();
        }
        Ok(())
    }

    /// Ends the open block. Afterwards the buffer holds whole blocks, ready for [`seal`].
    pub fn close(&mut self) {
        if let Some(start) = self.open.take() {
            let (header, entries) = self.bytes[start..].split_at_mut(BLOCK_HEADER);
            header[..8].copy_from_slice(&(entries.len() as u64).to_le_bytes());
            header[8..].copy_from_slice(&crc32fast::hash(entries).to_le_bytes());
        }
    }
}

fn parse_header(header: &[u8; BLOCK_HEADER]) -> (u64, u32) {
    let [length @ .., a, b, c, d] = *header;
    (u64::from_le_bytes(length), u32::from_le_bytes([a, b, c, d]))
}

/// Ties whole blocks to their place: from `offset` on in run number `run`.
pub(super) fn seal(blocks: &mut [u8], run: u64, offset: u64) {
    let mut at = 0;
    while let Some(header) = blocks[at..].first_chunk_mut() {
        let (length, checksum) = parse_header(header);
        header[8..].copy_from_slice(&(checksum ^ place(run, offset + at as u64)).to_le_bytes());
        at += BLOCK_HEADER + length as usize;
    }
}

/// Reads a run entry by entry, holding one block and one key.
pub(crate) struct Decoder<R> {
    source: R,
    run: u64,
    /// How much of the run has been read, and its length.
    offset: u64,
    len: u64,
    block: Vec<u8>,
    /// The end of the current entry, which is also its payload's.
    at: usize,
    payload_len: usize,
    key: Vec<u8>,
    pub lcp: usize,
    count: u64,
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a run is damaged: {what}"))
}

impl<R: Read> Decoder<R> {
    pub fn new(source: R, run: u64, len: u64) -> Self {
        Self {
            source,
            run,
            offset: 0,
            len,
            block: Vec::new(),
            at: 0,
            payload_len: 0,
            key: Vec::new(),
            lcp: 0,
            count: 0,
        }
    }

    #[inline]
    pub fn row(&self) -> Row<'_> {
        Row { key: &self.key, payload: &self.block[self.at - self.payload_len..self.at], count: self.count }
    }

    /// Moves to the next entry, and says whether there is one.
    #[inline]
    pub fn advance(&mut self) -> io::Result<bool> {
        if self.at == self.block.len() && !self.next_block()? {
            return Ok(false);
        }
        self.parse().map(|()| true).ok_or_else(|| damaged("an entry is malformed"))
    }

    #[inline(always)]
    fn parse(&mut self) -> Option<()> {
        let bytes = &mut &self.block[self.at..];
        let lcp = usize::try_from(leb128::take(bytes)?).ok().filter(|&lcp| lcp <= self.key.len())?;
        let flags = leb128::take(bytes)?;
        let count = if flags & HAS_COUNT != 0 { leb128::take(bytes)? } else { 1 };
        let payload_len =
            if flags & HAS_PAYLOAD != 0 { usize::try_from(leb128::take(bytes)?).ok()? } else { 0 };
        let suffix = bytes.split_off(..usize::try_from(flags / 4).ok()?)?;
        bytes.split_off(..payload_len)?;
        self.key.truncate(lcp);
        self.key.extend_from_slice(suffix);
        (self.at, self.lcp, self.count, self.payload_len) =
            (self.block.len() - bytes.len(), lcp, count, payload_len);
        Some(())
    }

    #[cold]
    fn next_block(&mut self) -> io::Result<bool> {
        let mut header = [0; BLOCK_HEADER];
        (self.at, self.payload_len) = (0, 0);
        self.block.clear();
        match read_fully(&mut self.source, &mut header)? {
            0 if self.offset == self.len => return Ok(false),
            BLOCK_HEADER => {}
            _ => return Err(damaged("it is cut short")),
        }
        let (length, checksum) = parse_header(&header);
        let end = length
            .checked_add(self.offset + BLOCK_HEADER as u64)
            .filter(|&end| end <= self.len && length > 0);
        let (end, length) =
            end.zip(usize::try_from(length).ok()).ok_or_else(|| damaged("a block has a wrong length"))?;
        let mut block = std::mem::take(&mut self.block);
        block.try_reserve_exact(length)?;
        block.resize(length, 0);
        if read_fully(&mut self.source, &mut block)? < length {
            return Err(damaged("it is cut short"));
        } else if crc32fast::hash(&block) ^ place(self.run, self.offset) != checksum {
            return Err(damaged("a block fails its checksum"));
        }
        (self.block, self.offset) = (block, end);
        Ok(true)
    }
}

/// Reads `bytes` as a run, and as the entries of one intact block. For the fuzzer and the tests.
#[cfg(any(test, fuzzing))]
pub(crate) fn decode_arbitrary(bytes: &[u8]) -> [io::Result<usize>; 2] {
    let mut block =
        [&(bytes.len() as u64).to_le_bytes()[..], &crc32fast::hash(bytes).to_le_bytes(), bytes].concat();
    seal(&mut block, 0, 0);
    [bytes, &block].map(|run| {
        let (mut decoder, mut entries) = (Decoder::new(run, 0, run.len() as u64), 0);
        while decoder.advance()? {
            assert!(decoder.lcp <= decoder.row().key.len() && decoder.row().key.len() <= run.len());
            entries += 1;
        }
        Ok(entries)
    })
}

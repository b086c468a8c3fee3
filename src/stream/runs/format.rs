//! The bytes of a run. They never outlive the process, so the format may change freely.
//!
//! ```text
//! block:  section*  (each section's start, the weight of the sections before it; 4 bytes each)*
//! section:   entry*
//! entry:  header  suffix  payload
//! header: LCP  suffix length                                             a byte each
//!    or:  LCP + 128  suffix length  count ^ 1  payload length  line start    a byte each
//!    or:  255, and the same five numbers in LEB128
//! ```
//!
//! A key is the first LCP bytes of the key before, then the suffix. A *section* starts with a whole key, so a
//! merge can start at any. A *weight* is what rows take as lines.

use std::ops::Range;

use crate::memory::copy_over;
use crate::stream::options::Strategy;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::{Row, RowSink};
use crate::tuning::stream::{SECTION_BYTES, SECTION_KEYS, SECTION_WEIGHT};
use crate::{Result, leb128};

const LONG_HEADER: u8 = u8::MAX;
const MORE_FIELDS: u8 = 128;
/// The bytes that a block's list takes for one section.
pub(crate) const SECTION_ENTRY: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coding {
    /// Front-coded within sections, for the parallel merge.
    FrontCoded,
    /// Every key whole, and every copy by itself.
    Whole,
}

impl Coding {
    pub fn of(strategy: Strategy) -> Self {
        if strategy == Strategy::StringMerging { Self::Whole } else { Self::FrontCoded }
    }
}

/// What is known of a block without reading it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BlockShape {
    pub len: usize,
    pub sections: usize,
    pub weight: u64,
}

impl BlockShape {
    /// Where the entries end and the list of sections starts.
    pub fn entries_end(&self) -> usize {
        self.len - SECTION_ENTRY * self.sections
    }
}

/// Appends rows to a buffer, in blocks.
pub(crate) struct Encoder {
    bytes: Bytes,
    /// The finished blocks, end to end in `bytes`.
    blocks: Vec<BlockShape>,
    pub coding: Coding,
    /// Of equal keys, only the first row is kept.
    unique: bool,
    block_bytes: usize,
    /// The open block: its start, the list of its sections, and the weight of all but the last of those.
    start: usize,
    sections: Vec<[u8; SECTION_ENTRY]>,
    weight: u64,
    /// The open section: the length of `bytes` at which it is full, and its weight.
    section_end: usize,
    section_weight: u64,
    /// The length of the key before, in the same piece.
    previous: Option<usize>,
}

impl Encoder {
    pub fn new(coding: Coding, unique: bool, block_bytes: usize) -> Self {
        let (bytes, blocks, sections) = Default::default();
        Self {
            bytes,
            blocks,
            coding,
            unique,
            block_bytes,
            start: 0,
            sections,
            weight: 0,
            section_end: 0,
            section_weight: 0,
            previous: None,
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Hands all blocks to `take`, with their bytes end to end, and starts a new piece.
    pub fn drain<R>(&mut self, take: impl FnOnce(&[BlockShape], &[u8]) -> Result<R>) -> Result<R> {
        self.close_block()?;
        let taken = take(&self.blocks, &self.bytes);
        self.bytes.clear();
        self.blocks.clear();
        (self.start, self.previous) = (0, None);
        taken
    }

    /// Frees the buffer of a drained encoder, if that has grown past `most` bytes.
    pub fn recycle(&mut self, most: usize) {
        self.bytes.recycle(most);
    }

    fn close_block(&mut self) -> Result<()> {
        if !self.sections.is_empty() {
            self.bytes.push(self.sections.as_flattened())?;
            self.blocks.push(BlockShape {
                len: self.bytes.len() - self.start,
                sections: self.sections.len(),
                weight: self.weight + self.section_weight,
            });
        }
        self.sections.clear();
        (self.start, self.weight, self.section_end, self.section_weight) = (self.bytes.len(), 0, 0, 0);
        Ok(())
    }

    /// A row that starts a section, is too heavy for one, or must be written more than once.
    #[inline(never)]
    fn push_slowly(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        let most = match self.coding {
            Coding::FrontCoded => (SECTION_WEIGHT / row.weight()).max(1) as u64,
            Coding::Whole => 1,
        };
        let (mut left, mut lcp) = (row.count, if self.coding == Coding::Whole { 0 } else { lcp });
        loop {
            let row = Row { count: left.min(most), ..row };
            if self.is_full_for(&row) {
                if self.bytes.len() - self.start >= self.block_bytes
                    || self.weight + self.section_weight >= 1 << 30
                {
                    self.close_block()?;
                }
                self.weight += std::mem::take(&mut self.section_weight);
                self.sections
                    .push((self.weight << 32 | (self.bytes.len() - self.start) as u64).to_le_bytes());
                self.section_end =
                    self.bytes.len() + SECTION_BYTES.max(SECTION_KEYS * row.key_len).min(self.block_bytes);
                lcp = 0;
            }
            self.write(lcp, row)?;
            left -= row.count;
            if left == 0 {
                return Ok(());
            }
            lcp = if self.coding == Coding::Whole { 0 } else { row.key_len };
        }
    }

    #[inline(always)]
    fn is_full_for(&self, row: &Row<'_>) -> bool {
        (self.bytes.len() >= self.section_end)
            | (self.section_weight + row.count * row.weight() as u64 > SECTION_WEIGHT as u64)
    }

    #[inline(always)]
    fn write(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        let (suffix, payload, rest) = (row.key_len - lcp, row.len - row.key_len, row.len - lcp);
        let (fields, start) = ([row.count ^ 1, payload as u64, row.line_start as u64], self.bytes.len());
        self.section_weight += row.count * row.weight() as u64;
        if (lcp >= usize::from(LONG_HEADER - MORE_FIELDS))
            | (suffix as u64 | fields[0] | fields[1] | fields[2] > 255)
        {
            return self.write_long(
                [lcp as u64, suffix as u64, fields[0], fields[1], fields[2]],
                &row.bytes[lcp..row.len],
            );
        }
        let fields = fields[0] | fields[1] << 8 | fields[2] << 16;
        let more = usize::from(fields != 0);
        let header = (lcp + usize::from(MORE_FIELDS) * more) as u64 | (suffix as u64) << 8 | fields << 16;
        let room = self.bytes.room(5 + rest)?;
        room[..8].copy_from_slice(&header.to_le_bytes());
        copy_over::<32>(&mut room[2 + 3 * more..], &row.bytes[lcp..], rest);
        self.bytes.set_len(start + 2 + 3 * more + rest);
        Ok(())
    }

    #[inline(never)]
    fn write_long(&mut self, numbers: [u64; 5], rest: &[u8]) -> Result<()> {
        let room = self.bytes.room(1 + 10 * numbers.len())?;
        room[0] = LONG_HEADER;
        let len = numbers.iter().fold(1, |at, &number| at + leb128::write(&mut room[at..], number));
        self.bytes.set_len(self.bytes.len() + len);
        self.bytes.push(rest)
    }
}

impl RowSink for Encoder {
    #[inline(always)]
    fn push(&mut self, lcp: usize, mut row: Row<'_>) -> Result<()> {
        if self.unique {
            if self.previous.replace(row.key_len).is_some_and(|before| row.repeats(lcp, before)) {
                return Ok(());
            }
            row.count = 1;
        }
        if self.is_full_for(&row) | (self.coding == Coding::Whole) {
            self.push_slowly(lcp, row)
        } else {
            self.write(lcp, row)
        }
    }
}

/// An entry's header, and where the rest of it lies in its block.
#[derive(Clone, Copy, Default)]
pub(crate) struct StoredRow {
    pub lcp: usize,
    pub key_len: usize,
    pub line_start: usize,
    pub len: usize,
    pub count: u64,
    /// Where the suffix starts.
    pub suffix: usize,
}

impl StoredRow {
    /// The entry at `at` of a padded block.
    #[inline(always)]
    pub fn parse(block: &[u8], at: usize) -> Option<Self> {
        let header = u64::from_le_bytes(*block.get(at..)?.first_chunk()?);
        if header as u8 == LONG_HEADER {
            return Self::parse_long(block, at + 1);
        }
        let more = u64::from(header as u8 / MORE_FIELDS);
        let [count, payload, line_start, ..] = ((header >> 16) * more).to_le_bytes().map(usize::from);
        let lcp = usize::from(header as u8 % MORE_FIELDS);
        let key_len = lcp + usize::from((header >> 8) as u8);
        Some(Self {
            lcp,
            key_len,
            line_start,
            len: key_len + payload,
            count: count as u64 ^ 1,
            suffix: at + 2 + 3 * more as usize,
        })
    }

    #[inline(never)]
    fn parse_long(block: &[u8], at: usize) -> Option<Self> {
        let bytes = &mut &block[at..];
        let [lcp, suffix, count, payload, line_start] = [(); 5].map(|()| leb128::take(bytes));
        let size = |number: Option<u64>| usize::try_from(number?).ok().filter(|&size| size < usize::MAX / 4);
        let key_len = size(lcp)? + size(suffix)?;
        Some(Self {
            lcp: size(lcp)?,
            key_len,
            line_start: size(line_start)?,
            len: key_len + size(payload)?,
            count: count? ^ 1,
            suffix: block.len() - bytes.len(),
        })
    }

    /// Where the next entry starts.
    #[inline(always)]
    pub fn end(&self) -> usize {
        self.suffix + self.len - self.lcp
    }

    /// The row, but with other bytes in place of those before its LCP. A section has stored each of the true
    /// ones earlier, so the block does reach back so far.
    #[inline(always)]
    pub fn row<'b>(&self, block: &'b [u8]) -> Row<'b> {
        let Self { key_len, line_start, len, count, .. } = *self;
        Row { bytes: &block[self.suffix - self.lcp..], key_len, line_start, len, count }
    }
}

/// A section's entries in its block, and the weight of the block's sections before it.
#[inline]
pub(crate) fn section(block: &[u8], shape: &BlockShape, number: usize) -> (Range<usize>, u64) {
    let list = block[shape.entries_end()..shape.len].as_chunks::<SECTION_ENTRY>().0;
    let start = |entry: &[u8; SECTION_ENTRY]| u64::from_le_bytes(*entry) as u32 as usize;
    (
        start(&list[number])..list.get(number + 1).map_or(shape.entries_end(), start),
        u64::from_le_bytes(list[number]) >> 32,
    )
}

//! The bytes of a run. They never outlive the process, so the format may change freely.
//!
//! ```text
//! block:    section*  index
//! index:    for each section: its start in the block, and the weight of the sections before it    4 bytes each
//! section:  entry*
//! entry:    header  suffix  payload
//! header:   LCP        suffix length                                            a byte each
//!     or:   LCP + 128  suffix length  count ^ 1  payload length  line start     a byte each
//!     or:   255, and the same five numbers in LEB128, with the LCP as it is
//! ```
//!
//! An *entry* is a stored row. Its key is the first LCP bytes of the key before, and then the suffix. The count is
//! stored as `count ^ 1`, so that all three further fields are 0 for one bare line, which then takes the shortest
//! header. A *weight* is the bytes that rows take as lines of output. One "peach" and then three of "pear" are:
//!
//! ```text
//! 0 5 "peach"    131 1 2 0 0 "r"
//! ```
//!
//! Invariants:
//!
//! - A *section* starts with a whole key, whose stored LCP is 0, so a merge can start at any section. Under
//!   [`Coding::FrontCoded`], every other entry has its true LCP.
//! - A section weighs at most [`SECTION_WEIGHT`], or else is one copy of one row.
//! - A block in memory is followed by padding, since headers and keys are read eight bytes at a time or more.
//!
//! Only this file knows the bytes of a header and of the index. A change to one side must be matched on the other:
//!
//! | Bytes | Written by | Read by |
//! |---|---|---|
//! | the two short headers | `Encoder::write` | [`StoredRow::parse`] |
//! | the long header | `Encoder::write_long` | `StoredRow::parse_long` |
//! | the index | `Encoder::open_section`, `Encoder::close_block` | [`section`], [`BlockShape::entries_end`] |
//!
//! The entries are walked, on the strength of the invariants, by `RunReader` in `run.rs`, and by `window.rs`,
//! `front_merge.rs` and `relay.rs` in `merge/`. The test `arbitrary_bytes_never_crash_the_reader` draws its bytes to
//! suit the headers.

use std::ops::Range;

use crate::memory::copy_over;
use crate::stream::options::Strategy;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::{Row, RowSink};
use crate::tuning::stream::{SECTION_BYTES, SECTION_KEYS, SECTION_WEIGHT};
use crate::{Result, leb128};

/// The first byte of a header in LEB128.
const LONG_HEADER: u8 = u8::MAX;
/// Added to the LCP in a header of five bytes.
const MORE_FIELDS: u8 = 128;
/// The bytes that a block's index takes for one section.
const INDEX_BYTES: usize = 8;
/// A block ends once it has this weight, so that the weights in its index fit 32 bits.
const MOST_BLOCK_WEIGHT: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coding {
    /// Each key but a section's first is stored without its LCP bytes. The parallel merge needs this.
    FrontCoded,
    /// Every key is stored whole, and every copy by itself. This is for a baseline.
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
    /// In bytes, with the index.
    pub len: usize,
    pub sections: usize,
    pub weight: u64,
}

impl BlockShape {
    /// Where the entries end and the index starts.
    pub fn entries_end(&self) -> usize {
        self.len - INDEX_BYTES * self.sections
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
    /// A block ends with the first section that takes it to this size.
    block_bytes: usize,
    /// Where in `bytes` the open block starts.
    block_start: usize,
    /// The open block's index so far.
    index: Vec<[u8; INDEX_BYTES]>,
    /// The weight of the open block's sections before the open section.
    weight_before: u64,
    /// The length of `bytes` at which the open section is full. 0 if none is open.
    section_end: usize,
    section_weight: u64,
    /// If `unique`: the length of the key before, in the same piece.
    previous_len: Option<usize>,
}

impl Encoder {
    pub fn new(coding: Coding, unique: bool, block_bytes: usize) -> Self {
        Self {
            bytes: Bytes::default(),
            blocks: Vec::new(),
            coding,
            unique,
            block_bytes,
            block_start: 0,
            index: Vec::new(),
            weight_before: 0,
            section_end: 0,
            section_weight: 0,
            previous_len: None,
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
        self.block_start = 0;
        self.previous_len = None;
        taken
    }

    /// Frees the buffer of a drained encoder, if the buffer has grown past `most` bytes.
    pub fn recycle(&mut self, most: usize) {
        self.bytes.recycle(most);
    }

    fn close_block(&mut self) -> Result<()> {
        if !self.index.is_empty() {
            self.bytes.push(self.index.as_flattened())?;
            self.blocks.push(BlockShape {
                len: self.bytes.len() - self.block_start,
                sections: self.index.len(),
                weight: self.weight_before + self.section_weight,
            });
        }
        self.index.clear();
        self.block_start = self.bytes.len();
        self.weight_before = 0;
        self.section_end = 0;
        self.section_weight = 0;
        Ok(())
    }

    /// Starts a section whose first key has `key_len` bytes, in a new block if the open one is full.
    /// [`section`] reads what this adds to the index.
    #[inline(always)]
    fn open_section(&mut self, key_len: usize) -> Result<()> {
        if self.bytes.len() - self.block_start >= self.block_bytes
            || self.weight_before + self.section_weight >= MOST_BLOCK_WEIGHT
        {
            self.close_block()?;
        }
        self.weight_before += std::mem::take(&mut self.section_weight);
        let start = (self.bytes.len() - self.block_start) as u64;
        self.index.push((self.weight_before << 32 | start).to_le_bytes());
        self.section_end = self.bytes.len() + SECTION_BYTES.max(SECTION_KEYS * key_len).min(self.block_bytes);
        Ok(())
    }

    /// Adds a row that starts a section, or whose copies take more than one entry.
    #[inline(never)]
    fn push_slowly(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        let most_copies = match self.coding {
            Coding::FrontCoded => (SECTION_WEIGHT / row.weight()).max(1) as u64,
            Coding::Whole => 1,
        };
        let mut left = row.count;
        let mut lcp = if self.coding == Coding::Whole { 0 } else { lcp };
        loop {
            let row = Row { count: left.min(most_copies), ..row };
            if self.is_full_for(&row) {
                self.open_section(row.key_len)?;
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

    /// Whether `row` must start a new section.
    #[inline(always)]
    fn is_full_for(&self, row: &Row<'_>) -> bool {
        (self.bytes.len() >= self.section_end)
            | (self.section_weight + row.count * row.weight() as u64 > SECTION_WEIGHT as u64)
    }

    /// Appends an entry, with the shortest header that holds its numbers. [`StoredRow::parse`] must match.
    #[inline(always)]
    fn write(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        let suffix_len = (row.key_len - lcp) as u64;
        let count = row.count ^ 1;
        let payload_len = (row.len - row.key_len) as u64;
        let line_start = row.line_start as u64;
        // The bytes of the suffix and the payload.
        let rest = row.len - lcp;
        let start = self.bytes.len();
        self.section_weight += row.count * row.weight() as u64;
        if (lcp >= usize::from(LONG_HEADER - MORE_FIELDS))
            | (suffix_len | count | payload_len | line_start > 255)
        {
            let numbers = [lcp as u64, suffix_len, count, payload_len, line_start];
            return self.write_long(numbers, &row.bytes[lcp..row.len]);
        }
        // Both short headers are written without a branch, as eight bytes of which the suffix overwrites the surplus.
        let fields = count | payload_len << 8 | line_start << 16;
        let more = usize::from(fields != 0);
        let header = (lcp + usize::from(MORE_FIELDS) * more) as u64 | suffix_len << 8 | fields << 16;
        let header_len = 2 + 3 * more;
        let room = self.bytes.room(5 + rest)?;
        room[..8].copy_from_slice(&header.to_le_bytes());
        copy_over::<32>(&mut room[header_len..], &row.bytes[lcp..], rest);
        self.bytes.set_len(start + header_len + rest);
        Ok(())
    }

    /// Appends an entry with the long header. [`StoredRow::parse_long`] must match.
    #[inline(never)]
    fn write_long(&mut self, numbers: [u64; 5], rest: &[u8]) -> Result<()> {
        // A number takes up to 10 bytes in LEB128.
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
            if self.previous_len.replace(row.key_len).is_some_and(|before| row.repeats(lcp, before)) {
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

/// An entry's header, and where the rest of the entry lies in its block. The lengths are those of a [`Row`].
#[derive(Clone, Copy, Default)]
pub(crate) struct StoredRow {
    pub lcp: usize,
    pub key_len: usize,
    pub line_start: usize,
    pub len: usize,
    pub count: u64,
    /// Where in the block the suffix starts.
    pub suffix: usize,
}

impl StoredRow {
    /// The entry at byte `at` of a padded block. [`Encoder::write`] must match.
    #[inline(always)]
    pub fn parse(block: &[u8], at: usize) -> Option<Self> {
        let header = u64::from_le_bytes(*block.get(at..)?.first_chunk()?);
        if header as u8 == LONG_HEADER {
            return Self::parse_long(block, at + 1);
        }
        // 1 for a header of five bytes. For one of two it is 0, which clears the three further fields without a branch.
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

    /// The entry whose long header has its numbers from byte `at` on. [`Encoder::write_long`] must match.
    #[inline(never)]
    fn parse_long(block: &[u8], at: usize) -> Option<Self> {
        let bytes = &mut &block[at..];
        let [lcp, suffix, count, payload, line_start] = [(); 5].map(|()| leb128::take(bytes));
        // Sizes are bounded, so that their sums cannot overflow.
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

    /// The row, without a copy, but right only from its LCP on. Its first LCP bytes are whatever precedes the suffix in
    /// the block. The block reaches back so far, since earlier entries of the section have stored each true byte.
    #[inline(always)]
    pub fn row<'b>(&self, block: &'b [u8]) -> Row<'b> {
        let Self { key_len, line_start, len, count, .. } = *self;
        Row { bytes: &block[self.suffix - self.lcp..], key_len, line_start, len, count }
    }
}

/// Where a section's entries lie in their block, and the weight of the block's sections before it.
pub(crate) struct IndexedSection {
    pub range: Range<usize>,
    pub weight_before: u64,
}

/// Looks section `number` up in the index of a block. [`Encoder::open_section`] must match.
#[inline]
pub(crate) fn section(block: &[u8], shape: &BlockShape, number: usize) -> IndexedSection {
    let index = block[shape.entries_end()..shape.len].as_chunks::<INDEX_BYTES>().0;
    let start = |listed: &[u8; INDEX_BYTES]| u64::from_le_bytes(*listed) as u32 as usize;
    IndexedSection {
        range: start(&index[number])..index.get(number + 1).map_or(shape.entries_end(), start),
        weight_before: u64::from_le_bytes(index[number]) >> 32,
    }
}

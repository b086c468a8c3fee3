//! Finds the fields of a batch of lines, once for all keys, 64 bytes at a time.
//!
//! A [`Delimiter`] turns each block of a line into a mask of the places where a field ends. It may carry a
//! state from block to block, such as whether the last byte was a blank or lay inside quotes.

use crate::cli::csv::dialect::Dialect;
use crate::cli::csv::quotes;
use crate::keys::Span;
use crate::keys::simd::Simd;
use crate::tuning::stream::FRAMED_ROWS;

pub(super) trait Delimiter: Copy {
    /// The bytes between one field's end and the next one's start.
    const GAP: usize;

    /// A bit for each place in `block` at which a field ends. `carried` is 0 at a line's start.
    fn ends(self, simd: impl Simd, block: &[u8; 64], carried: &mut u64) -> u64;
}

/// Fields end at this byte.
#[derive(Clone, Copy)]
pub(super) struct Separator(pub u8);

impl Delimiter for Separator {
    const GAP: usize = 1;

    #[inline(always)]
    fn ends(self, simd: impl Simd, block: &[u8; 64], _: &mut u64) -> u64 {
        simd.positions_of(block, self.0)
    }
}

/// Fields end at this dialect's delimiter, outside quotes.
#[derive(Clone, Copy)]
pub(super) struct Unquoted(pub Dialect);

impl Delimiter for Unquoted {
    const GAP: usize = 1;

    #[inline(always)]
    fn ends(self, simd: impl Simd, block: &[u8; 64], carried: &mut u64) -> u64 {
        let marks = quotes::mark(simd, block, self.0, carried);
        marks.delimiters & !marks.shielded
    }
}

/// A field ends where blanks start, and the blanks belong to the next field.
#[derive(Clone, Copy)]
pub(super) struct Blanks;

impl Delimiter for Blanks {
    const GAP: usize = 0;

    #[inline(always)]
    fn ends(self, simd: impl Simd, block: &[u8; 64], carried: &mut u64) -> u64 {
        let blanks = simd.positions_of(block, b' ')
            | simd.positions_of(block, b'\t')
            | simd.positions_of(block, b'\n');
        blanks & (!blanks << 1 | std::mem::replace(carried, !blanks >> 63))
    }
}

/// Where some fields end in each line of a batch. Fields count from 0. A field that a line lacks is empty, and lies at
/// the line's end.
pub(super) struct Fields {
    /// The numbers of the fields whose ends some key needs, ascending.
    wanted: Vec<usize>,
    /// For each wanted field and each line: the field's end, in bytes from the line's start.
    ends: Vec<[u32; FRAMED_ROWS]>,
    /// For each line, a bit for each field end in its first 64 bytes that has not been passed yet.
    marks: [u64; FRAMED_ROWS],
    /// See [`Delimiter::GAP`].
    pub gap: u32,
}

impl Fields {
    pub fn new(wanted: impl Iterator<Item = usize>) -> Self {
        let mut wanted: Vec<usize> = wanted.collect();
        wanted.sort_unstable();
        wanted.dedup();
        Self { ends: vec![[0; _]; wanted.len()], wanted, marks: [0; _], gap: 0 }
    }

    /// Looks at `lines` of the padded `text`. Each loop does one thing to all lines, so it has no branch.
    #[inline(always)]
    pub fn find<D: Delimiter>(&mut self, simd: impl Simd, delimiter: D, text: &[u8], lines: &[Span]) {
        self.gap = D::GAP as u32;
        if self.wanted.is_empty() {
            return;
        }
        let marks = &mut self.marks[..lines.len()];
        let mut dropped = 0;
        for (marks, line) in marks.iter_mut().zip(lines) {
            *marks = delimiter.ends(simd, block(text, line.start as usize), &mut 0);
        }
        for (&field, ends) in self.wanted.iter().zip(&mut self.ends) {
            // Clear the bits of the fields before this one, so that its end is the lowest bit.
            for _ in std::mem::replace(&mut dropped, field.min(64))..field.min(64) {
                marks.iter_mut().for_each(|marks| *marks &= marks.wrapping_sub(1));
            }
            for ((end, marks), line) in ends.iter_mut().zip(&*marks).zip(lines) {
                *end = marks.trailing_zeros().min(line.len);
            }
        }
        // The rows whose last wanted field does not end in the first block. Every row is stored, and only these are
        // counted.
        let mut longer = [0u16; FRAMED_ROWS];
        let mut count = 0;
        for (row, (&marks, line)) in (0..).zip(marks.iter().zip(lines)) {
            longer[count % FRAMED_ROWS] = row;
            count += usize::from((marks == 0) & (line.len > 64));
        }
        for &row in &longer[..count] {
            self.follow(simd, delimiter, text, lines[usize::from(row)], row.into());
        }
    }

    /// Finds the ends anew, block by block, for a line whose wanted fields go on after its first block.
    #[inline(always)]
    fn follow(&mut self, simd: impl Simd, delimiter: impl Delimiter, text: &[u8], line: Span, row: usize) {
        let (start, len) = (line.start as usize, line.len as usize);
        // The current block's offset in the line, and the field ends before the lowest bit of `marks`.
        let mut base = 0;
        let mut passed = 0;
        let mut carried = 0;
        let mut marks = delimiter.ends(simd, block(text, start), &mut carried);
        for (&field, ends) in self.wanted.iter().zip(&mut self.ends) {
            while passed + marks.count_ones() as usize <= field && base + 64 < len {
                passed += marks.count_ones() as usize;
                base += 64;
                marks = delimiter.ends(simd, block(text, start + base), &mut carried);
            }
            while passed < field && marks != 0 {
                passed += 1;
                marks &= marks - 1;
            }
            ends[row] = len.min(base + marks.trailing_zeros() as usize) as u32;
        }
    }

    /// Where a wanted field ends in each line.
    #[inline(always)]
    pub fn ends(&self, field: usize) -> &[u32; FRAMED_ROWS] {
        &self.ends[self.wanted.binary_search(&field).expect("a wanted field")]
    }
}

#[inline(always)]
fn block(text: &[u8], at: usize) -> &[u8; 64] {
    text[at..].first_chunk().expect("padding")
}

//! Finds a line's fields, once for all its keys, 64 bytes at a time.
//!
//! A [`Delimiter`] turns each block of a line into a mask of the places where a field ends. It may carry one
//! bit from block to block, such as whether the last byte was a blank or lay inside quotes.

use crate::keys::simd::Simd;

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

/// Fields end where blanks start, and those belong to the next.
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

/// The first fields of one line. Those that it lacks are empty, and lie at its end.
#[derive(Default)]
pub(super) struct Fields {
    /// The first `found` count.
    ends: Vec<u32>,
    found: usize,
    gap: usize,
    len: usize,
}

impl Fields {
    /// Finds the ends of the first `wanted` fields in the first `len` bytes of `line`, which goes on for 64 more.
    #[inline(always)]
    pub fn find<D: Delimiter>(
        &mut self,
        simd: impl Simd,
        delimiter: D,
        line: &[u8],
        len: usize,
        wanted: usize,
    ) {
        let (mut found, mut carried, mut base) = (0, 0, 0);
        while found < wanted && base < len {
            if self.ends.len() < found + 64 {
                self.ends.resize(2 * found + 64, 0);
            }
            // Marks past the line's end stay in: `end` cuts them down to it. So how many are listed depends
            // on the keys, and seldom on the line.
            let mut marks = delimiter.ends(simd, line[base..].first_chunk().expect("padding"), &mut carried);
            let count = (marks.count_ones() as usize).min(wanted - found);
            for end in &mut self.ends[found..found + count] {
                (*end, marks) = (base as u32 + marks.trailing_zeros(), marks & (marks - 1));
            }
            (found, base) = (found + count, base + 64);
        }
        (self.found, self.gap, self.len) = (found, D::GAP, len);
    }

    /// Where a field ends. Fields count from 0.
    #[inline(always)]
    pub fn end(&self, field: usize) -> usize {
        self.ends[..self.found].get(field).map_or(self.len, |&end| self.len.min(end as usize))
    }

    #[inline(always)]
    pub fn start(&self, field: usize) -> usize {
        field.checked_sub(1).map_or(0, |before| self.len.min(self.end(before) + self.gap))
    }
}

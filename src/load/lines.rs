//! Finding lines: one parallel pass counts them, and a second writes their slices.

use std::ops::Range;

use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::memory::Room;
use crate::runtime::Call;

/// Blocks of 64 bytes whose line ends are listed before their slices are written.
const BLOCKS: usize = 32;

/// What ends a line. The end is no part of the line.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LineEnd {
    pub byte: u8,
    /// A carriage return before `byte` belongs to the end.
    pub crlf: bool,
}

impl LineEnd {
    /// `line`, which is already without `byte`, without the rest of its end.
    #[inline(always)]
    pub fn trim(self, line: &[u8]) -> &[u8] {
        if self.crlf { line.strip_suffix(b"\r").unwrap_or(line) } else { line }
    }
}

/// Some whole lines of a text.
#[derive(Clone)]
pub(crate) struct LineChunk {
    pub group: usize,
    pub bytes: Range<usize>,
    pub count: usize,
}

/// Cuts `text`, which is empty or ends with `end`, into pieces of about `piece_bytes`.
pub(crate) fn count(call: &Call<'_>, text: &[u8], end: u8, piece_bytes: usize) -> Result<Vec<LineChunk>> {
    // A line belongs to the range that holds its end, so no task looks outside its range.
    let intervals = call.pieces(text.len(), piece_bytes).map(|(group, bytes)| (group, (group, bytes)));
    let found = call.map("index", text.len(), intervals, |worker, (group, bytes)| {
        worker.advance(bytes.len());
        let interval = &text[bytes.clone()];
        Ok(memchr::memrchr(end, interval)
            .map(|last| (group, bytes.start + last + 1, memchr::memchr_iter(end, interval).count())))
    })?;
    let mut start = 0;
    Ok(found
        .into_iter()
        .flatten()
        .map(|(group, end, count)| LineChunk { group, bytes: std::mem::replace(&mut start, end)..end, count })
        .collect())
}

/// Whole lines, each with its end.
#[derive(Clone, Copy)]
pub(crate) struct Lines<'t> {
    pub text: &'t [u8],
    pub end: LineEnd,
}

impl<'t> Lines<'t> {
    /// Writes each line to a `room` that has a slot for each.
    fn fill(self, backend: Backend, room: &mut Room<'_, &'t [u8]>) {
        let expected = room.len();
        let found = with_simd!(backend, |simd| simd.enter(
            #[inline(always)]
            || self.scan(simd, room)
        ));
        assert_eq!(found, expected);
    }

    #[inline(always)]
    fn scan(self, simd: impl Simd, room: &mut Room<'_, &'t [u8]>) -> usize {
        let mut found = 0;
        let mut start = 0;
        each_end::<4>(
            simd,
            self.text,
            self.end.byte,
            #[inline(always)]
            |base, ends| {
                room.extend(
                    ends,
                    #[inline(always)]
                    |&end| {
                        let line = &self.text[start..base + end as usize];
                        start = base + end as usize + 1;
                        self.end.trim(line)
                    },
                );
                found += ends.len();
            },
        );
        found
    }
}

/// Calls `found` with the places of `byte` in `text`, some at a time: a base, and the distances from it.
///
/// For each 64 bytes it writes `AT_ONCE` places and keeps as many as are real. A loop over the real ones alone would
/// mispredict its end.
#[inline(always)]
pub(crate) fn each_end<const AT_ONCE: usize>(
    simd: impl Simd,
    text: &[u8],
    byte: u8,
    mut found: impl FnMut(usize, &[u32]),
) {
    let (blocks, rest) = text.as_chunks::<64>();
    let mut last = [!byte; 64];
    last[..rest.len()].copy_from_slice(rest);
    let mut ends = [0; 64 * (BLOCKS + 1)];
    for (base, blocks) in (0..)
        .step_by(64 * BLOCKS)
        .zip(blocks.chunks(BLOCKS))
        .chain([(text.len() - rest.len(), std::slice::from_ref(&last))])
    {
        let mut count = 0;
        for (offset, block) in (0..).step_by(64).zip(blocks) {
            let mut positions = simd.positions_of(block, byte);
            let total = count + positions.count_ones() as usize;
            loop {
                for end in &mut ends[count..count + AT_ONCE] {
                    (*end, positions) =
                        (offset + positions.trailing_zeros(), positions & positions.wrapping_sub(1));
                }
                count += AT_ONCE;
                if count >= total {
                    break;
                }
            }
            count = total;
        }
        found(base, &ends[..count]);
    }
}

/// The lines of all `pieces`, each given with its group and its number of lines. The vector has
/// room for one more.
pub(crate) fn collect<'t>(
    call: &Call<'_>,
    backend: Backend,
    pieces: &[(usize, usize, Lines<'t>)],
) -> Result<Vec<&'t [u8]>> {
    call.concatenate("index", pieces, |lines, room| lines.fill(backend, room))
}

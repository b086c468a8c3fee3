//! Records, as they lie in a load, and the frames that give them their keys.
//!
//! A load holds nothing but its records. Keys that must be computed are computed twice, each time in cache:
//! once to find a record's bucket, and once to sort the bucket. That costs less than keeping them in memory.
//!
//! To *frame* a record is to compute its key, and to lay its [row](Row) out as a *frame*:
//!
//! ```text
//! | line_start (4 bytes) | len (4 bytes) | the row: key and payload | one byte: for a line, its end |
//! ```
//!
//! A change to that layout must be matched in [`header`], [`Frames::push`] and [`Frames::row`], in
//! `cli/order/framing.rs`, which writes frames itself, and in the limit on a record in `external/pile.rs`.

use std::ops::Range;

use super::bytes::Bytes;
use super::row::{Row, body_len};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Span, Spans, prefetch};
use crate::load::lines::each_end;
use crate::memory::copy_over;
use crate::tuning::stream::{CACHED_LINES_AHEAD, COPIED_LINE_BYTES, DENSE_LINE_ENDS, DENSITY_SAMPLE_BYTES};
use crate::{Error, Result};

/// How a text divides into records, and what the records sort by.
pub(crate) trait Format: Send + Sync {
    /// The byte that ends each record, if records are *bare*: all before that byte is the key, and there is no payload.
    /// Bare lines can be sorted without frames.
    fn bare_end(&self) -> Option<u8>;

    /// The record that holds byte `position` of a load's `space`. Some record starts at `from`, which is not after
    /// `position`.
    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize>;

    /// Appends the frames of the first few records in `range` of `text`, at least one, and returns where the rest
    /// starts. With `crlf`, a CR before a line's end is no part of its keys. `text` is padded.
    fn frame(&self, text: &[u8], range: Range<usize>, crlf: bool, frames: &mut Frames) -> Result<usize>;

    /// Does what [`frame`](Self::frame) does, for the *first reading*. Each record gets that exactly
    /// once, so that a format can count what it finds. `text` is, or is a copy of, the load's space
    /// from `position` on, before any record there has moved.
    fn frame_first(
        &self,
        _position: usize,
        text: &[u8],
        range: Range<usize>,
        crlf: bool,
        frames: &mut Frames,
    ) -> Result<usize> {
        self.frame(text, range, crlf, frames)
    }

    /// Tells the format that all records of the load have had their first reading.
    fn end_first_reading(&self) {}

    /// Adds to an `error` from framing which record of the load's padded `space` caused it, if the format knows.
    fn locate(&self, _space: &[u8], error: Error) -> Error {
        error
    }
}

/// The bytes of a frame's header.
pub(crate) const HEADER: usize = 8;

/// A frame's header: the row's `line_start` and `len`, four bytes each.
#[inline(always)]
pub(crate) fn header(line_start: usize, len: usize) -> [u8; HEADER] {
    ((len as u64) << 32 | line_start as u64).to_le_bytes()
}

/// The frames of some records, end to end.
#[derive(Default)]
pub(crate) struct Frames {
    pub bytes: Bytes,
    /// Each row's key, in `bytes`.
    pub keys: Vec<Span>,
    /// Each row's record without its last byte, in the text that it came from.
    pub records: Vec<Span>,
    /// Buffers that a format keeps from one call to the next.
    #[cfg(feature = "cli")]
    pub kept: Option<Box<dyn std::any::Any + Send + Sync>>,
}

impl Frames {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.keys.clear();
        self.records.clear();
    }

    /// Appends the frame of a key and its payload, the first `len` bytes of the padded `row`.
    #[inline(always)]
    pub fn push(&mut self, row: &[u8], key_len: usize, len: usize) -> Result<()> {
        let frames_end = body_len(self.bytes.len() + HEADER + len + 1, u32::MAX)?;
        let start = frames_end - len as u32 - 1;
        self.bytes.push(&header(0, len))?;
        self.bytes.push_from(row, len + 1)?;
        self.keys.push(Span { start, len: key_len as u32 });
        Ok(())
    }

    /// Replaces the frames by that of one record, the first `len` bytes of the padded `text`, and returns its row.
    /// For the record's first reading, `first_at` is its position in its load's space.
    pub fn of_record(
        &mut self,
        format: &dyn Format,
        (text, len): (&[u8], usize),
        crlf: bool,
        first_at: Option<usize>,
    ) -> Result<Row<'_>> {
        self.clear();
        match first_at {
            Some(position) => format.frame_first(position, text, 0..len, crlf, self)?,
            None => format.frame(text, 0..len, crlf, self)?,
        };
        Ok(self.row(self.keys[0]))
    }

    /// The row that [`of_record`](Self::of_record) has framed, without a copy.
    #[cfg(feature = "cli")]
    pub fn into_row(mut self) -> super::row::OwnedRow {
        let Row { key_len, line_start, len, .. } = self.row(self.keys[0]);
        self.bytes.drop_front(HEADER);
        self.bytes.set_len(len);
        super::row::OwnedRow { bytes: self.bytes, key_len, line_start, count: 1 }
    }

    /// The row whose key is `key`, which is one of `self.keys`.
    #[inline(always)]
    pub fn row(&self, key: Span) -> Row<'_> {
        let (header, bytes) =
            self.bytes.padded()[key.start as usize - HEADER..].split_first_chunk().expect("a frame");
        let header = u64::from_le_bytes(*header);
        Row {
            bytes,
            key_len: key.len as usize,
            line_start: header as u32 as usize,
            len: (header >> 32) as usize,
            count: 1,
        }
    }
}

/// Appends the lines in `range` of `text` to `lines`, without their `end` byte. The range ends within 4 GiB.
pub(crate) fn find_lines(backend: Backend, text: &[u8], range: Range<usize>, end: u8, lines: &mut Vec<Span>) {
    let first = range.start;
    let text = &text[range];
    let mut start = first as u32;
    let dense = text.iter().take(DENSITY_SAMPLE_BYTES).filter(|&&byte| byte == end).count() > DENSE_LINE_ENDS;
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || {
            let mut add = |base: usize, ends: &[u32]| {
                let base = (first + base) as u32;
                let Some((&first_end, &last_end)) = ends.first().zip(ends.last()) else { return };
                lines.push(Span { start, len: base + first_end - start });
                lines.extend(
                    ends.iter()
                        .zip(&ends[1..])
                        .map(|(before, end)| Span { start: base + before + 1, len: end - before - 1 }),
                );
                start = base + last_end + 1;
            };
            if dense {
                each_end::<10>(simd, text, end, &mut add)
            } else {
                each_end::<3>(simd, text, end, &mut add)
            }
        }
    ));
}

/// Copies `lines` of the padded `text` end to end into `out`, each with the byte after it. They take `bytes` in all.
/// If the text is scattered, lines are prefetched.
#[inline(always)]
pub(crate) fn gather(
    backend: Backend,
    text: Spans<'_>,
    lines: impl ExactSizeIterator<Item = Span> + Clone,
    out: &mut [u8],
    bytes: usize,
) {
    #[inline(always)]
    fn in_steps<const STEP: usize>(
        Spans { text, scattered }: Spans<'_>,
        mut lines: impl Iterator<Item = Span> + Clone,
        out: &mut [u8],
    ) {
        let mut at = 0;
        if scattered {
            for (soon, Span { start, len }) in lines.clone().skip(CACHED_LINES_AHEAD).zip(&mut lines) {
                let first = text.as_ptr().wrapping_add(soon.start as usize);
                (0..STEP)
                    .step_by(64)
                    .chain([STEP - 1])
                    .for_each(|offset| prefetch(first.wrapping_add(offset)));
                copy_over::<STEP>(&mut out[at..], &text[start as usize..], len as usize + 1);
                at += len as usize + 1;
            }
        }
        for Span { start, len } in lines {
            copy_over::<STEP>(&mut out[at..], &text[start as usize..], len as usize + 1);
            at += len as usize + 1;
        }
    }
    let mean = bytes / lines.len().max(1);
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || match mean {
            _ if mean <= COPIED_LINE_BYTES[0] => in_steps::<32>(text, lines, out),
            _ if mean <= COPIED_LINE_BYTES[1] => in_steps::<64>(text, lines, out),
            _ if mean <= COPIED_LINE_BYTES[2] => in_steps::<128>(text, lines, out),
            _ => in_steps::<192>(text, lines, out),
        }
    ));
}

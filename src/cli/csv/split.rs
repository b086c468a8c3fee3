//! Divides a text that starts with a record into its records, on one thread.

use std::ops::Range;

use super::dialect::Dialect;
use super::quotes::{block_at, mark};
use crate::keys::Span;
use crate::keys::simd::{Backend, Portable, Simd, with_simd};

/// Calls `take` with the end of each whole record of `text` until it returns false.
#[inline(always)]
fn each_end(simd: impl Simd, text: &[u8], dialect: Dialect, mut take: impl FnMut(usize) -> bool) {
    let mut state = 0;
    let mut spare = [0; 64];
    for base in (0..text.len()).step_by(64) {
        let bits = mark(simd, block_at(text, base, dialect, &mut spare), dialect, &mut state);
        let mut ends = bits.line_ends & !bits.shielded;
        while ends != 0 {
            if !take(base + ends.trailing_zeros() as usize + 1) {
                return;
            }
            ends &= ends - 1;
        }
    }
}

/// The record of `text` that holds byte `position`, if it is whole.
pub(crate) fn record_at(
    backend: Backend,
    text: &[u8],
    dialect: Dialect,
    position: usize,
) -> Option<Range<usize>> {
    let mut record = 0..0;
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || each_end(simd, text, dialect, |end| {
            record = record.end..end;
            end <= position
        })
    ));
    (position < record.end).then_some(record)
}

/// The length of the first record of `text`, with its end, if it is whole.
pub(crate) fn first_len(text: &[u8], dialect: Dialect) -> Option<usize> {
    record_at(Backend::Portable(Portable), text, dialect, 0).map(|record| record.end)
}

/// The whole records of `text`, with their ends.
pub(crate) fn records(mut text: &[u8], dialect: Dialect) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || text.split_off(..first_len(text, dialect)?))
}

/// Appends the records in `range` of `text`, without their last bytes, until they take `bytes`. Returns the end of
/// the last. If that lies past 4 GiB, the spans are wrong.
pub(crate) fn spans(
    backend: Backend,
    text: &[u8],
    range: Range<usize>,
    dialect: Dialect,
    bytes: usize,
    found: &mut Vec<Span>,
) -> usize {
    let mut start = 0;
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || each_end(simd, &text[range.clone()], dialect, |end| {
            found.push(Span { start: (range.start + start) as u32, len: (end - start - 1) as u32 });
            start = end;
            end < bytes
        })
    ));
    range.start + start
}

//! Gathering by reading each row where it lies: for few rows, long strings and nested types.

use std::ops::Range;

use arrow_array::ArrayRef;
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};

use crate::Result;
use crate::arrow::chunks::{Chunks, invalid};
use crate::arrow::column::Column;
use crate::arrow::trim::Trimmer;
use crate::runtime::{Call, group_at};
use crate::tuning::ARROW_ROWS_AHEAD;

/// The bits `bit(0)` to `bit(len - 1)`.
pub(in crate::arrow) fn bits(
    call: &Call<'_>,
    len: usize,
    bit: impl Fn(usize) -> bool + Sync,
) -> Result<BooleanBuffer> {
    let word = |index: usize| {
        (64 * index..len.min(64 * index + 64))
            .rev()
            .fold(0u64, |bits, at| bits << 1 | u64::from(bit(at)))
            .to_le()
    };
    Ok(BooleanBuffer::new(Buffer::from_vec(call.tabulate("gather", len.div_ceil(64), word)?), 0, len))
}

/// Calls `make` on all of `range`, or where that gives nothing on its halves, and so on.
pub(super) fn in_halves(
    range: Range<usize>,
    mut make: impl FnMut(Range<usize>) -> Result<Option<ArrayRef>>,
) -> Result<Vec<ArrayRef>> {
    let mut arrays = Vec::new();
    let mut pending = vec![range];
    while let Some(range) = pending.pop() {
        let middle = range.start.midpoint(range.end);
        match make(range.clone())? {
            Some(array) => arrays.push(array),
            None => pending.extend([middle..range.end, range.start..middle]),
        }
    }
    Ok(arrays)
}

/// The values of `rows` of a column of strings, whose `nulls` have been gathered. A null is empty.
pub(super) fn values<'a>(
    call: &Call<'_>,
    column: &Column<'a>,
    rows: &[usize],
    nulls: Option<&NullBuffer>,
) -> Result<Vec<&'a [u8]>> {
    let values = call.tabulate("gather", rows.len(), |at| {
        column.prefetch(rows[(at + ARROW_ROWS_AHEAD).min(rows.len() - 1)]);
        if nulls.is_some_and(|nulls| nulls.is_null(at)) { &[] } else { column.value(rows[at]) }
    })?;
    column.check()?;
    Ok(values)
}

/// `rows` of a column of any type. Each task has arrow-rs make an array of `piece_rows`, or several if one would
/// overflow.
pub(super) fn any(
    call: &Call<'_>,
    chunks: &Chunks<'_>,
    rows: &[usize],
    piece_rows: usize,
) -> Result<Vec<ArrayRef>> {
    let pieces = (0..rows.len()).step_by(piece_rows).map(|start| start..rows.len().min(start + piece_rows));
    let homes = call.spread(rows.len());
    let tasks = pieces.map(|piece| (group_at(&homes, piece.start), piece));
    let arrays = call.map("gather", rows.len(), tasks, |worker, piece| {
        worker.advance(piece.len());
        in_halves(piece, |range| {
            // Only the chunks that are used count towards an overflow.
            let mut used = Vec::new();
            let mut numbers = vec![usize::MAX; chunks.arrays.len()];
            let place = |&row: &usize| {
                let (chunk, row) = chunks.locate(row);
                if numbers[chunk] == usize::MAX {
                    numbers[chunk] = used.len();
                    used.push(chunks.arrays[chunk]);
                }
                (numbers[chunk], row)
            };
            let places: Vec<_> = rows[range.clone()].iter().map(place).collect();
            let made = match used[..] {
                [only] => arrow_select::take::take(
                    only,
                    &places.iter().map(|&(_, row)| row as u64).collect::<arrow_array::UInt64Array>(),
                    None,
                ),
                _ => arrow_select::interleave::interleave(&used, &places),
            };
            let mut trimmer = if used.len() == 1 { Trimmer::default() } else { Trimmer::after_joining() };
            let made = made.and_then(|array| trimmer.trim(&array));
            if range.len() > 1 { Ok(made.ok()) } else { made.map(Some).map_err(invalid) }
        })
    })?;
    Ok(arrays.concat())
}

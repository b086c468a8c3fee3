//! Gathering by reading each row where it lies: for few rows, long strings and nested types.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, GenericBinaryArray, GenericStringArray, OffsetSizeTrait};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;

use crate::api::gather::gather_bytes;
use crate::arrow::chunks::{Chunks, invalid};
use crate::arrow::column::Column;
use crate::arrow::trim::Trimmer;
use crate::runtime::{Call, group_at};
use crate::tuning::ARROW_ROWS_AHEAD;
use crate::{Offset, Result};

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

/// An array of `column`'s type.
///
/// # Safety
/// The offsets rise from 0 to the end of the bytes. Each value is empty or one of the column's, and so UTF-8 if they are.
pub(super) unsafe fn string_array<O: OffsetSizeTrait>(
    column: &Column<'_>,
    (offsets, bytes): (Vec<O>, Vec<u8>),
    nulls: Option<NullBuffer>,
) -> ArrayRef {
    // SAFETY: by the caller's promise.
    unsafe {
        let (offsets, bytes) = (OffsetBuffer::new_unchecked(offsets.into()), Buffer::from_vec(bytes));
        if matches!(column.chunks.data_type(), DataType::Utf8 | DataType::LargeUtf8) {
            Arc::new(GenericStringArray::new_unchecked(offsets, bytes, nulls))
        } else {
            Arc::new(GenericBinaryArray::new_unchecked(offsets, bytes, nulls))
        }
    }
}

/// Calls `make` on all of `range`, or where that gives nothing on its halves, and so on.
fn in_halves(
    range: Range<usize>,
    mut make: impl FnMut(Range<usize>) -> Result<Option<ArrayRef>>,
) -> Result<Vec<ArrayRef>> {
    let (mut arrays, mut pending) = (Vec::new(), vec![range]);
    while let Some(range) = pending.pop() {
        let middle = range.start.midpoint(range.end);
        match make(range.clone())? {
            Some(array) => arrays.push(array),
            None => pending.extend([middle..range.end, range.start..middle]),
        }
    }
    Ok(arrays)
}

/// `rows` of a column with offsets, whose `nulls` have been gathered. An array gets at most `most_bytes`.
pub(in crate::arrow) fn strings<O: OffsetSizeTrait + Offset>(
    call: &Call<'_>,
    column: &Column<'_>,
    rows: &[usize],
    nulls: Option<NullBuffer>,
    most_bytes: usize,
) -> Result<Vec<ArrayRef>> {
    let values = call.tabulate("gather", rows.len(), |at| {
        column.prefetch(rows[(at + ARROW_ROWS_AHEAD).min(rows.len() - 1)]);
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(at)) { &[] } else { column.value(rows[at]) }
    })?;
    column.check()?;
    in_halves(0..rows.len(), |range| {
        let gathered = gather_bytes::<O>(
            call,
            &values[range.clone()],
            if range.len() > 1 { most_bytes } else { usize::MAX },
        )?;
        let nulls = nulls.as_ref().map(|nulls| nulls.slice(range.start, range.len()));
        // SAFETY: that is what `gather_bytes` makes of the values.
        Ok(gathered.map(|gathered| unsafe { string_array(column, gathered, nulls) }))
    })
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
            let (mut used, mut numbers) = (Vec::new(), vec![usize::MAX; chunks.arrays.len()]);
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

//! Gathering a column's rows in a new order, in parallel.

#![allow(unsafe_code)]

use std::sync::Arc;

use arrow_array::{
    ArrayRef, BinaryViewArray, GenericBinaryArray, GenericStringArray, OffsetSizeTrait, StringViewArray,
    UInt64Array,
};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow_schema::DataType;

use super::column::{Column, INLINE, Values};
use super::invalid;
use crate::api::gather::gather_bytes;
use crate::runtime::Call;
use crate::tuning::ARROW_ROWS_AHEAD;
use crate::{Offset, Result};

/// The null buffer of the rows `row(0)` to `row(len - 1)`.
pub(super) fn nulls(
    call: &Call<'_>,
    column: &Column<'_>,
    len: usize,
    row: impl Fn(usize) -> usize + Sync,
) -> Result<Option<NullBuffer>> {
    let word = |index: usize| {
        (64 * index..len.min(64 * index + 64))
            .rev()
            .fold(0u64, |bits, at| bits << 1 | u64::from(column.is_valid(row(at))))
            .to_le()
    };
    let words = column.has_nulls().then(|| call.tabulate("gather", len.div_ceil(64), word)).transpose()?;
    Ok(words.map(|words| BooleanBuffer::new(Buffer::from_vec(words), 0, len).into()))
}

/// `rows` of `column`. A chunk with 32-bit offsets gets at most `most_bytes`.
pub(super) fn take(
    call: &Call<'_>,
    column: &Column<'_>,
    rows: &[usize],
    most_bytes: usize,
) -> Result<Vec<ArrayRef>> {
    let Some(first) = column.chunks.first() else { return Ok(Vec::new()) };
    let text = matches!(first.array.data_type(), DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View);
    match first.values {
        Values::Offsets32(..) => take_bytes::<i32>(call, column, rows, text, most_bytes),
        Values::Offsets64(..) => take_bytes::<i64>(call, column, rows, text, usize::MAX),
        Values::Views(..) => Ok(vec![take_views(call, column, rows, text)?]),
        Values::Fixed(..) | Values::Dictionary(..) => {
            let whole = arrow_select::concat::concat(
                &column.chunks.iter().map(|chunk| chunk.array).collect::<Vec<_>>(),
            )
            .map_err(invalid)?;
            let indices = UInt64Array::from(call.tabulate("gather", rows.len(), |at| rows[at] as u64)?);
            Ok(vec![arrow_select::take::take(&whole, &indices, None).map_err(invalid)?])
        }
    }
}

fn take_bytes<O: OffsetSizeTrait + Offset>(
    call: &Call<'_>,
    column: &Column<'_>,
    rows: &[usize],
    text: bool,
    most_bytes: usize,
) -> Result<Vec<ArrayRef>> {
    let has_nulls = column.has_nulls();
    let values = call.tabulate("gather", rows.len(), |at| {
        column.prefetch(rows[(at + ARROW_ROWS_AHEAD).min(rows.len() - 1)]);
        if has_nulls && !column.is_valid(rows[at]) { &[] } else { column.value(rows[at]) }
    })?;
    let (mut chunks, mut pending) = (Vec::new(), Vec::new());
    pending.push(0..rows.len());
    while let Some(range) = pending.pop() {
        let Some((offsets, bytes)) = gather_bytes::<O>(
            call,
            &values[range.clone()],
            if range.len() > 1 { most_bytes } else { usize::MAX },
        )?
        else {
            let middle = range.start.midpoint(range.end);
            pending.extend([middle..range.end, range.start..middle]);
            continue;
        };
        let nulls = nulls(call, column, range.len(), |at| rows[range.start + at])?;
        // SAFETY: the offsets rise from 0 to the end of the bytes, and each value is one of the
        // input's, so it is UTF-8 if they are.
        chunks.push(unsafe {
            let (offsets, bytes) = (OffsetBuffer::new_unchecked(offsets.into()), Buffer::from_vec(bytes));
            if text {
                Arc::new(GenericStringArray::new_unchecked(offsets, bytes, nulls)) as ArrayRef
            } else {
                Arc::new(GenericBinaryArray::new_unchecked(offsets, bytes, nulls))
            }
        });
    }
    Ok(chunks)
}

fn take_views(call: &Call<'_>, column: &Column<'_>, rows: &[usize], text: bool) -> Result<ArrayRef> {
    // Each chunk's views, and the new number of its first buffer. Slices of one array share a list.
    let (mut buffers, mut sources, mut seen) = (Vec::new(), Vec::new(), std::collections::HashMap::new());
    for chunk in &column.chunks {
        if let Values::Views(views, own) = chunk.values {
            let first = *seen.entry(std::ptr::from_ref(own)).or_insert_with(|| {
                buffers.extend_from_slice(own);
                buffers.len() - own.len()
            });
            sources.push((views, first as u128));
        }
    }
    if buffers.len() > i32::MAX as usize {
        return Err(crate::Error::Input("a view array has fewer than 2^31 buffers".into()));
    }
    let has_nulls = column.has_nulls();
    let views = call.tabulate("gather", rows.len(), |at| {
        column.prefetch(rows[(at + ARROW_ROWS_AHEAD).min(rows.len() - 1)]);
        let (chunk, row) = column.locate(rows[at]);
        let (view, first) = (sources[chunk].0[row], sources[chunk].1);
        if has_nulls && !column.is_valid(rows[at]) {
            0
        } else {
            view + (u128::from(view as u32 as usize > INLINE) * first) * (1 << 64)
        }
    })?;
    let nulls = nulls(call, column, rows.len(), |at| rows[at])?;
    // SAFETY: each view is one of the input's, pointing to the same buffer under its new number.
    Ok(unsafe {
        if text {
            Arc::new(StringViewArray::new_unchecked(views.into(), buffers.into(), nulls))
        } else {
            Arc::new(BinaryViewArray::new_unchecked(views.into(), buffers.into(), nulls))
        }
    })
}

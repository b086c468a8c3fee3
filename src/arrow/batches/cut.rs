//! Cuts sorted columns into batches.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::ByteViewType;
use arrow_array::{Array, ArrayRef, GenericByteViewArray, OffsetSizeTrait, RecordBatch, make_array};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow_schema::{ArrowError, DataType, SchemaRef};

/// Columns of equal length, each in one or more arrays.
pub(super) struct Cutter {
    schema: SchemaRef,
    columns: Vec<VecDeque<ArrayRef>>,
    rows: usize,
}

impl Cutter {
    /// Batches get `rows` rows, or fewer where an array ends.
    pub fn new(schema: SchemaRef, columns: Vec<Vec<ArrayRef>>, rows: usize) -> Self {
        let filled = |arrays: Vec<ArrayRef>| arrays.into_iter().filter(|array| !array.is_empty()).collect();
        Self { schema, columns: columns.into_iter().map(filled).collect(), rows }
    }

    pub fn is_empty(&self) -> bool {
        self.columns.iter().all(VecDeque::is_empty)
    }
}

impl Iterator for Cutter {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let len =
            self.columns.iter().map(|arrays| arrays.front().map(|array| array.len())).min()??.min(self.rows);
        let cut = |arrays: &mut VecDeque<ArrayRef>| {
            let first = arrays.pop_front().expect("equally long columns");
            if len < first.len() {
                arrays.push_front(first.slice(len, first.len() - len));
            }
            tight(first.slice(0, len))
        };
        Some(RecordBatch::try_new(self.schema.clone(), self.columns.iter_mut().map(cut).collect()))
    }
}

/// The same bytes, as a buffer that does not report the whole allocation as its size.
fn exactly(buffer: Buffer) -> Buffer {
    let (start, len) = (NonNull::from(buffer.as_slice()).cast(), buffer.len());
    // SAFETY: the old buffer keeps the bytes alive and unchanged.
    unsafe { Buffer::from_custom_allocation(start, len, Arc::new(std::panic::AssertUnwindSafe(buffer))) }
}

/// Offsets that start at 0, and their part of the bytes.
fn rebased<O: OffsetSizeTrait>(offsets: &[O], bytes: &Buffer) -> Vec<Buffer> {
    let (start, end) = (offsets[0], offsets[offsets.len() - 1]);
    let own = bytes.slice_with_length(start.as_usize(), (end - start).as_usize());
    vec![Buffer::from_vec(offsets.iter().map(|&offset| offset - start).collect()), exactly(own)]
}

fn tight_views<T: ByteViewType>(slice: &GenericByteViewArray<T>, nulls: Option<NullBuffer>) -> ArrayRef {
    let (views, buffers, _) = slice.clone().into_parts();
    // SAFETY: the views and their buffers are the slice's.
    Arc::new(unsafe {
        GenericByteViewArray::<T>::new_unchecked(exactly(views.into_inner()).into(), buffers, nulls)
    })
}

/// A slice that reports only its own memory. An engine would otherwise count the whole column for every batch.
fn tight(slice: ArrayRef) -> ArrayRef {
    let nulls = slice
        .nulls()
        .map(|nulls| NullBuffer::new(BooleanBuffer::new(exactly(nulls.inner().sliced()), 0, nulls.len())));
    if let Some(views) = slice.as_string_view_opt() {
        return tight_views(views, nulls);
    } else if let Some(views) = slice.as_binary_view_opt() {
        return tight_views(views, nulls);
    }
    let data = slice.to_data();
    let mut buffers = data.buffers().to_vec();
    match slice.data_type() {
        DataType::Utf8 => buffers = rebased(slice.as_string::<i32>().value_offsets(), &buffers[1]),
        DataType::Binary => buffers = rebased(slice.as_binary::<i32>().value_offsets(), &buffers[1]),
        DataType::LargeUtf8 => buffers = rebased(slice.as_string::<i64>().value_offsets(), &buffers[1]),
        DataType::LargeBinary => buffers = rebased(slice.as_binary::<i64>().value_offsets(), &buffers[1]),
        kind if kind.is_primitive() || matches!(kind, DataType::Dictionary(..)) => {
            buffers[0] = exactly(buffers[0].clone())
        }
        _ => return slice,
    }
    // SAFETY: the values are those of the slice.
    make_array(unsafe { data.into_builder().buffers(buffers).nulls(nulls).build_unchecked() })
}

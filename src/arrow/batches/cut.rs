//! Cuts sorted columns into batches.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{ArrowDictionaryKeyType, ByteViewType};
use arrow_array::{
    Array, ArrayRef, DictionaryArray, GenericByteViewArray, OffsetSizeTrait, PrimitiveArray, RecordBatch,
    downcast_dictionary_array, make_array,
};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow_schema::{ArrowError, DataType, SchemaRef};

use crate::arrow::chunks::invalid;
use crate::arrow::trim::Trimmer;
use crate::runtime::Call;
use crate::tuning::tables::MOVED_ROWS;

/// Columns of equal length, each in one or more arrays.
pub(super) struct Cutter {
    schema: SchemaRef,
    columns: Vec<VecDeque<ArrayRef>>,
    rows: usize,
    is_tight: bool,
}

impl Cutter {
    /// Batches get `rows` rows, or fewer where an array ends. They are slices of the columns.
    pub fn new(schema: SchemaRef, columns: Vec<Vec<ArrayRef>>, rows: usize) -> Self {
        let filled = |arrays: Vec<ArrayRef>| arrays.into_iter().filter(|array| !array.is_empty()).collect();
        Self { schema, columns: columns.into_iter().map(filled).collect(), rows, is_tight: false }
    }

    /// Makes the batches *tight*: each reports only its own memory, and lists only the buffers that its views use.
    ///
    /// Columns with views are cut at once, by all workers, since finding a batch's buffers takes a pass over its rows.
    pub fn tight(mut self, call: &Call<'_>) -> crate::Result<Self> {
        self.is_tight = true;
        for column in 0..self.columns.len() {
            if Trimmer::default().applies_to(self.schema.field(column).data_type()) {
                self.cut_and_trim(call, column)?;
            }
        }
        Ok(self)
    }

    /// The rows of each batch.
    fn batch_lens(&self) -> Vec<usize> {
        let mut ends = Vec::new();
        for arrays in &self.columns {
            ends.extend(arrays.iter().scan(0, |end, array| {
                *end += array.len();
                Some(*end)
            }));
        }
        ends.sort_unstable();
        let mut lens = Vec::new();
        let mut start = 0;
        for end in ends {
            lens.extend((start..end).step_by(self.rows).map(|first| self.rows.min(end - first)));
            start = end;
        }
        lens
    }

    /// Gives a column one array for each batch, which lists only its own buffers.
    fn cut_and_trim(&mut self, call: &Call<'_>, column: usize) -> crate::Result<()> {
        let lens = self.batch_lens();
        let slices: Vec<_> = lens.into_iter().map(|len| take_rows(&mut self.columns[column], len)).collect();
        let tasks = call.pieces(slices.len(), MOVED_ROWS.div_ceil(self.rows));
        let trimmed = call.map("gather", 0, tasks, |_, batches| {
            let mut trimmer = Trimmer::default();
            slices[batches]
                .iter()
                .map(|slice| trimmer.trim(slice).map_err(invalid))
                .collect::<Result<Vec<_>, _>>()
        })?;
        self.columns[column] = trimmed.into_iter().flatten().collect();
        Ok(())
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
        let cut = |arrays| {
            let slice = take_rows(arrays, len);
            if self.is_tight { tight(slice) } else { slice }
        };
        Some(RecordBatch::try_new(self.schema.clone(), self.columns.iter_mut().map(cut).collect()))
    }
}

/// Removes a column's first `len` rows, which are all in its first array.
fn take_rows(arrays: &mut VecDeque<ArrayRef>, len: usize) -> ArrayRef {
    let first = arrays.pop_front().expect("equally long columns");
    if len == first.len() {
        return first;
    }
    arrays.push_front(first.slice(len, first.len() - len));
    first.slice(0, len)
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

/// The dictionary keeps its address, by which whoever counts memory sees that the batches share it.
fn tight_keys<K: ArrowDictionaryKeyType>(slice: &DictionaryArray<K>, nulls: Option<NullBuffer>) -> ArrayRef {
    let keys = PrimitiveArray::<K>::new(exactly(slice.keys().values().inner().clone()).into(), nulls);
    // SAFETY: the keys and their dictionary are the slice's.
    Arc::new(unsafe { DictionaryArray::new_unchecked(keys, slice.values().clone()) })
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
    let array = &*slice;
    downcast_dictionary_array!(array => return tight_keys(array, nulls), _ => {});
    let data = slice.to_data();
    let mut buffers = data.buffers().to_vec();
    match slice.data_type() {
        DataType::Utf8 => buffers = rebased(slice.as_string::<i32>().value_offsets(), &buffers[1]),
        DataType::Binary => buffers = rebased(slice.as_binary::<i32>().value_offsets(), &buffers[1]),
        DataType::LargeUtf8 => buffers = rebased(slice.as_string::<i64>().value_offsets(), &buffers[1]),
        DataType::LargeBinary => buffers = rebased(slice.as_binary::<i64>().value_offsets(), &buffers[1]),
        kind if kind.is_primitive() => buffers[0] = exactly(buffers[0].clone()),
        _ => return slice,
    }
    // SAFETY: the values are those of the slice.
    make_array(unsafe { data.into_builder().buffers(buffers).nulls(nulls).build_unchecked() })
}

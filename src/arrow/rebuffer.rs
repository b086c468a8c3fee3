//! Gives an array leaner buffers that hold the same values. The result is as valid as the array was, so arrow-rs need not
//! read it all again to check that.

#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::{ArrowDictionaryKeyType, ByteViewType};
use arrow_array::{
    Array, ArrayRef, DictionaryArray, GenericByteViewArray, OffsetSizeTrait, PrimitiveArray,
    downcast_dictionary_array, make_array,
};
use arrow_buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow_schema::DataType;

use super::views::{BufferList, UNLISTED, buffer_number, is_long, renumbered};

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
    debug_assert!(nulls.as_ref() == slice.nulls());
    // SAFETY: the views and their buffers are the slice's.
    Arc::new(unsafe {
        GenericByteViewArray::<T>::new_unchecked(exactly(views.into_inner()).into(), buffers, nulls)
    })
}

/// The dictionary keeps its address, by which whoever counts memory sees that the batches share it.
fn tight_keys<K: ArrowDictionaryKeyType>(slice: &DictionaryArray<K>, nulls: Option<NullBuffer>) -> ArrayRef {
    let keys = PrimitiveArray::<K>::new(exactly(slice.keys().values().inner().clone()).into(), nulls);
    debug_assert!(keys == *slice.keys());
    // SAFETY: the keys and their dictionary are the slice's.
    Arc::new(unsafe { DictionaryArray::new_unchecked(keys, slice.values().clone()) })
}

/// A slice that reports only its own memory. A query engine would otherwise count the whole column for every batch.
pub(super) fn tight(slice: ArrayRef) -> ArrayRef {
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
    debug_assert!(data.offset() == 0);
    // SAFETY: the values are those of the slice.
    make_array(unsafe { data.into_builder().buffers(buffers).nulls(nulls).build_unchecked() })
}

/// Gives small arrays lists of their own, one array after another. After the first, the time for each depends on
/// its rows alone, however long its list is.
#[derive(Default)]
pub(super) struct Relister {
    /// The new number of each buffer of the array at hand. Between arrays, all are [`UNLISTED`].
    numbers: Vec<u32>,
}

impl Relister {
    /// The array with each buffer that it uses once and no others, or nothing if its list is like that already.
    pub fn relisted<T: ByteViewType>(
        &mut self,
        array: &GenericByteViewArray<T>,
    ) -> Option<GenericByteViewArray<T>> {
        let buffers = array.data_buffers();
        self.numbers.resize(self.numbers.len().max(buffers.len()), UNLISTED);
        let numbers = &mut self.numbers[..buffers.len()];
        let mut list = BufferList::default();
        let mut used = Vec::new();
        for (row, &view) in array.views().iter().enumerate() {
            if used.len() == buffers.len() {
                break;
            }
            let old = buffer_number(view);
            if is_long(view) && numbers.get(old) == Some(&UNLISTED) && array.is_valid(row) {
                numbers[old] = list.number(&buffers[old]);
                used.push(old);
            }
        }
        let relisted = (list.buffers.len() < buffers.len()).then(|| {
            let mut views: Vec<u128> = array.views().iter().map(|&view| renumbered(view, numbers)).collect();
            if let Some(nulls) = array.nulls() {
                (!nulls.inner()).set_indices().for_each(|row| views[row] = 0);
            }
            // SAFETY: each view is empty or one of the array's, pointing to the same buffer under its new number.
            unsafe {
                GenericByteViewArray::new_unchecked(views.into(), list.buffers.into(), array.nulls().cloned())
            }
        });
        used.into_iter().for_each(|old| numbers[old] = UNLISTED);
        relisted
    }
}

//! The memory that batches take.

use std::collections::HashSet;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use arrow_buffer::Buffer;

use crate::tuning::tables::LONG_STRING;

/// The buffers and dictionaries that have been counted, by address. Batches often share those.
#[derive(Default)]
pub(super) struct Counted(HashSet<usize>);

impl Counted {
    /// The bytes that `array` adds. Of a slice, only its own rows count. What it shares is noted in `newly`.
    pub fn bytes(&self, array: &ArrayRef, newly: &mut HashSet<usize>) -> usize {
        let mut is_new = |address: usize| !self.0.contains(&address) && newly.insert(address);
        let mut of_views = |buffers: &[Buffer], used: &dyn Fn() -> usize| {
            // Adding up the views takes a pass over them, so it is done only for a small part of large buffers.
            if buffers.len() > 64
                || buffers.iter().map(Buffer::len).sum::<usize>() > LONG_STRING * array.len()
            {
                return 16 * array.len() + used();
            }
            16 * array.len()
                + buffers
                    .iter()
                    .filter(|buffer| is_new(buffer.as_ptr().addr()))
                    .map(Buffer::len)
                    .sum::<usize>()
        };
        if let Some(views) = array.as_string_view_opt() {
            of_views(views.data_buffers(), &|| views.total_buffer_bytes_used())
        } else if let Some(views) = array.as_binary_view_opt() {
            of_views(views.data_buffers(), &|| views.total_buffer_bytes_used())
        } else if let Some(dictionary) = array.as_any_dictionary_opt() {
            let values = dictionary.values();
            let is_new = is_new(std::sync::Arc::as_ptr(values).addr());
            own_bytes(dictionary.keys()) + if is_new { own_bytes(values) } else { 0 }
        } else if let Some(list) = array.as_list_opt::<i32>() {
            let (start, end) = (list.offsets()[0] as usize, list.offsets()[list.len()] as usize);
            4 * list.len() + self.bytes(&list.values().slice(start, end - start), newly)
        } else if let Some(list) = array.as_list_opt::<i64>() {
            let (start, end) = (list.offsets()[0] as usize, list.offsets()[list.len()] as usize);
            8 * list.len() + self.bytes(&list.values().slice(start, end - start), newly)
        } else if let Some(fields) = array.as_struct_opt() {
            fields.columns().iter().map(|field| self.bytes(field, newly)).sum()
        } else {
            own_bytes(array)
        }
    }

    pub fn note(&mut self, newly: HashSet<usize>) {
        self.0.extend(newly);
    }
}

fn own_bytes(array: &dyn Array) -> usize {
    array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size())
}

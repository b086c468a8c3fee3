//! The memory that batches take, and that sorting them takes.

use std::collections::HashSet;
use std::iter::Sum;
use std::ops::Add;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, OffsetSizeTrait, RecordBatch};
use arrow_buffer::Buffer;
use arrow_schema::{DataType, SortOptions};

use crate::sort::numbers::packed::MOST_BITS;
use crate::tuning::tables::{LONG_STRING, ROUTE_ROW_BYTES, STRING_KEY_ROW_BYTES};

/// Some rows, and the bytes that are theirs alone.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Amount {
    pub rows: usize,
    pub bytes: usize,
}

impl Amount {
    pub fn of(batch: &RecordBatch) -> Self {
        Self { rows: batch.num_rows(), bytes: own_bytes(batch) }
    }

    /// The mean bytes of a row, rounded up.
    pub fn row_bytes(self) -> usize {
        self.bytes.div_ceil(self.rows.max(1))
    }

    /// Whether it has as many rows as `aim`, or as many bytes.
    pub fn reaches(self, aim: Self) -> bool {
        self.rows >= aim.rows || self.bytes >= aim.bytes
    }
}

impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, bytes: self.bytes + other.bytes }
    }
}

impl Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::default(), Add::add)
    }
}

/// The memory of some batches that are to be sorted together.
#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    pub own: Amount,
    /// Their bytes, with the buffers and dictionaries that they share counted once.
    pub bytes: usize,
    /// What it takes to sort them, those bytes included.
    pub needed: usize,
}

/// Adds up the [`Size`] of batches.
#[derive(Default)]
pub(super) struct Meter {
    pub size: Size,
    /// The addresses of the shared buffers and dictionaries that have been counted.
    counted: HashSet<usize>,
}

impl Meter {
    /// Adds `batch`, which is to be sorted `by` some columns, if `accepts` takes the new size. Says whether it did.
    pub fn add_if(
        &mut self,
        batch: &RecordBatch,
        by: &[(usize, SortOptions)],
        accepts: impl FnOnce(Size) -> bool,
    ) -> bool {
        let mut newly_counted = HashSet::new();
        let mut own = Amount { rows: batch.num_rows(), bytes: 0 };
        let measure = |array| {
            let mut shared = 0;
            let bytes = array_bytes(array, &mut |address, len| {
                if !self.counted.contains(&address) && newly_counted.insert(address) {
                    shared += len;
                }
            });
            own.bytes += bytes;
            bytes + shared
        };
        let columns: Vec<usize> = batch.columns().iter().map(measure).collect();
        let bytes: usize = columns.iter().sum();
        let size = Size {
            own: self.size.own + own,
            bytes: self.size.bytes + bytes,
            needed: self.size.needed + bytes + working_bytes(batch, by, &columns),
        };
        let is_accepted = accepts(size);
        if is_accepted {
            self.size = size;
            self.counted.extend(newly_counted);
        }
        is_accepted
    }
}

/// What sorting takes beside a `batch` whose `columns` have so many bytes. It first finds the order and then moves the
/// rows, so that is the larger of the two steps' needs.
fn working_bytes(batch: &RecordBatch, by: &[(usize, SortOptions)], columns: &[usize]) -> usize {
    let widest = columns.iter().copied().max().unwrap_or(0);
    // The sorted copy, and one column on its way.
    let moving = columns.iter().sum::<usize>() + widest + ROUTE_ROW_BYTES * batch.num_rows();
    let key_bits: Option<usize> = by.iter().map(|&(column, _)| packed_bits(batch.column(column))).sum();
    if key_bits.is_some_and(|bits| bits <= MOST_BITS) {
        // Packed keys with their row numbers take no more than that.
        return moving;
    }
    let encoded_keys: usize = by.iter().map(|&(column, _)| columns[column]).sum();
    moving.max(encoded_keys + STRING_KEY_ROW_BYTES * batch.num_rows())
}

/// The most bits that a key takes, with one for nulls, if it is packed into a number.
fn packed_bits(key: &dyn Array) -> Option<usize> {
    match key.data_type() {
        DataType::Null | DataType::Boolean => Some(2),
        DataType::Dictionary(..) => Some(33),
        kind => kind.primitive_width().map(|width| 8 * width + 1),
    }
}

/// The bytes of a batch, without the buffers and dictionaries that it may share with others.
pub(crate) fn own_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(own_array_bytes).sum()
}

pub(crate) fn own_array_bytes(array: &ArrayRef) -> usize {
    array_bytes(array, &mut |_, _| {})
}

/// The halves of a batch, if it has more than `most_bytes` and cutting it helps.
pub(super) fn halves_if_over(batch: &RecordBatch, most_bytes: usize) -> Option<[RecordBatch; 2]> {
    let bytes = own_bytes(batch);
    let halves = (batch.num_rows() > 1 && bytes > most_bytes).then(|| halves(batch))?;
    // A slice of a union, or of a few other types, reports the children of all rows.
    (own_bytes(&halves[0]) + own_bytes(&halves[1]) <= bytes + bytes / 2).then_some(halves)
}

pub(super) fn halves(batch: &RecordBatch) -> [RecordBatch; 2] {
    let half = batch.num_rows() / 2;
    [batch.slice(0, half), batch.slice(half, batch.num_rows() - half)]
}

/// The bytes of `array`'s own rows. `shared` is told the address and the size of each part that others may use too.
fn array_bytes(array: &ArrayRef, shared: &mut dyn FnMut(usize, usize)) -> usize {
    let mut of_views = |buffers: &[Buffer], used: &dyn Fn() -> usize| {
        let buffer_bytes: usize = buffers.iter().map(Buffer::len).sum();
        // Adding up the views takes a pass over them, so it is done only for what may be a small part of large buffers.
        // If the sum is the larger, rows share their bytes, as after a join.
        if (buffers.len() > 64 || buffer_bytes > LONG_STRING * array.len())
            && let used = used()
            && used <= buffer_bytes
        {
            return 16 * array.len() + used;
        }
        buffers.iter().for_each(|buffer| shared(buffer.as_ptr().addr(), buffer.len()));
        16 * array.len()
    };
    if let Some(views) = array.as_string_view_opt() {
        of_views(views.data_buffers(), &|| views.total_buffer_bytes_used())
    } else if let Some(views) = array.as_binary_view_opt() {
        of_views(views.data_buffers(), &|| views.total_buffer_bytes_used())
    } else if let Some(dictionary) = array.as_any_dictionary_opt() {
        shared(Arc::as_ptr(dictionary.values()).addr(), slice_bytes(dictionary.values()));
        slice_bytes(dictionary.keys())
    } else if let Some(list) = array.as_list_opt::<i32>() {
        list_bytes(list.offsets(), list.values(), shared)
    } else if let Some(list) = array.as_list_opt::<i64>() {
        list_bytes(list.offsets(), list.values(), shared)
    } else if let Some(map) = array.as_map_opt() {
        list_bytes(map.offsets(), map.entries(), shared)
    } else if let Some(list) = array.as_fixed_size_list_opt() {
        array_bytes(list.values(), shared)
    } else if let Some(fields) = array.as_struct_opt() {
        fields.columns().iter().map(|field| array_bytes(field, shared)).sum()
    } else {
        slice_bytes(array)
    }
}

fn list_bytes<O: OffsetSizeTrait>(
    offsets: &[O],
    values: &dyn Array,
    shared: &mut dyn FnMut(usize, usize),
) -> usize {
    let (start, end) = (offsets[0].as_usize(), offsets[offsets.len() - 1].as_usize());
    size_of_val(offsets) + array_bytes(&values.slice(start, end - start), shared)
}

fn slice_bytes(array: &dyn Array) -> usize {
    array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_buffer_memory_size())
}

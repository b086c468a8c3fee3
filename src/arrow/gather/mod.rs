//! Gathers the rows of columns in a new order, with all workers.

#![allow(unsafe_code)]

pub(super) mod direct;
mod mover;
mod route;
mod staging;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{
    Array, ArrayRef, ArrowPrimitiveType, BinaryViewArray, BooleanArray, GenericBinaryArray,
    GenericStringArray, NullArray, OffsetSizeTrait, PrimitiveArray, StringViewArray, downcast_primitive,
    make_array,
};
use arrow_buffer::{ArrowNativeType, BooleanBuffer, Buffer, NullBuffer, OffsetBuffer, i256};
use arrow_data::ArrayData;
use arrow_schema::DataType;

use super::Sorter;
use super::chunks::{Chunks, Slice, borrowed, invalid};
use super::column::{Column, Values, malformed};
use super::dictionary::Dictionaries;
use super::groups::NULLS_LAST;
use super::trim::{Trimmer, concatenate};
use super::views::{BufferList, drop_unused, renumbered};
use crate::api::gather::gather_bytes;
use crate::memory::Pod;
use crate::runtime::Call;
use crate::tuning::tables::{MOVED_ROWS, SPARSE};
use crate::{Error, Offset, Result};
use mover::{Mover, ReadValues};
use route::Route;

/// Takes the same rows from any number of columns.
pub(super) struct Gather<'g> {
    sorter: &'g Sorter<'g>,
    call: &'g Call<'g>,
    rows: &'g [usize],
    mover: Option<Mover<'g>>,
    /// The rows in each array of a nested column.
    pub piece_rows: usize,
}

/// An array of a primitive `kind`.
pub(super) fn primitive_array(kind: &DataType, values: Buffer, nulls: Option<NullBuffer>) -> ArrayRef {
    fn typed<T: ArrowPrimitiveType>(kind: &DataType, values: Buffer, nulls: Option<NullBuffer>) -> ArrayRef {
        Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(kind.clone()))
    }
    let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
    macro_rules! of_type {
        ($primitive:ty) => {
            typed::<$primitive>(kind, values, nulls)
        };
    }
    downcast_primitive! {
        kind => (of_type),
        _ => unreachable!("{kind} is not primitive"),
    }
}

/// An array of a `kind` of dictionary, with `len` keys.
///
/// # Safety
/// The keys and the `dictionary` have the kind's types. Each key that is not null lies within the dictionary.
unsafe fn dictionary_array(
    kind: &DataType,
    len: usize,
    keys: Buffer,
    nulls: Option<NullBuffer>,
    dictionary: &ArrayRef,
) -> ArrayRef {
    debug_assert!(
        matches!(kind, DataType::Dictionary(key, _) if key.primitive_width().map(|width| width * len) == Some(keys.len()))
    );
    let builder = ArrayData::builder(kind.clone()).len(len).add_buffer(keys).nulls(nulls);
    // SAFETY: the caller's promise.
    make_array(unsafe { builder.add_child_data(dictionary.to_data()).build_unchecked() })
}

/// An array of `column`'s type.
///
/// # Safety
/// The offsets rise from 0 to the end of the bytes. Each value is empty or one of the column's, and so UTF-8 if they are.
unsafe fn string_array<O: OffsetSizeTrait>(
    column: &Column<'_>,
    (offsets, bytes): (Vec<O>, Vec<u8>),
    nulls: Option<NullBuffer>,
) -> ArrayRef {
    debug_assert!(offsets.is_sorted() && offsets.last().map(|end| end.as_usize()) == Some(bytes.len()));
    debug_assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() + 1 == offsets.len()));
    // SAFETY: the caller's promise.
    unsafe {
        let (offsets, bytes) = (OffsetBuffer::new_unchecked(offsets.into()), Buffer::from_vec(bytes));
        if matches!(column.chunks.data_type(), DataType::Utf8 | DataType::LargeUtf8) {
            Arc::new(GenericStringArray::new_unchecked(offsets, bytes, nulls))
        } else {
            Arc::new(GenericBinaryArray::new_unchecked(offsets, bytes, nulls))
        }
    }
}

/// `rows` of a column with offsets, each read where it lies. Their `nulls` have been gathered. An array gets at most
/// `most_bytes`.
pub(super) fn read_strings<O: OffsetSizeTrait + Offset>(
    call: &Call<'_>,
    column: &Column<'_>,
    rows: &[usize],
    nulls: Option<NullBuffer>,
    most_bytes: usize,
) -> Result<Vec<ArrayRef>> {
    let values = direct::values(call, column, rows, nulls.as_ref())?;
    direct::in_halves(0..rows.len(), |range| {
        let most_bytes = if range.len() > 1 { most_bytes } else { usize::MAX };
        let gathered = gather_bytes::<O>(call, &values[range.clone()], most_bytes)?;
        let nulls = nulls.as_ref().map(|nulls| nulls.slice(range.start, range.len()));
        // SAFETY: that is what `gather_bytes` makes of the column's values.
        Ok(gathered.map(|gathered| unsafe { string_array(column, gathered, nulls) }))
    })
}

/// Replaces each of some `ranks`, which are below `count`, by a code that numbers them in the order of first appearance.
/// Returns where each code first comes.
fn number_by_appearance(ranks: &mut [u64], count: usize) -> Vec<usize> {
    let mut code_of_rank = vec![u64::MAX; count];
    let mut firsts = Vec::new();
    for (entry, rank) in ranks.iter_mut().enumerate() {
        let code = &mut code_of_rank[*rank as usize];
        if *code == u64::MAX {
            *code = firsts.len() as u64;
            firsts.push(entry);
        }
        *rank = *code;
    }
    firsts
}

/// Gives `codes` keys, for as long as they have at most `room` different ones. Returns the keys, and each key's code.
fn keys_until_full(codes: &[u64], room: usize) -> (Vec<usize>, Vec<u64>) {
    let mut known = HashMap::new();
    let mut used = Vec::new();
    let mut keys = Vec::new();
    for &code in codes {
        let key = *known.entry(code).or_insert(used.len());
        if key == room {
            break;
        }
        used.extend((key == used.len()).then_some(code));
        keys.push(key);
    }
    (keys, used)
}

/// None if a route's memory was refused. The rows are then read directly, which takes none.
fn unless_refused<T>(routed: Result<T>) -> Result<Option<T>> {
    match routed {
        Err(Error::MemoryLimit { .. } | Error::OutOfMemory { .. }) => Ok(None),
        other => other.map(Some),
    }
}

fn narrow_keys(keys: &[usize], width: usize) -> Buffer {
    match width {
        1 => keys.iter().map(|&key| key as u8).collect(),
        2 => keys.iter().map(|&key| key as u16).collect(),
        _ => keys.iter().map(|&key| key as u32).collect(),
    }
}

/// Calls a method that is generic over a type of `$width` bytes.
macro_rules! by_width {
    ($width:expr, $gather:ident.$method:ident($($argument:expr),*)) => {
        match $width {
            1 => $gather.$method::<u8>($($argument),*),
            2 => $gather.$method::<u16>($($argument),*),
            4 => $gather.$method::<u32>($($argument),*),
            _ => $gather.$method::<u64>($($argument),*),
        }
    };
}

impl<'g> Gather<'g> {
    /// `rows` are different, and below the columns' length `len`.
    pub fn new(sorter: &'g Sorter<'g>, call: &'g Call<'g>, rows: &'g [usize], len: usize) -> Result<Self> {
        let route = if len < MOVED_ROWS / 4 || SPARSE * rows.len() < len {
            None
        } else if len <= sorter.runtime.settings.tuning.one_hop_rows {
            unless_refused(Route::in_one_hop(call, rows, len))?
        } else {
            unless_refused(Route::in_two_hops(call, rows, len))?
        };
        Ok(Self {
            sorter,
            call,
            rows,
            mover: route.map(|route| Mover::new(call, route)),
            piece_rows: MOVED_ROWS,
        })
    }

    pub fn release(self) -> Result<()> {
        self.mover.map_or(Ok(()), Mover::release)
    }

    /// The rows of a column. They are one array for most types, and several for nested ones or if one would overflow.
    pub fn column(&mut self, chunks: &Chunks<'_>) -> Result<Vec<ArrayRef>> {
        let kind = chunks.data_type();
        let len = self.rows.len();
        let array: ArrayRef = match kind {
            _ if chunks.arrays.is_empty() => return Ok(Vec::new()),
            _ if len == 0 => chunks.arrays[0].slice(0, 0),
            DataType::Null => Arc::new(NullArray::new(len)),
            DataType::Boolean => {
                let values = self.bits(chunks, |chunk| Some(chunks.arrays[chunk].as_boolean().values()))?;
                Arc::new(BooleanArray::new(values, self.nulls(chunks)?))
            }
            DataType::Utf8 | DataType::Binary => return self.strings::<i32>(chunks),
            DataType::LargeUtf8 | DataType::LargeBinary => return self.strings::<i64>(chunks),
            DataType::Utf8View | DataType::BinaryView => self.views(chunks)?,
            DataType::Dictionary(key, _) => return self.dictionaries(chunks, key),
            _ => {
                let values = match kind.primitive_width() {
                    None => return direct::any(self.call, chunks, self.rows, self.piece_rows),
                    Some(32) => self.first_buffer::<i256>(chunks),
                    // An interval has 16 bytes too, but need not be aligned as a decimal is.
                    Some(16) if matches!(kind, DataType::Interval(_)) => {
                        self.first_buffer::<arrow_buffer::IntervalMonthDayNano>(chunks)
                    }
                    Some(16) => self.first_buffer::<u128>(chunks),
                    Some(8) if matches!(kind, DataType::Interval(_)) => {
                        self.first_buffer::<arrow_buffer::IntervalDayTime>(chunks)
                    }
                    Some(width) => by_width!(width, self.first_buffer(chunks)),
                };
                primitive_array(kind, values?, self.nulls(chunks)?)
            }
        };
        Ok(vec![array])
    }

    fn values<T: ArrowNativeType + Pod>(&mut self, load: &ReadValues<'_, T>) -> Result<Vec<T>> {
        if let Some(mover) = &mut self.mover
            && let Some(moved) = unless_refused(mover.values(load))?
        {
            return Ok(moved);
        }
        self.call.tabulate("gather", self.rows.len(), |at| {
            let mut value = [T::default()];
            load(self.rows[at]..self.rows[at] + 1, &mut value);
            value[0]
        })
    }

    /// The values of a primitive type, or a dictionary's keys.
    fn first_buffer<T: ArrowNativeType + Pod>(&mut self, chunks: &Chunks<'_>) -> Result<Buffer> {
        let buffers = chunks.first_buffers::<T>();
        let load = |rows, out: &mut [T]| {
            chunks
                .slices(rows)
                .for_each(|Slice { chunk, rows, places }| out[places].copy_from_slice(&buffers[chunk][rows]))
        };
        self.values(&load).map(Buffer::from_vec)
    }

    /// Bits travel as bytes. A chunk without a buffer has ones.
    fn bits<'b>(
        &mut self,
        chunks: &Chunks<'_>,
        of_chunk: impl Fn(usize) -> Option<&'b BooleanBuffer> + Sync,
    ) -> Result<BooleanBuffer> {
        let load = |rows, out: &mut [u8]| {
            for Slice { chunk, rows, places } in chunks.slices(rows) {
                match of_chunk(chunk) {
                    Some(bits) => {
                        out[places].iter_mut().zip(rows).for_each(|(out, row)| *out = bits.value(row).into())
                    }
                    None => out[places].fill(1),
                }
            }
        };
        let bytes = self.values(&load)?;
        direct::bits(self.call, bytes.len(), |at| bytes[at] != 0)
    }

    fn nulls(&mut self, chunks: &Chunks<'_>) -> Result<Option<NullBuffer>> {
        if chunks.arrays.iter().all(|array| array.null_count() == 0) {
            return Ok(None);
        }
        Ok(Some(self.bits(chunks, |chunk| chunks.arrays[chunk].nulls().map(NullBuffer::inner))?.into()))
    }

    fn strings<O: OffsetSizeTrait + Offset>(&mut self, chunks: &Chunks<'_>) -> Result<Vec<ArrayRef>> {
        let column = Column::new(chunks).ok_or_else(malformed)?;
        let nulls = self.nulls(chunks)?;
        let size = |rows: Range<usize>| {
            let size = |Slice { chunk, rows, .. }| match column.values[chunk] {
                Values::Offsets32(offsets, _) => offsets[rows.end].abs_diff(offsets[rows.start]) as usize,
                Values::Offsets64(offsets, _) => offsets[rows.end].abs_diff(offsets[rows.start]) as usize,
                _ => 0,
            };
            chunks.slices(rows).map(size).fold(0, usize::saturating_add)
        };
        let moved = self.mover.as_mut().map_or(Ok(None), |mover| mover.strings::<O>(&column, size));
        match unless_refused(moved)?.flatten() {
            // SAFETY: the route copied the column's values, end to end.
            Some(moved) => Ok(vec![unsafe { string_array(&column, moved, nulls) }]),
            None => read_strings::<O>(self.call, &column, self.rows, nulls, O::MAX_OFFSET),
        }
    }

    /// The result shares the buffers of long values with the input. It lists each that it uses once, and no others.
    fn views(&mut self, chunks: &Chunks<'_>) -> Result<ArrayRef> {
        let mut list = BufferList::default();
        // The new numbers for each of the input's lists. Slices of one array share a list.
        let mut renumberings = HashMap::new();
        let mut sources = Vec::new();
        for values in chunks.arrays.iter().filter_map(|&array| Values::new(array)) {
            let Values::Views(views, own) = values else { continue };
            let number_all = || own.iter().map(|buffer| list.number(buffer)).collect::<Arc<[u32]>>();
            sources.push((
                views,
                renumberings.entry(std::ptr::from_ref(own)).or_insert_with(number_all).clone(),
            ));
        }
        let mut buffers = list.buffers;
        if buffers.len() > i32::MAX as usize {
            return Err(Error::Input("a view array has fewer than 2^31 buffers".into()));
        }
        let load = |rows: Range<usize>, out: &mut [u128]| {
            for Slice { chunk, rows, places } in chunks.slices(rows.clone()) {
                let (views, numbers) = &sources[chunk];
                out[places]
                    .iter_mut()
                    .zip(&views[rows])
                    .for_each(|(out, &view)| *out = renumbered(view, numbers));
            }
            chunks.fill_nulls(rows, out, 0);
        };
        let mut views = self.values(&load)?;
        drop_unused(self.call, &mut views, &mut buffers)?;
        let nulls = self.nulls(chunks)?;
        debug_assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() == views.len()));
        // SAFETY: each view is empty or one of the input's, pointing to the same buffer under its new number.
        Ok(unsafe {
            if *chunks.data_type() == DataType::Utf8View {
                Arc::new(StringViewArray::new_unchecked(views.into(), buffers.into(), nulls))
            } else {
                Arc::new(BinaryViewArray::new_unchecked(views.into(), buffers.into(), nulls))
            }
        })
    }

    /// One dictionary stays as it is. Several are united, with their values in the order of first appearance.
    fn dictionaries(&mut self, chunks: &Chunks<'_>, key: &DataType) -> Result<Vec<ArrayRef>> {
        let dictionaries = Dictionaries::new(chunks);
        let nulls = self.nulls(chunks)?;
        let kind = chunks.data_type();
        let width = key.primitive_width().unwrap_or(8);
        if let [only] = &dictionaries.values[..] {
            let only = Trimmer::default().trim(only).map_err(invalid)?;
            let keys = by_width!(width, self.first_buffer(chunks))?;
            // SAFETY: the keys and their dictionary are the input's.
            return Ok(vec![unsafe { dictionary_array(kind, self.rows.len(), keys, nulls, &only) }]);
        }
        // Values are the same only if their bits are.
        let sorter = Sorter::new(self.sorter.runtime);
        let entries = (Chunks::new(&borrowed(&dictionaries.values))?, NULLS_LAST);
        let (mut codes, count) = sorter.ranks(self.call, &entries)?;
        let firsts = number_by_appearance(&mut codes, count);
        let united = Gather::new(self.sorter, self.call, &firsts, codes.len())?.column(&entries.0)?;
        let united = concatenate(&united).map_err(invalid)?;
        let codes = self.values(&|rows, out| dictionaries.codes(rows, &codes, out))?;
        let room =
            1usize.checked_shl(8 * width as u32 - u32::from(key.is_signed_integer())).unwrap_or(usize::MAX);
        if united.len() <= room {
            let keys = by_width!(width, self.narrowed(&codes))?;
            // SAFETY: each code is the number of a united value, and fits a key.
            return Ok(vec![unsafe { dictionary_array(kind, codes.len(), keys, nulls, &united) }]);
        }

        // The keys cannot number them all, so each array goes on only until its own dictionary is full.
        let arrays =
            self.call.map("gather", 0, self.call.pieces(codes.len(), MOVED_ROWS), |_, mut piece| {
                let mut arrays = Vec::new();
                let mut trimmer = Trimmer::default();
                while !piece.is_empty() {
                    let (keys, used) = keys_until_full(&codes[piece.clone()], room);
                    let len = keys.len();
                    let values =
                        arrow_select::take::take(&united, &arrow_array::UInt64Array::from(used), None)
                            .and_then(|values| trimmer.trim(&values))
                            .map_err(invalid)?;
                    let nulls = nulls.as_ref().map(|nulls| nulls.slice(piece.start, len));
                    debug_assert!(keys.iter().all(|&key| key < values.len()));
                    // SAFETY: each key is the number of a used value, and fits the width.
                    arrays.push(unsafe {
                        dictionary_array(kind, len, narrow_keys(&keys, width), nulls, &values)
                    });
                    piece.start += len;
                }
                Ok(arrays)
            })?;
        Ok(arrays.concat())
    }

    fn narrowed<T: ArrowNativeType>(&mut self, codes: &[u64]) -> Result<Buffer> {
        self.call.tabulate("gather", codes.len(), |at| T::usize_as(codes[at] as usize)).map(Buffer::from_vec)
    }
}

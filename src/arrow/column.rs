//! The bytes of a column's rows. Arrays that came through the C interface are unchecked, so every
//! offset, view and dictionary key is checked where it is used.

use std::hint::select_unpredictable;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::{Array, downcast_dictionary_array};
use arrow_buffer::{ArrowNativeType, Buffer};
use arrow_schema::DataType;

use super::chunks::{Chunks, Slice};
use crate::memory::cast;
use crate::{Error, Keys, Result};

/// The longest value that lies inside its view.
pub(super) const INLINE: usize = 12;

pub(super) enum Values<'a> {
    Offsets32(&'a [i32], &'a [u8]),
    Offsets64(&'a [i64], &'a [u8]),
    Views(&'a [u128], &'a [Buffer]),
    Fixed(usize, &'a [u8]),
    Dictionary(Box<dyn Fn(usize) -> usize + Sync + 'a>, Box<Values<'a>>),
}

impl<'a> Values<'a> {
    pub fn new(array: &'a dyn Array) -> Option<Self> {
        Some(match array.data_type() {
            DataType::Utf8 => {
                Self::Offsets32(array.as_string().value_offsets(), array.as_string::<i32>().value_data())
            }
            DataType::Binary => {
                Self::Offsets32(array.as_binary().value_offsets(), array.as_binary::<i32>().value_data())
            }
            DataType::LargeUtf8 => {
                Self::Offsets64(array.as_string().value_offsets(), array.as_string::<i64>().value_data())
            }
            DataType::LargeBinary => {
                Self::Offsets64(array.as_binary().value_offsets(), array.as_binary::<i64>().value_data())
            }
            DataType::Utf8View => {
                Self::Views(array.as_string_view().views(), array.as_string_view().data_buffers())
            }
            DataType::BinaryView => {
                Self::Views(array.as_binary_view().views(), array.as_binary_view().data_buffers())
            }
            &DataType::FixedSizeBinary(width) => {
                Self::Fixed(width as usize, array.as_fixed_size_binary().value_data())
            }
            _ => downcast_dictionary_array!(
                array => {
                    let keys = array.keys().values();
                    Self::Dictionary(Box::new(move |row| keys.get(row).map_or(usize::MAX, |key| key.as_usize())), Box::new(Self::new(array.values())?))
                },
                _ => return None,
            ),
        })
    }

    #[inline]
    fn get(&self, row: usize) -> Option<&'a [u8]> {
        match *self {
            Self::Offsets32(offsets, bytes) => {
                bytes.get(*offsets.get(row)? as usize..*offsets.get(row + 1)? as usize)
            }
            Self::Offsets64(offsets, bytes) => {
                bytes.get(*offsets.get(row)? as usize..*offsets.get(row + 1)? as usize)
            }
            Self::Fixed(width, bytes) => bytes.get(row.checked_mul(width)?..)?.get(..width),
            Self::Dictionary(ref key, ref values) => values.get(key(row)),
            Self::Views(views, buffers) => {
                let view = views.get(row)?;
                let (len, buffer, offset) =
                    (*view as u32 as usize, (*view >> 64) as u32 as usize, (*view >> 96) as usize);
                let bytes: &[u8] = cast(std::slice::from_ref(view));
                if len <= INLINE {
                    Some(&bytes[4..4 + len])
                } else {
                    buffers.get(buffer)?.get(offset..)?.get(..len)
                }
            }
        }
    }

    /// Starts loading what `get` reads first.
    #[inline]
    fn prefetch(&self, row: usize) {
        match *self {
            Self::Offsets32(offsets, _) => crate::keys::prefetch_far(offsets.as_ptr().wrapping_add(row)),
            Self::Offsets64(offsets, _) => crate::keys::prefetch_far(offsets.as_ptr().wrapping_add(row)),
            Self::Views(views, _) => crate::keys::prefetch_far(views.as_ptr().wrapping_add(row)),
            Self::Fixed(..) | Self::Dictionary(..) => {}
        }
    }
}

/// A column of strings.
pub(super) struct Column<'a> {
    pub chunks: Chunks<'a>,
    /// For each chunk.
    pub values: Vec<Values<'a>>,
    malformed: AtomicBool,
}

impl<'a> Column<'a> {
    /// None if the type is no string.
    pub fn new(chunks: &Chunks<'a>) -> Option<Self> {
        let values = chunks.arrays.iter().map(|&array| Values::new(array)).collect::<Option<_>>()?;
        Some(Self { chunks: chunks.clone(), values, malformed: AtomicBool::new(false) })
    }

    pub fn len(&self) -> usize {
        self.chunks.len()
    }

    #[cold]
    fn note_malformed(&self) -> &'a [u8] {
        self.malformed.store(true, Relaxed);
        &[]
    }

    /// The bytes of a row that is not null. If they are out of bounds, `check` fails afterwards.
    #[inline]
    pub fn value(&self, row: usize) -> &'a [u8] {
        let (chunk, row) = self.chunks.locate(row);
        self.values[chunk].get(row).unwrap_or_else(|| self.note_malformed())
    }

    /// Calls `body` for each of `rows` with its value's length, and the bytes from the value's start to its buffer's
    /// end. Those let short values be read in one fixed-size load. A null is empty.
    #[inline(always)]
    pub fn each(&self, rows: Range<usize>, mut body: impl FnMut(&'a [u8], usize)) {
        for Slice { chunk, rows, .. } in self.chunks.slices(rows) {
            let nulls = self.chunks.nulls[chunk].as_ref();
            let mut take = |row: usize, rest: Option<&'a [u8]>, len: usize| {
                let is_valid = nulls.is_none_or(|nulls| nulls.is_valid(row));
                let (rest, len) = match rest.filter(|rest| len <= rest.len()) {
                    Some(rest) => (rest, len * usize::from(is_valid)),
                    None if is_valid => (self.note_malformed(), 0),
                    None => (&[][..], 0),
                };
                body(rest, len);
            };
            match self.values[chunk] {
                Values::Offsets32(offsets, bytes) => {
                    for (row, ends) in rows.clone().zip(offsets[rows.start..].windows(2)) {
                        take(row, bytes.get(ends[0] as usize..), ends[1].wrapping_sub(ends[0]) as usize);
                    }
                }
                Values::Offsets64(offsets, bytes) => {
                    for (row, ends) in rows.clone().zip(offsets[rows.start..].windows(2)) {
                        take(row, bytes.get(ends[0] as usize..), ends[1].wrapping_sub(ends[0]) as usize);
                    }
                }
                Values::Views(views, buffers) => {
                    let own: &[u8] = arrow_buffer::ToByteSlice::to_byte_slice(views);
                    for (row, &view) in rows.clone().zip(&views[rows]) {
                        // Both places are worked out, since a branch between them would often be mispredicted.
                        let len = view as u32 as usize;
                        let buffer = buffers
                            .get((view >> 64) as u32 as usize * usize::from(len > INLINE))
                            .map_or(&[][..], |buffer| &buffer[..]);
                        let (bytes, start) = select_unpredictable(
                            len <= INLINE,
                            (own, 16 * row + 4),
                            (buffer, (view >> 96) as usize),
                        );
                        take(row, bytes.get(start..), len);
                    }
                }
                ref other => rows.for_each(|row| {
                    let value = other.get(row);
                    take(row, value, value.map_or(0, <[u8]>::len));
                }),
            }
        }
    }

    #[inline]
    pub fn prefetch(&self, row: usize) {
        let (chunk, row) = self.chunks.locate(row);
        self.values[chunk].prefetch(row);
    }

    pub fn check(&self) -> Result<()> {
        if self.malformed.load(Relaxed) { Err(malformed()) } else { Ok(()) }
    }

    /// All rows as keys that the sort reads directly, if the layout allows.
    pub fn direct_keys(&self) -> Option<Keys<'a>> {
        match self.values[..] {
            _ if self.chunks.has_nulls => None,
            [Values::Offsets32(offsets, bytes)] => Some(Keys::column(offsets, bytes)),
            [Values::Offsets64(offsets, bytes)] => Some(Keys::column(offsets, bytes)),
            _ => None,
        }
    }
}

pub(super) fn malformed() -> Error {
    Error::Input("the array has offsets, views or keys that point outside its data".into())
}

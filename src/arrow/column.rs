//! The bytes of a column's rows. Arrays that came through the C interface are unchecked, so every
//! offset, view and dictionary key is checked where it is used.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrow_array::cast::AsArray;
use arrow_array::{Array, downcast_dictionary_array};
use arrow_buffer::{ArrowNativeType, Buffer, NullBuffer};
use arrow_schema::DataType;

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
                // SAFETY: an integer is bytes too.
                let bytes: &[u8; 16] = unsafe { &*std::ptr::from_ref(view).cast() };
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

pub(super) struct Chunk<'a> {
    pub array: &'a dyn Array,
    pub values: Values<'a>,
    pub nulls: Option<NullBuffer>,
    pub rows: Range<usize>,
}

pub(super) struct Column<'a> {
    pub chunks: Vec<Chunk<'a>>,
    malformed: AtomicBool,
}

impl<'a> Column<'a> {
    pub fn new(arrays: &[&'a dyn Array]) -> Result<Self> {
        let (mut chunks, mut start) = (Vec::new(), 0);
        for &array in arrays {
            if array.data_type() != arrays[0].data_type() {
                return Err(Error::Input(format!(
                    "a column has chunks of both {} and {}",
                    arrays[0].data_type(),
                    array.data_type()
                )));
            }
            let unsupported = || {
                Error::Input(format!(
                    "cannot sort {} as strings; the types are Utf8, Binary, their Large and View forms, FixedSizeBinary, and dictionaries of those",
                    array.data_type()
                ))
            };
            let (values, nulls) = (
                Values::new(array).ok_or_else(unsupported)?,
                array.logical_nulls().filter(|nulls| nulls.null_count() > 0),
            );
            chunks.push(Chunk { array, values, nulls, rows: start..start + array.len() });
            start += array.len();
        }
        Ok(Self { chunks, malformed: AtomicBool::new(false) })
    }

    pub fn len(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.rows.end)
    }

    pub fn has_nulls(&self) -> bool {
        self.chunks.iter().any(|chunk| chunk.nulls.is_some())
    }

    /// A row's chunk number, and its number in that chunk.
    #[inline]
    pub fn locate(&self, row: usize) -> (usize, usize) {
        let chunk = if self.chunks.len() == 1 {
            0
        } else {
            self.chunks.partition_point(|chunk| chunk.rows.end <= row)
        };
        (chunk, row - self.chunks[chunk].rows.start)
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        let (chunk, row) = self.locate(row);
        self.chunks[chunk].nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
    }

    /// The bytes of a row that is not null. If they are out of bounds, `check` fails afterwards.
    #[inline]
    pub fn value(&self, row: usize) -> &'a [u8] {
        let (chunk, row) = self.locate(row);
        self.chunks[chunk].values.get(row).unwrap_or_else(|| {
            self.malformed.store(true, Relaxed);
            &[]
        })
    }

    #[inline]
    pub fn prefetch(&self, row: usize) {
        let (chunk, row) = self.locate(row);
        self.chunks[chunk].values.prefetch(row);
    }

    pub fn check(&self) -> Result<()> {
        if self.malformed.load(Relaxed) {
            Err(Error::Input("the array has offsets, views or keys that point outside its data".into()))
        } else {
            Ok(())
        }
    }

    /// All rows as keys that the engine reads directly, if the layout allows.
    pub fn direct_keys(&self) -> Option<Keys<'a>> {
        match self.chunks[..] {
            [Chunk { values: Values::Offsets32(offsets, bytes), nulls: None, .. }] => {
                Some(Keys::column(offsets, bytes))
            }
            [Chunk { values: Values::Offsets64(offsets, bytes), nulls: None, .. }] => {
                Some(Keys::column(offsets, bytes))
            }
            _ => None,
        }
    }
}

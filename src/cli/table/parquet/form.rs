//! How the values of a leaf are held in an Arrow array, and how they get there and back.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, LargeBinaryArray, make_array};
use arrow_buffer::{ArrowNativeType, MutableBuffer, OffsetBuffer};
use arrow_data::ArrayData;
use arrow_schema::{ArrowError, DataType};
use bytes::Bytes;
use parquet::basic::{ConvertedType, LogicalType, SortOrder, Type};
use parquet::data_type::{
    BoolType, ByteArray, ByteArrayType, DataType as ParquetType, DoubleType, FixedLenByteArray,
    FixedLenByteArrayType, FloatType, Int32Type, Int64Type, Int96, Int96Type,
};
use parquet::schema::types::ColumnDescriptor;

use super::dictionary::Dictionary;

/// Arrow's type for any `i128`.
pub(super) const INT128: DataType = DataType::Decimal128(38, 0);

#[derive(Clone)]
pub(super) enum LeafForm {
    /// A number of this type. A boolean is a byte, and an INT96 timestamp has its day above its nanoseconds.
    Number(DataType),
    /// Up to 16 bytes as one big-endian integer. `flip` inverts the first bit of bytes that have no sign.
    Packed {
        len: usize,
        flip: u8,
    },
    Bytes,
    /// The position of the value in a sorted dictionary.
    Coded(Arc<Dictionary>),
    /// All that a row has in a leaf within a list or a struct, as bytes. Each entry is a LEB128 number for its two
    /// levels (see [`Levels`]) and then its value, if it has one. A value of varying length has that length first.
    Nested,
}

pub(super) fn is_decimal(leaf: &ColumnDescriptor) -> bool {
    leaf.converted_type() == ConvertedType::DECIMAL
        || matches!(leaf.logical_type_ref(), Some(LogicalType::Decimal(_)))
}

impl LeafForm {
    pub fn of(leaf: &ColumnDescriptor) -> Self {
        let is_unsigned = leaf.sort_order() == SortOrder::UNSIGNED;
        Self::Number(match leaf.physical_type() {
            _ if leaf.max_rep_level() > 0 || leaf.max_def_level() > 1 => return Self::Nested,
            Type::BOOLEAN => DataType::UInt8,
            Type::INT32 if is_unsigned => DataType::UInt32,
            Type::INT32 => DataType::Int32,
            Type::INT64 if is_unsigned => DataType::UInt64,
            Type::INT64 => DataType::Int64,
            Type::INT96 => INT128,
            Type::FLOAT => DataType::Float32,
            Type::DOUBLE => DataType::Float64,
            _ if leaf.logical_type_ref() == Some(&LogicalType::Float16) => DataType::Float16,
            Type::FIXED_LEN_BYTE_ARRAY if (1..=16).contains(&leaf.type_length()) => {
                return Self::Packed {
                    len: leaf.type_length() as usize,
                    flip: if is_decimal(leaf) { 0 } else { 0x80 },
                };
            }
            Type::FIXED_LEN_BYTE_ARRAY | Type::BYTE_ARRAY => return Self::Bytes,
        })
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Number(kind) => kind.clone(),
            Self::Packed { len: ..=8, .. } => DataType::Int64,
            Self::Packed { .. } => INT128,
            Self::Coded(dictionary) if dictionary.fits_a_byte() => DataType::UInt8,
            Self::Coded(_) => DataType::UInt16,
            Self::Bytes | Self::Nested => DataType::LargeBinary,
        }
    }
}

/// Joins the definition level and the repetition level of an entry in one number.
#[derive(Clone, Copy)]
pub(super) struct Levels {
    pub most_defined: i16,
    pub most_repeated: i16,
}

impl Levels {
    pub fn of(leaf: &ColumnDescriptor) -> Self {
        Self { most_defined: leaf.max_def_level(), most_repeated: leaf.max_rep_level() }
    }

    fn repetition_bits(self) -> u32 {
        i16::BITS - self.most_repeated.leading_zeros()
    }

    pub fn join(self, defined: i16, repeated: i16) -> u64 {
        (defined as u64) << self.repetition_bits() | repeated as u64
    }

    pub fn split(self, both: u64) -> (i16, i16) {
        ((both >> self.repetition_bits()) as i16, (both & ((1 << self.repetition_bits()) - 1)) as i16)
    }
}

/// An array without nulls that is being built.
pub(super) struct Held {
    pub bytes: MutableBuffer,
    /// Where each value starts and the last one ends, if their lengths vary.
    offsets: Vec<i64>,
}

impl Held {
    pub fn new(kind: &DataType, rows: usize, expected_bytes: usize) -> Self {
        let mut offsets = Vec::with_capacity(if kind.is_primitive() { 1 } else { rows + 1 });
        offsets.push(0);
        let bytes = kind.primitive_width().map_or(expected_bytes, |width| width * rows);
        Self { bytes: MutableBuffer::with_capacity(bytes), offsets }
    }

    /// Ends a value of varying length.
    pub fn end_value(&mut self) {
        self.offsets.push(self.bytes.len() as i64);
    }

    fn extend<N: ArrowNativeType>(&mut self, numbers: impl ExactSizeIterator<Item = N>) {
        let start = self.bytes.len() / size_of::<N>();
        self.bytes.extend_zeros(numbers.len() * size_of::<N>());
        self.bytes.typed_data_mut()[start..]
            .iter_mut()
            .zip(numbers)
            .for_each(|(place, number)| *place = number);
    }

    pub fn finish(mut self, kind: DataType) -> Result<ArrayRef, ArrowError> {
        if self.bytes.capacity() > self.bytes.len() + self.bytes.len() / 8 {
            self.bytes.shrink_to_fit();
        }
        Ok(match kind.primitive_width() {
            Some(width) => make_array(
                ArrayData::builder(kind)
                    .len(self.bytes.len() / width)
                    .add_buffer(self.bytes.into())
                    .build()?,
            ),
            None => Arc::new(LargeBinaryArray::try_new(
                OffsetBuffer::new(self.offsets.into()),
                self.bytes.into(),
                None,
            )?),
        })
    }
}

/// One of Parquet's physical types.
pub(super) trait Physical: ParquetType + Sized {
    /// Appends the `values` of a leaf that is not nested.
    fn hold(values: &[Self::T], form: &LeafForm, held: &mut Held);

    /// The other way: appends the values of an `array` without nulls.
    fn release(array: &dyn Array, form: &LeafForm, values: &mut Vec<Self::T>);

    /// The value for which `as_bytes` gave this `range` of `bytes`.
    fn from_bytes(bytes: &Bytes, range: Range<usize>) -> Self::T;
}

/// Calls a function that is generic over [`Physical`] with the type that a [`Type`] names.
macro_rules! with_physical {
    ($physical:expr, $function:ident $arguments:tt) => {{
        use parquet::basic::Type;
        use parquet::data_type as types;
        match $physical {
            Type::BOOLEAN => $function::<types::BoolType> $arguments,
            Type::INT32 => $function::<types::Int32Type> $arguments,
            Type::INT64 => $function::<types::Int64Type> $arguments,
            Type::INT96 => $function::<types::Int96Type> $arguments,
            Type::FLOAT => $function::<types::FloatType> $arguments,
            Type::DOUBLE => $function::<types::DoubleType> $arguments,
            Type::BYTE_ARRAY => $function::<types::ByteArrayType> $arguments,
            Type::FIXED_LEN_BYTE_ARRAY => $function::<types::FixedLenByteArrayType> $arguments,
        }
    }};
}
pub(super) use with_physical;

/// The first `N` of some bytes that are known to have as many.
pub(super) fn first<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes.first_chunk().expect("a value has the length of its type")
}

/// Gives `then` the numbers of a primitive array, as a type of the same width.
pub(super) fn with_numbers<N: ArrowNativeType, R>(array: &dyn Array, then: impl FnOnce(&[N]) -> R) -> R {
    then(&array.to_data().buffer(0)[..array.len()])
}

macro_rules! physical_number {
    ($physical:ty, $number:ty) => {
        impl Physical for $physical {
            fn hold(values: &[$number], form: &LeafForm, held: &mut Held) {
                match form {
                    LeafForm::Coded(dictionary) if dictionary.fits_a_byte() => {
                        held.extend(values.iter().map(|&code| code as u8))
                    }
                    LeafForm::Coded(_) => held.extend(values.iter().map(|&code| code as u16)),
                    LeafForm::Number(kind) if kind.primitive_width() < Some(size_of::<$number>()) => {
                        held.extend(values.iter().map(|&wide| wide as i32))
                    }
                    _ => held.bytes.extend_from_slice(values),
                }
            }

            fn release(array: &dyn Array, _: &LeafForm, values: &mut Vec<$number>) {
                with_numbers(array, |numbers| values.extend_from_slice(numbers));
            }

            fn from_bytes(bytes: &Bytes, range: Range<usize>) -> $number {
                <$number>::from_ne_bytes(first(&bytes[range]))
            }
        }
    };
}
physical_number!(Int32Type, i32);
physical_number!(Int64Type, i64);
physical_number!(FloatType, f32);
physical_number!(DoubleType, f64);

impl Physical for BoolType {
    fn hold(values: &[bool], _: &LeafForm, held: &mut Held) {
        held.extend(values.iter().map(|&value| u8::from(value)));
    }

    fn release(array: &dyn Array, _: &LeafForm, values: &mut Vec<bool>) {
        with_numbers(array, |bytes: &[u8]| values.extend(bytes.iter().map(|&byte| byte != 0)));
    }

    fn from_bytes(bytes: &Bytes, range: Range<usize>) -> bool {
        bytes[range.start] != 0
    }
}

fn int96([low, high, day]: [u32; 3]) -> Int96 {
    let mut value = Int96::new();
    value.set_data(low, high, day);
    value
}

impl Physical for Int96Type {
    fn hold(values: &[Int96], _: &LeafForm, held: &mut Held) {
        let join = |words: &[u32]| {
            i128::from(words[2] as i32) << 64 | i128::from(words[1]) << 32 | i128::from(words[0])
        };
        held.extend(values.iter().map(|value| join(value.data())));
    }

    fn release(array: &dyn Array, _: &LeafForm, values: &mut Vec<Int96>) {
        let split = |&number: &i128| int96([0, 32, 64].map(|shift| (number >> shift) as u32));
        with_numbers(array, |numbers| values.extend(numbers.iter().map(split)));
    }

    fn from_bytes(bytes: &Bytes, range: Range<usize>) -> Int96 {
        int96([0, 4, 8].map(|at| u32::from_ne_bytes(first(&bytes[range.start + at..]))))
    }
}

fn hold_bytes<'v>(values: impl Iterator<Item = &'v ByteArray>, held: &mut Held) {
    for value in values {
        held.bytes.extend_from_slice(value.data());
        held.end_value();
    }
}

/// The bytes of all values of a binary `array`, shared and not copied, and the range of each value in them.
pub(super) fn binary_parts(array: &dyn Array) -> (Bytes, impl Iterator<Item = Range<usize>>) {
    let array = array.as_binary::<i64>();
    let ranges = array.offsets().windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
    (array.values().clone().into(), ranges)
}

fn release_bytes<P: Physical>(array: &dyn Array, values: &mut Vec<P::T>) {
    let (bytes, ranges) = binary_parts(array);
    values.extend(ranges.map(|range| P::from_bytes(&bytes, range)));
}

impl Physical for ByteArrayType {
    fn hold(values: &[ByteArray], _: &LeafForm, held: &mut Held) {
        hold_bytes(values.iter(), held);
    }

    fn release(array: &dyn Array, _: &LeafForm, values: &mut Vec<ByteArray>) {
        release_bytes::<Self>(array, values);
    }

    fn from_bytes(bytes: &Bytes, range: Range<usize>) -> ByteArray {
        bytes.slice(range).into()
    }
}

/// See [`LeafForm::Packed`].
pub(super) fn pack(bytes: &[u8], flip: u8) -> i128 {
    bytes[1..].iter().fold(((bytes[0] ^ flip) as i8).into(), |number, &byte| number << 8 | i128::from(byte))
}

/// Appends the `len` bytes that [`pack`] made `number` of.
pub(super) fn unpack(number: i128, len: usize, flip: u8, bytes: &mut Vec<u8>) {
    let start = bytes.len();
    bytes.extend_from_slice(&((number << (128 - 8 * len)) ^ i128::from(flip) << 120).to_be_bytes());
    bytes.truncate(start + len);
}

impl Physical for FixedLenByteArrayType {
    fn hold(values: &[FixedLenByteArray], form: &LeafForm, held: &mut Held) {
        let values = values.iter();
        match *form {
            LeafForm::Packed { len: ..=8, flip } => {
                held.extend(values.map(|value| pack(value.data(), flip) as i64))
            }
            LeafForm::Packed { flip, .. } => held.extend(values.map(|value| pack(value.data(), flip))),
            LeafForm::Number(_) => {
                held.extend(values.map(|half_float| u16::from_le_bytes(first(half_float.data()))))
            }
            _ => hold_bytes(values.map(|value| &**value), held),
        }
    }

    fn release(array: &dyn Array, form: &LeafForm, values: &mut Vec<FixedLenByteArray>) {
        let mut bytes = Vec::new();
        let len = match *form {
            LeafForm::Packed { len: len @ ..=8, flip } => with_numbers(array, |numbers: &[i64]| {
                numbers.iter().for_each(|&number| unpack(number.into(), len, flip, &mut bytes));
                len
            }),
            LeafForm::Packed { len, flip } => with_numbers(array, |numbers| {
                numbers.iter().for_each(|&number| unpack(number, len, flip, &mut bytes));
                len
            }),
            LeafForm::Number(_) => with_numbers(array, |half_floats: &[u16]| {
                bytes.extend(half_floats.iter().flat_map(|bits| bits.to_le_bytes()));
                size_of::<u16>()
            }),
            _ => return release_bytes::<Self>(array, values),
        };
        let bytes = Bytes::from(bytes);
        values.extend((0..array.len()).map(|row| Self::from_bytes(&bytes, row * len..(row + 1) * len)));
    }

    fn from_bytes(bytes: &Bytes, range: Range<usize>) -> FixedLenByteArray {
        ByteArrayType::from_bytes(bytes, range).into()
    }
}

/// The bytes of each value of a leaf, unless they vary.
pub(super) fn value_len(leaf: &ColumnDescriptor) -> Option<usize> {
    match leaf.physical_type() {
        Type::BOOLEAN => Some(1),
        Type::INT32 | Type::FLOAT => Some(4),
        Type::INT64 | Type::DOUBLE => Some(8),
        Type::INT96 => Some(12),
        Type::FIXED_LEN_BYTE_ARRAY => Some(leaf.type_length() as usize),
        Type::BYTE_ARRAY => None,
    }
}

/// The values of an `array` that are not null.
pub(super) fn without_nulls(array: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    match array.nulls().filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => arrow_select::filter::filter(array, &nulls.inner().clone().into()),
        None => Ok(array.clone()),
    }
}

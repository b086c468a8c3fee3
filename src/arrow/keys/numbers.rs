//! Fields for integers, floats, decimals, dates, times, intervals and booleans.
//!
//! A value is read as one or more *limbs*: unsigned 64-bit numbers that compare as the values do. One pass finds each
//! limb's range, and the field keeps only the distance from one end of that.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_buffer::{ArrowNativeType, IntervalDayTime, IntervalMonthDayNano, i256};
use arrow_schema::{DataType, IntervalUnit, SortOptions};

use super::Convention;
use super::field::Field;
use crate::Result;
use crate::arrow::chunks::{Chunks, Slice};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::runtime::Call;
use crate::tuning::VALUES_PER_TASK;
use crate::tuning::numbers::PACKED_ROWS;

const SIGN: u64 = 1 << 63;

/// Whether NaN counts as less than all numbers, where it has only one place.
pub(in crate::arrow) fn nan_is_least(options: SortOptions, convention: Convention) -> bool {
    convention == Convention::Pyarrow && options.nulls_first != options.descending
}

/// Writes one limb of some rows. Returns false if a value needs more limbs than are being tried.
type Limb<'a> = Arc<dyn Fn(Range<usize>, &mut [u64]) -> bool + Send + Sync + 'a>;

struct NumberReader<'c, 'a> {
    chunks: &'c Chunks<'a>,
    backend: Backend,
}

impl<'a> NumberReader<'_, 'a> {
    /// `convert` gives a value's limb, and bits that are all zero if that is the whole value.
    fn checked<T: ArrowNativeType>(&self, convert: impl Fn(T) -> (u64, u64) + Send + Sync + 'a) -> Limb<'a> {
        let chunks = self.chunks.clone();
        let backend = self.backend;
        let buffers = chunks.first_buffers::<T>();
        Arc::new(move |rows, out| {
            let mut lost = 0;
            for Slice { chunk, rows, places } in chunks.slices(rows) {
                let values = &buffers[chunk][rows];
                let out = &mut out[places];
                with_simd!(backend, |simd| simd.enter(
                    #[inline(always)]
                    || for (out, &value) in out.iter_mut().zip(values) {
                        let (limb, rest) = convert(value);
                        (*out, lost) = (limb, lost | rest);
                    }
                ));
            }
            lost == 0
        })
    }

    fn limb<T: ArrowNativeType>(&self, convert: impl Fn(T) -> u64 + Send + Sync + 'a) -> Limb<'a> {
        self.checked(move |value| (convert(value), 0))
    }

    fn booleans(&self) -> Limb<'a> {
        let chunks = self.chunks.clone();
        Arc::new(move |rows, out| {
            for Slice { chunk, rows, places } in chunks.slices(rows) {
                let values = chunks.arrays[chunk].as_boolean().values();
                out[places].iter_mut().zip(rows).for_each(|(out, row)| *out = values.value(row).into());
            }
            true
        })
    }

    /// Floats, read as the unsigned integers `T`. `infinity` has the bits of the positive one.
    fn floats<T: ArrowNativeType + Into<u64>>(
        &self,
        infinity: u64,
        options: SortOptions,
        convention: Convention,
    ) -> Limb<'a> {
        let sign = 1 << (8 * size_of::<T>() - 1);
        if convention == Convention::ArrowRs {
            return self.limb(move |bits: T| {
                if bits.into() & sign == 0 { bits.into() | sign } else { !bits.into() & (sign - 1) }
            });
        }
        let nan_is_least = nan_is_least(options, convention);
        self.limb(move |bits: T| {
            let size = bits.into() & (sign - 1);
            let is_negative = if size > infinity { nan_is_least } else { bits.into() & sign != 0 };
            if is_negative { sign - size.min(infinity + 1) } else { sign + size.min(infinity + 1) }
        })
    }

    /// The ways to read the type, of which the first that holds all values is taken.
    fn ways(&self, options: SortOptions, convention: Convention) -> Vec<Vec<Limb<'a>>> {
        let signed = |value: i64| value as u64 ^ SIGN;
        let pair = move |high: i32, low: i32| signed(i64::from(high) << 32) | u64::from(low as u32 ^ 1 << 31);
        let narrowed =
            move |value: i128| (signed(value as i64), (value >> 64) as u64 ^ (value as i64 >> 63) as u64);
        let kind = self.chunks.data_type();
        let only = match (kind, kind.primitive_width().unwrap_or(0)) {
            (DataType::Boolean, _) => self.booleans(),
            (DataType::Float16, _) => self.floats::<u16>(0x7C00, options, convention),
            (DataType::Float32, _) => self.floats::<u32>(f32::INFINITY.to_bits().into(), options, convention),
            (DataType::Float64, _) => self.floats::<u64>(f64::INFINITY.to_bits(), options, convention),
            (DataType::UInt8, _) => self.limb::<u8>(u64::from),
            (DataType::UInt16, _) => self.limb::<u16>(u64::from),
            (DataType::UInt32, _) => self.limb::<u32>(u64::from),
            (DataType::UInt64, _) => self.limb::<u64>(|value| value),
            (DataType::Interval(IntervalUnit::DayTime), _) => {
                self.limb(move |value: IntervalDayTime| pair(value.days, value.milliseconds))
            }
            (DataType::Interval(IntervalUnit::MonthDayNano), _) => {
                let days = self.limb(move |value: IntervalMonthDayNano| pair(value.months, value.days));
                return vec![vec![
                    days,
                    self.limb(move |value: IntervalMonthDayNano| signed(value.nanoseconds)),
                ]];
            }
            (_, 1) => self.limb(move |value: i8| signed(value.into())),
            (_, 2) => self.limb(move |value: i16| signed(value.into())),
            (_, 4) => self.limb(move |value: i32| signed(value.into())),
            (_, 8) => self.limb(signed),
            // Most wide decimals would fit 64 bits.
            (_, 16) => {
                let limb = |index: u32| {
                    self.limb(move |value: i128| (value >> (64 * index)) as u64 ^ u64::from(index) << 63)
                };
                return vec![vec![self.checked(narrowed)], vec![limb(1), limb(0)]];
            }
            _ => {
                let limb = |index: usize| {
                    self.limb(move |value: i256| {
                        u64::from_le_bytes(value.to_le_bytes().as_chunks().0[index])
                            ^ u64::from(index == 3) << 63
                    })
                };
                return vec![
                    vec![self.checked(move |value: i256| value.to_i128().map_or((0, 1), narrowed))],
                    (0..4).rev().map(limb).collect(),
                ];
            }
        };
        vec![vec![only]]
    }
}

/// What the valid rows of a limb have in common.
#[derive(Clone, Copy)]
struct Spread {
    least: u64,
    most: u64,
    /// The bits that any has, and that all have.
    any: u64,
    every: u64,
    /// The limbs hold the whole values.
    is_whole: bool,
}

impl Spread {
    const NONE: Self = Self { least: u64::MAX, most: 0, any: 0, every: u64::MAX, is_whole: true };

    #[inline(always)]
    fn and(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
            any: self.any | other.any,
            every: self.every & other.every,
            is_whole: self.is_whole & other.is_whole,
        }
    }

    fn of(call: &Call<'_>, reader: &NumberReader<'_, '_>, limb: &Limb<'_>) -> Result<Self> {
        let chunks = reader.chunks;
        let pieces =
            call.map("scan", chunks.len(), call.pieces(chunks.len(), VALUES_PER_TASK), |worker, piece| {
                let mut spread = Self::NONE;
                let mut numbers = [0; PACKED_ROWS];
                for start in piece.clone().step_by(PACKED_ROWS) {
                    let rows = start..piece.end.min(start + PACKED_ROWS);
                    let numbers = &mut numbers[..rows.len()];
                    spread.is_whole &= limb(rows.clone(), numbers);
                    // A null takes the number of a valid row, which changes no bound.
                    let Some(valid) = rows.clone().position(|row| !chunks.has_nulls || chunks.is_valid(row))
                    else {
                        continue;
                    };
                    chunks.fill_nulls(rows, numbers, numbers[valid]);
                    let one = |&number: &u64| Self {
                        least: number,
                        most: number,
                        any: number,
                        every: number,
                        is_whole: true,
                    };
                    spread = with_simd!(reader.backend, |simd| simd.enter(
                        #[inline(always)]
                        || numbers.iter().map(one).fold(spread, Self::and)
                    ));
                }
                worker.advance(piece.len());
                Ok(spread)
            })?;
        Ok(pieces.into_iter().fold(Self::NONE, Self::and))
    }
}

/// The fields of a column of a primitive type, or of booleans.
pub(super) fn fields<'a>(
    call: &Call<'_>,
    backend: Backend,
    chunks: &Chunks<'a>,
    options: SortOptions,
    convention: Convention,
) -> Result<Vec<Field<'a>>> {
    let reader = NumberReader { chunks, backend };
    let mut fields = Vec::new();
    for limbs in reader.ways(options, convention) {
        for limb in limbs {
            let Spread { least, most, any, every, is_whole: true } = Spread::of(call, &reader, &limb)? else {
                break;
            };
            // Low bits in which all agree are dropped too.
            let low = (any ^ every).trailing_zeros() % 64;
            let width = most.saturating_sub(least);
            let (flip, origin) = if options.descending { (u64::MAX, !most) } else { (0, least) };
            fields.push(Field::new(chunks, width >> low, move |rows, out| {
                limb(rows, out);
                with_simd!(backend, |simd| simd.enter(
                    #[inline(always)]
                    || out
                        .iter_mut()
                        .for_each(|number| *number = (*number ^ flip).wrapping_sub(origin) >> low)
                ));
            }));
        }
        if !fields.is_empty() {
            break;
        }
    }
    Ok(fields)
}

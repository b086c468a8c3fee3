//! Sorts an array of numbers in the way that suits their width and their order.

use super::coding::{Bits, Coding};
use super::key::Key;
use super::rows::Liberties;
use super::values::{self, Form};
use super::{Column, NumberSorter, Rows, counting};
use crate::Result;
use crate::keys::simd::{Simd, with_simd};
use crate::runtime::group_at;
use crate::tuning::VALUES_PER_TASK;

/// Numbers, as the unsigned integers of their width.
#[allow(missing_docs)]
pub enum AnyBits<'a> {
    U8(&'a mut [u8]),
    U16(&'a mut [u16]),
    U32(&'a mut [u32]),
    U64(&'a mut [u64]),
    U128(&'a mut [u128]),
}

/// Evaluates `$body` with the slice that is in `$bits`.
macro_rules! with_slice {
    ($bits:expr, |$slice:ident| $body:expr) => {
        match $bits {
            AnyBits::U8($slice) => $body,
            AnyBits::U16($slice) => $body,
            AnyBits::U32($slice) => $body,
            AnyBits::U64($slice) => $body,
            AnyBits::U128($slice) => $body,
        }
    };
}
pub(super) use with_slice;

/// A sort of one array of numbers. It is stable.
pub(crate) struct ArraySort<'a> {
    pub sorter: NumberSorter<'a>,
    pub coding: Coding,
    /// What moves with the numbers: a column [of copies](Column::of_copies).
    pub beside: Option<Column<'a>>,
    /// Only so many of the first rows are wanted. The others may be lost.
    pub limit: usize,
}

impl<'a> ArraySort<'a> {
    pub fn new(sorter: NumberSorter<'a>, coding: Coding) -> Self {
        Self { sorter, coding, beside: None, limit: usize::MAX }
    }

    /// After an error, all numbers are there in some order.
    pub fn run(self, values: AnyBits<'_>) -> Result<()> {
        let coding = self.coding;
        match values {
            AnyBits::U8(values) => self.sort::<_, 1>(None, values),
            AnyBits::U16(values) => self.sort::<_, 1>(None, values),
            AnyBits::U32(values) => self.sort::<_, 1>(Some(Form::Narrow(coding)), values),
            AnyBits::U64(values) => self.sort::<_, 1>(Some(Form::Wide(coding)), values),
            AnyBits::U128(values) => self.sort::<_, 2>(None, values),
        }
    }

    fn sort<B: Bits, const N: usize>(self, form: Option<Form>, values: &mut [B]) -> Result<()> {
        let meets_aliases = self.coding.has_aliases() && self.finds_aliases(values)?;
        let Self { sorter, coding, beside, limit } = self;
        // Then the order of equal numbers cannot show.
        let are_keys = !meets_aliases && beside.is_none();
        if are_keys && counting::sort(sorter, coding, values)? {
            return Ok(());
        }
        let codec = coding.codec();
        let read_keys = |values: &[B], keys: &mut [Key<N>]| {
            if meets_aliases {
                values::read_keys(sorter.backend, values, keys, |bits| codec.encode(coding.canonical(bits)));
            } else {
                values::read_keys(sorter.backend, values, keys, |bits| codec.encode(bits));
            }
        };
        let liberties = Liberties { are_keys, form: form.filter(|_| are_keys), limit };
        sorter.sort(Rows::of_numbers(values, beside, liberties, read_keys))
    }

    /// Whether some `floats` hold both zeros, or NaNs of different bits.
    fn finds_aliases<B: Bits>(&self, floats: &[B]) -> Result<bool> {
        let NumberSorter { call, backend, .. } = self.sorter;
        let homes = self.sorter.locate(floats.len(), &|index| floats.as_ptr().wrapping_add(index).addr());
        let parts = (0..).step_by(VALUES_PER_TASK).zip(floats.chunks(VALUES_PER_TASK));
        // The bits that are set in some zero, clear in some zero, set in some NaN, and clear in some NaN.
        let seen_in = |&bits: &B| {
            let size = bits & !B::SIGN;
            let all_if = |holds: bool| if holds { !B::ZERO } else { B::ZERO };
            let (zero, nan) = (all_if(size == B::ZERO), all_if(size > B::INFINITY));
            [bits & zero, !bits & zero, bits & nan, !bits & nan]
        };
        let join = |one: [B; 4], other: [B; 4]| std::array::from_fn(|index| one[index] | other[index]);
        let tasks = parts.map(|(first, part)| (group_at(&homes, first), part));
        let seen = call.map("scan", floats.len(), tasks, |worker, part| {
            worker.advance(part.len());
            Ok(with_simd!(backend, |simd| simd.enter(
                #[inline(always)]
                || part.iter().map(seen_in).fold([B::ZERO; 4], join)
            )))
        })?;
        let seen = seen.into_iter().fold([B::ZERO; 4], join);
        Ok(seen[0] & seen[1] | seen[2] & seen[3] != B::ZERO)
    }
}

//! Arrays of bare numbers, which are their own keys.

#![allow(unsafe_code)]

use std::ops::{BitAnd, BitXor};

use super::in_cache::{IntegerSorter, is_sorted};
use super::key::Key;
use crate::Result;
use crate::keys::simd::network::Lane;
use crate::keys::simd::{Backend, Simd, with_simd};

/// How a type's bits become an unsigned integer in the same order, and back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(unreachable_pub, reason = "a sealed trait names it")]
pub enum Coding {
    Unsigned,
    /// The sign is flipped.
    Signed,
    /// So are all other bits of a negative number, which gives the order of `total_cmp`.
    Float,
}

/// Compiles `$body` once for each value of the variable `$coding`, so that its loops need not look at that.
macro_rules! with_coding {
    ($coding:ident, $body:expr) => {
        with_coding!($coding, $body, Unsigned Signed Float)
    };
    ($coding:ident, $body:expr, $($name:ident)*) => {
        match $coding {
            $(Coding::$name => {
                let $coding = Coding::$name;
                $body
            })*
        }
    };
}

/// The unsigned integers, as which numbers of their width are read.
#[allow(unreachable_pub, reason = "a sealed trait names it")]
pub trait Bits:
    Copy + Ord + Send + Sync + Into<u128> + BitXor<Output = Self> + BitAnd<Output = Self>
{
    const ZERO: Self;
    const SIGN: Self;
    const BELOW_SIGN: Self;

    /// All ones if the top bit is set, or else zero.
    fn spread_sign(self) -> Self;
}

macro_rules! bits {
    ($($unsigned:ty, $signed:ty;)*) => {$(
        impl Bits for $unsigned {
            const ZERO: Self = 0;
            const SIGN: Self = !Self::BELOW_SIGN;
            const BELOW_SIGN: Self = Self::MAX >> 1;

            #[inline(always)]
            fn spread_sign(self) -> Self {
                (self as $signed >> (Self::BITS - 1)) as Self
            }
        }
    )*};
}
bits!(u8, i8; u16, i16; u32, i32; u64, i64; u128, i128;);

impl Coding {
    /// What is flipped in every number, and what in a negative one too.
    #[inline(always)]
    fn masks<B: Bits>(self) -> (B, B) {
        (
            if self == Self::Unsigned { B::ZERO } else { B::SIGN },
            if self == Self::Float { B::BELOW_SIGN } else { B::ZERO },
        )
    }

    #[inline(always)]
    pub(crate) fn encode<B: Bits>(self, bits: B) -> B {
        let (always, if_negative) = self.masks::<B>();
        bits ^ (bits.spread_sign() & if_negative) ^ always
    }

    #[inline(always)]
    pub(super) fn decode<B: Bits>(self, key: B) -> B {
        let (always, if_negative) = self.masks::<B>();
        key ^ always ^ ((key ^ always).spread_sign() & if_negative)
    }
}

/// Numbers that the sort in cache takes as they are.
#[derive(Clone, Copy)]
pub(super) enum Form {
    Narrow(Coding),
    Wide(Coding),
}

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct ValueSorter {
    narrow: IntegerSorter<u32>,
    wide: IntegerSorter<u64>,
}

impl ValueSorter {
    /// # Safety
    /// The caller has the `len` numbers of this `form` at `start` to itself.
    pub unsafe fn sort_at(&mut self, backend: Backend, form: Form, start: *mut u8, len: usize) -> Result<()> {
        use std::slice::from_raw_parts_mut;
        // SAFETY: the caller's promise.
        unsafe {
            match form {
                Form::Narrow(coding) => {
                    sort(&mut self.narrow, backend, coding, from_raw_parts_mut(start.cast(), len))
                }
                Form::Wide(coding) => {
                    sort(&mut self.wide, backend, coding, from_raw_parts_mut(start.cast(), len))
                }
            }
        }
    }
}

/// Sorts numbers in cache. On an error they are unchanged.
pub(super) fn sort<W: Lane + Bits>(
    sorter: &mut IntegerSorter<W>,
    backend: Backend,
    coding: Coding,
    values: &mut [W],
) -> Result<()> {
    sorter.make_room(values.len())?;
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || {
            with_coding!(coding, values.iter_mut().for_each(|value| *value = coding.encode(*value)));
            if values.is_sorted_by(|a, b| a >= b) {
                values.reverse();
            } else if !is_sorted(values) {
                sorter.sort(backend, values);
            }
            with_coding!(coding, values.iter_mut().for_each(|value| *value = coding.decode(*value)));
        }
    ));
    Ok(())
}

pub(super) fn read_keys<B: Bits, const N: usize>(
    backend: Backend,
    coding: Coding,
    values: &[B],
    keys: &mut [Key<N>],
) {
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || with_coding!(
            coding,
            for (key, &value) in keys.iter_mut().zip(values) {
                let value: u128 = coding.encode(value).into();
                *key = std::array::from_fn(|limb| (value >> (64 * (N - 1 - limb))) as u64);
            }
        )
    ));
}

//! How the bits of a number become an unsigned integer in the order that is wanted, and back.

use std::ops::{BitAnd, BitOr, BitXor, Not};

use super::AnyBits;
use crate::memory::Pod;

/// What the bits mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An unsigned integer.
    Unsigned,
    /// An integer in two's complement.
    Signed,
    /// An IEEE 754 float of 16, 32 or 64 bits.
    Float,
}

/// An order of numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coding {
    /// What their bits mean.
    pub kind: Kind,
    /// The greatest comes first.
    pub descending: bool,
    /// Whether missing numbers go first or last, if there are such: all NaNs, or the least integer, as in NumPy's times.
    /// NaNs are then equal, and so are zeros. Otherwise floats are in the order of `total_cmp`.
    pub missing_first: Option<bool>,
}

/// The unsigned integers, as which numbers of their width are read.
pub(crate) trait Bits:
    Pod
    + 'static
    + Ord
    + Into<u128>
    + BitXor<Output = Self>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + Not<Output = Self>
{
    const ZERO: Self;
    const SIGN: Self;
    /// The float of this width, if there is one.
    const INFINITY: Self;

    fn as_any(numbers: &mut [Self]) -> AnyBits<'_>;
    /// The low bits of a number.
    fn cut(number: u128) -> Self;
    /// Wraps around.
    fn plus(self, other: Self) -> Self;
    /// All ones if the top bit is set, or else zero.
    fn spread_sign(self) -> Self;
}

macro_rules! bits {
    ($($variant:ident $unsigned:ty, $signed:ty, $infinity:expr;)*) => {$(
        impl Bits for $unsigned {
            const ZERO: Self = 0;
            const SIGN: Self = !(Self::MAX >> 1);
            const INFINITY: Self = $infinity;

            fn as_any(numbers: &mut [Self]) -> AnyBits<'_> {
                AnyBits::$variant(numbers)
            }

            #[inline(always)]
            fn cut(number: u128) -> Self {
                number as Self
            }

            #[inline(always)]
            fn plus(self, other: Self) -> Self {
                self.wrapping_add(other)
            }

            #[inline(always)]
            fn spread_sign(self) -> Self {
                (self as $signed >> (Self::BITS - 1)) as Self
            }
        }
    )*};
}
bits! {
    U8 u8, i8, Self::MAX >> 1;
    U16 u16, i16, 0x7C00;
    U32 u32, i32, f32::INFINITY.to_bits();
    U64 u64, i64, f64::INFINITY.to_bits();
    U128 u128, i128, Self::MAX >> 1;
}

/// A [`Coding`] for one width. Different bits get different keys.
#[derive(Clone, Copy)]
pub(crate) struct Codec<B> {
    /// The bits that are flipped in every number, and those that are in a negative one too.
    always: B,
    if_negative: B,
    /// Added last. It wraps the missing numbers at one end around to the other.
    turn: B,
}

impl Coding {
    /// The usual order of a kind.
    #[inline(always)]
    pub const fn ascending(kind: Kind) -> Self {
        Self { kind, descending: false, missing_first: None }
    }

    #[inline(always)]
    pub(crate) fn codec<B: Bits>(self) -> Codec<B> {
        let nans_of_a_sign = (!B::SIGN ^ B::INFINITY).into() as i128;
        let turn = match (self.kind, self.missing_first) {
            (_, None) => 0,
            (Kind::Float, Some(true)) => nans_of_a_sign,
            (Kind::Float, Some(false)) => -nans_of_a_sign,
            (_, Some(first)) => i128::from(first) - i128::from(!self.descending),
        };
        let sign = if self.kind == Kind::Unsigned { B::ZERO } else { B::SIGN };
        Codec {
            always: if self.descending { !sign } else { sign },
            if_negative: if self.kind == Kind::Float { !B::SIGN } else { B::ZERO },
            turn: B::cut(turn as u128),
        }
    }

    /// Whether different bits can be equal numbers.
    pub(super) fn has_aliases(self) -> bool {
        self.kind == Kind::Float && self.missing_first.is_some()
    }

    /// The same bits for all numbers that are equal.
    #[inline(always)]
    pub(super) fn canonical<B: Bits>(self, bits: B) -> B {
        let size = bits & !B::SIGN;
        let float = if size > B::INFINITY { !B::SIGN } else { bits };
        match self.has_aliases() {
            true if size == B::ZERO => B::ZERO,
            true => float,
            false => bits,
        }
    }
}

impl<B: Bits> Codec<B> {
    /// Each number is its own key.
    pub(super) fn is_identity(self) -> bool {
        self.always | self.if_negative | self.turn == B::ZERO
    }

    #[inline(always)]
    pub fn encode(self, bits: B) -> B {
        (bits ^ (bits.spread_sign() & self.if_negative) ^ self.always).plus(self.turn)
    }

    #[inline(always)]
    pub(super) fn decode(self, key: B) -> B {
        let flipped = !(!key).plus(self.turn) ^ self.always;
        flipped ^ (flipped.spread_sign() & self.if_negative)
    }
}

//! The types that the numeric sorts take.

use std::cmp::Reverse;

use crate::memory::cast_mut;
use crate::sort::numbers::{AnyBits, Bits, Coding, Kind};

/// An integer of 8 to 128 bits, or a float. Floats are ordered as [`f64::total_cmp`] orders them.
///
/// This trait is sealed.
pub trait Number: NumericKey + sealed::Number {}

/// A [`Number`], a tuple of two to four keys, or a key in [`Reverse`]. A sort takes keys of up to 256 bits in all; a
/// wider one does not compile.
///
/// This trait is sealed.
pub trait NumericKey: sealed::NumericKey {}

pub(super) mod sealed {
    use super::{AnyBits, Kind};

    pub trait Number: Sized {
        const KIND: Kind;

        fn as_bits(numbers: &mut [Self]) -> AnyBits<'_>;
    }

    pub trait NumericKey: Copy + Send + Sync {
        const BITS: usize;

        /// Sets the key's bits in `limbs`, after the first `start` bits, so that those compare as the keys do.
        fn pack<const N: usize>(self, limbs: &mut [u64; N], start: usize, is_reversed: bool);
    }
}

/// Sets the lowest `bits` of `value`, up to 64, after the first `start` bits of `limbs`.
#[inline(always)]
fn put<const N: usize>(limbs: &mut [u64; N], start: usize, value: u64, bits: usize) {
    let atop = value << (64 - bits);
    limbs[start / 64] |= atop >> (start % 64);
    if start % 64 + bits > 64 {
        limbs[start / 64 + 1] |= atop << (64 - start % 64);
    }
}

#[inline(always)]
fn pack_bits<B: Bits, const N: usize>(key: B, limbs: &mut [u64; N], start: usize) {
    let key: u128 = key.into();
    let bits = 8 * size_of::<B>();
    if bits > 64 {
        put(limbs, start, (key >> 64) as u64, 64);
    }
    put(limbs, start + bits.saturating_sub(64), key as u64, bits.min(64));
}

macro_rules! numbers {
    ($($bits:ty: $($number:ty as $kind:ident),*;)*) => {$($(
        impl Number for $number {}
        impl NumericKey for $number {}

        impl sealed::Number for $number {
            const KIND: Kind = Kind::$kind;

            fn as_bits(numbers: &mut [Self]) -> AnyBits<'_> {
                <$bits>::as_any(cast_mut(numbers))
            }
        }

        impl sealed::NumericKey for $number {
            const BITS: usize = <$bits>::BITS as usize;

            #[inline(always)]
            fn pack<const N: usize>(self, limbs: &mut [u64; N], start: usize, is_reversed: bool) {
                let codec = Coding { descending: is_reversed, ..Coding::ascending(Kind::$kind) }.codec();
                pack_bits(codec.encode(<$bits>::from_ne_bytes(self.to_ne_bytes())), limbs, start);
            }
        }
    )*)*};
}

numbers! {
    u8: u8 as Unsigned, i8 as Signed;
    u16: u16 as Unsigned, i16 as Signed;
    u32: u32 as Unsigned, i32 as Signed, f32 as Float;
    u64: u64 as Unsigned, i64 as Signed, f64 as Float;
    u128: u128 as Unsigned, i128 as Signed;
}
#[cfg(target_pointer_width = "32")]
numbers!(u32: usize as Unsigned, isize as Signed;);
#[cfg(target_pointer_width = "64")]
numbers!(u64: usize as Unsigned, isize as Signed;);

impl<K: NumericKey> NumericKey for Reverse<K> {}

impl<K: NumericKey> sealed::NumericKey for Reverse<K> {
    const BITS: usize = K::BITS;

    #[inline(always)]
    fn pack<const N: usize>(self, limbs: &mut [u64; N], start: usize, is_reversed: bool) {
        self.0.pack(limbs, start, !is_reversed);
    }
}

macro_rules! tuples {
    ($($($member:ident $index:tt),*;)*) => {$(
        impl<$($member: NumericKey),*> NumericKey for ($($member),*) {}

        impl<$($member: NumericKey),*> sealed::NumericKey for ($($member),*) {
            const BITS: usize = 0 $(+ $member::BITS)*;

            #[inline(always)]
            fn pack<const N: usize>(self, limbs: &mut [u64; N], start: usize, is_reversed: bool) {
                let mut end = start;
                $(
                    end += $member::BITS;
                    self.$index.pack(limbs, end - $member::BITS, is_reversed);
                )*
            }
        }
    )*};
}

tuples! {
    A 0, B 1;
    A 0, B 1, C 2;
    A 0, B 1, C 2, D 3;
}

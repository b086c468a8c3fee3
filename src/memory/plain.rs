//! Types whose values are just bytes, and casts between slices of them.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::slice;
use std::sync::atomic::AtomicUsize;

use crate::keys::{Handle, Rec};

/// A type that fresh memory already holds.
///
/// # Safety
/// All-zero bytes are a valid value, and the alignment is at most 16.
pub unsafe trait Zeroable: Copy + Send + Sync {}

/// Plain old data: numbers, and arrays of them.
///
/// # Safety
/// Any initialised bytes are a valid value, and a value has no padding.
pub unsafe trait Pod: Zeroable + 'static {}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        // SAFETY: zero is a number.
        unsafe impl Zeroable for $number {}
        // SAFETY: it consists of integers or floats of one size, in which any bits are valid.
        unsafe impl Pod for $number {}
    )*};
}
numbers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize, f32, f64);
#[cfg(feature = "arrow")]
numbers!(arrow_buffer::i256, arrow_buffer::IntervalDayTime);

// SAFETY: its fields are integers.
#[cfg(feature = "arrow")]
unsafe impl Zeroable for arrow_buffer::IntervalMonthDayNano {}
// SAFETY: two integers of four bytes and one of eight, in C's layout, leave no gap.
#[cfg(feature = "arrow")]
unsafe impl Pod for arrow_buffer::IntervalMonthDayNano {}
// SAFETY: an array is its elements, end to end.
unsafe impl<T: Pod, const N: usize> Zeroable for [T; N] {}
// SAFETY: the same.
unsafe impl<T: Pod, const N: usize> Pod for [T; N] {}
// SAFETY: an integer, and the handle of zeros is harmless in every store.
unsafe impl Zeroable for Handle {}
// SAFETY: an integer and a handle.
unsafe impl Zeroable for Rec {}
// SAFETY: any byte is valid.
unsafe impl Zeroable for MaybeUninit<u8> {}
// SAFETY: any bytes are valid, and a reference is two words.
unsafe impl Zeroable for MaybeUninit<&[u8]> {}

/// As many `B`s as the bytes of `values` hold. `B` must need no more alignment than `A`.
#[inline(always)]
pub(crate) fn cast<A: Pod, B: Pod>(values: &[A]) -> &[B] {
    assert!(align_of::<B>() <= align_of::<A>());
    // SAFETY: the bytes are aligned and initialised, and so valid as `B`s.
    unsafe { slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values) / size_of::<B>()) }
}

/// As [`cast`].
#[inline(always)]
pub(crate) fn cast_mut<A: Pod, B: Pod>(values: &mut [A]) -> &mut [B] {
    assert!(align_of::<B>() <= align_of::<A>());
    // SAFETY: as in `cast`, and whatever is written as `B`s is valid as `A`s.
    unsafe { slice::from_raw_parts_mut(values.as_mut_ptr().cast(), size_of_val(values) / size_of::<B>()) }
}

/// Lets many workers write scattered `values`. A relaxed store is a plain one.
pub(crate) fn as_atomics(values: &mut [usize]) -> &[AtomicUsize] {
    const { assert!(align_of::<AtomicUsize>() == align_of::<usize>()) };
    // SAFETY: the borrow is exclusive, and an atomic has the layout of its integer.
    unsafe { slice::from_raw_parts(values.as_mut_ptr().cast(), values.len()) }
}

/// `bytes` as `B`s, if they are aligned for that and none is left over.
#[cfg(feature = "arrow")]
pub(crate) fn try_cast_mut<B: Pod>(bytes: &mut [u8]) -> Option<&mut [B]> {
    // SAFETY: any bytes are valid as `B`s, and the other way round.
    let (before, values, after) = unsafe { bytes.align_to_mut() };
    (before.is_empty() && after.is_empty()).then_some(values)
}

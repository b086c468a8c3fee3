//! Scalar operations that keep the processor from stalling: prefetches, and a minimum, short loads and bounds
//! checks that have no branch.

#![allow(unsafe_code)]

use std::hint::select_unpredictable;

use super::Finder;
use super::simd::Simd;

/// `min` without a branch. In a tight loop the compiler turns any other form of it into one.
#[inline(always)]
pub(crate) fn least(mut a: usize, b: usize) -> usize {
    #[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
    // SAFETY: it touches two registers and the flags.
    unsafe {
        std::arch::asm!("cmp {b}, {a}", "cmovb {a}, {b}", a = inout(reg) a, b = in(reg) b, options(pure, nomem, nostack));
    }
    #[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64")))]
    {
        a = a.min(b);
    }
    a
}

/// How many of a key's `len` bytes follow `depth`, without a branch.
#[inline(always)]
pub(crate) fn rest_len(len: usize, depth: usize) -> usize {
    len - least(depth, len)
}

/// A slice for indices that are known to be in range. A wrong one reaches the last element, so the check is a
/// conditional move and no branch.
pub(crate) struct Clamped<'a, T>(&'a mut [T]);

impl<'a, T> Clamped<'a, T> {
    /// # Panics
    /// If the slice is empty.
    #[inline(always)]
    pub fn new(slice: &'a mut [T]) -> Self {
        assert!(!slice.is_empty());
        Self(slice)
    }

    #[inline(always)]
    pub fn at(&mut self, index: usize) -> &mut T {
        debug_assert!(index < self.0.len());
        let index = index.min(self.0.len() - 1);
        // SAFETY: the slice is not empty, and the index is at most that of its last element.
        unsafe { self.0.get_unchecked_mut(index) }
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[T] {
        self.0
    }
}

/// As [`Clamped`], for a table whose length is a power of two. A wrong index wraps around, which takes one AND.
pub(crate) struct Masked<'a, T>(&'a mut [T]);

impl<'a, T> Masked<'a, T> {
    /// The start of `space`, for indices below `len`.
    ///
    /// # Panics
    /// If `space` is shorter than `len` rounded up to a power of two.
    #[inline(always)]
    pub fn new(space: &'a mut [T], len: usize) -> Self {
        Self(&mut space[..1 << (usize::BITS - len.saturating_sub(1).leading_zeros())])
    }

    #[inline(always)]
    pub fn at(&mut self, index: usize) -> &mut T {
        debug_assert!(index < self.0.len());
        let index = index & (self.0.len() - 1);
        // SAFETY: the slice is not empty, and the index is at most that of its last element.
        unsafe { self.0.get_unchecked_mut(index) }
    }
}

/// The byte at position `at`, or zero past the end.
#[inline(always)]
pub(super) fn byte_or_zero(bytes: &[u8], at: usize) -> u8 {
    let byte = select_unpredictable(at < bytes.len(), bytes.as_ptr().wrapping_add(at), &0);
    // SAFETY: it points into the bytes, or to the zero.
    unsafe { *byte }
}

/// The first eight bytes as a big-endian integer, padded with zeros.
///
/// Key lengths are unpredictable, so instead of branching on the length this makes every load,
/// aiming those that would not fit at zeros.
#[inline(always)]
pub(super) fn first_eight(bytes: &[u8]) -> u64 {
    static ZEROS: [u8; 8] = [0; 8];
    let length = bytes.len().min(8);
    let aim = |fits: bool, offset: usize| {
        debug_assert!(!fits || offset < length);
        select_unpredictable(fits, bytes.as_ptr().wrapping_add(offset), ZEROS.as_ptr())
    };
    let (four, one) = (length >= 4, length >= 1);
    let (last_four, last, middle) = (length.wrapping_sub(4), length.wrapping_sub(1), length / 2);
    // SAFETY: each load is of `bytes` only where `length` covers it, and otherwise of `ZEROS`.
    let (low, high, first, second, third) = unsafe {
        let load = |at: *const u8| u64::from(u32::from_le_bytes(at.cast::<[u8; 4]>().read()));
        (load(aim(four, 0)), load(aim(four, last_four)), *aim(one, 0), *aim(one, middle), *aim(one, last))
    };
    let at = |value: u64, offset: usize| value.wrapping_shl((offset as u32).wrapping_mul(8));
    (low | at(high, last_four) | u64::from(first) | at(second.into(), middle) | at(third.into(), last))
        .swap_bytes()
}

/// [`Simd::eight_at`] for a key of at least eight bytes.
#[inline(always)]
pub(super) fn eight_of_long(key: &[u8], depth: usize) -> u64 {
    assert!(key.len() >= 8);
    // SAFETY: the key has eight bytes.
    unsafe { eight_back(key.as_ptr(), key.len(), depth) }
}

/// [`Simd::eight_at`] for the key of `len` bytes at `start`, in one load that ends in the key.
///
/// # Safety
/// The key is readable, and so are the eight bytes up to its end.
#[inline(always)]
pub(crate) unsafe fn eight_back(start: *const u8, len: usize, depth: usize) -> u64 {
    /// The factor that shifts the lowest `n` bytes to the top. A shift could not drop all eight.
    const TO_TOP: &[u64; 9] = &[0, 1 << 56, 1 << 48, 1 << 40, 1 << 32, 1 << 24, 1 << 16, 1 << 8, 1];
    let at = least(depth, len);
    let count = least(len - at, 8);
    debug_assert!(count < TO_TOP.len() && at + count <= len);
    // SAFETY: the load ends at the key's end, or else at least eight bytes in. `count` is at most 8.
    unsafe {
        u64::from_be_bytes(start.add(at + count).sub(8).cast::<[u8; 8]>().read())
            .wrapping_mul(*TO_TOP.get_unchecked(count))
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    prefetch_into::<T, true>(address);
}

/// The same, but only as far as the second-level cache, which can have more loads in flight.
#[inline(always)]
pub(crate) fn prefetch_far<T>(address: *const T) {
    prefetch_into::<T, false>(address);
}

/// Prefetches some scattered keys, each from a depth on.
///
/// A prefetch holds up the instructions behind it until its page is found. Page walks overlap
/// only in loops as tight as these, which makes a burst far cheaper than one prefetch a use.
#[inline(always)]
pub(crate) fn prefetch_keys<S: Simd, K: Finder>(
    store: &K,
    _: S,
    keys: impl Iterator<Item = (K::Handle, usize)> + Clone,
) {
    if !store.is_scattered() {
        return;
    }
    store.prefetch_entries(keys.clone().map(|(handle, _)| handle));
    let mut longest = 0;
    for (handle, depth) in keys.clone() {
        let (start, reach) = span::<S>(store.key(handle), depth);
        prefetch_far(start);
        prefetch_far(start.wrapping_add(least(reach, 64)));
        longest |= reach;
    }
    if longest > 64 {
        for (handle, depth) in keys {
            let (start, reach) = span::<S>(store.key(handle), depth);
            prefetch_far(start.wrapping_add(least(reach, 128)));
        }
    }
}

/// The first byte to load, and the way from there to the last. A masked load waits for all the
/// cache lines that it spans; other loads start further back near a key's end.
#[inline(always)]
fn span<S: Simd>(key: &[u8], depth: usize) -> (*const u8, usize) {
    let (start, reach) = if S::MASKS_LOADS {
        (depth, (rest_len(key.len(), depth) + 8) | 31)
    } else {
        let start = least(depth + 32, key.len()).wrapping_sub(32);
        (start, key.len().wrapping_sub(start) - 1)
    };
    (key.as_ptr().wrapping_add(start), reach)
}

#[inline(always)]
fn prefetch_into<T, const NEAR: bool>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint: it reads nothing and cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _MM_HINT_T1, _mm_prefetch};
        if NEAR {
            _mm_prefetch::<_MM_HINT_T0>(address.cast())
        } else {
            _mm_prefetch::<_MM_HINT_T1>(address.cast())
        }
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: the same.
    unsafe {
        if NEAR {
            std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags))
        } else {
            std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(readonly, nostack, preserves_flags))
        }
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

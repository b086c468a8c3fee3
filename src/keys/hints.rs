//! Hints to the processor: prefetches, and a minimum that it does not have to predict.

#![allow(unsafe_code)]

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

//! Sorts a small input on the calling thread, with no runtime at all.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr;

use super::{few_values, presorted};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Finder, Packed, Rec};
use crate::sort::in_cache::{InCacheSorter, Unsorted};
use crate::tuning::{KEPT_KEYS, Tuning};

thread_local!(static KEPT: Cell<Option<Box<InCacheSorter>>> = const { Cell::new(None) });

/// How many bytes all of two or more keys share. Skipping those saves a round of ties.
#[inline(always)]
fn shared_prefix(simd: impl Simd, keys: &[&[u8]]) -> usize {
    let mut prefix = keys[0];
    for key in keys.iter().rev() {
        prefix = &prefix[..simd.compare(prefix, key).0];
        if prefix.len() < 4 {
            return 0;
        }
    }
    prefix.len()
}

/// Sorts two or more keys, or returns false if the input is not one for this path.
pub(crate) fn sort(slices: &mut [&[u8]]) -> bool {
    let len = slices.len();
    let Some(backend) = Backend::chosen().ok().filter(|_| len <= Tuning::DEFAULT.local_keys) else {
        return false;
    };
    // SAFETY: the keys outlive the store, which is not used again.
    if presorted::holds(&unsafe { Packed::new(slices) }, 0..len - 1, false) || few_values::sort(slices) {
        return true;
    } else if len > Tuning::DEFAULT.inline_keys {
        return false;
    }
    // SAFETY: the keys outlive the store, and `slices` changes only after the last `handle` call.
    let store = unsafe { Packed::new(slices) };
    let mut space = vec![Rec::default(); 2 * len];
    let (recs, spare) = space.split_at_mut(len);
    let mut in_cache: Box<InCacheSorter> = KEPT.try_with(Cell::take).ok().flatten().unwrap_or_default();
    with_simd!(backend, |simd| {
        let depth = simd.enter(
            #[inline(always)]
            || shared_prefix(simd, slices),
        );
        InCacheSorter::load(&store, simd, 0..len, depth, spare);
        in_cache.sort(&store, simd, Unsorted::Spare, [recs, spare], depth, None);
    });
    if len <= KEPT_KEYS {
        let _ = KEPT.try_with(|kept| kept.set(Some(in_cache)));
    }
    for (slice, rec) in slices.iter_mut().zip(recs) {
        // SAFETY: the key is one of the caller's, which outlive the slice of them.
        *slice = unsafe { &*ptr::from_ref(store.key(rec.handle)) };
    }
    true
}

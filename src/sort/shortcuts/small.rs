//! Sorts a small input on the calling thread, with no runtime at all.

use std::cell::Cell;

use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{PackedStore, Rec};
use crate::sort::in_cache::{InCacheSorter, Unsorted};
use crate::tuning::KEPT_KEYS;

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

/// The records of two or more `slices`, which `store` holds, in sorted order.
pub(crate) fn sorted_records(backend: Backend, store: &PackedStore, slices: &[&[u8]]) -> Vec<Rec> {
    let len = slices.len();
    let mut space = vec![Rec::default(); 2 * len];
    let (recs, spare) = space.split_at_mut(len);
    let mut in_cache: Box<InCacheSorter> = KEPT.try_with(Cell::take).ok().flatten().unwrap_or_default();
    with_simd!(backend, |simd| {
        let depth = simd.enter(
            #[inline(always)]
            || shared_prefix(simd, slices),
        );
        InCacheSorter::load(store, simd, 0..len, depth, spare);
        in_cache.sort(store, simd, Unsorted::Spare, [recs, spare], depth, None);
    });
    if len <= KEPT_KEYS {
        let _ = KEPT.try_with(|kept| kept.set(Some(in_cache)));
    }
    space.truncate(len);
    space
}

//! Sorting without setting anything up.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::{Keys, Runtime, elements};
use crate::Result;
use crate::engine::Tuning;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Packed, Rec, Store};
use crate::sort::multikey::{Multikey, Source};
use crate::sort::{few_values, presorted};

/// Up to here the standard library's sort is faster on keys with shared prefixes.
const FEW_KEYS: usize = 64;
/// Up to here, setting up would be much of a sort's time, so the thread keeps its space.
const KEPT_KEYS: usize = 512;

thread_local!(static KEPT: Cell<Option<Box<Multikey>>> = const { Cell::new(None) });

/// The process's shared runtime. A forked child makes its own, since threads do not survive.
pub(crate) fn shared_runtime() -> Result<&'static Runtime> {
    static SHARED: AtomicPtr<(u32, Runtime)> = AtomicPtr::new(ptr::null_mut());
    loop {
        let current = SHARED.load(Acquire);
        // SAFETY: a published pointer came from a box that is never freed.
        let published = unsafe { current.as_ref() };
        if let Some((_, runtime)) = published.filter(|(process, _)| *process == std::process::id()) {
            return Ok(runtime);
        }
        let fresh = Box::into_raw(Box::new((std::process::id(), Runtime::new()?)));
        if SHARED.compare_exchange(current, fresh, AcqRel, Acquire).is_err() {
            // SAFETY: the box was never published.
            drop(unsafe { Box::from_raw(fresh) });
        }
    }
}

#[track_caller]
fn expect<R>(call: impl FnOnce(&Runtime) -> Result<R>) -> R {
    match shared_runtime().and_then(call) {
        Ok(result) => result,
        Err(error) => panic!("numasort: {error}"),
    }
}

/// Sorts `keys` as `[u8]` orders them, stably, on all CPUs that the process may use.
///
/// ```
/// let mut words = vec!["pear", "apple", "fig"];
/// numasort::sort(&mut words);
/// assert_eq!(words, ["apple", "fig", "pear"]);
/// ```
///
/// # Panics
/// Where [`Runtime::sort`] returns an error, such as on running out of memory.
#[track_caller]
pub fn sort<T: AsRef<[u8]> + Sync>(keys: &mut [T]) {
    if keys.len() <= FEW_KEYS {
        return keys.sort_by(|a, b| a.as_ref().cmp(b.as_ref()));
    }
    // SAFETY: `sort_small` only reorders.
    if !unsafe { elements::as_slices_mut(keys) }.is_some_and(sort_small) {
        expect(|runtime| runtime.sort(keys));
    }
}

/// Sorts any elements, stably, by a key borrowed from each.
///
/// ```
/// let mut people = [(String::from("Noor"), 31), (String::from("Ada"), 36)];
/// numasort::sort_by_key(&mut people, |person| person.0.as_bytes());
/// assert_eq!(people[0].1, 36);
/// ```
///
/// # Panics
/// Where [`Runtime::sort_by_key`] returns an error. If `key` panics, no element is lost.
#[track_caller]
pub fn sort_by_key<T: Sync>(elements: &mut [T], key: impl Fn(&T) -> &[u8] + Sync) {
    if elements.len() <= FEW_KEYS {
        return elements.sort_by(|a, b| key(a).cmp(key(b)));
    }
    expect(|runtime| runtime.sort_by_key(elements, key));
}

/// The positions of the keys in stable sorted order.
///
/// ```
/// assert_eq!(numasort::argsort(&["pear", "apple", "fig"]), [1, 2, 0]);
/// ```
///
/// # Panics
/// Where [`Runtime::argsort`] returns an error.
#[track_caller]
pub fn argsort<'a>(keys: impl Into<Keys<'a>>) -> Vec<usize> {
    expect(|runtime| runtime.argsort(keys)).0
}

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

/// Sorts a small input with no runtime at all. Returns false if it is not one for this path.
fn sort_small(slices: &mut [&[u8]]) -> bool {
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
    let mut multikey: Box<Multikey> = KEPT.try_with(Cell::take).ok().flatten().unwrap_or_default();
    with_simd!(backend, |simd| {
        let depth = simd.enter(
            #[inline(always)]
            || shared_prefix(simd, slices),
        );
        Multikey::load(&store, simd, 0..len, depth, spare);
        multikey.sort(&store, simd, Source::Spare, [recs, spare], depth, None);
    });
    if len <= KEPT_KEYS {
        let _ = KEPT.try_with(|kept| kept.set(Some(multikey)));
    }
    for (slice, rec) in slices.iter_mut().zip(recs) {
        // SAFETY: the key is one of the caller's, which outlive the slice of them.
        *slice = unsafe { &*ptr::from_ref(store.key(rec.handle)) };
    }
    true
}

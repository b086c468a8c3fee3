//! Sorting without setting anything up.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::{Keys, Runtime, elements};
use crate::Result;
use crate::sort::shortcuts::small;
use crate::tuning::FEW_KEYS;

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
pub(super) fn expect<R>(call: impl FnOnce(&Runtime) -> Result<R>) -> R {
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
    // SAFETY: `small::sort` only reorders.
    if !unsafe { elements::as_slices_mut(keys) }.is_some_and(small::sort) {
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

//! Sorting without setting anything up.

use std::sync::OnceLock;

use crossbeam_utils::atomic::AtomicCell;

use super::{Keys, Runtime, slices};
use crate::Result;
use crate::tuning::FEW_KEYS;

/// The place for one process's shared runtime. Only that process uses the lock, so no fork leaves it held.
struct ProcessSlot {
    process: u32,
    runtime: OnceLock<Runtime>,
}

impl PartialEq for ProcessSlot {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for ProcessSlot {}

/// The process's shared runtime. A forked child makes its own, since threads do not survive.
pub(crate) fn shared_runtime() -> Result<&'static Runtime> {
    static LATEST: AtomicCell<Option<&ProcessSlot>> = AtomicCell::new(None);
    let process = std::process::id();
    let slot = loop {
        match LATEST.load() {
            Some(slot) if slot.process == process => break slot,
            // A thread that loses this race leaks one empty slot.
            stale => {
                let fresh = Box::leak(Box::new(ProcessSlot { process, runtime: OnceLock::new() }));
                let _ = LATEST.compare_exchange(stale, Some(fresh));
            }
        }
    };
    match slot.runtime.get() {
        Some(runtime) => Ok(runtime),
        None => Runtime::new().map(|fresh| slot.runtime.get_or_init(|| fresh)),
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
    if !slices::sort_small(keys) {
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

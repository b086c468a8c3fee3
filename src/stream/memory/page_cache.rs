//! Whether the page cache is too small for a sort's input, runs and output together.
//!
//! If it is too small, or *short*, the three would evict each other, and the runs, which alone are read again, would
//! have to come from the disk. So bytes that are not needed again are then dropped from the page cache. Otherwise
//! nothing is dropped, since other programs may want the input or the output next.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::budget;
use crate::tuning::stream::PAGE_CACHE_PARTS;

#[derive(Default)]
pub(crate) struct PageCache {
    /// The sort's memory budget, in bytes.
    budget: usize,
    /// The bytes that the page cache can hold. They are looked up at the first spill.
    room: OnceLock<u64>,
    is_short: AtomicBool,
}

impl PageCache {
    pub fn new(budget: usize) -> Self {
        Self { budget, ..Self::default() }
    }

    /// Notes that a sort which spills has at least `bytes` of input.
    pub fn expect(&self, bytes: u64) {
        if bytes > self.room.get_or_init(|| budget::page_cache_room(self.budget)) / PAGE_CACHE_PARTS {
            self.is_short.store(true, Relaxed);
        }
    }

    pub fn is_short(&self) -> bool {
        self.is_short.load(Relaxed)
    }

    /// If the page cache is short: how many of the latest bytes of output to leave there, as the kernel is still
    /// writing them.
    #[cfg(feature = "cli")]
    pub fn kept_output(&self) -> Option<u64> {
        self.room.get().filter(|_| self.is_short()).map(|room| room / PAGE_CACHE_PARTS)
    }
}

#[cfg(test)]
#[test]
fn it_is_short_once_the_input_passes_its_part() {
    let cache = PageCache { room: OnceLock::from(300 * PAGE_CACHE_PARTS), ..PageCache::default() };
    let is_short_at = |bytes| {
        cache.expect(bytes);
        cache.is_short()
    };
    assert_eq!([300, 301, 1].map(is_short_at), [false, true, true]);
}

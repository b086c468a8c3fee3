//! Any other system: heap memory, one node, no pinning. `linux.rs` documents each call.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::io;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::{Inherited, Policy};

pub(crate) const NUMA: bool = false;

/// The largest alignment at which allocators still hand out untouched zero pages.
const ALIGN: usize = 16;

pub(crate) fn page_size() -> usize {
    4096
}

pub(crate) fn huge_page_size() -> usize {
    page_size()
}

pub(crate) fn map(bytes: NonZeroUsize) -> Option<NonNull<u8>> {
    let layout = Layout::from_size_align(bytes.get(), ALIGN).ok()?;
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc_zeroed(layout) })
}

/// # Safety
/// `start` and `bytes` are those of one `map` call, and nothing uses the memory afterwards.
pub(crate) unsafe fn unmap(start: NonNull<u8>, bytes: NonZeroUsize) {
    // SAFETY: `map` checked and used this same layout.
    unsafe { alloc::dealloc(start.as_ptr(), Layout::from_size_align_unchecked(bytes.get(), ALIGN)) }
}

pub(crate) fn advise_huge_pages(_start: *mut u8, _bytes: usize) {}

/// # Safety
/// None needed here; the signature matches the Linux call.
pub(crate) unsafe fn discard(_start: *mut u8, _bytes: usize) {}

#[cfg(all(feature = "cli", unix))]
pub(crate) fn populate(_addresses: std::ops::Range<usize>) {}

pub(crate) fn bind(_start: *mut u8, _bytes: usize, policy: Policy<'_>) -> io::Result<()> {
    let wanted = match policy {
        Policy::Prefer(node) => format!("node {node}"),
        Policy::Interleave(nodes) => format!("nodes {nodes:?}"),
    };
    Err(io::Error::new(io::ErrorKind::Unsupported, format!("this build cannot place pages on {wanted}")))
}

pub(crate) fn page_nodes(_addresses: &[usize]) -> io::Result<Vec<Option<usize>>> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) fn allowed_cpus() -> Option<Vec<usize>> {
    None
}

pub(crate) fn current_node() -> Option<usize> {
    None
}

pub(crate) fn inherited_policy() -> Inherited {
    Inherited::Nothing
}

pub(crate) fn pin(_cpus: &[usize]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(crate) enum CoreClaim {}

pub(crate) fn claim_core(_cpu: usize) -> Option<CoreClaim> {
    None
}

/// Wall-clock time stands in for processor time.
pub(crate) fn thread_time() -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed()
}

/// Without a way to tell, any read may have waited for a disk.
#[cfg(feature = "external")]
pub(crate) fn watch_for_sleep<R>(body: impl FnOnce() -> R) -> (R, bool) {
    (body(), true)
}

#[cfg(feature = "external")]
pub(crate) fn advise<F>(_file: F, _range: std::ops::Range<u64>, _advice: super::Advice) {}

#[cfg(any(feature = "arrow", feature = "external"))]
pub(crate) fn punch_hole(_file: &std::fs::File, _range: std::ops::Range<u64>) {}

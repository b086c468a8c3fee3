//! Any other system: heap memory, one node, no pinning. `linux.rs` documents each call.

use std::io;
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use super::{Inherited, Policy};

pub(crate) const NUMA: bool = false;
pub(crate) const MAPS: bool = false;

pub(crate) fn page_size() -> usize {
    4096
}

pub(crate) fn huge_page_size() -> usize {
    page_size()
}

pub(crate) enum Mapping {}

impl Mapping {
    pub fn new(_bytes: NonZeroUsize) -> Option<Self> {
        None
    }

    pub fn start(&self) -> NonNull<u8> {
        match *self {}
    }
}

pub(crate) fn advise_huge_pages(_start: *mut u8, _bytes: usize) {}

pub(crate) fn discard(_bytes: &mut [MaybeUninit<u8>]) {}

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

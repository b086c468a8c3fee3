//! Every placement-related system call, with a twin for systems that have none of them.

#[cfg_attr(all(target_os = "linux", not(feature = "portable")), path = "linux.rs")]
#[cfg_attr(not(all(target_os = "linux", not(feature = "portable"))), path = "portable.rs")]
mod calls;

pub(crate) use calls::*;

/// The memory policy that a process was started with, as by `numactl`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(any(not(target_os = "linux"), feature = "portable"), allow(dead_code))]
pub(crate) enum Inherited {
    /// None: a page goes to the node that first touches it.
    #[default]
    Nothing,
    /// Pages may come from these nodes alone.
    Bind(Vec<usize>),
    Interleave,
    /// Any other, such as a preferred node.
    Other,
}

/// Which NUMA nodes should supply a range of pages, by the kernel's node numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Policy<'a> {
    /// This node while it has room, then its neighbours.
    Prefer(usize),
    /// Page by page over these nodes.
    Interleave(&'a [usize]),
}

/// What the kernel may be told about a range of a file.
#[cfg(feature = "external")]
#[derive(Clone, Copy)]
pub(crate) enum Advice {
    /// Start reading it into the page cache.
    #[cfg(all(feature = "cli", unix))]
    ReadSoon,
    /// Drop it from the page cache. Changed pages are not dropped; the kernel starts to write those.
    NotNeeded,
}

/// A soft resource limit, if there is one.
#[cfg(all(unix, any(feature = "arrow", feature = "external")))]
#[allow(clippy::useless_conversion, reason = "a limit has 32 bits on some systems")]
pub(crate) fn soft_limit(resource: nix::sys::resource::Resource) -> Option<u64> {
    nix::sys::resource::getrlimit(resource)
        .ok()
        .map(|(soft, _)| soft)
        .filter(|&soft| soft != libc::RLIM_INFINITY)
        .map(u64::from)
}

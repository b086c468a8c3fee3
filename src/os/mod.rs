//! Every placement-related system call, with a twin for systems that have none of them.

#[cfg_attr(all(target_os = "linux", not(feature = "portable")), path = "linux.rs")]
#[cfg_attr(not(all(target_os = "linux", not(feature = "portable"))), path = "portable.rs")]
mod calls;

pub(crate) use calls::*;

/// Which NUMA nodes should supply a range of pages, by the kernel's node numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Policy<'a> {
    /// This node while it has room, then its neighbours.
    Prefer(usize),
    /// Page by page over these nodes.
    Interleave(&'a [usize]),
}

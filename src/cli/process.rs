//! What the commands do to their own process: the actions of two signals, and how the allocator holds memory.
//!
//! Only glibc's allocator is tuned. Any other is left as it is.

use nix::sys::signal::{self, Signal};

#[cfg(all(target_os = "linux", target_env = "gnu"))]
use super::system::allocator::{self, Parameter};
use super::system::reset_signal;

/// A parent may have left SIGCHLD ignored, and then the status of a compress program would be lost.
pub(super) fn keep_child_statuses() {
    let _ = reset_signal(Signal::SIGCHLD);
}

/// Ends the process as a write to a closed pipe does by default.
pub(crate) fn raise_broken_pipe() {
    let _ = reset_signal(Signal::SIGPIPE).and_then(|()| signal::raise(Signal::SIGPIPE));
}

/// Buffers of `size` bytes or more get fresh pages, and give them back when they are freed. Smaller buffers reuse
/// memory, of which each thread keeps up to `kept` bytes.
#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), allow(unused_variables))]
pub(crate) fn reuse_buffers_below(size: usize, kept: usize) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        allocator::set(Parameter::MapThreshold, size);
        allocator::set(Parameter::TrimThreshold, kept);
    }
}

/// Gives the system all whole pages that the allocator holds in reserve.
#[cfg(feature = "parquet")]
pub(crate) fn return_free_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    allocator::trim();
}

/// Keeps the allocator from holding on to freed buffers, which would break the memory budget.
pub(crate) fn tune_allocator() {
    reuse_buffers_below(256 << 10, 1 << 20);
    // Each arena reserves 64 MiB of addresses, which count against `ulimit -v`.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if crate::os::soft_limit(nix::sys::resource::Resource::RLIMIT_AS).is_some() {
        allocator::set(Parameter::MostArenas, 1);
    }
}

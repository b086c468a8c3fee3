//! Thread groups, work stealing, node-local scratch memory and statistics.
//!
//! A [`Layout`] says which workers belong to which node. A [`Pool`] runs them. Each public entry
//! point opens a [`Call`] and works in *phases*: the calling thread spawns tasks, each with a home
//! group, and sleeps until they and all that they spawned have ended. A task never waits.

mod call;
mod control;
mod failure;
mod host;
mod interruption;
mod layout;
mod per_worker;
mod phase;
mod place;
mod pool;
mod scratch;
mod sleep;
mod stats;
mod trace;
mod unwinding;

/// What `sleep` synchronises with. Its model check supplies loom's instead.
mod sync {
    pub(super) use std::sync::{Condvar, Mutex, atomic};
}

use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use call::{Call, Threads};
pub use control::{Control, Progress};
pub use host::HostThreads;
pub(crate) use layout::Layout;
pub use layout::{Pinning, Placement};
pub(crate) use per_worker::PerWorker;
pub(crate) use phase::Worker;
pub(crate) use place::{Segment, cut, group_at, share};
pub(crate) use pool::Pool;
pub(crate) use scratch::{Reservation, Scratch, ScratchHook, Workspaces};
pub use stats::{Counters, Refused, Stats};
pub use trace::{Task, Trace};

/// Locks a mutex. A caller's panic may poison one, but only to end the call that owns it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes the value out of a mutex, as [`lock`] locks it.
pub(crate) fn unwrap<T>(mutex: Mutex<T>) -> T {
    mutex.into_inner().unwrap_or_else(PoisonError::into_inner)
}

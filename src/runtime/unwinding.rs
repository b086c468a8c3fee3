//! The guards for the two states that a panic must never leave.
//!
//! 1. Tasks borrow from the stack of the thread that started their phase, until the phase has ended.
//! 2. A committed call has the caller's elements out of place: their memory holds records, or some elements twice.
//!
//! In both, a panic of the caller's code is caught where that code is called. The guards are for all other panics,
//! such as a fault in the sort. They abort, since the missing elements are in buffers that unwinding frees.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs `body`. If that unwinds and `is_fatal` then says so, the process aborts.
pub(super) fn abort_on_unwind_if<R>(is_fatal: impl Fn() -> bool, body: impl FnOnce() -> R) -> R {
    struct Guard<F: Fn() -> bool>(F);

    impl<F: Fn() -> bool> Drop for Guard<F> {
        fn drop(&mut self) {
            if self.0() {
                std::process::abort();
            }
        }
    }

    let guard = Guard(is_fatal);
    let result = body();
    std::mem::forget(guard);
    result
}

/// Runs `body`. If that unwinds, the process aborts.
pub(super) fn abort_on_unwind<R>(body: impl FnOnce() -> R) -> R {
    abort_on_unwind_if(|| true, body)
}

/// Drops a value of the caller's, such as a panic's payload, whose destructor may panic.
pub(super) fn drop_without_unwinding<T>(value: T) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(|| drop(value))) {
        // Dropping this payload could panic again, and so on without end.
        std::mem::forget(payload);
    }
}

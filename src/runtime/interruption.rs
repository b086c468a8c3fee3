//! Committed calls that can still stop early, since their tasks know how to put the caller's elements back.
//!
//! No task of such a call is skipped or fails. Whatever may fail runs as an [attempt](Call::attempt). After the first
//! failure all attempts are refused, the tasks do only what makes the elements whole, and the call ends with that
//! failure.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::failure::{Failure, FirstFailure};
use super::{Call, Control};
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Interruption {
    /// Whether [`Call::interruptible`] is running.
    is_possible: AtomicBool,
    failure: FirstFailure,
}

impl Call<'_> {
    /// Commits, and runs `body`, which must have each of the caller's elements in a place of its own when it returns.
    pub fn interruptible(&self, body: impl FnOnce()) -> Result<()> {
        self.guard_elements(|| {
            self.commit()?;
            self.interruption.is_possible.store(true, Relaxed);
            body();
            self.interruption.is_possible.store(false, Relaxed);
            Ok::<(), Error>(())
        })?;
        self.interruption.failure.resume()
    }

    pub(super) fn is_interruptible(&self) -> bool {
        self.interruption.is_possible.load(Relaxed)
    }

    pub fn is_interrupted(&self) -> bool {
        self.interruption.failure.has_happened()
    }

    /// Runs `body`, unless the call has been interrupted or cancelled. An error or a panic of it interrupts the call.
    pub fn attempt<R>(&self, body: impl FnOnce() -> Result<R>) -> Option<R> {
        debug_assert!(self.is_interruptible());
        let failure = if self.is_interrupted() {
            return None;
        } else if self.control.is_some_and(Control::is_cancelled) {
            Failure::Error(Error::Cancelled)
        } else {
            match catch_unwind(AssertUnwindSafe(body)) {
                Ok(Ok(result)) => return Some(result),
                Ok(Err(error)) => Failure::Error(error),
                Err(panic) => Failure::Panic(panic),
            }
        };
        self.interruption.failure.note(failure);
        None
    }
}

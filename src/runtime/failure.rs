//! What stopped some tasks, kept until the calling thread can return or rethrow it.

use std::any::Any;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::lock;
use super::unwinding::drop_without_unwinding;
use crate::{Error, Result};

pub(super) enum Failure {
    Error(Error),
    Panic(Box<dyn Any + Send>),
}

/// The first panic, or else the first error.
#[derive(Default)]
pub(super) struct FirstFailure {
    has_happened: AtomicBool,
    first: Mutex<Option<Failure>>,
}

impl FirstFailure {
    pub fn note(&self, failure: Failure) {
        let mut first = lock(&self.first);
        let takes_over =
            matches!((&*first, &failure), (None, _) | (Some(Failure::Error(_)), Failure::Panic(_)));
        let displaced = if takes_over { first.replace(failure) } else { Some(failure) };
        drop(first);
        self.has_happened.store(true, Relaxed);
        drop_without_unwinding(displaced);
    }

    pub fn has_happened(&self) -> bool {
        self.has_happened.load(Relaxed)
    }

    /// Returns the error or rethrows the panic, and forgets it.
    pub fn resume(&self) -> Result<()> {
        self.has_happened.store(false, Relaxed);
        let first = lock(&self.first).take();
        match first {
            None => Ok(()),
            Some(Failure::Error(error)) => Err(error),
            Some(Failure::Panic(panic)) => std::panic::resume_unwind(panic),
        }
    }
}

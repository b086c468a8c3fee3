//! Ctrl-C during a sort, which runs without the GIL.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use numasort::{Control, Runtime};
use pyo3::prelude::*;

/// How often a sort looks for Ctrl-C. Each look takes the GIL.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(15);

struct Watch {
    last_look: Instant,
    /// What a signal handler has raised.
    raised: Option<PyErr>,
}

#[derive(Clone)]
pub struct Signals(Arc<Mutex<Watch>>);

impl Signals {
    /// A runtime whose calls run Python's signal handlers, and are cancelled once one of those raises.
    pub fn watch(runtime: &Runtime) -> (Runtime, Self) {
        let signals = Self(Arc::new(Mutex::new(Watch { last_look: Instant::now(), raised: None })));
        let control = Control::new();
        let cancelling = control.clone();
        let shared = signals.clone();
        let look = move |_| {
            if cancelling.is_cancelled() || shared.lock().last_look.elapsed() < SIGNAL_INTERVAL {
                return;
            }
            // Another thread may hold the GIL and wait for the lock, so the lock is not held meanwhile.
            let raised = Python::attach(|py| py.check_signals()).inspect_err(|_| cancelling.cancel()).err();
            *shared.lock() = Watch { last_look: Instant::now(), raised };
        };
        (runtime.with_control(control.on_progress(look)), signals)
    }

    fn lock(&self) -> MutexGuard<'_, Watch> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fails with what a handler has raised, if one has.
    pub fn check(&self) -> PyResult<()> {
        self.lock().raised.take().map_or(Ok(()), Err)
    }
}

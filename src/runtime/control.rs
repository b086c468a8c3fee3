//! A host's hold on a running call: cancellation, progress and a memory limit.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// How far a call has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The current phase, as named in [`Stats::phases`](crate::Stats::phases).
    pub phase: &'static str,
    /// The share of the phase that is done, from 0 to 1.
    pub fraction: f64,
}

type Callback = dyn Fn(Progress) + Send + Sync;

/// Cancellation, progress reports and a memory limit, for [`Runtime::with_control`].
///
/// Clones share one cancellation flag.
///
/// ```
/// use numasort::{Control, Error, Runtime};
///
/// let control = Control::new().memory_limit(1 << 30);
/// let runtime = Runtime::new()?.with_control(control.clone());
/// control.cancel(); // usually from another thread
/// assert!(matches!(runtime.argsort(&["b", "a"]), Err(Error::Cancelled)));
/// # Ok::<(), Error>(())
/// ```
///
/// [`Runtime::with_control`]: crate::Runtime::with_control
#[derive(Clone, Default)]
pub struct Control {
    cancelled: Arc<AtomicBool>,
    pub(super) progress: Option<Arc<Callback>>,
    pub(super) memory_limit: Option<usize>,
}

impl Control {
    /// A control that is not cancelled, reports nothing and sets no limit.
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `callback` on the thread that called the sort, as each phase starts and about every
    /// 20 ms while that thread waits for the workers.
    #[must_use]
    pub fn on_progress(mut self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.progress = Some(Arc::new(callback));
        self
    }

    /// Fails a call that would hold more than `bytes` of scratch memory.
    /// [`Runtime::scratch_estimate`](crate::Runtime::scratch_estimate) says what is enough.
    #[must_use]
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.memory_limit = Some(bytes);
        self
    }

    /// Makes running and future calls return [`Error::Cancelled`](crate::Error::Cancelled), with
    /// their input as it was. A call that is already moving the caller's elements finishes. The sorts by numeric keys
    /// stop even then, and leave all elements there, in some order.
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// Whether [`cancel`](Self::cancel) was called on this control or a clone.
    pub fn is_cancelled(&self) -> bool {
        self.cancelled.load(Relaxed)
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control")
            .field("cancelled", &self.is_cancelled())
            .field("memory_limit", &self.memory_limit)
            .finish_non_exhaustive()
    }
}

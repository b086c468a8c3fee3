//! Runs work that blocks on a thread of its own, of which there are only so many at once.
//!
//! Tokio's blocking threads will not do. A sort that held the last one would wait for ever to read a spill file, which
//! takes another. So would a query whose caller holds the last one.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::LazyLock;

use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};

/// The fewest threads for each kind of work, so that a few slow files do not hold up all sorts of a small machine.
const LEAST_THREADS: usize = 8;

/// What a thread's work may wait for. It never waits for another sort, so those that lack a thread can wait their turn.
#[derive(Clone, Copy)]
pub(crate) enum Waits {
    OnlyForWorkers,
    /// A store may stall, so this kind has threads of its own.
    ForFiles,
}

static PERMITS: LazyLock<[Semaphore; 2]> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).max(LEAST_THREADS);
    [Semaphore::new(threads), Semaphore::new(threads)]
});

/// The outcome of `work`, which runs in the caller's Tokio context. Its panic is the caller's. If the future is
/// dropped, a thread that has started goes on until `work` returns, and drops the outcome.
pub(crate) async fn on_own_thread<R: Send + 'static>(
    waits: Waits,
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R> {
    let permit = PERMITS[waits as usize].acquire().await.expect("a semaphore that is never closed");
    let (sender, outcome) = oneshot::channel();
    let tokio = Handle::try_current().ok();
    let thread = std::thread::Builder::new().name("numasort-exec".into()).spawn(move || {
        let _permit = permit;
        let _context = tokio.as_ref().map(Handle::enter);
        _ = sender.send(catch_unwind(AssertUnwindSafe(work)));
    });
    thread.map_err(|error| DataFusionError::IoError(error).context("starting a thread for a sort"))?;
    let outcome =
        outcome.await.map_err(|_| internal_datafusion_err!("a sort's thread ended without an outcome"))?;
    Ok(outcome.unwrap_or_else(|panic| resume_unwind(panic)))
}

//! Runs work that blocks on a thread of its own.
//!
//! Tokio's blocking threads will not do, since there is a limit to them. A sort that held the last one would wait for
//! ever to read a spill file, which takes another. So would a query whose caller holds the last one.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// The outcome of `work`, which runs in the caller's Tokio context. Its panic is the caller's. If the future is
/// dropped, the thread goes on until `work` returns, and drops the outcome.
pub(crate) async fn on_own_thread<R: Send + 'static>(work: impl FnOnce() -> R + Send + 'static) -> Result<R> {
    let (sender, outcome) = oneshot::channel();
    let tokio = Handle::try_current().ok();
    let thread = std::thread::Builder::new().name("numasort-exec".into()).spawn(move || {
        let _context = tokio.as_ref().map(Handle::enter);
        _ = sender.send(catch_unwind(AssertUnwindSafe(work)));
    });
    thread.map_err(|error| DataFusionError::IoError(error).context("starting a thread for a sort"))?;
    let outcome =
        outcome.await.map_err(|_| internal_datafusion_err!("a sort's thread ended without an outcome"))?;
    Ok(outcome.unwrap_or_else(|panic| resume_unwind(panic)))
}

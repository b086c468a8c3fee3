//! Who does a step: all workers, or the one that has found its bucket too large.

use super::Report;
use crate::runtime::Call;

#[derive(Clone, Copy)]
pub(super) enum Crew<'a> {
    /// The workers of a committed call.
    All(&'a Call<'a>),
    One,
}

impl Crew<'_> {
    pub fn workers(self) -> usize {
        match self {
            Self::All(call) => call.workers(),
            Self::One => 1,
        }
    }

    /// As [`Call::map`], for tasks that cannot fail.
    pub fn map<T: Send, R: Send>(
        self,
        phase: &'static str,
        total: usize,
        items: impl IntoIterator<Item = (usize, T)>,
        body: impl Fn(Report<'_>, T) -> R + Sync,
    ) -> Vec<R> {
        let Self::All(call) = self else {
            return items.into_iter().map(|(_, item)| body(&|_| (), item)).collect();
        };
        let results = call.map(phase, total, items, |worker, item| {
            let report = |done| {
                worker.advance(done);
                // On the calling thread, this reports the progress.
                let _ = worker.check();
            };
            Ok(body(&report, item))
        });
        results.expect("a committed call runs every task")
    }
}

//! Space that each worker keeps from one task to the next.

use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;

use super::{Call, Worker, lock};
use crate::Result;

/// One `T` for each worker. A worker fills its own, so the pages are on its node.
pub(crate) struct PerWorker<T>(Vec<CachePadded<Mutex<T>>>);

impl<T: Default> PerWorker<T> {
    pub fn new(workers: usize) -> Self {
        Self((0..workers).map(|_| CachePadded::default()).collect())
    }

    pub fn of(&self, worker: &Worker<'_, '_>) -> MutexGuard<'_, T> {
        lock(&self.0[worker.id])
    }

    pub fn all(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        self.0.iter().map(|one| lock(one))
    }

    /// Empties them, each in a task on its node, since freeing hundreds takes milliseconds.
    pub fn release(&self, call: &Call<'_>) -> Result<()>
    where
        T: Send,
    {
        let tasks = self
            .0
            .iter()
            .take(call.workers())
            .enumerate()
            .map(|(worker, one)| (call.layout.group_of(worker), one));
        let emptied = call.map("release", 0, tasks, |_, one| {
            *lock(one) = T::default();
            Ok(())
        });
        emptied.map(drop)
    }
}

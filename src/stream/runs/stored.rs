//! The runs that a sort has made so far.
//!
//! Invariant: the runs are handed out in input order, whenever they were made. A merge prefers the earlier run among
//! equal keys, and so is stable.

use std::sync::{Arc, Mutex};

use super::format::{Coding, Encoder};
use super::run::{RunWriter, StoredRun};
use super::storage::{Block, Storage};
use crate::runtime::lock;

/// Sorts runs into the order that their rows had in the input.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RunOrder {
    /// The [origin](crate::stream::Text::origin) of the run's texts.
    pub origin: usize,
    /// The number of the run's load.
    pub load: usize,
    /// The number of the run among that load's runs.
    pub run: usize,
}

pub(crate) struct StoredRuns {
    pub storage: Arc<Storage>,
    block_bytes: usize,
    runs: Mutex<Vec<(RunOrder, StoredRun)>>,
}

impl StoredRuns {
    pub fn new(storage: Storage, block_bytes: usize) -> Self {
        Self { storage: Arc::new(storage), block_bytes, runs: Mutex::default() }
    }

    /// A writer of a run, or of a piece of one, for worker number `worker`.
    pub fn writer(&self, worker: usize, coding: Coding) -> RunWriter {
        let encoder = Encoder::new(coding, false, self.block_bytes);
        RunWriter::new(self.storage.writer(worker), encoder, self.block_bytes)
    }

    /// Adds a run whose rows came after the rows of all earlier runs.
    pub fn add(&self, run: StoredRun) {
        let mut runs = lock(&self.runs);
        let order = RunOrder { origin: 0, load: runs.len(), run: 0 };
        runs.push((order, run));
    }

    /// Adds a run whose rows may have come before the rows of earlier runs.
    pub fn insert(&self, order: RunOrder, run: StoredRun) {
        lock(&self.runs).push((order, run));
    }

    /// The bytes of memory that the lists of the runs' blocks take.
    pub fn list_bytes(&self) -> usize {
        lock(&self.runs).iter().map(|(_, run)| run.blocks.capacity() * size_of::<Block>()).sum()
    }

    /// How many runs are not wholly in memory.
    pub fn on_disk(&self) -> usize {
        lock(&self.runs).iter().filter(|(_, run)| run.blocks.iter().any(Block::is_on_disk)).count()
    }

    /// Takes all runs out, in input order.
    pub fn take(&self) -> Vec<StoredRun> {
        let mut runs = std::mem::take(&mut *lock(&self.runs));
        runs.sort_by_key(|&(order, _)| order);
        runs.into_iter().map(|(_, run)| run).collect()
    }
}

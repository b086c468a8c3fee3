//! The runs that a sort has made so far.

use std::sync::{Arc, Mutex};

use super::format::{Coding, Encoder};
use super::run::{RunWriter, StoredRun};
use super::storage::{Block, Storage};
use crate::runtime::lock;
use crate::stream::load::texts::Place;

pub(crate) struct StoredRuns {
    pub storage: Arc<Storage>,
    block_bytes: usize,
    placed: Mutex<Vec<(Place, StoredRun)>>,
}

impl StoredRuns {
    pub fn new(storage: Storage, block_bytes: usize) -> Self {
        Self { storage: Arc::new(storage), block_bytes, placed: Mutex::default() }
    }

    /// For a run, or a piece of one, that worker number `worker` writes.
    pub fn writer(&self, worker: usize, coding: Coding) -> RunWriter {
        let encoder = Encoder::new(coding, false, self.block_bytes);
        RunWriter::new(self.storage.writer(worker), encoder, self.block_bytes)
    }

    /// Adds a run whose rows came after those of all earlier runs.
    pub fn add(&self, run: StoredRun) {
        let mut placed = lock(&self.placed);
        let place = [0, placed.len(), 0];
        placed.push((place, run));
    }

    pub fn place(&self, place: Place, run: StoredRun) {
        lock(&self.placed).push((place, run));
    }

    /// The memory that lists the runs' blocks.
    pub fn index_bytes(&self) -> usize {
        lock(&self.placed).iter().map(|(_, run)| run.blocks.capacity() * size_of::<Block>()).sum()
    }

    /// How many are not wholly in memory.
    pub fn on_disk(&self) -> usize {
        lock(&self.placed).iter().filter(|(_, run)| run.blocks.iter().any(Block::is_on_disk)).count()
    }

    /// All of them, in input order.
    pub fn take(&self) -> Vec<StoredRun> {
        let mut placed = std::mem::take(&mut *lock(&self.placed));
        placed.sort_by_key(|&(place, _)| place);
        placed.into_iter().map(|(_, run)| run).collect()
    }
}

//! The runs that a sort has made so far.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::format::{Coding, Encoder};
use super::run::{RunWriter, StoredRun};
use super::storage::{Block, Storage};
use crate::Result;
use crate::runtime::lock;
use crate::stream::load::texts::Place;

pub(crate) struct StoredRuns {
    pub storage: Arc<Storage>,
    block_bytes: usize,
    numbers: AtomicUsize,
    placed: Mutex<Vec<(Place, StoredRun)>>,
}

impl StoredRuns {
    pub fn new(storage: Storage, block_bytes: usize) -> Self {
        Self {
            storage: Arc::new(storage),
            block_bytes,
            numbers: AtomicUsize::new(0),
            placed: Mutex::default(),
        }
    }

    /// The first of `count` new runs' numbers.
    pub fn number(&self, count: usize) -> usize {
        self.numbers.fetch_add(count, Relaxed)
    }

    /// For a new run.
    pub fn writer(&self, coding: Coding) -> RunWriter {
        self.writer_of(self.number(1), coding)
    }

    /// For a piece of run `number`.
    pub fn writer_of(&self, number: usize, coding: Coding) -> RunWriter {
        RunWriter::new(&self.storage, number, Encoder::new(coding, false, self.block_bytes), self.block_bytes)
    }

    /// Adds a run whose rows came after those of all earlier writers.
    pub fn add(&self, writer: RunWriter) -> Result<()> {
        let place = [0, writer.number, 0];
        writer.finish().map(|run| self.place(place, run))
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

//! The state of one sort: its plan, its workers' memory and its runs.
//!
//! `sorting.rs` has the engine's methods that turn a load into runs, and `merging.rs` has the methods that merge them.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::load::workspace::Workspaces;
use super::memory::page_cache::PageCache;
use super::memory::plan::MemoryPlan;
use super::memory::quota::{Quota, fits};
use super::options::{Options, SpillStats, Strategy};
use super::runs::format::{BlockShape, Coding, Encoder};
use super::runs::run::RunReader;
use super::runs::storage::{Block, Storage};
use super::runs::stored::StoredRuns;
use super::sequence::{RowPiece, Wave};
use crate::runtime::{Call, PerWorker, Worker, lock};
use crate::tuning::stream::PIECES_PER_WORKER;
use crate::{Result, Runtime, topology};

pub(crate) struct Engine {
    pub plan: MemoryPlan,
    /// `options.strategy` is never `Auto`.
    pub(super) options: Options,
    pub(super) runs: StoredRuns,
    pub(super) workspaces: Arc<Workspaces>,
    pub(super) encoders: PerWorker<Option<Encoder>>,
    /// The runs and the passes that the last merge counted.
    pub(super) stats: Mutex<SpillStats>,
}

impl Engine {
    /// `budget` is in bytes, and has been [settled](super::budget::settle).
    pub fn new(options: Options, budget: usize, workers: usize) -> Self {
        Self::planned(options, MemoryPlan::new(budget, workers, topology::caches()), budget, workers)
    }

    fn planned(mut options: Options, plan: MemoryPlan, budget: usize, workers: usize) -> Self {
        if options.strategy == Strategy::Auto {
            options.strategy = Strategy::Sorted;
        }
        Self {
            plan,
            runs: StoredRuns::new(Storage::new(&options, budget, workers), plan.block),
            options,
            workspaces: Arc::new(Workspaces::new(plan, workers)),
            encoders: PerWorker::new(workers),
            stats: Mutex::default(),
        }
    }

    /// An engine with loads of `load` bytes, and every size so small that a few hundred keys make many buckets, runs,
    /// blocks, rounds and jobs. It has room for three workers.
    #[cfg(test)]
    pub fn tiny(options: Options, load: usize) -> Self {
        let plan = MemoryPlan {
            workspace: 8192,
            overdraft: 16384,
            cache: 2048,
            coarse: 6000,
            load,
            run_maker: load,
            round: load / 3,
            beside_round: load - load / 3,
            block: (load / 40).min(3000),
            piece: 1500,
        };
        Self::planned(options, plan, load, 3)
    }

    /// Has `fault` called before each read and write of temporary data, with the bytes for a write.
    #[cfg(test)]
    pub fn inject(
        &self,
        fault: impl Fn(Option<&mut Vec<u8>>) -> std::io::Result<()> + Send + Sync + 'static,
    ) {
        let fault: Arc<crate::temp::Fault> = Arc::new(fault);
        assert!(self.runs.storage.files.iter().all(|file| file.fault.set(Arc::clone(&fault)).is_ok()));
    }

    /// The most inputs or runs that the caller allows in one merge.
    pub fn batch_size(&self) -> usize {
        self.options.fan_in.unwrap_or(usize::MAX)
    }

    /// Whether one merge can take all runs of an input of `bytes`, if loads have half their usual size, and each of
    /// `nodes` makes one run of each load.
    #[cfg(feature = "cli")]
    pub fn affords_half_loads(&self, bytes: usize, nodes: usize) -> bool {
        let most_runs = self.plan.inputs().min(self.batch_size()).min(self.runs.storage.most_open_runs());
        // The list of the runs' blocks takes some of each load's room, so allow for an eighth more.
        nodes * (bytes + bytes / 8).div_ceil((self.plan.load / 2).max(1)) <= most_runs
    }

    #[cfg(feature = "cli")]
    pub fn readers(&self) -> &super::runs::readers::Readers {
        &self.runs.storage.readers
    }

    pub fn page_cache(&self) -> &PageCache {
        &self.runs.storage.page_cache
    }

    pub fn overdraft(&self) -> &Quota {
        &self.workspaces.overdraft
    }

    /// Has `fill` put rows into the worker's encoder, and hands their blocks to `take`.
    pub(super) fn encode<R>(
        &self,
        worker: &Worker<'_, '_>,
        coding: Coding,
        fill: impl FnOnce(&mut Encoder) -> Result<()>,
        take: impl FnOnce(&[BlockShape], &[u8]) -> Result<R>,
    ) -> Result<R> {
        let mut kept = self.encoders.of(worker);
        let encoder = kept.get_or_insert_with(|| Encoder::new(coding, self.options.unique, self.plan.block));
        encoder.coding = coding;
        fill(encoder)?;
        let taken = encoder.drain(take);
        encoder.recycle(self.plan.kept_buffer());
        taken
    }

    /// Has the workers make the first few of the `pieces` of `wave` that are `left`, as blocks in memory, and takes
    /// them out of `left`. They are a few for each worker, or fewer if the overdraft has no room for their excess.
    pub(super) fn encode_some(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        wave: &Wave,
        pieces: &[RowPiece],
        left: &mut Range<usize>,
    ) -> Result<Vec<Block>> {
        let mut excess = 0;
        let has_room = |&index: &usize| {
            let before = excess;
            excess += pieces[index].excess;
            fits(pieces[index].excess, before, self.plan.overdraft)
        };
        let count = left.clone().take(PIECES_PER_WORKER * call.workers()).take_while(has_room).count();
        let tasks = left.take(count).map(|index| (pieces[index].group, index));
        let made = call.map(wave.phase(), 0, tasks, |worker, index| {
            self.encode(
                worker,
                Coding::FrontCoded,
                |encoder| wave.produce(runtime, worker, index, encoder),
                Block::copies,
            )
        })?;
        Ok(made.into_iter().flatten().collect())
    }

    /// A reader without rows, to which [`read_some`](Self::read_some) adds them. It knows each row's true LCP.
    pub fn reader(&self) -> RunReader {
        RunReader::new(&self.runs.storage, Default::default(), true)
    }

    /// Does what [`encode_some`](Self::encode_some) does, and gives the blocks to `reader`.
    pub fn read_some(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        wave: &Wave,
        pieces: &[RowPiece],
        left: &mut Range<usize>,
        reader: &mut RunReader,
    ) -> Result<()> {
        self.encode_some(runtime, call, wave, pieces, left).map(|blocks| reader.blocks.extend(blocks))
    }

    pub fn stats(&self) -> SpillStats {
        let stats = *lock(&self.stats);
        SpillStats {
            runs: stats.runs.max(self.runs.on_disk() as u64),
            bytes_written: self.runs.storage.files.bytes_written(),
            bytes_read: self.runs.storage.files.bytes_read(),
            ..stats
        }
    }
}

//! The course of one sort: from loads to runs, and from runs to one sequence, in as many passes as it takes.

use std::sync::{Arc, Mutex};

use super::bench::Bench;
use super::buckets::{Buckets, Wanted};
use super::bytes::PADDING;
use super::cursor::{Cursor, Encoded};
use super::format::{BlockShape, Coding, Encoder};
use super::heap_merge::HeapMerge;
use super::load::Load;
use super::options::{Options, SpillStats, Strategy};
use super::pattrie::PatTrie;
use super::plan::MemoryPlan;
use super::replacement::ReplacementSelection;
use super::rounds::Rounds;
use super::row::OwnedRow;
use super::run::{RunReader, StoredRun};
use super::runs::{RunMaker, StoredRuns};
use super::sequence::{Arena, Sequence, Wave};
use super::storage::{Block, BlockHome, Storage};
use super::window::Supply;
use crate::memory::Buffer;
use crate::runtime::{Call, PerWorker, Worker, lock, share};
use crate::{Result, Runtime, topology};

pub(crate) struct Spill {
    pub plan: MemoryPlan,
    pub runs: StoredRuns,
    strategy: Strategy,
    options: Options,
    benches: Arc<PerWorker<Bench>>,
    encoders: PerWorker<Option<Encoder>>,
    stats: Mutex<SpillStats>,
}

/// What a part's blocks became.
enum Kept {
    /// From this position of its node's memory, end to end.
    InMemory(usize, Vec<BlockShape>),
    OnDisk(Vec<Block>),
}

impl Strategy {
    fn merges_by_heap(self) -> bool {
        matches!(self, Self::StringMerging | Self::ReplacementSelection | Self::TrieStringMerging)
    }

    fn coding(self) -> Coding {
        if self == Self::StringMerging { Coding::Whole } else { Coding::Cells }
    }
}

impl Spill {
    /// `budget` has been [settled](super::budget::settle).
    pub fn new(options: Options, budget: usize, workers: usize) -> Self {
        Self::planned(
            Storage::new(&options),
            options,
            MemoryPlan::new(budget, workers, topology::caches()),
            workers,
        )
    }

    pub(super) fn planned(storage: Storage, options: Options, plan: MemoryPlan, workers: usize) -> Self {
        Self {
            plan,
            runs: StoredRuns::new(storage, plan.block),
            strategy: if options.strategy == Strategy::Auto { Strategy::Sorted } else { options.strategy },
            options,
            benches: Arc::new(PerWorker::new(workers)),
            encoders: PerWorker::new(workers),
            stats: Mutex::default(),
        }
    }

    /// The most inputs to merge at once, if their longest row has `longest` bytes.
    pub fn fan_in(&self, longest: usize) -> usize {
        self.plan.fan_in(longest).min(self.options.fan_in.unwrap_or(usize::MAX)).max(2)
    }

    /// For the strategies that do not sort loads.
    pub fn run_maker(&self) -> Option<Box<dyn RunMaker>> {
        match self.strategy {
            Strategy::Pattrie | Strategy::TrieStringMerging => {
                Some(Box::new(PatTrie::new(self.plan, self.options.unique)))
            }
            Strategy::ReplacementSelection => Some(Box::new(ReplacementSelection::new(self.plan.run_maker))),
            _ => None,
        }
    }

    /// The size of the first load. A run maker holds the rows itself, so its loads only pass through.
    pub fn first_load(&self) -> usize {
        if self.run_maker().is_some() { self.plan.passing_load() } else { self.plan.load }
    }

    /// Has `fill` put rows into the worker's encoder, and hands their blocks to `take`. Also returns the
    /// longest row that the worker has seen.
    pub fn encode<R>(
        &self,
        worker: &Worker<'_, '_>,
        coding: Coding,
        fill: impl FnOnce(&mut Encoder) -> Result<()>,
        take: impl FnOnce(&[BlockShape], &[u8]) -> Result<R>,
    ) -> Result<(R, usize)> {
        let mut kept = self.encoders.of(worker);
        let encoder = kept.get_or_insert_with(|| Encoder::new(coding, self.options.unique, self.plan.block));
        encoder.coding = coding;
        fill(encoder)?;
        Ok((encoder.drain(take)?, encoder.longest))
    }

    /// Sorts a load that is the whole input. Runs, if it takes any, stay in memory as far as they fit.
    pub fn sort_alone(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        load: Load,
        wanted: Wanted,
    ) -> Result<Sequence> {
        let buckets = Buckets::new(runtime, call, &self.plan, &self.benches, load, wanted)?;
        let spare = self.plan.load.saturating_sub(buckets.load.extent());
        if buckets.is_one_run() {
            let mut sequence = Sequence::new(Wave::Buckets(buckets), Vec::new());
            sequence.spare = spare;
            return Ok(sequence);
        }
        let room = spare.min(self.plan.beside_round);
        let arenas = self.make_runs(runtime, call, &buckets, 0, Coding::Cells, room)?;
        buckets.into_load(call).release(call);
        let mut sequence = self.merge_by(Strategy::Sorted, runtime, call)?;
        let held: usize = arenas.iter().map(|&(_, _, used)| used).sum();
        (sequence.spare, sequence.arenas) = (sequence.spare.saturating_sub(held), arenas);
        Ok(sequence)
    }

    /// Sorts load number `number` of several into runs on disk, and gives it back for its space.
    pub fn spill(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        load: Load,
        number: usize,
        wanted: Wanted,
    ) -> Result<Load> {
        let buckets = Buckets::new(runtime, call, &self.plan, &self.benches, load, wanted)?;
        self.make_runs(runtime, call, &buckets, number, self.strategy.coding(), 0)?;
        Ok(buckets.into_load(call))
    }

    /// Sorts each part into blocks of its run. Up to `room` bytes of those stay on their nodes, in the arenas
    /// that it returns.
    fn make_runs(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        buckets: &Buckets,
        load: usize,
        coding: Coding,
        room: usize,
    ) -> Result<Vec<Arena>> {
        let (shares, total) = (&buckets.shares, buckets.load.bytes());
        // Runs are numbered share by share, and lane by lane.
        let mut firsts = vec![0; shares.len() + 1];
        buckets
            .parts
            .iter()
            .for_each(|part| firsts[part.share + 1] = firsts[part.share + 1].max(part.lane + 1));
        (0..shares.len()).for_each(|share| firsts[share + 1] += firsts[share]);
        let first_number = self.runs.number(firsts[shares.len()]);

        let mut arenas = Vec::new();
        for own in shares {
            // Far more than the blocks can take. What they leave untouched costs nothing.
            let bound = (own.share.bytes() as f64 * 3.0 * own.growth.max(1.0)) as usize + (1 << 20);
            let arena = Buffer::<u8>::new(bound.min(share(room, own.share.bytes(), total)) + PADDING)?;
            call.place(&arena, 0..arena.len(), own.share.group);
            arenas.push(arena);
        }
        let free: Vec<_> = arenas.iter_mut().map(|arena| Mutex::new((0, &mut arena[..]))).collect();
        let tasks = buckets.parts.iter().map(|part| (buckets.group_of(part), part));
        let kept = call.map("sort", total, tasks, |worker, part| {
            let keep = |shapes: &[BlockShape], bytes: &[u8]| {
                let mut guard = lock(&free[part.share]);
                let (used, left) = &mut *guard;
                let Some(home) = (bytes.len() + PADDING <= left.len())
                    .then(|| left.split_off_mut(..bytes.len()))
                    .flatten()
                else {
                    drop(guard);
                    return self
                        .runs
                        .storage
                        .write(first_number + firsts[part.share] + part.lane, shapes, bytes)
                        .map(Kept::OnDisk);
                };
                let start = std::mem::replace(used, *used + bytes.len());
                drop(guard);
                home.copy_from_slice(bytes);
                Ok(Kept::InMemory(start, shapes.to_vec()))
            };
            worker.advance(part.bytes);
            self.encode(worker, coding, |encoder| buckets.produce(runtime, worker, part, encoder), keep)
        })?;

        let used: Vec<usize> = free.into_iter().map(|free| lock(&free).0).collect();
        let arenas: Vec<_> = arenas.into_iter().map(Arc::new).collect();
        let mut runs: Vec<StoredRun> = (0..firsts[shares.len()]).map(|_| StoredRun::default()).collect();
        for (part, (kept, longest)) in buckets.parts.iter().zip(kept) {
            let run = &mut runs[firsts[part.share] + part.lane];
            (run.group, run.longest) = (buckets.group_of(part), run.longest.max(longest));
            match kept {
                Kept::OnDisk(blocks) => run.blocks.extend(blocks),
                Kept::InMemory(mut start, shapes) => run.blocks.extend(shapes.into_iter().map(|shape| {
                    start += shape.len;
                    Block { shape, home: BlockHome::Node(Arc::clone(&arenas[part.share]), start - shape.len) }
                })),
            }
        }
        for (number, mut run) in runs.into_iter().enumerate() {
            run.blocks.shrink_to_fit();
            let origin = shares[firsts.partition_point(|&first| first <= number) - 1].share.texts[0].origin;
            self.runs.place([origin, load, number], run);
        }
        Ok(shares
            .iter()
            .zip(arenas)
            .zip(used)
            .map(|((own, arena), used)| (own.share.group, arena, used))
            .collect())
    }

    /// The parallel merge of runs whose blocks are in [`Coding::Cells`].
    pub fn merge_supplies(&self, supplies: Vec<Box<dyn Supply>>) -> Sequence {
        Sequence::new(Wave::Merge(Rounds::new(&self.runs.storage, self.plan, &supplies)), supplies)
    }

    /// A cursor's rows, in whatever order they come.
    pub fn relay(&self, cursor: impl Cursor + 'static) -> Sequence {
        let encoder = Encoder::new(Coding::Cells, false, self.plan.block);
        self.merge_supplies(vec![Box::new(Encoded {
            cursor: Some(cursor),
            encoder,
            previous: OwnedRow::default(),
        })])
    }

    fn readers(&self, runs: Vec<StoredRun>) -> Vec<RunReader> {
        runs.into_iter().map(|run| RunReader::new(&self.runs.storage, run.blocks, false)).collect()
    }

    fn sequence(&self, strategy: Strategy, runs: Vec<StoredRun>) -> Result<Sequence> {
        Ok(if strategy.merges_by_heap() {
            self.relay(HeapMerge::new(self.readers(runs))?)
        } else {
            self.merge_supplies(runs.into_iter().map(|run| Box::new(run) as _).collect())
        })
    }

    /// Writes a sequence to disk as one run.
    pub fn write_run(&self, runtime: &Runtime, call: &Call<'_>, mut sequence: Sequence) -> Result<StoredRun> {
        let (mut run, number) = (StoredRun::default(), self.runs.number(1));
        while sequence.advance(runtime, call)? {
            let (wave, write) = (sequence.wave(), |shapes: &[BlockShape], bytes: &[u8]| {
                self.runs.storage.write(number, shapes, bytes)
            });
            let tasks =
                wave.pieces(call, false).into_iter().enumerate().map(|(index, piece)| (piece.group, index));
            let pieces = call.map("spill", 0, tasks, |worker, index| {
                self.encode(
                    worker,
                    Coding::Cells,
                    |encoder| wave.produce(runtime, worker, index, encoder),
                    write,
                )
            })?;
            for (blocks, longest) in pieces {
                run.blocks.extend(blocks);
                run.longest = run.longest.max(longest);
            }
        }
        Ok(run)
    }

    fn merge_into_run(
        &self,
        strategy: Strategy,
        runtime: &Runtime,
        call: &Call<'_>,
        runs: Vec<StoredRun>,
    ) -> Result<StoredRun> {
        let (group, merges) = (runs[0].group, runs.iter().map(|run| run.merges).max().unwrap_or(0) + 1);
        let free = self.runs.storage.freeing(&mut runs.iter().flat_map(|run| &run.blocks));
        let run = if strategy.merges_by_heap() {
            let mut writer = self.runs.writer(strategy.coding());
            HeapMerge::new(self.readers(runs))?.write_to(&mut writer)?;
            writer.finish()?
        } else {
            self.write_run(runtime, call, self.sequence(strategy, runs)?)?
        };
        free();
        Ok(StoredRun { group, merges, ..run })
    }

    /// Merges all runs.
    pub fn merge(&self, runtime: &Runtime, call: &Call<'_>) -> Result<Sequence> {
        self.merge_by(self.strategy, runtime, call)
    }

    /// Only neighbours are merged, so equal keys keep their order.
    pub fn merge_by(&self, strategy: Strategy, runtime: &Runtime, call: &Call<'_>) -> Result<Sequence> {
        self.benches.release(call)?;
        let (on_disk, mut runs) = (self.runs.on_disk(), self.runs.take());
        let fan_in = if on_disk == 0 {
            usize::MAX
        } else {
            self.fan_in(runs.iter().map(|run| run.longest).max().unwrap_or(0))
        };
        while runs.len() > fan_in {
            let mut waiting = std::mem::take(&mut runs).into_iter();
            // Merge no more than it takes to let the rest into the final merge.
            while runs.len() + waiting.len() > fan_in && waiting.len() > 1 {
                let count = (runs.len() + waiting.len() - fan_in + 1).min(fan_in);
                runs.push(self.merge_into_run(
                    strategy,
                    runtime,
                    call,
                    waiting.by_ref().take(count).collect(),
                )?);
            }
            runs.extend(waiting);
        }
        self.encoders.release(call)?;
        if on_disk > 0 {
            let merge_passes = runs.iter().map(|run| run.merges + 1).max().unwrap_or(0);
            *lock(&self.stats) = SpillStats { runs: on_disk as u64, merge_passes, ..SpillStats::default() };
        }
        let mut sequence = self.sequence(strategy, runs)?;
        sequence.spare = self.plan.beside_round;
        Ok(sequence)
    }

    pub fn stats(&self) -> SpillStats {
        let (storage, stats) = (&self.runs.storage, *lock(&self.stats));
        SpillStats {
            runs: stats.runs.max(self.runs.on_disk() as u64),
            bytes_written: storage.written(),
            bytes_read: storage.read.load(std::sync::atomic::Ordering::Relaxed),
            ..stats
        }
    }
}

//! The course of one sort: from loads to runs, and from runs to one sequence, in as many passes as it takes.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::bench::Workspaces;
use super::buckets::Buckets;
use super::bytes::PADDING;
use super::cursor::Cursor;
use super::format::{BlockShape, Coding, Encoder};
use super::heap_merge::HeapMerge;
use super::load::Load;
use super::options::{Options, SpillStats, Strategy};
use super::parts::{LoadPart, Wanted};
use super::passes::{Passes, Waiting};
use super::pattrie::PatTrie;
use super::plan::MemoryPlan;
use super::quota::{Quota, fits};
use super::relay::Relay;
use super::replacement::ReplacementSelection;
use super::rounds::Rounds;
use super::run::{RunReader, StoredRun};
use super::runs::{RunMaker, StoredRuns};
use super::sequence::{Arena, RowPiece, Sequence, Wave};
use super::storage::{Block, BlockHome, BlockWriter, Storage};
use super::window::Supply;
use crate::memory::Buffer;
use crate::runtime::{Call, PerWorker, Worker, lock, share};
use crate::tuning::external::PIECES_PER_WORKER;
use crate::{Result, Runtime, topology};

pub(crate) struct Spill {
    pub plan: MemoryPlan,
    pub runs: StoredRuns,
    strategy: Strategy,
    options: Options,
    workspaces: Arc<Workspaces>,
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
            workspaces: Arc::new(Workspaces::new(plan, workers)),
            encoders: PerWorker::new(workers),
            stats: Mutex::default(),
        }
    }

    /// The most inputs or runs that the caller allows in one merge.
    pub fn batch_size(&self) -> usize {
        self.options.fan_in.unwrap_or(usize::MAX)
    }

    pub fn overdraft(&self) -> &Quota {
        &self.workspaces.overdraft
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

    /// Has `fill` put rows into the worker's encoder, and hands their blocks to `take`.
    fn encode<R>(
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

    /// Makes blocks in memory of the first few pieces of `wave` that are `left`, and takes those out of that range.
    pub fn encode_some(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        (wave, pieces): (&Wave, &[RowPiece]),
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
                Coding::Cells,
                |encoder| wave.produce(runtime, worker, index, encoder),
                Block::copies,
            )
        })?;
        Ok(made.into_iter().flatten().collect())
    }

    /// Sorts a load that is the whole input. Runs, if it takes any, stay in memory as far as they fit.
    pub fn sort_alone(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        load: Load,
        wanted: Wanted,
    ) -> Result<Sequence> {
        let buckets = Buckets::new(runtime, call, &self.workspaces, load, wanted)?;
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
        let buckets = Buckets::new(runtime, call, &self.workspaces, load, wanted)?;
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
        let storage = &self.runs.storage;
        let sort_part = |worker: &Worker<'_, '_>, part: &LoadPart, writer: &mut BlockWriter| {
            let keep = |shapes: &[BlockShape], bytes: &[u8]| {
                let mut guard = lock(&free[part.share]);
                let (used, left) = &mut *guard;
                let Some(home) = (bytes.len() + PADDING <= left.len())
                    .then(|| left.split_off_mut(..bytes.len()))
                    .flatten()
                else {
                    drop(guard);
                    return writer.write(shapes, bytes).map(Kept::OnDisk);
                };
                let start = std::mem::replace(used, *used + bytes.len());
                drop(guard);
                home.copy_from_slice(bytes);
                Ok(Kept::InMemory(start, shapes.to_vec()))
            };
            let _excess = self.overdraft().take(buckets.excess(part));
            worker.advance(part.bytes);
            self.encode(worker, coding, |encoder| buckets.produce(runtime, worker, part, encoder), keep)
        };
        let run_of = |part: &LoadPart| firsts[part.share] + part.lane;
        let mut parts: Vec<&LoadPart> = buckets.parts.iter().collect();
        parts.sort_by_key(|part| run_of(part));
        let tasks = parts
            .chunk_by(|a, b| run_of(a) == run_of(b))
            .flat_map(|run| run.chunks(storage.pieces_per_writer(run.len(), call.workers())))
            .map(|parts| (buckets.group_of(parts[0]), parts));
        let kept = call.map("sort", total, tasks, |worker, parts| {
            let _admitted = storage.admit_writer();
            let mut writer = storage.writer(first_number + run_of(parts[0]));
            let kept =
                parts.iter().map(|part| worker.check().and_then(|()| sort_part(worker, part, &mut writer)));
            let kept = kept.collect::<Result<Vec<Kept>>>()?;
            writer.finish().map(|()| kept)
        })?;

        let used: Vec<usize> = free.into_iter().map(|free| lock(&free).0).collect();
        let arenas: Vec<_> = arenas.into_iter().map(Arc::new).collect();
        let mut runs: Vec<StoredRun> = (0..firsts[shares.len()]).map(|_| StoredRun::default()).collect();
        for (part, kept) in parts.into_iter().zip(kept.into_iter().flatten()) {
            let run = &mut runs[run_of(part)];
            run.group = buckets.group_of(part);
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
        Sequence::new(Wave::Relay(Relay::new(cursor, self.plan)), Vec::new())
    }

    fn heap_merge(&self, runs: Vec<Waiting>) -> Result<HeapMerge<RunReader>> {
        let reader = |waiting: Waiting| RunReader::new(&self.runs.storage, waiting.run.blocks, false);
        HeapMerge::new(runs.into_iter().map(reader).collect())
    }

    fn sequence(&self, passes: &Passes, runs: Vec<Waiting>) -> Result<Sequence> {
        if !passes.suit_rounds(&runs) {
            return Ok(self.relay(self.heap_merge(runs)?));
        }
        let mut sequence =
            self.merge_supplies(runs.into_iter().map(|waiting| Box::new(waiting.run) as _).collect());
        sequence.spare = self.plan.beside_round;
        Ok(sequence)
    }

    /// Writes a sequence to disk as one run.
    pub fn write_run(&self, runtime: &Runtime, call: &Call<'_>, mut sequence: Sequence) -> Result<StoredRun> {
        let storage = &self.runs.storage;
        let number = self.runs.number(1);
        let mut run = StoredRun::default();
        let mut only_writer = storage.writer(number);
        while sequence.advance(runtime, call)? {
            let wave = sequence.wave();
            let pieces = wave.pieces(call, storage.is_sequential());
            if storage.is_sequential() {
                let mut left = 0..pieces.len();
                while !left.is_empty() {
                    for block in self.encode_some(runtime, call, (wave, &pieces), &mut left)? {
                        run.blocks
                            .extend(only_writer.write(&[block.shape], &block.padded()[..block.shape.len])?);
                    }
                }
                continue;
            }
            let tasks = pieces.iter().enumerate().map(|(index, piece)| (piece.group, index));
            let written = call.map("spill", 0, tasks, |worker, index| {
                let _excess = self.overdraft().take(pieces[index].excess);
                let mut writer = storage.writer(number);
                let fill = |encoder: &mut Encoder| wave.produce(runtime, worker, index, encoder);
                let blocks =
                    self.encode(worker, Coding::Cells, fill, |shapes, bytes| writer.write(shapes, bytes))?;
                writer.finish().map(|()| blocks)
            })?;
            run.blocks.extend(written.into_iter().flatten());
        }
        only_writer.finish().map(|()| run)
    }

    fn merge_into_run(
        &self,
        strategy: Strategy,
        runtime: &Runtime,
        call: &Call<'_>,
        passes: &Passes,
        runs: Vec<Waiting>,
    ) -> Result<StoredRun> {
        let group = runs[0].run.group;
        let merges = runs.iter().map(|waiting| waiting.run.merges).max().unwrap_or(0) + 1;
        let free = self.runs.storage.freeing(&mut runs.iter().flat_map(|waiting| &waiting.run.blocks));
        let run = if strategy.merges_by_heap() {
            let mut writer = self.runs.writer(strategy.coding());
            self.heap_merge(runs)?.write_to(&mut writer)?;
            writer.finish()?
        } else {
            self.write_run(runtime, call, self.sequence(passes, runs)?)?
        };
        free();
        Ok(StoredRun { group, merges, ..run })
    }

    /// Merges all runs.
    pub fn merge(&self, runtime: &Runtime, call: &Call<'_>) -> Result<Sequence> {
        self.merge_by(self.strategy, runtime, call)
    }

    /// Merges all runs as `strategy` does.
    pub fn merge_by(&self, strategy: Strategy, runtime: &Runtime, call: &Call<'_>) -> Result<Sequence> {
        self.workspaces.benches.release(call)?;
        let on_disk = self.runs.on_disk();
        let runs = self.runs.take();
        let fan_in =
            if on_disk == 0 { usize::MAX } else { self.batch_size().min(self.runs.storage.most_readers()) };
        let passes = Passes::new(self.plan, &runs, fan_in, call.workers(), strategy.merges_by_heap());
        let runs = passes.reduce(runs.into_iter().map(Waiting::new).collect(), |neighbours| {
            self.merge_into_run(strategy, runtime, call, &passes, neighbours)
        })?;
        self.encoders.release(call)?;
        if on_disk > 0 {
            let merge_passes = runs.iter().map(|waiting| waiting.run.merges + 1).max().unwrap_or(0);
            *lock(&self.stats) = SpillStats { runs: on_disk as u64, merge_passes, ..SpillStats::default() };
        }
        self.sequence(&passes, runs)
    }

    pub fn stats(&self) -> SpillStats {
        let stats = *lock(&self.stats);
        SpillStats {
            runs: stats.runs.max(self.runs.on_disk() as u64),
            bytes_written: self.runs.storage.bytes_written(),
            bytes_read: self.runs.storage.bytes_read(),
            ..stats
        }
    }
}

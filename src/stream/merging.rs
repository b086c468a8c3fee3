//! From runs, or from inputs that are sorted already, to one sequence, in as many passes as it takes.
//!
//! Every pass but the last writes its sequences to disk as new runs. [`Passes`] picks the runs for each merge.

use super::engine::Engine;
use super::merge::cursor::Cursor;
use super::merge::heap_merge::HeapMerge;
use super::merge::passes::{Passes, Waiting};
use super::merge::relay::Relay;
use super::merge::rounds::Rounds;
use super::merge::window::Supply;
use super::options::{SpillStats, Strategy};
use super::runs::format::{Coding, Encoder};
use super::runs::run::{RunReader, StoredRun};
use super::sequence::{Sequence, Wave};
use crate::runtime::{Call, lock};
use crate::{Result, Runtime};

/// For inputs that are sorted already.
#[cfg(feature = "cli")]
impl Engine {
    /// Merges inputs that are known to be in order, with all workers.
    pub fn merge_loads(&self, inputs: impl Iterator<Item = impl super::SortedLoads + 'static>) -> Sequence {
        let supply = |input| Box::new(super::merge::sorted_loads::Encoded::new(input, self.plan.block)) as _;
        self.merge_supplies(inputs.map(supply).collect())
    }

    /// Writes a sequence to disk, as the run after the runs kept so far.
    pub fn keep(&self, runtime: &Runtime, call: &Call<'_>, sequence: Sequence) -> Result<()> {
        self.write_run(runtime, call, sequence).map(|run| self.runs.add(run))
    }

    /// The number of file descriptors that [`keep`](Self::keep) takes.
    pub fn descriptors(&self) -> usize {
        self.runs.storage.descriptors()
    }
}

impl Engine {
    /// The parallel merge of runs whose blocks are in [`Coding::FrontCoded`].
    fn merge_supplies(&self, supplies: Vec<Box<dyn Supply>>) -> Sequence {
        Sequence::new(Wave::Merge(Rounds::new(&self.runs.storage, self.plan, &supplies)), supplies)
    }

    /// The sequence of a cursor's rows, in whatever order they come.
    pub fn relay(&self, cursor: impl Cursor + 'static) -> Sequence {
        Sequence::new(Wave::Relay(Relay::new(cursor, self.plan)), Vec::new())
    }

    fn heap_merge(&self, runs: Vec<Waiting>) -> Result<HeapMerge<RunReader>> {
        let reader = |waiting: Waiting| RunReader::new(&self.runs.storage, waiting.run.blocks, false);
        HeapMerge::new(runs.into_iter().map(reader).collect())
    }

    /// The merge of `runs`: in rounds if they suit that, and otherwise by a heap.
    fn sequence(&self, passes: &Passes, runs: Vec<Waiting>) -> Result<Sequence> {
        if !passes.suit_rounds(&runs) {
            return Ok(self.relay(self.heap_merge(runs)?));
        }
        let mut sequence =
            self.merge_supplies(runs.into_iter().map(|waiting| Box::new(waiting.run) as _).collect());
        sequence.spare = self.plan.beside_round;
        Ok(sequence)
    }

    /// Writes a sequence to disk as a run.
    fn write_run(&self, runtime: &Runtime, call: &Call<'_>, mut sequence: Sequence) -> Result<StoredRun> {
        if self.runs.storage.is_sequential() {
            return self.write_in_order(runtime, call, sequence);
        }
        let mut run = StoredRun::default();
        while sequence.advance(runtime, call)? {
            let wave = sequence.wave();
            let pieces = wave.pieces(call, false);
            let tasks = pieces.iter().enumerate().map(|(index, piece)| (piece.group, index));
            let written = call.map("spill", 0, tasks, |worker, index| {
                let _excess = self.overdraft().take(pieces[index].excess);
                let mut writer = self.runs.storage.writer(worker.id);
                let fill = |encoder: &mut Encoder| wave.produce(runtime, worker, index, encoder);
                let blocks = self
                    .encode(worker, Coding::FrontCoded, fill, |shapes, bytes| writer.write(shapes, bytes))?;
                writer.finish().map(|()| blocks)
            })?;
            run.blocks.extend(written.into_iter().flatten());
        }
        Ok(run)
    }

    /// Writes a sequence as a run through one writer, which a compress program needs.
    fn write_in_order(
        &self,
        runtime: &Runtime,
        call: &Call<'_>,
        mut sequence: Sequence,
    ) -> Result<StoredRun> {
        let mut run = StoredRun::default();
        let mut writer = self.runs.storage.writer(0);
        while sequence.advance(runtime, call)? {
            let pieces = sequence.wave().pieces(call, true);
            let mut left = 0..pieces.len();
            while !left.is_empty() {
                for block in self.encode_some(runtime, call, sequence.wave(), &pieces, &mut left)? {
                    run.blocks.extend(writer.write(&[block.shape], &block.padded()[..block.shape.len])?);
                }
            }
        }
        writer.finish().map(|()| run)
    }

    /// Merges neighbouring `runs` into one on disk, and frees their disk space.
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
            let mut writer = self.runs.writer(0, Coding::of(strategy));
            self.heap_merge(runs)?.write_to(&mut writer)?;
            writer.finish()?
        } else {
            self.write_run(runtime, call, self.sequence(passes, runs)?)?
        };
        free();
        Ok(StoredRun { group, merges, ..run })
    }

    /// Merges all runs as `strategy` does. Any earlier passes are done now, and the last one as the sequence advances.
    pub fn merge(&self, strategy: Strategy, runtime: &Runtime, call: &Call<'_>) -> Result<Sequence> {
        self.workspaces.each.release(call)?;
        let on_disk = self.runs.on_disk();
        let runs = self.runs.take();
        let fan_in =
            if on_disk == 0 { usize::MAX } else { self.batch_size().min(self.runs.storage.most_open_runs()) };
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
}

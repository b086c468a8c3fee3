//! Batches go in, are spilled as sorted runs when memory is refused, and come out in order.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::writer::IpcWriteOptions;
use arrow_schema::ArrowError;

use super::cut::Cutter;
use super::merge::{Merge, MergeSizes};
use super::parcels::standalone;
use super::resources::Provider;
use super::size::{Amount, Meter, Size, halves, halves_if_over};
use super::sorted::SortedBatches;
use super::spec::SortSpec;
use super::stored::{Medium, StoredRun};
use super::window::Source;
use crate::arrow::order::Chunked;
use crate::tuning::tables::{
    BATCHES_PER_WAY, FAN_IN, FULL_BATCH_BYTES, LARGE_FAN_IN, LARGE_RUN_BYTES, LEAST_RUN_BYTES,
    LEAST_RUN_ROWS, SMALL_LIMIT, WAY_BYTES_PER_COLUMN, WIDE_FAN_IN,
};

type Result<T> = std::result::Result<T, ArrowError>;

const LEAST_RUN: Amount = Amount { rows: LEAST_RUN_ROWS, bytes: LEAST_RUN_BYTES };

struct Run {
    source: Source,
    /// The most merges that any of its rows has been through.
    merges: usize,
}

/// Sorts record batches by several columns, stably, and spills what does not fit in memory.
///
/// ```
/// use std::sync::Arc;
///
/// use arrow_array::{ArrayRef, Int32Array, RecordBatch, StringArray};
/// use numasort::arrow::BatchSorter;
///
/// let names: ArrayRef = Arc::new(StringArray::from(vec!["pear", "fig"]));
/// let batch = RecordBatch::try_from_iter([("name", names), ("stock", Arc::new(Int32Array::from(vec![4, 9])) as _)])?;
/// let runtime = numasort::Runtime::new()?;
/// let mut sorter = BatchSorter::builder(&runtime, batch.schema(), &[(0, Default::default())]).memory_limit(1 << 30).build()?;
/// sorter.push(batch)?;
/// let sorted = sorter.finish()?.next().unwrap()?;
/// assert_eq!(**sorted.column(1), Int32Array::from(vec![9, 4]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct BatchSorter {
    spec: SortSpec,
    provider: Provider,
    held: Vec<RecordBatch>,
    /// The size of the batches that are held.
    meter: Meter,
    /// In input order.
    runs: Vec<Run>,
    /// How many runs have been made from the input.
    spills: usize,
    /// The most runs that the caller allows in one merge.
    allowed_fan_in: usize,
    /// The run that needed the most memory.
    largest: Size,
    /// A spill has failed, so rows are missing.
    is_broken: bool,
}

impl BatchSorter {
    pub(super) fn new(spec: SortSpec, provider: Provider, allowed_fan_in: usize) -> Self {
        Self {
            spec,
            provider,
            held: Vec::new(),
            meter: Meter::default(),
            runs: Vec::new(),
            spills: 0,
            allowed_fan_in,
            largest: Size::default(),
            is_broken: false,
        }
    }

    fn check(&self) -> Result<()> {
        if self.is_broken {
            Err(ArrowError::ComputeError("an earlier failure has ended this sort".into()))
        } else {
            Ok(())
        }
    }

    /// Takes `batch` if there is memory for it, or if it is to be taken `anyway`.
    fn hold(&mut self, batch: &RecordBatch, anyway: bool) -> bool {
        let accepts = |size: Size| self.provider.resize(size.needed) || anyway;
        let is_taken = self.meter.add_if(batch, &self.spec.order.by, accepts);
        self.held.extend(is_taken.then(|| batch.clone()));
        is_taken
    }

    /// Adds a batch if that takes no spill, and says whether it did. It never blocks, so async code can call it, and
    /// leave [`push`](Self::push) to a thread that may.
    ///
    /// # Errors
    /// If the batch's types are not the schema's, or an earlier call failed to spill.
    pub fn try_push(&mut self, batch: &RecordBatch) -> Result<bool> {
        self.check()?;
        self.spec.check_schema(batch)?;
        Ok(batch.num_rows() == 0 || self.hold(batch, false))
    }

    /// Adds a batch, first spilling what is held if memory is refused.
    ///
    /// # Errors
    /// As [`try_push`](Self::try_push), and if sorting or spilling fails. That ends the sort.
    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let mut pending = vec![batch];
        while let Some(batch) = pending.pop() {
            if self.try_push(&batch)? {
                continue;
            }
            if self.meter.size.own.reaches(LEAST_RUN) {
                self.make_room()?;
                pending.push(batch);
                continue;
            }
            let parts = match batch.num_rows() > LEAST_RUN.rows {
                true => Some(halves(&batch)),
                false => halves_if_over(&batch, LEAST_RUN.bytes),
            };
            match parts {
                Some([first, second]) => pending.extend([second, first]),
                None => _ = self.hold(&batch, true),
            }
        }
        Ok(())
    }

    fn make_room(&mut self) -> Result<()> {
        self.is_broken = true;
        if self.spec.limit <= self.meter.size.own.rows / SMALL_LIMIT {
            self.drop_rows_past_limit()?;
        } else {
            self.spill()?;
        }
        self.is_broken = false;
        Ok(())
    }

    /// Sorts the batches that are held into slices of `batch_rows`, and lets go of them.
    fn sort_held(&mut self, batch_rows: usize) -> Result<Cutter> {
        let spec = SortSpec { batch_rows, is_tight: false, ..self.spec.clone() };
        Ok(spec.sort(std::mem::take(&mut self.held), std::mem::take(&mut self.meter).size.own)?)
    }

    fn drop_rows_past_limit(&mut self) -> Result<()> {
        for batch in self.sort_held(usize::MAX)? {
            let columns = standalone(self.spec.schema.fields(), batch?.columns())?;
            self.hold(&RecordBatch::try_new(self.spec.schema.clone(), columns)?, true);
        }
        Ok(())
    }

    /// The most runs in one merge, unless the caller allows fewer. An engine has a file for each run.
    fn natural_fan_in(&self) -> usize {
        let is_large = matches!(self.provider, Provider::Own { .. }) && self.largest.bytes >= LARGE_RUN_BYTES;
        let way_bytes = WAY_BYTES_PER_COLUMN * self.spec.schema.fields().len().max(1);
        let affordable = self.largest.bytes.max(LEAST_RUN_BYTES) / way_bytes;
        affordable.clamp(WIDE_FAN_IN, if is_large { LARGE_FAN_IN } else { FAN_IN })
    }

    fn fan_in(&self) -> usize {
        self.natural_fan_in().min(self.allowed_fan_in)
    }

    /// How many batches the largest run is cut into.
    fn batches_per_run(&self) -> usize {
        BATCHES_PER_WAY * self.natural_fan_in()
    }

    /// So many batches of a run.
    fn run_batches(&self, count: usize) -> Amount {
        let share = |all: usize| count * all.div_ceil(self.batches_per_run());
        Amount { rows: share(self.largest.own.rows), bytes: share(self.largest.own.bytes) }
    }

    fn spill(&mut self) -> Result<()> {
        if self.meter.size.needed > self.largest.needed {
            self.largest = self.meter.size;
        }
        let sorted = self.sort_held(self.run_batches(1).rows)?;
        let source = self.store(SortedBatches::new(&self.spec.schema, Some(sorted), None))?;
        self.runs.push(Run { source, merges: 0 });
        self.spills += 1;
        // Once a crowd of runs has had the same number of merges, the oldest are merged. So few files are open at any
        // time. Waiting for twice the fan-in can save a pass, but a caller who has lowered it is short of files.
        let fan_in = self.fan_in();
        let crowd = if fan_in < self.natural_fan_in() { fan_in + 1 } else { 2 * fan_in };
        let is_crowded = |runs: &[Run]| runs[0].merges == runs[crowd - 1].merges;
        while let Some(first) = self.runs.windows(crowd).position(is_crowded) {
            self.merge_runs(first..first + fan_in)?;
        }
        self.provider.resize(0);
        Ok(())
    }

    fn store(&mut self, mut run: SortedBatches) -> Result<Source> {
        let (medium, options) = match &mut self.provider {
            Provider::Streams(resources) => return resources.spill(Box::new(run)).map(Source::Stream),
            Provider::Files(resources) => (Medium::Engine(resources.create()?), resources.options()),
            Provider::Own { files, .. } => (Medium::Own(Arc::clone(files)), IpcWriteOptions::default()),
        };
        let mut stored = StoredRun::new(&self.spec, medium, &options, self.run_batches(1).bytes)?;
        while let Some(round) = run.next_round()? {
            stored.append(&self.spec, round.collect::<Result<_>>()?)?;
        }
        stored.finish()?;
        Ok(Source::Stored(stored))
    }

    /// A merge of some `runs`, which has the memory for so many `ways`. Also the most merges that a row has then had.
    fn merge(&mut self, spec: SortSpec, runs: Range<usize>, ways: usize) -> (SortedBatches, usize) {
        let sizes = MergeSizes {
            window: self.run_batches(ways / runs.len()),
            batch_bytes: FULL_BATCH_BYTES.max(self.largest.own.bytes / 4),
        };
        let merges = self.runs[runs.clone()].iter().map(|run| run.merges + 1).max().unwrap_or(0);
        let sources = self.runs.drain(runs).map(|run| run.source).collect();
        let merge = Merge::new(spec, sources, sizes, Chunked::Sorted);
        (SortedBatches::new(&self.spec.schema, None, Some(merge)), merges)
    }

    /// Replaces some `runs` by their merge.
    fn merge_runs(&mut self, runs: Range<usize>) -> Result<()> {
        let spec = SortSpec { batch_rows: self.run_batches(1).rows, is_tight: false, ..self.spec.clone() };
        let (merged, merges) = self.merge(spec, runs.clone(), runs.len());
        let source = self.store(merged)?;
        self.runs.insert(runs.start, Run { source, merges });
        Ok(())
    }

    /// Merges runs until `fan_in` are left: from the end, where the runs are shortest, and no more than it takes.
    fn reduce_runs(&mut self, fan_in: usize) -> Result<()> {
        while self.runs.len() > fan_in {
            let mut end = self.runs.len();
            while self.runs.len() > fan_in && end >= 2 {
                let count = (self.runs.len() - fan_in + 1).min(fan_in).min(end);
                self.merge_runs(end - count..end)?;
                end -= count;
            }
        }
        Ok(())
    }

    /// Sorts what was pushed.
    ///
    /// # Errors
    /// If a key's type cannot be sorted, the runtime's [`Control`](crate::Control) stops the sort, or spilling fails.
    pub fn finish(mut self) -> Result<SortedBatches> {
        self.check()?;
        let mut sorted = if self.runs.is_empty() { self.sort_in_memory()? } else { self.merge_all()? };
        sorted.provider = Some(self.provider);
        Ok(sorted)
    }

    fn sort_in_memory(&mut self) -> Result<SortedBatches> {
        let sorted = self.spec.sort(std::mem::take(&mut self.held), self.meter.size.own)?;
        self.provider.resize(self.meter.size.bytes);
        Ok(SortedBatches::new(&self.spec.schema, Some(sorted), None))
    }

    fn merge_all(&mut self) -> Result<SortedBatches> {
        if !self.held.is_empty() {
            self.spill()?;
        }
        // A window holds up to two batches for each way.
        let bytes_per_way = 2 * self.largest.needed / self.batches_per_run();
        let ways =
            (2..=self.fan_in()).rev().find(|ways| self.provider.resize(ways * bytes_per_way)).unwrap_or(2);
        self.reduce_runs(ways)?;
        let (mut sorted, merges) = self.merge(self.spec.clone(), 0..self.runs.len(), ways);
        sorted.runs_and_merges = (self.spills, merges);
        Ok(sorted)
    }
}

impl fmt::Debug for BatchSorter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchSorter")
            .field("by", &self.spec.order.by)
            .field("runs", &self.runs.len())
            .finish_non_exhaustive()
    }
}

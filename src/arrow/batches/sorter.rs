//! Batches go in, are spilled as sorted runs when memory is refused, and come out in order.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::writer::IpcWriteOptions;
use arrow_schema::ArrowError;

use super::Result;
use super::cut::Cutter;
use super::merge::{Merge, MergeSizes};
use super::parcels::standalone;
use super::resources::Provider;
use super::size::{Amount, Meter, Size, halves, halves_if_over};
use super::sorted::SortedBatches;
use super::spec::SortSpec;
use super::stored::{Medium, StoredRun};
use super::window::BatchSource;
use crate::arrow::chunks::invalid;
use crate::arrow::order::Chunked;
use crate::tuning::tables::{
    BATCHES_PER_WAY, FAN_IN, FULL_BATCH_BYTES, LARGE_FAN_IN, LARGE_RUN_BYTES, LEAST_RUN_BYTES,
    LEAST_RUN_ROWS, LIMITED_BYTES, LIMITED_BYTES_PER_WORKER, MOST_ROWS_PER_KEPT, MOVED_ROWS,
    WAY_BYTES_PER_COLUMN, WIDE_FAN_IN,
};

const LEAST_RUN: Amount = Amount { rows: LEAST_RUN_ROWS, bytes: LEAST_RUN_BYTES };

struct Run {
    source: BatchSource,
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

    /// Adds a batch if no rows must first be spilled, or dropped for the limit, and says whether it did. It never
    /// blocks, so async code can call it, and leave [`push`](Self::push) to a thread that may.
    ///
    /// # Errors
    /// If the batch's types are not the schema's, or an earlier call failed to spill.
    pub fn try_push(&mut self, batch: &RecordBatch) -> Result<bool> {
        self.check()?;
        self.spec.check_schema(batch)?;
        Ok(batch.num_rows() == 0 || !self.is_far_past_limit() && self.hold(batch, false))
    }

    /// Whether so many rows are held that those past the limit should go, even if there is memory for them.
    fn is_far_past_limit(&self) -> bool {
        let Size { own, needed, .. } = self.meter.size;
        let enough_bytes = LIMITED_BYTES.min(LIMITED_BYTES_PER_WORKER * self.spec.runtime.threads());
        own.rows / MOST_ROWS_PER_KEPT >= self.spec.limit && own.reaches(LEAST_RUN) && needed >= enough_bytes
    }

    /// Whether the limit would drop a third of so many `rows`, or more. Dropping fewer is not worth a sort.
    fn limit_frees_much(&self, rows: usize) -> bool {
        self.spec.limit <= rows - rows.div_ceil(3)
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
            let held = self.meter.size.own;
            let is_large = batch.num_rows() > LEAST_RUN.rows;
            // If a part of the batch still fits, the limit may then free enough to spare a spill.
            let may_spare_spill = is_large
                && !self.limit_frees_much(held.rows)
                && self.limit_frees_much(held.rows + batch.num_rows());
            if held.reaches(LEAST_RUN) && !may_spare_spill {
                self.make_room()?;
                pending.push(batch);
                continue;
            }
            let parts = match is_large {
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
        if self.limit_frees_much(self.meter.size.own.rows) {
            self.drop_rows_past_limit(!self.is_far_past_limit())?;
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

    /// Keeps the first rows alone, in buffers of their own. Dictionaries stay whole, unless memory `is_short`.
    fn drop_rows_past_limit(&mut self, is_short: bool) -> Result<()> {
        let kept: Vec<RecordBatch> = self.sort_held(MOVED_ROWS)?.collect::<Result<_>>()?;
        let schema = &self.spec.schema;
        let copy = |batch: RecordBatch| {
            RecordBatch::try_new(schema.clone(), standalone(schema.fields(), batch.columns(), is_short)?)
        };
        let amount = Amount { rows: self.spec.limit, bytes: 0 };
        let copies = self
            .spec
            .run(amount, |call| call.map_evenly("gather", kept, |_, batch| copy(batch).map_err(invalid)))?;
        copies.iter().for_each(|batch| _ = self.hold(batch, true));
        Ok(())
    }

    /// The most runs in one merge, unless the caller allows fewer. A query engine has a file for each run.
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

    fn store(&mut self, mut run: SortedBatches) -> Result<BatchSource> {
        let (medium, options) = match &mut self.provider {
            Provider::Streams(resources) => return resources.spill(Box::new(run)).map(BatchSource::Stream),
            Provider::Files(resources) => (Medium::Provided(resources.create()?), resources.options()),
            Provider::Own { files, .. } => (Medium::Own(Arc::clone(files)), IpcWriteOptions::default()),
        };
        let mut stored = StoredRun::new(&self.spec, medium, &options, self.run_batches(1).bytes)?;
        while let Some(round) = run.next_round()? {
            stored.append(&self.spec, round.collect::<Result<_>>()?)?;
        }
        stored.finish()?;
        Ok(BatchSource::Stored(stored))
    }

    /// A merge of some `runs`, which has the memory for so many `ways`, and to collect `batch_bytes` for a batch. Also
    /// returns the most merges that a row has then had.
    fn merge(
        &mut self,
        spec: SortSpec,
        runs: Range<usize>,
        ways: usize,
        batch_bytes: usize,
    ) -> (SortedBatches, usize) {
        let sizes = MergeSizes { window: self.run_batches(ways / runs.len()), batch_bytes };
        let merges = self.runs[runs.clone()].iter().map(|run| run.merges + 1).max().unwrap_or(0);
        let sources = self.runs.drain(runs).map(|run| run.source).collect();
        let merge = Merge::new(spec, sources, sizes, Chunked::Sorted);
        (SortedBatches::new(&self.spec.schema, None, Some(merge)), merges)
    }

    /// The bytes that a merge may collect for a batch without asking for more memory than sorting a run took.
    fn spare_batch_bytes(&self) -> usize {
        LEAST_RUN_BYTES.max(self.largest.own.bytes / 4)
    }

    /// Reserves what the last merge takes for its `windows`, and for a full batch if that is granted. Returns the bytes
    /// that the merge may collect for a batch.
    fn reserve_last_merge(&mut self, windows: usize) -> usize {
        let wanted = FULL_BATCH_BYTES.min(self.largest.own.row_bytes().saturating_mul(self.spec.batch_rows));
        // The rows are collected, and then copied in order.
        let is_granted = self.provider.resize(windows + 2 * wanted);
        self.spare_batch_bytes().max(if is_granted { FULL_BATCH_BYTES } else { 0 })
    }

    /// Replaces some `runs` by their merge.
    fn merge_runs(&mut self, runs: Range<usize>) -> Result<()> {
        let spec = SortSpec { batch_rows: self.run_batches(1).rows, is_tight: false, ..self.spec.clone() };
        let (merged, merges) = self.merge(spec, runs.clone(), runs.len(), self.spare_batch_bytes());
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
        // A query engine's other operators need the memory of the rows that the limit drops.
        if !matches!(self.provider, Provider::Own { .. }) && self.limit_frees_much(self.meter.size.own.rows) {
            self.drop_rows_past_limit(false)?;
        }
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
        let batch_bytes = self.reserve_last_merge(ways * bytes_per_way);
        let (mut sorted, merges) = self.merge(self.spec.clone(), 0..self.runs.len(), ways, batch_bytes);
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

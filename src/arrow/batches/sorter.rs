//! The public face: batches go in, are spilled as sorted runs when memory is refused, and come out in order.

use std::collections::HashSet;
use std::fmt;
use std::path::PathBuf;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_schema::{ArrowError, SchemaRef, SortOptions};

use super::cut::Cutter;
use super::merge::Merge;
use super::resources::{BatchStream, OwnResources, Resources};
use super::size::Counted;
use super::task::SortSpec;
use crate::Runtime;
use crate::tuning::tables::{FAN_IN, LEAST_RUN_ROWS, MERGED_ROWS, ROW_BYTES, RUN_BATCHES};

type Result<T> = std::result::Result<T, ArrowError>;

/// The settings of a [`BatchSorter`], or of a merge.
#[must_use]
pub struct BatchSorterBuilder {
    task: SortSpec,
    memory_limit: usize,
    temp_dir: Option<PathBuf>,
    fan_in: usize,
    resources: Option<Box<dyn Resources>>,
}

impl BatchSorterBuilder {
    /// The most rows in a batch of the result. The default is 8,192.
    pub fn batch_rows(mut self, rows: usize) -> Self {
        self.task.batch_rows = rows.max(1);
        self
    }

    /// Gives only the first `rows` rows.
    pub fn limit(mut self, rows: usize) -> Self {
        self.task.limit = rows;
        self
    }

    /// Spills to disk so as to hold at most `bytes`, the batches included. By default nothing is spilled.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.memory_limit = bytes;
        self
    }

    /// The folder to spill to. The default is the system's for temporary files.
    pub fn temp_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.temp_dir = Some(folder.into());
        self
    }

    /// Takes memory and spill files from `resources`, in place of the two settings above.
    pub fn resources(mut self, resources: impl Resources + 'static) -> Self {
        self.resources = Some(Box::new(resources));
        self
    }

    /// The most spilled runs that one merge reads: from 2 to the default, 16. With fewer, fewer files are open at
    /// once, and rows are written more often.
    pub fn fan_in(mut self, runs: usize) -> Self {
        self.fan_in = runs.clamp(2, FAN_IN);
        self
    }

    fn check(&self) -> Result<()> {
        let SortSpec { schema, by, .. } = &self.task;
        match by.iter().find(|&&(column, _)| column >= schema.fields().len()) {
            Some((column, _)) => {
                Err(ArrowError::InvalidArgumentError(format!("there is no column {column} to sort by")))
            }
            None if by.is_empty() => {
                Err(ArrowError::InvalidArgumentError("sorting needs at least one column".into()))
            }
            None => Ok(()),
        }
    }

    /// Makes the sorter.
    ///
    /// # Errors
    /// If there is no key column, or one is not in the schema.
    pub fn build(self) -> Result<BatchSorter> {
        self.check()?;
        let Self { task, memory_limit: limit, temp_dir, fan_in, resources } = self;
        let own = || {
            Box::new(OwnResources {
                schema: task.schema.clone(),
                limit,
                folder: temp_dir.unwrap_or_else(std::env::temp_dir),
            }) as _
        };
        Ok(BatchSorter {
            resources: resources.unwrap_or_else(own),
            task,
            held: Held::default(),
            runs: Vec::new(),
            fan_in,
            largest: Size::default(),
            is_broken: false,
        })
    }

    /// Merges `streams` that are each sorted. Equal rows come in the order of their streams.
    ///
    /// It holds about 65,536 rows for each worker, and a batch of each stream at least. It never spills.
    ///
    /// # Errors
    /// As [`build`](Self::build). A stream's error, or one for a stream that is not sorted, comes from the result.
    pub fn merge<S>(self, streams: impl IntoIterator<Item = S>) -> Result<SortedBatches>
    where
        S: IntoIterator<Item = Result<RecordBatch>, IntoIter: Send + 'static>,
    {
        self.check()?;
        let streams: Vec<BatchStream> =
            streams.into_iter().map(|stream| Box::new(stream.into_iter()) as _).collect();
        let window_rows = MERGED_ROWS * self.task.runtime.threads() / streams.len().max(1);
        Ok(SortedBatches {
            schema: self.task.schema.clone(),
            source: BatchSource::Merge(Box::new(Merge::new(self.task, streams, window_rows))),
            resources: None,
        })
    }
}

/// Of some batches.
#[derive(Clone, Copy, Default)]
struct Size {
    rows: usize,
    bytes: usize,
    /// What it takes to sort them: their bytes, a sorted copy, their keys once more, and scratch.
    needed: usize,
}

#[derive(Default)]
struct Held {
    batches: Vec<RecordBatch>,
    size: Size,
    counted: Counted,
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
    task: SortSpec,
    resources: Box<dyn Resources>,
    held: Held,
    /// In input order, each with the number of merges that it has been through.
    runs: Vec<(BatchStream, usize)>,
    /// The most runs in one merge.
    fan_in: usize,
    /// The run that needed the most memory.
    largest: Size,
    /// A spill has failed, so rows are missing.
    is_broken: bool,
}

impl BatchSorter {
    /// Starts configuring a sort of batches with `schema`, `by` some columns, each given by its index.
    pub fn builder(runtime: &Runtime, schema: SchemaRef, by: &[(usize, SortOptions)]) -> BatchSorterBuilder {
        let task = SortSpec {
            runtime: runtime.clone(),
            schema,
            by: by.to_vec(),
            limit: usize::MAX,
            batch_rows: 8192,
        };
        BatchSorterBuilder { task, memory_limit: usize::MAX, temp_dir: None, fan_in: FAN_IN, resources: None }
    }

    fn check(&self) -> Result<()> {
        if self.is_broken {
            Err(ArrowError::ComputeError("an earlier failure has ended this sort".into()))
        } else {
            Ok(())
        }
    }

    /// Takes `batch` if there is memory for it, or if that is to be taken `anyway`.
    fn hold(&mut self, batch: &RecordBatch, anyway: bool) -> bool {
        let mut newly = HashSet::new();
        let sizes: Vec<usize> =
            batch.columns().iter().map(|array| self.held.counted.bytes(array, &mut newly)).collect();
        let (bytes, keys) = (
            sizes.iter().sum::<usize>(),
            self.task.by.iter().map(|&(column, _)| sizes[column]).sum::<usize>(),
        );
        let Size { rows, bytes: held, needed } = self.held.size;
        let size = Size {
            rows: rows + batch.num_rows(),
            bytes: held + bytes,
            needed: needed + 2 * bytes + keys + ROW_BYTES * batch.num_rows(),
        };
        let is_taken = self.resources.resize(size.needed) || anyway;
        if is_taken {
            self.held.counted.note(newly);
            self.held.batches.push(batch.clone());
            self.held.size = size;
        }
        is_taken
    }

    /// Adds a batch if that takes no spill, and says whether it did. It never blocks, so async code can call it, and
    /// leave [`push`](Self::push) to a thread that may.
    ///
    /// # Errors
    /// If the batch's types are not the schema's, or an earlier call failed to spill.
    pub fn try_push(&mut self, batch: &RecordBatch) -> Result<bool> {
        self.check()?;
        self.task.check_schema(batch)?;
        Ok(batch.num_rows() == 0 || self.hold(batch, false))
    }

    /// Adds a batch, first spilling what is held if memory is refused.
    ///
    /// # Errors
    /// As [`try_push`](Self::try_push), and if sorting or spilling fails. That ends the sort.
    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let mut pending = vec![batch];
        while let Some(batch) = pending.pop() {
            let (len, half) = (batch.num_rows(), batch.num_rows() / 2);
            if self.try_push(&batch)? {
            } else if self.held.size.rows >= LEAST_RUN_ROWS {
                self.spill()?;
                pending.push(batch);
            } else if len > LEAST_RUN_ROWS {
                pending.extend([batch.slice(half, len - half), batch.slice(0, half)]);
            } else {
                self.hold(&batch, true);
            }
        }
        Ok(())
    }

    /// The task for a run, whose batches are small enough that a merge can hold two of each run.
    fn run_task(&self) -> SortSpec {
        SortSpec { batch_rows: self.largest.rows.div_ceil(RUN_BATCHES), ..self.task.clone() }
    }

    fn spill(&mut self) -> Result<()> {
        self.is_broken = true;
        let Held { batches, size, .. } = std::mem::take(&mut self.held);
        if size.needed > self.largest.needed {
            self.largest = size;
        }
        let task = SortSpec {
            batch_rows: size.rows.div_ceil(RUN_BATCHES).max(LEAST_RUN_ROWS / RUN_BATCHES),
            ..self.task.clone()
        };
        self.runs.push((self.resources.spill(Box::new(task.sort(batches, task.request())?))?, 0));
        // Once a crowd of runs has had the same number of merges, the oldest are merged. So few files are open at any
        // time. Waiting for twice the fan-in can save a pass, but a caller who has lowered it is short of files.
        let fan_in = self.fan_in;
        let crowd = if fan_in < FAN_IN { fan_in + 1 } else { 2 * fan_in };
        let is_crowded = |runs: &[(BatchStream, usize)]| runs[0].1 == runs[crowd - 1].1;
        while let Some(first) = self.runs.windows(crowd).position(is_crowded) {
            self.merge_runs(first..first + fan_in)?;
        }
        self.resources.resize(0);
        self.is_broken = false;
        Ok(())
    }

    /// A merge of some runs. Its windows hold one or two batches each.
    fn merge(&mut self, task: SortSpec, runs: std::ops::Range<usize>) -> Merge {
        let streams = self.runs.drain(runs).map(|(stream, _)| stream).collect();
        Merge::new(task, streams, self.largest.rows / RUN_BATCHES)
    }

    fn merge_runs(&mut self, runs: std::ops::Range<usize>) -> Result<()> {
        let (first, merges) = (runs.start, self.runs[runs.start].1 + 1);
        let merged = self.merge(self.run_task(), runs);
        self.runs.insert(first, (self.resources.spill(Box::new(merged))?, merges));
        Ok(())
    }

    /// Sorts what was pushed.
    ///
    /// # Errors
    /// If a key's type cannot be sorted, the runtime's [`Control`](crate::Control) stops the sort, or spilling fails.
    pub fn finish(mut self) -> Result<SortedBatches> {
        self.check()?;
        let source = if self.runs.is_empty() {
            let sorted = self.task.sort(std::mem::take(&mut self.held.batches), self.task.request())?;
            self.resources.resize(self.held.size.bytes);
            BatchSource::Memory(sorted)
        } else {
            if self.held.size.rows > 0 {
                self.spill()?;
            }
            let fits =
                |&fan_in: &usize| self.resources.resize(self.largest.needed / RUN_BATCHES * 2 * fan_in);
            let fan_in = (2..=self.fan_in).rev().find(fits).unwrap_or(2);
            while self.runs.len() > fan_in {
                // From the end, where the runs are shortest, and no more than it takes.
                let mut end = self.runs.len();
                while self.runs.len() > fan_in && end >= 2 {
                    let count = (self.runs.len() - fan_in + 1).min(fan_in).min(end);
                    self.merge_runs(end - count..end)?;
                    end -= count;
                }
            }
            BatchSource::Merge(Box::new(self.merge(self.task.clone(), 0..self.runs.len())))
        };
        Ok(SortedBatches { schema: self.task.schema, source, resources: Some(self.resources) })
    }
}

enum BatchSource {
    Memory(Cutter),
    Merge(Box<Merge>),
    Ended,
}

/// The result of a [`BatchSorter`] or a merge. Its memory and files are given back when it ends or is dropped.
pub struct SortedBatches {
    schema: SchemaRef,
    source: BatchSource,
    resources: Option<Box<dyn Resources>>,
}

impl SortedBatches {
    /// Whether the next batch, or the end, comes without reading or merging, so that async code can take it.
    pub fn is_ready(&self) -> bool {
        if let BatchSource::Merge(merge) = &self.source { merge.is_ready() } else { true }
    }
}

impl Iterator for SortedBatches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = match &mut self.source {
            BatchSource::Memory(batches) => batches.next(),
            BatchSource::Merge(merge) => merge.next(),
            BatchSource::Ended => None,
        };
        if !matches!(next, Some(Ok(_))) {
            (self.source, self.resources) = (BatchSource::Ended, None);
        }
        next
    }
}

impl RecordBatchReader for SortedBatches {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

impl fmt::Debug for BatchSorterBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchSorterBuilder").field("by", &self.task.by).finish_non_exhaustive()
    }
}

impl fmt::Debug for BatchSorter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchSorter")
            .field("by", &self.task.by)
            .field("runs", &self.runs.len())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for SortedBatches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SortedBatches").field("schema", &self.schema).finish_non_exhaustive()
    }
}

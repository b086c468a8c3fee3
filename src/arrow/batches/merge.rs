//! Merges sorted streams of batches, in rounds.
//!
//! A round holds a window of each stream. The *bound* is the least of the last rows of those that have not ended:
//! nothing still to come can precede it. All rows up to the bound go through the engine's parallel merge.

use std::cmp::Ordering;
use std::collections::VecDeque;

use arrow_array::RecordBatch;
use arrow_ord::ord::make_comparator;
use arrow_schema::ArrowError;

use super::cut::Cutter;
use super::resources::BatchStream;
use super::task::SortSpec;
use crate::arrow::order::Request;

struct Window {
    /// None once it has ended.
    stream: Option<BatchStream>,
    /// None is empty.
    batches: VecDeque<RecordBatch>,
    /// The last row that was read.
    previous: Option<RecordBatch>,
}

pub(super) struct Merge {
    task: SortSpec,
    windows: Vec<Window>,
    /// A window is filled until it has this many rows.
    window_rows: usize,
    round: Option<Cutter>,
}

/// A batch's last row.
fn last_row(batch: &RecordBatch) -> RecordBatch {
    batch.slice(batch.num_rows() - 1, 1)
}

impl Merge {
    pub fn new(task: SortSpec, streams: Vec<BatchStream>, window_rows: usize) -> Self {
        let window = |stream| Window { stream: Some(stream), batches: VecDeque::new(), previous: None };
        Self {
            task,
            windows: streams.into_iter().map(window).collect(),
            window_rows: window_rows.max(1),
            round: None,
        }
    }

    /// Whether the next batch is at hand.
    pub fn is_ready(&self) -> bool {
        self.round.as_ref().is_some_and(|round| !round.is_empty())
    }

    /// Compares any row of `batch` with the only row of `other`.
    fn against(
        &self,
        batch: &RecordBatch,
        other: &RecordBatch,
    ) -> Result<impl Fn(usize) -> Ordering + use<>, ArrowError> {
        let by_column =
            self.task.by.iter().map(|&(column, options)| {
                make_comparator(batch.column(column), other.column(column), options)
            });
        let by_column = by_column.collect::<Result<Vec<_>, _>>()?;
        Ok(move |row| {
            by_column
                .iter()
                .map(|compare| compare(row, 0))
                .find(|order| order.is_ne())
                .unwrap_or(Ordering::Equal)
        })
    }

    fn refill(&mut self) -> Result<(), ArrowError> {
        for number in 0..self.windows.len() {
            let mut rows: usize = self.windows[number].batches.iter().map(RecordBatch::num_rows).sum();
            while rows < self.window_rows
                && let Some(stream) = &mut self.windows[number].stream
            {
                let Some(batch) = stream.next().transpose()? else {
                    self.windows[number].stream = None;
                    break;
                };
                self.task.check_schema(&batch)?;
                if batch.num_rows() == 0 {
                    continue;
                }
                // The engine checks the order within a batch, as far as it is in one round.
                if let Some(previous) = self.windows[number].previous.replace(last_row(&batch))
                    && self.against(&batch, &previous)?(0).is_lt()
                {
                    return Err(unsorted(number));
                }
                rows += batch.num_rows();
                self.windows[number].batches.push_back(batch);
            }
        }
        Ok(())
    }

    /// The bound, and its stream's number. Of equal rows, those of earlier streams come first.
    fn bound(&self) -> Result<Option<(RecordBatch, usize)>, ArrowError> {
        let mut bound: Option<(RecordBatch, usize)> = None;
        for (number, window) in self.windows.iter().enumerate().filter(|(_, window)| window.stream.is_some())
        {
            let last = last_row(window.batches.back().expect("a filled window"));
            if bound
                .as_ref()
                .map(|(least, _)| self.against(&last, least))
                .transpose()?
                .is_none_or(|compare| compare(0).is_lt())
            {
                bound = Some((last, number));
            }
        }
        Ok(bound)
    }

    /// Takes the rows up to the bound out of the windows.
    fn take_round(&mut self) -> Result<Vec<RecordBatch>, ArrowError> {
        let (bound, mut taken) = (self.bound()?, Vec::new());
        for number in 0..self.windows.len() {
            while let Some(batch) = self.windows[number].batches.pop_front() {
                let mut unknown = 0..batch.num_rows();
                if let Some((bound, owner)) = bound.as_ref().filter(|&&(_, owner)| owner != number) {
                    let compare = self.against(&batch, bound)?;
                    while !unknown.is_empty() {
                        let middle = unknown.start.midpoint(unknown.end);
                        if compare(middle).then(number.cmp(owner)).is_lt() {
                            unknown.start = middle + 1
                        } else {
                            unknown.end = middle
                        }
                    }
                }
                taken.extend((unknown.end > 0).then(|| batch.slice(0, unknown.end)));
                if unknown.end < batch.num_rows() {
                    self.windows[number]
                        .batches
                        .push_front(batch.slice(unknown.end, batch.num_rows() - unknown.end));
                    break;
                }
            }
        }
        Ok(taken)
    }

    fn advance(&mut self) -> Result<Option<RecordBatch>, ArrowError> {
        if !self.is_ready() {
            self.round = None;
            self.refill()?;
            let taken = self.take_round()?;
            if !taken.is_empty() {
                let rows: usize = taken.iter().map(RecordBatch::num_rows).sum();
                self.round = Some(self.task.sort(taken, Request { merge: true, ..self.task.request() })?);
                self.task.limit = self.task.limit.saturating_sub(rows);
                if self.task.limit == 0 {
                    self.windows.clear();
                }
            }
        }
        self.round.as_mut().and_then(Iterator::next).transpose()
    }
}

fn unsorted(stream: usize) -> ArrowError {
    ArrowError::InvalidArgumentError(format!("stream {stream} is not sorted"))
}

impl Iterator for Merge {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| self.windows.clear()).transpose()
    }
}

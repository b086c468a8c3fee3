//! The rows of one sorted stream that a merge has in memory.

use std::collections::VecDeque;

use arrow_array::RecordBatch;
use arrow_schema::ArrowError;

use super::Result;
use super::resources::BatchStream;
use super::size::Amount;
use super::spec::SortSpec;
use super::stored::{StoredRun, UnreadBatch};

/// Sorted batches that are still to be read.
pub(super) enum BatchSource {
    Stream(BatchStream),
    Stored(StoredRun),
}

/// Some rows, at least one, of a batch that has been measured.
#[derive(Clone)]
pub(super) struct WindowRows {
    pub batch: RecordBatch,
    /// The mean in that batch.
    row_bytes: usize,
}

impl WindowRows {
    fn new(batch: RecordBatch, amount: Amount) -> Self {
        Self { batch, row_bytes: amount.row_bytes() }
    }

    pub fn len(&self) -> usize {
        self.batch.num_rows()
    }

    pub fn amount(&self) -> Amount {
        Amount { rows: self.len(), bytes: self.len() * self.row_bytes }
    }

    /// So many rows from `start` on, or nothing if that is none.
    pub fn slice(&self, start: usize, len: usize) -> Option<Self> {
        (len > 0).then(|| Self { batch: self.batch.slice(start, len), ..*self })
    }

    pub fn last(&self) -> (&RecordBatch, usize) {
        (&self.batch, self.len() - 1)
    }
}

pub(super) struct Window {
    /// None once it has ended.
    source: Option<BatchSource>,
    pub held: VecDeque<WindowRows>,
    /// The last batch that a stream gave.
    previous: Option<WindowRows>,
}

impl Window {
    pub fn new(source: BatchSource) -> Self {
        Self { source: Some(source), held: VecDeque::new(), previous: None }
    }

    /// Whether more rows may come.
    pub fn is_open(&self) -> bool {
        self.source.is_some()
    }

    fn amount(&self) -> Amount {
        self.held.iter().map(WindowRows::amount).sum()
    }

    /// Reads until each window that is open holds its `aim`, and a row at least.
    pub fn fill_all(windows: &mut [Self], spec: &SortSpec, aim: Amount) -> Result<()> {
        let aim = Amount { rows: aim.rows.max(1), bytes: aim.bytes.max(1) };
        let mut unread = Vec::new();
        // For each unread batch: its window and its amount.
        let mut owners = Vec::new();
        for (number, window) in windows.iter_mut().enumerate() {
            let mut amount = window.amount();
            while !amount.reaches(aim) {
                match &mut window.source {
                    Some(BatchSource::Stream(stream)) => match stream.next().transpose()? {
                        Some(batch) => amount = amount + window.take_in(batch, spec, number)?,
                        None => window.source = None,
                    },
                    Some(BatchSource::Stored(run)) if !run.is_empty() => {
                        let batch = run.take_batch()?;
                        amount = amount + batch.amount();
                        owners.push((number, batch.amount()));
                        unread.push(batch);
                    }
                    _ => {
                        window.source = None;
                        break;
                    }
                }
            }
        }
        for ((number, amount), batch) in owners.into_iter().zip(UnreadBatch::read_all(spec, unread)?) {
            windows[number].held.push_back(WindowRows::new(batch, amount));
        }
        Ok(())
    }

    /// Checks and holds a batch of stream `number`, and returns its amount.
    fn take_in(&mut self, batch: RecordBatch, spec: &SortSpec, number: usize) -> Result<Amount> {
        spec.check_schema(&batch)?;
        if batch.num_rows() == 0 {
            return Ok(Amount::default());
        }
        let amount = Amount::of(&batch);
        let rows = WindowRows::new(batch, amount);
        // The sort checks the order within a batch, as far as it is in one round.
        if let Some(previous) = self.previous.replace(rows.clone())
            && spec.order.compare((&rows.batch, 0), previous.last())?.is_lt()
        {
            return Err(ArrowError::InvalidArgumentError(format!("stream {number} is not sorted")));
        }
        self.held.push_back(rows);
        Ok(amount)
    }
}

//! Merges sorted streams of batches, in rounds.
//!
//! The merge holds a window of each stream. The *bound* is the least of the last rows of the windows that are open:
//! nothing still to come can precede it. All rows up to the bound become *due*. Once those fill a batch, a round puts
//! as many whole batches of them in order as there are. The rest stay due, so only the last batch is short.

use super::Result;
use super::cut::Cutter;
use super::size::Amount;
use super::spec::SortSpec;
use super::window::{BatchSource, Window, WindowRows};
use crate::arrow::order::Chunked;

/// How much a merge holds.
#[derive(Clone, Copy)]
pub(super) struct MergeSizes {
    /// A window is filled until it reaches this.
    pub window: Amount,
    /// A batch of the result may be short once it has this many bytes.
    pub batch_bytes: usize,
}

pub(super) struct Merge {
    /// Its limit counts down.
    spec: SortSpec,
    windows: Vec<Window>,
    sizes: MergeSizes,
    /// Whether the streams' order is known, or only claimed.
    chunks: Chunked,
    /// Of equal rows, the earlier in this list is the earlier in the result.
    due: Vec<WindowRows>,
}

impl Merge {
    pub fn new(spec: SortSpec, sources: Vec<BatchSource>, sizes: MergeSizes, chunks: Chunked) -> Self {
        Self { spec, windows: sources.into_iter().map(Window::new).collect(), sizes, chunks, due: Vec::new() }
    }

    /// The rows that end in the bound, and their window's number. Of equal rows, those of earlier windows come first.
    fn bound(&self) -> Result<Option<(WindowRows, usize)>> {
        let mut bound: Option<(&WindowRows, usize)> = None;
        for (number, window) in self.windows.iter().enumerate().filter(|(_, window)| window.is_open()) {
            let rows = window.held.back().expect("a filled window");
            let order = bound.map(|(least, _)| self.spec.order.compare(rows.last(), least.last()));
            if order.transpose()?.is_none_or(|order| order.is_lt()) {
                bound = Some((rows, number));
            }
        }
        Ok(bound.map(|(rows, number)| (rows.clone(), number)))
    }

    /// How many of some `rows` of window `number` do not pass the bound.
    fn count_due(
        &self,
        rows: &WindowRows,
        number: usize,
        bound: Option<&(WindowRows, usize)>,
    ) -> Result<usize> {
        let Some((bound, owner)) = bound.filter(|&&(_, owner)| owner != number) else {
            return Ok(rows.len());
        };
        let mut unknown = 0..rows.len();
        // Most batches are due as a whole, so the search starts at the end.
        let mut probe = rows.len() - 1;
        while !unknown.is_empty() {
            if self.spec.order.compare((&rows.batch, probe), bound.last())?.then(number.cmp(owner)).is_lt() {
                unknown.start = probe + 1;
            } else {
                unknown.end = probe;
            }
            probe = unknown.start.midpoint(unknown.end);
        }
        Ok(unknown.end)
    }

    /// Fills the windows, and takes the rows up to the bound out of them.
    fn advance_bound(&mut self) -> Result<()> {
        Window::fill_all(&mut self.windows, &self.spec, self.sizes.window)?;
        let bound = self.bound()?;
        for number in 0..self.windows.len() {
            while let Some(rows) = self.windows[number].held.pop_front() {
                let count = self.count_due(&rows, number, bound.as_ref())?;
                self.due.extend(rows.slice(0, count));
                if let Some(rest) = rows.slice(count, rows.len() - count) {
                    self.windows[number].held.push_front(rest);
                    break;
                }
            }
        }
        Ok(())
    }

    /// The next rows of the result, or nothing at its end.
    pub fn next_round(&mut self) -> Result<Option<Cutter>> {
        let SortSpec { limit, batch_rows, .. } = self.spec;
        if limit == 0 {
            return Ok(None);
        }
        let full_batch = Amount { rows: batch_rows.min(limit), bytes: self.sizes.batch_bytes };
        let amount = loop {
            self.advance_bound()?;
            let amount: Amount = self.due.iter().map(WindowRows::amount).sum();
            if amount.reaches(full_batch) || !self.windows.iter().any(Window::is_open) {
                break amount;
            }
        };
        let wanted = match amount.rows {
            0 => return Ok(None),
            rows if rows < batch_rows || rows >= limit => rows.min(limit),
            rows => rows - rows % batch_rows,
        };
        let batches = self.due.iter().map(|rows| rows.batch.clone()).collect();
        let (round, left_over) = self.spec.merge_front(batches, amount, self.chunks, wanted)?;
        let rests =
            self.due.iter().zip(left_over).filter_map(|(rows, len)| rows.slice(rows.len() - len, len));
        self.due = rests.collect();
        self.spec.limit -= wanted;
        Ok(Some(round))
    }
}

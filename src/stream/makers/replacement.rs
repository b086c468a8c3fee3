//! Replacement selection: a heap that always gives up its least row that still fits the current
//! run. On random input the runs are about twice as long as the heap.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::maker::RunMaker;
use crate::runtime::Call;
use crate::stream::load::texts::Load;
use crate::stream::rows::records::Frames;
use crate::stream::rows::row::Row;
use crate::stream::runs::format::Coding;
use crate::stream::runs::run::RunWriter;
use crate::stream::runs::stored::StoredRuns;
use crate::{Error, Result, Runtime};

/// The most bytes that the allocator adds to a row's allocation.
const ALLOCATION_BYTES: usize = 32;

/// A row in the heap. Rows come out by run, then key, then arrival. The order is reversed, since a `BinaryHeap` gives
/// up its greatest element first.
#[derive(Default)]
struct Held {
    run: u64,
    arrival: u64,
    bytes: Box<[u8]>,
    key_len: usize,
    line_start: usize,
    count: u64,
}

impl Held {
    fn size(&self) -> usize {
        size_of::<Self>() + ALLOCATION_BYTES + self.bytes.len()
    }

    fn row(&self) -> Row<'_> {
        let Self { key_len, line_start, count, .. } = *self;
        Row { bytes: &self.bytes, key_len, line_start, len: self.bytes.len(), count }
    }
}

impl Ord for Held {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.run, other.row().key(), other.arrival).cmp(&(self.run, self.row().key(), self.arrival))
    }
}

impl PartialOrd for Held {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Held {
    fn eq(&self, other: &Self) -> bool {
        self.arrival == other.arrival
    }
}

impl Eq for Held {}

pub(crate) struct ReplacementSelection {
    heap: BinaryHeap<Held>,
    /// The bytes that the heap's rows take, and the most that they may.
    size: usize,
    budget: usize,
    arrivals: u64,
    /// The last row written, and the writer of its run.
    last: Held,
    writer: Option<RunWriter>,
}

impl ReplacementSelection {
    pub fn new(budget: usize) -> Self {
        Self { heap: BinaryHeap::new(), size: 0, budget, arrivals: 0, last: Held::default(), writer: None }
    }

    /// Writes a row that has left the heap.
    fn write(&mut self, runs: &StoredRuns, held: Held) -> Result<()> {
        if held.run != self.last.run {
            self.end_run(runs)?;
        }
        self.writer.get_or_insert_with(|| runs.writer(0, Coding::FrontCoded)).push(held.row())?;
        self.size -= held.size();
        self.last = held;
        Ok(())
    }

    fn end_run(&mut self, runs: &StoredRuns) -> Result<()> {
        self.writer.take().map_or(Ok(()), |writer| writer.finish().map(|run| runs.add(run)))
    }

    /// Writes rows until the rest take at most `size` bytes.
    fn shrink_to(&mut self, runs: &StoredRuns, size: usize) -> Result<()> {
        while self.size > size
            && let Some(held) = self.heap.pop()
        {
            self.write(runs, held)?;
        }
        Ok(())
    }

    fn push(&mut self, runs: &StoredRuns, row: Row<'_>) -> Result<()> {
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(row.len).map_err(|_| Error::OutOfMemory { bytes: row.len })?;
        bytes.extend_from_slice(&row.bytes[..row.len]);
        let Row { key_len, line_start, count, .. } = row;
        let mut held =
            Held { run: 0, arrival: self.arrivals, bytes: bytes.into(), key_len, line_start, count };
        self.size += held.size();
        self.arrivals += 1;
        // A row that is less than the one written before it must wait for the next run.
        let run_after = |written: &Held| written.run + u64::from(row.key() < written.row().key());
        if self.size <= self.budget || self.heap.is_empty() {
            held.run = run_after(&self.last);
            self.heap.push(held);
        } else {
            // The new row takes the top's place and sinks from there: one pass through the heap, not two.
            let mut top = self.heap.peek_mut().expect("a row");
            held.run = run_after(&top);
            let least = std::mem::replace(&mut *top, held);
            drop(top);
            self.write(runs, least)?;
        }
        self.shrink_to(runs, self.budget)
    }
}

impl RunMaker for ReplacementSelection {
    fn take(&mut self, _: &Runtime, call: &Call<'_>, runs: &StoredRuns, load: &Load) -> Result<()> {
        let mut frames = Frames::default();
        for text in &load.texts {
            call.check()?;
            load.each_row(text.range.clone(), text.crlf, &mut frames, |row| {
                self.push(runs, row).map(|()| true)
            })?;
        }
        Ok(())
    }

    fn flush(&mut self, _: &Call<'_>, runs: &StoredRuns) -> Result<()> {
        self.shrink_to(runs, 0)?;
        self.end_run(runs)
    }
}

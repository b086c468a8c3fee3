//! Replacement selection: a heap that always gives up its least row that still fits the current
//! run. On random input the runs are about twice as long as the heap.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::rows::{Row, reserve};
use super::run::RunWriter;
use super::spill::{RunMaker, Spill};
use crate::Result;

/// What the allocator adds to a row's two blocks, at most.
const ALLOCATION_BYTES: usize = 56;

/// Ordered by run, then key, then arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    run: u64,
    key: Box<[u8]>,
    arrival: u64,
    payload: Box<[u8]>,
    count: u64,
}

impl Held {
    fn size(&self) -> usize {
        size_of::<Self>() + ALLOCATION_BYTES + self.key.len() + self.payload.len()
    }
}

pub(super) struct ReplacementSelection {
    heap: BinaryHeap<Reverse<Held>>,
    size: usize,
    budget: usize,
    arrivals: u64,
    /// The current run, its writer, and the last key written to it.
    run: u64,
    writer: Option<RunWriter>,
    last: Box<[u8]>,
}

impl ReplacementSelection {
    pub fn new(budget: usize) -> Self {
        Self {
            heap: BinaryHeap::new(),
            size: 0,
            budget,
            arrivals: 0,
            run: 0,
            writer: None,
            last: Box::default(),
        }
    }

    /// Writes rows until those left take at most `size`.
    fn shrink_to(&mut self, spill: &Spill, size: usize) -> Result<()> {
        while let Some(run) = self.heap.peek().map(|least| least.0.run).filter(|_| self.size > size) {
            if std::mem::replace(&mut self.run, run) != run {
                self.writer.take().map_or(Ok(()), |writer| spill.add(None, writer))?;
            }
            let mut writer = self.writer.take().map_or_else(|| spill.writer(), Ok)?;
            writer.write_entries(|put| {
                while self.size > size && self.heap.peek().is_some_and(|least| least.0.run == run) {
                    let Some(Reverse(held)) = self.heap.pop() else { break };
                    put(0, Row { key: &held.key, payload: &held.payload, count: held.count })?;
                    self.size -= held.size();
                    self.last = held.key;
                }
                Ok(())
            })?;
            self.writer = Some(writer);
        }
        Ok(())
    }
}

impl RunMaker for ReplacementSelection {
    fn push(&mut self, spill: &Spill, row: Row<'_>) -> Result<()> {
        let copy = |bytes: &[u8]| {
            let mut copy = Vec::new();
            if bytes.len() > 1 << 20 {
                reserve(&mut copy, bytes.len())?;
            }
            bytes.clone_into(&mut copy);
            Ok::<_, crate::Error>(copy.into_boxed_slice())
        };
        let run = self.run + u64::from(*row.key < *self.last);
        let held = Held {
            run,
            key: copy(row.key)?,
            arrival: self.arrivals,
            payload: copy(row.payload)?,
            count: row.count,
        };
        (self.size, self.arrivals) = (self.size + held.size(), self.arrivals + 1);
        self.heap.push(Reverse(held));
        // A block's worth at a time, not a row.
        if self.size > self.budget { self.shrink_to(spill, self.budget - self.budget / 64) } else { Ok(()) }
    }

    fn flush(&mut self, spill: &Spill) -> Result<()> {
        self.shrink_to(spill, 0)?;
        self.writer.take().map_or(Ok(()), |writer| spill.add(None, writer))
    }
}

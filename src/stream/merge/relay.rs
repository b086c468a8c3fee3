//! Hands the rows of a cursor, which one thread moves, to all workers, in whatever order the rows come.
//!
//! A wave is some front-coded pieces, and perhaps one long row after them. The long row is not copied: the cursor stays
//! on it until the wave has been written, and the row is read where the cursor has it.

use std::sync::Mutex;

use super::cursor::Cursor;
use super::window::entry;
use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::runtime::{Call, lock};
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::row::{OwnedRow, Row, RowSink};
use crate::stream::runs::format::{Coding, Encoder};
use crate::stream::runs::storage::Block;

pub(crate) struct Relay {
    pub plan: MemoryPlan,
    /// None once the cursor has ended.
    source: Option<Mutex<Box<dyn Source>>>,
    encoder: Encoder,
    pieces: Vec<Vec<Block>>,
    /// The weight of the long row, if the wave ends with one.
    long_row: Option<u64>,
}

/// Why a piece has ended.
#[derive(PartialEq)]
enum Stop {
    Full,
    LongRow,
    NoMoreRows,
}

/// A cursor of any type, whose loop over the rows is compiled for that type.
trait Source: Send {
    /// Encodes the next rows, about `piece` bytes of them. It stops on a row that is longer than that by itself.
    fn encode(&mut self, encoder: &mut Encoder, piece: usize) -> Result<Stop>;

    fn current(&self) -> Row<'_>;
}

impl<C: Cursor> Source for C {
    fn encode(&mut self, encoder: &mut Encoder, piece: usize) -> Result<Stop> {
        let mut previous = OwnedRow::default();
        let mut weight = 0;
        while weight < piece && encoder.len() < piece {
            if !self.advance()? {
                return Ok(Stop::NoMoreRows);
            }
            let row = self.row();
            if row.len > piece {
                return Ok(Stop::LongRow);
            }
            let lcp = Portable.compare(previous.row().key(), row.key()).0;
            encoder.push(lcp, row)?;
            previous.follow(lcp, row)?;
            weight += row.count as usize * row.weight();
        }
        Ok(Stop::Full)
    }

    fn current(&self) -> Row<'_> {
        self.row()
    }
}

fn weight(piece: &[Block]) -> u64 {
    piece.iter().map(|block| block.shape.weight).sum()
}

impl Relay {
    pub fn new(cursor: impl Cursor + 'static, plan: MemoryPlan) -> Self {
        Self {
            plan,
            source: Some(Mutex::new(Box::new(cursor))),
            encoder: Encoder::new(Coding::FrontCoded, false, plan.piece),
            pieces: Vec::new(),
            long_row: None,
        }
    }

    /// Collects the next wave, and says whether there is one.
    pub fn advance(&mut self, call: &Call<'_>) -> Result<bool> {
        call.check()?;
        self.pieces.clear();
        self.long_row = None;
        let mut held = 0;
        while let Some(source) = &self.source
            && held < self.plan.relayed(call.workers())
            && self.long_row.is_none()
        {
            let stop = lock(source).encode(&mut self.encoder, self.plan.piece)?;
            held += self.encoder.len();
            self.pieces.extend(Some(self.encoder.drain(Block::copies)?).filter(|piece| !piece.is_empty()));
            match stop {
                Stop::Full => {}
                Stop::LongRow => {
                    let source = lock(source);
                    self.long_row = Some(source.current().count * source.current().weight() as u64);
                }
                Stop::NoMoreRows => self.source = None,
            }
        }
        Ok(!self.pieces.is_empty() || self.long_row.is_some())
    }

    /// The weight of each of this wave's pieces.
    pub fn weights(&self) -> Vec<u64> {
        self.pieces.iter().map(|piece| weight(piece)).chain(self.long_row).collect()
    }

    /// Hands the rows of a piece to `sink`. The piece after the last encoded one is the long row.
    pub fn produce(&self, piece: usize, sink: &mut impl RowSink) -> Result<()> {
        let Some(blocks) = self.pieces.get(piece) else {
            return sink.push(0, lock(self.source.as_ref().expect("a long row")).current());
        };
        let mut last = OwnedRow::default();
        for block in blocks {
            let mut at = 0;
            while at < block.shape.entries_end() {
                let stored = entry(block.padded(), at);
                let row = stored.row(block.padded());
                // The format stores a section's first key whole, so its true LCP must be worked out.
                let lcp =
                    if stored.lcp > 0 { stored.lcp } else { Portable.compare(last.row().key(), row.key()).0 };
                last.follow(lcp, row)?;
                sink.push(lcp, last.row())?;
                at = stored.end();
            }
        }
        Ok(())
    }
}

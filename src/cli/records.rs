//! A load of CSV records or JSON Lines, as the engine sees it.
//!
//! It differs from a load of plain lines in two ways. A CSV record may hold line ends inside quotes, so records are
//! found from known starts. And each record's first reading is noted in the census.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::census::{Census, Excerpt, Ledger};
use super::csv::dialect::Dialect;
use super::csv::scan::Records;
use super::csv::split;
use super::order::findings::OddCell;
use super::order::framing::Order;
use super::order::members::Pass;
use crate::stream::{Format, Frames};
use crate::tuning::stream::FRAMED_BYTES;
use crate::{Error, Result};

/// Where a load's records start, and which lines of which inputs they are.
#[derive(Default)]
pub(crate) struct Landmarks {
    excerpts: Vec<Excerpt>,
    /// The starts of some records, in the load's space. Only from a start can one tell which line ends lie inside
    /// quotes.
    starts: Vec<usize>,
    /// Some record spans lines. If none does, `starts` is not needed.
    multiline: bool,
}

impl Landmarks {
    pub fn add(&mut self, excerpt: Excerpt, records: Records) {
        self.starts.extend([0].iter().chain(&records.starts).map(|start| excerpt.range.start + start));
        self.multiline |= records.multiline;
        self.excerpts.push(excerpt);
    }
}

pub(super) struct RecordLoad {
    order: Arc<Order>,
    dialect: Dialect,
    landmarks: Landmarks,
    /// None if the keys have nothing to be counted.
    ledger: Option<Arc<Ledger>>,
    /// In the first reading, a guess of where a JSON value lies was wrong.
    has_wrong_guess: AtomicBool,
    /// See [`Pass::Guessed`].
    trusts_guesses: AtomicBool,
}

impl RecordLoad {
    pub fn new(order: Arc<Order>, dialect: Dialect, mut landmarks: Landmarks, census: &Census) -> Self {
        if !landmarks.starts.is_sorted() {
            landmarks.starts.sort_unstable();
        }
        let ledger = order.has_findings().then(|| census.open(landmarks.excerpts.clone()));
        Self {
            order,
            dialect,
            landmarks,
            ledger,
            has_wrong_guess: false.into(),
            trusts_guesses: false.into(),
        }
    }

    fn frame_in(
        &self,
        pass: Pass,
        text: &[u8],
        range: Range<usize>,
        crlf: bool,
        frames: &mut Frames,
    ) -> Result<usize> {
        let first = frames.records.len();
        let end = match self.landmarks.multiline {
            true => split::spans(
                self.order.backend,
                text,
                range.clone(),
                self.dialect,
                FRAMED_BYTES,
                &mut frames.records,
            ),
            false => self.order.find_some_lines(text, range.clone(), frames)?,
        };
        self.order.frame_found(text, range.start..end, first, crlf, pass, frames).map(|()| end)
    }

    /// The first record of `excerpt` that cannot be framed, as an error that names its line.
    ///
    /// The sort may have rearranged some stripes by now. That does no harm: such a stripe has no faulty record, and
    /// holds as many lines as before.
    fn first_fault(&self, space: &[u8], excerpt: &Excerpt) -> Option<Error> {
        let mut rest = excerpt.range.clone();
        let mut frames = Frames::default();
        let mut frame = |range: Range<usize>| {
            frames.clear();
            self.frame(&space[range.start..], 0..range.len(), true, &mut frames)
        };
        // Skip whole batches up to the one that fails, and then go record by record.
        while let Some(Ok(len)) = (!rest.is_empty()).then(|| frame(rest.clone())) {
            rest.start += len;
        }
        while let Some(len) = split::first_len(&space[rest.clone()], self.dialect) {
            if let Err(error) = frame(rest.start..rest.start + len) {
                let line =
                    excerpt.first_line + self.dialect.count_lines(&space[excerpt.range.start..rest.start]);
                return Some(Error::Input(format!("{}: line {line}: {error}", excerpt.path.display())));
            }
            rest.start += len;
        }
        None
    }
}

impl Format for RecordLoad {
    fn bare_end(&self) -> Option<u8> {
        None
    }

    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize> {
        let Landmarks { starts, multiline: true, .. } = &self.landmarks else {
            return self.order.record_at(space, from, position);
        };
        let from = from.max(starts[starts.partition_point(|&start| start <= position) - 1]);
        let record = split::record_at(self.order.backend, &space[from..], self.dialect, position - from)
            .expect("whole records");
        from + record.start..from + record.end
    }

    fn frame(&self, text: &[u8], range: Range<usize>, crlf: bool, frames: &mut Frames) -> Result<usize> {
        let pass = if self.trusts_guesses.load(Relaxed) { Pass::Guessed } else { Pass::Other };
        self.frame_in(pass, text, range, crlf, frames)
    }

    fn frame_first(
        &self,
        position: usize,
        text: &[u8],
        range: Range<usize>,
        crlf: bool,
        frames: &mut Frames,
    ) -> Result<usize> {
        let Some(ledger) = &self.ledger else { return self.frame(text, range, crlf, frames) };
        let first = frames.records.len();
        let end = self.frame_in(Pass::First, text, range.clone(), crlf, frames)?;
        let lines_until = |at: usize| self.dialect.count_lines(&text[range.start..at]);
        let lines =
            if self.landmarks.multiline { lines_until(end) } else { (frames.records.len() - first) as u64 };
        let findings = Order::findings(frames);
        let in_space = |cell: &OddCell| {
            (OddCell { start: position + cell.start, ..cell.clone() }, lines_until(cell.start))
        };
        ledger.note(position + range.start, lines, findings, findings.first_odd.as_ref().map(in_space));
        if findings.has_wrong_guess && !self.has_wrong_guess.load(Relaxed) {
            self.has_wrong_guess.store(true, Relaxed);
        }
        Ok(end)
    }

    fn end_first_reading(&self) {
        self.trusts_guesses.store(!self.has_wrong_guess.load(Relaxed), Relaxed);
    }

    fn locate(&self, space: &[u8], error: Error) -> Error {
        let mut excerpts = self.landmarks.excerpts.iter().filter(|_| matches!(error, Error::Input(_)));
        excerpts.find_map(|excerpt| self.first_fault(space, excerpt)).unwrap_or(error)
    }
}

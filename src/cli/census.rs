//! What the cells of `--by`'s keys held in all inputs together, and the warning or error that follows from it.
//!
//! Workers frame a load's records in any order, and rearrange them as they go. So a cell's line cannot be counted in
//! the text afterwards. Each load has a *ledger* instead, which notes how many lines each batch of records had.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;

use super::order::findings::{Counts, Findings, OddCell};
use super::order::key::Cell;
use super::sheet::Sheet;
use crate::runtime::lock;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::{Error, Result};

/// A ledger has a page for each stretch of this many bytes, so that workers seldom share one.
const PAGE_BYTES: usize = READ_BYTES_PER_TASK / 2;

/// Records of one input, end to end in a load's space.
#[derive(Clone)]
pub(crate) struct Piece {
    pub range: Range<usize>,
    /// The input's position on the command line.
    pub input: usize,
    pub path: Arc<Path>,
    pub first_line: u64,
    pub lines: u64,
}

/// An odd cell whose line is not yet known.
struct Sighting {
    /// Its position is that in the load's space.
    cell: OddCell,
    /// The index of its piece.
    piece: usize,
    /// Where its batch starts, and how many of the batch's lines come before it.
    batch: usize,
    lines_before: u64,
}

#[derive(Default)]
struct Page {
    /// Each batch's start and its number of lines.
    batches: Vec<(usize, u64)>,
    counts: Vec<Counts>,
    first_odd: Option<Sighting>,
}

pub(super) struct Ledger {
    /// In the order of the space.
    pieces: Vec<Piece>,
    pages: Vec<CachePadded<Mutex<Page>>>,
}

impl Ledger {
    /// Notes the `findings` of a batch of so many `lines` at `batch` of the space. An odd cell's position must be that in
    /// the space, and has `lines_before` it in the batch.
    pub fn note(&self, batch: usize, lines: u64, findings: &Findings, odd: Option<(OddCell, u64)>) {
        let mut page = lock(&self.pages[batch / PAGE_BYTES]);
        page.batches.push((batch, lines));
        Counts::add_all(&mut page.counts, &findings.counts);
        let sighting = odd.map(|(cell, lines_before)| {
            let piece = self.pieces.partition_point(|piece| piece.range.end <= cell.start);
            Sighting { cell, piece, batch, lines_before }
        });
        page.first_odd = page.first_odd.take().into_iter().chain(sighting).min_by_key(|own| self.rank(own));
    }

    /// Orders sightings as the inputs have them.
    fn rank(&self, sighting: &Sighting) -> (usize, u64, usize) {
        let piece = &self.pieces[sighting.piece];
        (piece.input, piece.first_line, sighting.cell.start)
    }

    fn add_to(&self, totals: &mut Totals) {
        let pages: Vec<_> = self.pages.iter().map(|page| lock(page)).collect();
        let batches = || pages.iter().flat_map(|page| &page.batches);
        pages.iter().for_each(|page| Counts::add_all(&mut totals.counts, &page.counts));
        let sightings = pages.iter().filter_map(|page| page.first_odd.as_ref());
        let located = sightings.min_by_key(|own| self.rank(own)).map(|first| {
            let in_batches: u64 =
                batches().filter(|&&(start, _)| start < first.batch).map(|&(_, lines)| lines).sum();
            let in_pieces: u64 = self.pieces[..first.piece].iter().map(|piece| piece.lines).sum();
            let piece = self.pieces[first.piece].clone();
            let line = (piece.first_line + in_batches + first.lines_before).saturating_sub(in_pieces);
            Located { piece, line, cell: first.cell.clone() }
        });
        totals.first_odd =
            totals.first_odd.take().into_iter().chain(located).min_by_key(|own| (own.piece.input, own.line));
    }
}

struct Located {
    piece: Piece,
    line: u64,
    cell: OddCell,
}

#[derive(Default)]
struct Totals {
    /// For each key.
    counts: Vec<Counts>,
    first_odd: Option<Located>,
    /// The ledgers that have not been added yet.
    open: Vec<Arc<Ledger>>,
    /// How many were still in use when that was last looked at.
    in_use: usize,
}

impl Totals {
    fn close(&mut self, is_finished: impl Fn(&Arc<Ledger>) -> bool) {
        let (finished, open): (Vec<_>, _) = std::mem::take(&mut self.open).into_iter().partition(is_finished);
        finished.iter().for_each(|ledger| ledger.add_to(self));
        (self.in_use, self.open) = (open.len(), open);
    }
}

#[derive(Default)]
pub(super) struct Census(Mutex<Totals>);

impl Census {
    /// Starts the ledger of a load of these `pieces`. It is added up once the load has dropped it.
    pub fn open(&self, mut pieces: Vec<Piece>) -> Arc<Ledger> {
        pieces.sort_unstable_by_key(|piece| piece.range.start);
        let pages = pieces.last().map_or(0, |last| last.range.end.div_ceil(PAGE_BYTES));
        let ledger = Arc::new(Ledger { pieces, pages: (0..pages).map(|_| Default::default()).collect() });
        let mut totals = lock(&self.0);
        if totals.open.len() > 2 * totals.in_use {
            totals.close(|ledger| Arc::strong_count(ledger) == 1);
        }
        totals.open.push(Arc::clone(&ledger));
        ledger
    }

    /// Fails if a key of `sheet` is plainly not what the user took it for, or else warns of its odd cells. Only a
    /// census that `is_complete` can tell the former.
    pub fn conclude(&self, sheet: &Sheet, is_complete: bool, warn: fn(&Path, &str)) -> Result<()> {
        let mut totals = lock(&self.0);
        totals.close(|_| true);
        let label = |key: usize| sheet.syntax.label(sheet.keys[key].first_field());
        let noun = |key: usize| match sheet.keys[key].cell {
            Some(Cell::Typed(forms)) => forms.noun(),
            _ => "value",
        };
        for (key, &Counts { read, odd, present }) in totals.counts.iter().enumerate().filter(|_| is_complete)
        {
            if let Some(hint) = sheet.path_hint.as_ref().filter(|_| present == 0) {
                return Err(Error::Input(format!("no line has the {}{hint}", label(key))));
            } else if odd > read {
                let first = totals.first_odd.as_ref().filter(|first| first.cell.key == key);
                let (place, example) =
                    first.map_or_else(Default::default, |Located { piece, line, cell }| {
                        (
                            format!("{}: line {line}: ", piece.path.display()),
                            format!(", such as '{}'", cell.shown),
                        )
                    });
                return Err(Error::Input(format!(
                    "{place}most of {} is no {} ({odd} of {} cells{example}); give --by this key without letters to sort it as text",
                    label(key),
                    noun(key),
                    odd + read
                )));
            }
        }
        if let Some(Located { piece, line, cell }) = &totals.first_odd {
            let odd: u64 = totals.counts.iter().map(|counts| counts.odd).sum();
            let all = if odd == 1 { "1 such cell goes".into() } else { format!("all {odd} such cells go") };
            let (label, noun) = (label(cell.key), noun(cell.key));
            let shown = &cell.shown;
            warn(
                &piece.path,
                &format!(
                    "has '{shown}' in line {line}, {label}, which is no {noun}; {all} last, and --strict would refuse that"
                ),
            );
        }
        Ok(())
    }
}

//! What the cells of `--by`'s keys held in all inputs together, and the warning or error that follows from it.
//!
//! A message names the line of the first odd cell. But workers frame a load's records in any order, and rearrange them
//! as they go, so lines cannot be counted in the text afterwards. Each load has a *ledger* instead, which notes how
//! many lines each batch of records had. The cell's line follows from the sum over the batches before it.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use crossbeam_utils::CachePadded;

use super::order::findings::{Counts, Findings, OddCell};
use super::order::key::ColumnKind;
use super::sheet::Sheet;
use crate::runtime::lock;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::{Error, Result};

/// A ledger has one page for each so many bytes of the load's space, so that workers seldom wait for a page's lock.
const PAGE_BYTES: usize = READ_BYTES_PER_TASK / 2;

/// Records of one input, end to end in a load's space.
#[derive(Clone)]
pub(crate) struct Excerpt {
    pub range: Range<usize>,
    /// The input's position on the command line.
    pub input: usize,
    pub path: Arc<Path>,
    pub first_line: u64,
    pub lines: u64,
}

/// An odd cell whose line is not yet known.
struct Sighting {
    /// `cell.start` is a position in the load's space.
    cell: OddCell,
    /// The index, in the ledger, of the excerpt that holds the cell.
    excerpt: usize,
    /// Where the cell's batch starts in the space.
    batch: usize,
    /// The lines of that batch before the cell's record.
    lines_before: u64,
}

/// What was found in the batches that start in one stretch of the space.
#[derive(Default)]
struct Page {
    /// Each batch's start and its number of lines.
    batches: Vec<(usize, u64)>,
    /// For each key.
    counts: Vec<Counts>,
    first_odd: Option<Sighting>,
}

/// What the first reading of one load has found.
pub(super) struct Ledger {
    /// In the order of the space.
    excerpts: Vec<Excerpt>,
    pages: Vec<CachePadded<Mutex<Page>>>,
}

impl Ledger {
    /// Notes the `findings` of the batch that starts at position `batch` of the space and has so many `lines`. `odd` is
    /// the batch's first odd cell, with its position in the space, and the number of the batch's lines before it.
    pub fn note(&self, batch: usize, lines: u64, findings: &Findings, odd: Option<(OddCell, u64)>) {
        let mut page = lock(&self.pages[batch / PAGE_BYTES]);
        page.batches.push((batch, lines));
        Counts::add_all(&mut page.counts, &findings.counts);
        let sighting = odd.map(|(cell, lines_before)| {
            let excerpt = self.excerpts.partition_point(|excerpt| excerpt.range.end <= cell.start);
            Sighting { cell, excerpt, batch, lines_before }
        });
        page.first_odd = page.first_odd.take().into_iter().chain(sighting).min_by_key(|own| self.rank(own));
    }

    /// Orders sightings as the inputs have them.
    fn rank(&self, sighting: &Sighting) -> (usize, u64, usize) {
        let excerpt = &self.excerpts[sighting.excerpt];
        (excerpt.input, excerpt.first_line, sighting.cell.start)
    }

    fn add_to(&self, totals: &mut Totals) {
        let pages: Vec<_> = self.pages.iter().map(|page| lock(page)).collect();
        let batches = || pages.iter().flat_map(|page| &page.batches);
        pages.iter().for_each(|page| Counts::add_all(&mut totals.counts, &page.counts));
        let sightings = pages.iter().filter_map(|page| page.first_odd.as_ref());
        let located = sightings.min_by_key(|own| self.rank(own)).map(|first| {
            // The lines before the cell in the space, less those of earlier excerpts, are its own excerpt's.
            let in_batches: u64 =
                batches().filter(|&&(start, _)| start < first.batch).map(|&(_, lines)| lines).sum();
            let in_excerpts: u64 = self.excerpts[..first.excerpt].iter().map(|excerpt| excerpt.lines).sum();
            let excerpt = self.excerpts[first.excerpt].clone();
            let line = (excerpt.first_line + in_batches + first.lines_before).saturating_sub(in_excerpts);
            Located { excerpt, line, cell: first.cell.clone() }
        });
        totals.first_odd = totals
            .first_odd
            .take()
            .into_iter()
            .chain(located)
            .min_by_key(|own| (own.excerpt.input, own.line));
    }
}

/// An odd cell whose line is known.
struct Located {
    excerpt: Excerpt,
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
    /// How many of the open ledgers still belonged to a load at the last [`close`](Self::close).
    in_use: usize,
}

impl Totals {
    /// Adds the finished ledgers to the totals, and drops them.
    fn close(&mut self, is_finished: impl Fn(&Arc<Ledger>) -> bool) {
        let (finished, open): (Vec<_>, _) = std::mem::take(&mut self.open).into_iter().partition(is_finished);
        finished.iter().for_each(|ledger| ledger.add_to(self));
        self.in_use = open.len();
        self.open = open;
    }
}

#[derive(Default)]
pub(super) struct Census(Mutex<Totals>);

impl Census {
    /// Starts the ledger of a load of these `excerpts`. It is added up once the load has dropped it.
    pub fn open(&self, mut excerpts: Vec<Excerpt>) -> Arc<Ledger> {
        excerpts.sort_unstable_by_key(|excerpt| excerpt.range.start);
        let pages = excerpts.last().map_or(0, |last| last.range.end.div_ceil(PAGE_BYTES));
        let ledger = Arc::new(Ledger { excerpts, pages: (0..pages).map(|_| Default::default()).collect() });
        let mut totals = lock(&self.0);
        // Looking only when the list has doubled keeps this cheap for a merge of many inputs, each with a load.
        if totals.open.len() > 2 * totals.in_use {
            totals.close(|ledger| Arc::strong_count(ledger) == 1);
        }
        totals.open.push(Arc::clone(&ledger));
        ledger
    }

    /// Warns of the first odd cell. Fails instead if a key of `sheet` is plainly not what the user took it for: no line
    /// has its path, or most of its cells are odd. That can be told only if the census `is_complete`.
    pub fn conclude(&self, sheet: &Sheet, is_complete: bool, warn: fn(&Path, &str)) -> Result<()> {
        let mut totals = lock(&self.0);
        totals.close(|_| true);
        let label = |key: usize| sheet.syntax.label(sheet.keys[key].first_field());
        let noun = |key: usize| match sheet.keys[key].cell {
            Some(ColumnKind::Typed(forms)) => forms.noun(),
            _ => "value",
        };
        for (key, &Counts { read, odd, present }) in totals.counts.iter().enumerate().filter(|_| is_complete)
        {
            if let Some(hint) = sheet.path_hint.as_ref().filter(|_| present == 0) {
                return Err(Error::Input(format!("no line has the {}{hint}", label(key))));
            } else if odd > read {
                let first = totals.first_odd.as_ref().filter(|first| first.cell.key == key);
                let (place, example) =
                    first.map_or_else(Default::default, |Located { excerpt, line, cell }| {
                        (
                            format!("{}: line {line}: ", excerpt.path.display()),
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
        if let Some(Located { excerpt, line, cell }) = &totals.first_odd {
            let odd: u64 = totals.counts.iter().map(|counts| counts.odd).sum();
            let all = if odd == 1 { "1 such cell goes".into() } else { format!("all {odd} such cells go") };
            let label = label(cell.key);
            let noun = noun(cell.key);
            let shown = &cell.shown;
            warn(
                &excerpt.path,
                &format!(
                    "has '{shown}' in line {line}, {label}, which is no {noun}; {all} last, and --strict would refuse that"
                ),
            );
        }
        Ok(())
    }
}

//! Where a CSV file has its table, as its start shows: the dialect, and the row with the columns' names.

use std::cmp::Reverse;

use super::cells::{self, Quotes, without_end};
use super::dialect::{Dialect, Quoting};
use super::split;
use super::trial::{self, RunnerUp};
use crate::cli::by::{self, Columns, Mismatch};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The records that show the delimiter, and among which the header is looked for.
const FIRST_RECORDS: usize = 200;

/// What the flags say of the dialect.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Stated {
    pub delimiter: Option<u8>,
    pub quoting: Option<Quoting>,
}

/// The start of a file, and what is to be found in it.
#[derive(Clone, Copy)]
pub(crate) struct Search<'s> {
    /// It starts after any `sep=` line.
    pub sample: &'s [u8],
    pub is_whole: bool,
    pub line_end: u8,
    /// Each argument of `--by`.
    pub by: &'s [Vec<u8>],
    /// The records of the header, if the user gave their number.
    pub header_records: Option<usize>,
    /// The keys need more than the first field, so a row with one is no header.
    pub skips_titles: bool,
}

/// The delimiter that a first line such as `sep=;` names, and that line's length.
pub(crate) fn separator_line(text: &[u8], line_end: u8) -> Option<(u8, usize)> {
    let len = memchr::memchr(line_end, &text[..text.len().min(10)])? + 1;
    let (&[s, e, p, b'=', delimiter] | &[b'"', s, e, p, b'=', delimiter, b'"']) = without_end(&text[..len])
    else {
        return None;
    };
    ([s, e, p].eq_ignore_ascii_case(b"sep") && Dialect::rfc_4180(delimiter).is_sound())
        .then_some((delimiter, len))
}

impl Stated {
    /// A dialect for each delimiter that is possible.
    pub fn dialects(self, line_end: u8) -> impl Iterator<Item = Dialect> {
        let quoting = self.quoting.unwrap_or(Quoting::RFC_4180);
        let delimiters = self.delimiter.map_or(DELIMITERS.to_vec(), |known| vec![known]);
        delimiters.into_iter().map(move |delimiter| Dialect { delimiter, quoting, line_end })
    }
}

pub(crate) type Values = Vec<Vec<u8>>;

/// How many of a row's values are not blank.
pub(crate) fn filled(row: &Values) -> usize {
    row.iter().filter(|value| !value.trim_ascii().is_empty()).count()
}

/// The first records, as one dialect divides them.
pub(crate) struct FirstRows {
    pub dialect: Dialect,
    pub all: Vec<Values>,
    /// The most frequent number of cells in a row that is not empty.
    pub usual_width: usize,
    /// Cells with a quote that does not enclose them.
    strays: usize,
}

impl FirstRows {
    /// Reads the [`FIRST_RECORDS`], and so many `more`.
    pub fn new(sample: &[u8], dialect: Dialect, more: usize) -> Self {
        let records: Vec<_> =
            split::records(sample, dialect).take(FIRST_RECORDS.saturating_add(more)).collect();
        let all: Vec<Values> = records.iter().map(|record| cells::values(record, dialect)).collect();
        let usual_width = trial::usual_width(all.iter().filter(|row| filled(row) > 0).map(Vec::len));
        let cells = records.iter().flat_map(|record| cells::cells(without_end(record), dialect));
        let strays =
            cells.filter(|cell| matches!(cells::quotes_of(cell, dialect), Quotes::Broken | Quotes::Stray));
        Self { dialect, all, usual_width, strays: strays.count() }
    }

    /// Whether the rows above row `header` are titles, and no part of the table: they are narrower. Above a table of
    /// one or two columns, up to three rows of any width are titles too, if an empty row follows them.
    pub fn has_only_titles_above(&self, header: usize) -> bool {
        let width = filled(&self.all[header]);
        let is_set_off = header > 0 && filled(&self.all[header - 1]) == 0;
        let as_wide =
            self.all[..header].iter().filter(|row| filled(row) >= width && !row[0].starts_with(b"#"));
        as_wide.count() <= if is_set_off && width <= 2 { 3 } else { 0 }
    }

    /// The row with all the `names`, among the first `rows` if their number is given. A title that happens to be a
    /// name yields to a row as wide as the table.
    fn row_with(&self, names: &[&[u8]], rows: Option<usize>) -> Option<usize> {
        let has_all = |&row: &usize| {
            let columns = Columns { header: Some(&self.all[row]), width: self.usual_width };
            let has = |wanted: &&[u8]| match columns.look_up(wanted) {
                // In a file of one column, a comma in the name is no delimiter.
                Ok(found) => found.len() == 1 || self.usual_width > 1,
                Err(mismatch) => matches!(mismatch, Mismatch::Twice(_)),
            };
            names.iter().all(has) && (rows.is_some() || self.has_only_titles_above(row))
        };
        let searched = if names.is_empty() { 0 } else { rows.unwrap_or(FIRST_RECORDS).min(self.all.len()) };
        (0..searched).filter(has_all).min_by_key(|&row| self.all[row].len() < self.usual_width)
    }

    /// The likeliest header, if no name helps to find it.
    pub fn first_full_row(&self) -> usize {
        let is_full = |row: &Values| row.len() >= self.usual_width && 2 * filled(row) > self.usual_width;
        self.all.iter().position(is_full).filter(|&row| self.has_only_titles_above(row)).unwrap_or(0)
    }
}

pub(crate) struct CsvLayout {
    pub rows: FirstRows,
    /// The row that the table starts with.
    pub top: usize,
    /// The names of `--by` were found in that row.
    pub is_named: bool,
    /// Quotes may as well be plain text.
    pub doubts_quotes: bool,
    /// There is none unless RFC 4180 was guessed.
    pub runner_up: Option<RunnerUp>,
}

impl CsvLayout {
    pub fn find(search: Search<'_>, stated: Stated) -> Result<Self, String> {
        let with_delimiter = |dialect| match stated.quoting {
            Some(_) => Self::new(search, dialect, false),
            None => Self::with_best_quoting(search, dialect),
        };
        let mut layouts: Vec<_> = stated.dialects(search.line_end).map(with_delimiter).collect();
        layouts.sort_by_key(|layout| Reverse(layout.rank()));
        if let [best, rival, ..] = &layouts[..]
            && best.rank() == rival.rank()
            && best.rows.all != rival.rows.all
            && best.rows.usual_width > 1
        {
            let [one, other] = [best, rival].map(|layout| layout.rows.dialect.delimiter.escape_ascii());
            return Err(format!("its delimiter may be '{one}' or '{other}'; name it with -t"));
        }
        Ok(layouts.swap_remove(0))
    }

    fn with_best_quoting(search: Search<'_>, usual: Dialect) -> Self {
        let verdict = trial::find_quoting(search.sample, search.is_whole, usual);
        let best =
            Self { runner_up: verdict.runner_up, ..Self::new(search, verdict.best, verdict.doubts_quotes) };
        let equals = verdict.equals.into_iter().filter(|_| !best.is_named);
        equals.map(|dialect| Self::new(search, dialect, false)).find(|equal| equal.is_named).unwrap_or(best)
    }

    fn new(search: Search<'_>, dialect: Dialect, doubts_quotes: bool) -> Self {
        let rows = FirstRows::new(search.sample, dialect, search.header_records.unwrap_or(0));
        let names: Vec<_> =
            search.by.iter().map(Vec::as_slice).filter(|wanted| !by::is_numbered(wanted)).collect();
        let named = rows.row_with(&names, search.header_records);
        let top = named.unwrap_or_else(|| match search.header_records {
            Some(records) => records.saturating_sub(1),
            None if search.skips_titles => rows.first_full_row(),
            None => 0,
        });
        Self { rows, top, is_named: named.is_some(), doubts_quotes, runner_up: None }
    }

    /// How well the delimiter fits. Greater is better.
    fn rank(&self) -> impl Ord + use<> {
        let width = self.rows.all.get(self.top).map_or(1, Vec::len);
        let misfits = self.rows.all.iter().skip(self.top).filter(|row| row.len() != width && filled(row) > 0);
        (self.is_named, width > 1, Reverse(misfits.count() + self.rows.strays), width)
    }
}

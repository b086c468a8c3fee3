//! Which line end and which quoting a CSV file has, as its start shows.
//!
//! The right quoting is the one under which the records have the same number of fields. RFC 4180 is by far the most
//! common, so another must fit better, and its quotes must look meant.

use std::collections::BTreeMap;

use memchr::memmem;

use super::cells::{self, Quotes, without_end};
use super::dialect::{Dialect, Quote, Quoting};
use super::split;

/// So many pairs of quotes around whole rows can come about by chance, with no quote left over.
const CHANCE_ROW_CELLS: usize = 2;
/// A writer that quotes leaves hardly any quote unpaired. It is taken to enclose this many cells for each such quote.
const MEANT_CELLS_PER_ODD_QUOTE: usize = 10;
/// Apostrophes are common in text, and a few pair up across lines. It takes this many single-quoted cells to rule that
/// out. docs/records.md states the number.
const SURE_SINGLE_QUOTED_CELLS: usize = 10;
/// So many cells can end in a backslash, just where that would join short rows into full ones. docs/records.md states
/// the number.
const CHANCE_ESCAPED_CELLS: usize = 2;
/// In a file with backslash escapes, fewer than one backslash for this many escapes looks like a path's or a pattern's.
const ESCAPES_PER_OTHER_BACKSLASH: usize = 20;

/// LF or CR, whichever ends the first record of `sample`. A wrong one of the `dialects` overlooks quotes and so
/// ends the record early, so the longest counts.
pub(crate) fn line_end(sample: &[u8], dialects: impl Iterator<Item = Dialect>) -> Option<u8> {
    let first_len = |dialect: Dialect| {
        let by_lf = split::first_len(sample, Dialect { line_end: b'\n', ..dialect });
        split::first_len(&sample[..by_lf.unwrap_or(sample.len())], Dialect { line_end: b'\r', ..dialect })
            .or(by_lf)
    };
    let end = &sample[dialects.filter_map(first_len).max()? - 1..];
    end.iter().find(|&&byte| byte != b'\r').map(|&next| if next == b'\n' { b'\n' } else { b'\r' })
}

/// Whether `sample` starts with lines that end in LF, and the text after them is a table whose lines end in CR alone.
/// That must hold in each of the `dialects`, since a wrong one overlooks quotes.
pub(crate) fn turns_to_cr(sample: &[u8], dialects: impl Iterator<Item = Dialect>) -> bool {
    let is_filled = |record: &&[u8]| !record.trim_ascii().is_empty();
    let text = sample.trim_ascii_end();
    // The number of records that end in LF, and the widths of the pieces that CRs cut the rest into.
    let shape = |dialect: Dialect| {
        let mut last = text;
        let mut by_lf = 0;
        for record in split::records(text, dialect) {
            last = &last[record.len()..];
            by_lf += usize::from(is_filled(&record));
        }
        let by_cr = Dialect { line_end: b'\r', ..dialect };
        let ended = [last, b"\r"].concat();
        let pieces = split::records(&ended, by_cr).filter(is_filled);
        let widths = Vec::from_iter(pieces.map(|piece| cells::cells(without_end(piece), by_cr).count()));
        (widths.len() > 1).then_some((by_lf, widths))
    };
    let shapes: Option<Vec<_>> = dialects.map(shape).collect();
    shapes.into_iter().flatten().max_by_key(|(_, widths)| widths[0]).is_some_and(|(by_lf, widths)| {
        let rows = widths.iter().filter(|&&width| width == widths[0]).count();
        2 * rows > widths.len() && (rows > by_lf + 1 || rows > 2 && widths[0] > 1)
    })
}

/// The most frequent of the `widths` of some records. Of equally frequent ones, it is the greatest.
pub(super) fn usual_width(widths: impl Iterator<Item = usize>) -> usize {
    let mut counts = BTreeMap::<usize, usize>::new();
    widths.for_each(|width| *counts.entry(width).or_default() += 1);
    counts.into_iter().max_by_key(|&(width, count)| (count, width)).map_or(1, |(width, _)| width)
}

/// How a sample comes out in one dialect.
#[derive(Default)]
struct Fit {
    /// The most frequent number of fields.
    width: usize,
    /// The records that have that number.
    fitting: usize,
    /// The lines of the records with fewer fields, and of those with more or with an unclosed quote.
    short: u64,
    long: u64,
    /// The short and long lines that follow the first record of the usual width, and so are no titles.
    in_body: u64,
    /// The cells by their [`Quotes`].
    enclosing: usize,
    broken: usize,
    strays: usize,
    /// The enclosed cells without a delimiter after a line end, and those with one. Two quotes that merely happen to
    /// pair up seldom make the first kind, since they enclose whole rows.
    enclosing_text: usize,
    enclosing_rows: usize,
    /// The enclosed cells that span lines.
    spanning: usize,
    /// The cells with a backslash escape, and whether one of them is MySQL's NULL.
    escaped: usize,
    has_null: bool,
    /// The line ends that lie inside records, and the number of lines before the first record that has one.
    joins: u64,
    lines_before_join: u64,
    /// Some record has more fields than both the first and the usual one.
    overflows: bool,
    /// Cells that are a quote and nothing else.
    lone: usize,
    /// Delimiters inside cells that span lines.
    swallowed: usize,
    is_unclosed: bool,
}

impl Fit {
    /// If the sample is not `whole`, its last record may be cut.
    fn new(sample: &[u8], is_whole: bool, dialect: Dialect) -> Self {
        let mut fit = Self::default();
        let mut shapes = Vec::new();
        let mut rest = sample;
        for record in split::records(sample, dialect) {
            rest = &rest[record.len()..];
            let text = without_end(record);
            if !cells::is_empty_row(text, dialect) {
                let width = cells::cells(text, dialect).map(|cell| fit.count(cell, dialect)).count();
                shapes.push((width, dialect.count_lines(record)));
            }
            fit.joins += dialect.count_lines(text);
            fit.lines_before_join += u64::from(fit.joins == 0);
            // Among lines that end in CR, an LF outside quotes is a fault.
            if dialect.line_end == b'\r'
                && split::first_len(record, Dialect { line_end: b'\n', ..dialect }).is_some()
            {
                fit.long += 1;
            }
        }
        fit.width = usual_width(shapes.iter().map(|&(width, _)| width));
        fit.fitting = shapes.iter().filter(|&&(width, _)| width == fit.width).count();
        let body = shapes.iter().position(|&(width, _)| width == fit.width).unwrap_or(0);
        for (index, &(width, lines)) in
            shapes.iter().enumerate().filter(|(_, (width, _))| *width != fit.width)
        {
            *(if width < fit.width { &mut fit.short } else { &mut fit.long }) += lines;
            fit.in_body += if index > body { lines } else { 0 };
        }
        if is_whole || rest.len() > sample.len() / 2 {
            fit.long += dialect.count_lines(rest);
            fit.in_body += dialect.count_lines(rest);
            fit.is_unclosed = !rest.is_empty();
        }
        fit.overflows = shapes.iter().any(|&(width, _)| width > fit.width.max(shapes[0].0));
        fit
    }

    fn count(&mut self, cell: &[u8], dialect: Dialect) {
        self.escaped += usize::from(dialect.quoting.backslash && cell.contains(&b'\\'));
        self.has_null |= cells::is_null(cell, dialect);
        match cells::quotes_of(cell, dialect) {
            Quotes::Absent => return,
            Quotes::Stray if matches!(cell, [b'"', .., b'"']) && dialect.quote().is_none() => {
                self.enclosing += 1
            }
            Quotes::Enclosing => {
                self.enclosing += 1;
                self.spanning += usize::from(cell.contains(&dialect.line_end));
                let mut later_lines = cell.iter().skip_while(|&&byte| byte != dialect.line_end);
                match later_lines.any(|&byte| byte == dialect.delimiter) {
                    true => self.enclosing_rows += 1,
                    false => self.enclosing_text += 1,
                }
            }
            Quotes::Broken => self.broken += 1,
            Quotes::Stray => self.strays += 1,
        }
        self.lone += usize::from(cell == b"\"");
        if cell.contains(&dialect.line_end) {
            self.swallowed += memchr::memchr_iter(dialect.delimiter, cell).count();
        }
    }

    /// The enclosed cells whose quotes look meant. Quotes that pair up by chance would also leave some unpaired.
    fn meant_quotes(&self) -> usize {
        let is_no_chance =
            self.enclosing_rows > CHANCE_ROW_CELLS + MEANT_CELLS_PER_ODD_QUOTE * (self.broken + self.strays);
        self.enclosing_text + if is_no_chance { self.enclosing_rows } else { 0 }
    }

    /// Whether most cells that have quotes are enclosed in them.
    fn mostly_encloses(&self) -> bool {
        self.enclosing > self.broken + self.strays
    }

    fn misfits(&self) -> u64 {
        self.short + self.long
    }
}

/// Whether `sample` has backslashes, and hardly any stands where only a path or a pattern would have one.
fn may_escape(sample: &[u8], delimiter: u8) -> bool {
    let mut sound = 0;
    let mut foreign = 0;
    // A backslash before this position is escaped itself.
    let mut next = 0;
    for at in memchr::memchr_iter(b'\\', sample).filter(|&at| at + 1 < sample.len()) {
        if at >= next {
            let is_escape = sample[at + 1] == delimiter || b"\\\"'\r\n,;\t|0btnrZN".contains(&sample[at + 1]);
            let follows_drive = sample[..at].ends_with(b":") && sample[at + 1].is_ascii_alphabetic();
            *(if is_escape && !follows_drive { &mut sound } else { &mut foreign }) += 1;
            next = at + 2;
        }
    }
    sound > ESCAPES_PER_OTHER_BACKSLASH * foreign
}

/// The quotings besides RFC 4180's of which `sample` has some sign, the simplest first.
fn alternatives(sample: &[u8], Dialect { delimiter, line_end, .. }: Dialect) -> Vec<Quoting> {
    let holds = |bytes: &[u8]| memmem::find(sample, bytes).is_some();
    let mut found = Vec::new();
    for backslash in [false, true].into_iter().take(1 + usize::from(may_escape(sample, delimiter))) {
        for (quote, byte) in [(Quote::Double, b'"'), (Quote::Single, b'\'')] {
            let opens =
                sample.first() == Some(&byte) || holds(&[delimiter, byte]) || holds(&[line_end, byte]);
            let opens_after_space = holds(&[delimiter, b' ', byte]) || holds(&[b' ', b' ', byte]);
            for (skips_spaces, is_shown) in
                [(false, opens || quote == Quote::Double), (true, opens_after_space)]
            {
                found.extend(is_shown.then_some(Quoting { quote, backslash, skips_spaces }));
            }
        }
        found.extend(holds(b"\"").then_some(Quoting { backslash, ..Quoting::NONE }));
    }
    found.split_off(1)
}

/// A quoting that may be meant, and that joins more lines than RFC 4180 does.
#[derive(Clone, Copy)]
pub(crate) struct RunnerUp {
    pub quoting: Quoting,
    /// The lines of the sample before the first record that spans lines in this quoting.
    pub lines_before_join: u64,
}

/// How a file with a given delimiter may quote.
pub(crate) struct FoundQuoting {
    pub best: Dialect,
    /// Other dialects that fit as well, and that may find the names of the columns where the best does not.
    pub equals: Vec<Dialect>,
    /// Quotes may as well be plain text.
    pub doubts_quotes: bool,
    /// There is none unless the best is RFC 4180.
    pub runner_up: Option<RunnerUp>,
}

/// An alternative, measured against RFC 4180.
struct Rival<'f> {
    dialect: Dialect,
    own: Fit,
    usual: &'f Fit,
    /// The first line has a space after each delimiter.
    is_spaced: bool,
}

impl Rival<'_> {
    /// TSV has no quoting, though many programs give it some.
    fn is_tsv(&self) -> bool {
        self.dialect.delimiter == b'\t' && self.own.width > 1
    }

    /// Whether the sample's quotes look as they would in this dialect.
    fn is_credible(&self) -> bool {
        let Fit { enclosing, strays, in_body, .. } = self.own;
        match self.dialect.quoting.quote {
            Quote::Double => true,
            Quote::Single => self.own.mostly_encloses() && self.own.meant_quotes() > 0,
            Quote::None if self.is_tsv() => enclosing < MEANT_CELLS_PER_ODD_QUOTE * strays,
            Quote::None => {
                let is_usual_faulty = self.usual.is_unclosed || self.usual.broken + self.usual.swallowed > 0;
                enclosing < strays && in_body == 0 && is_usual_faulty
            }
        }
    }

    /// Whether RFC 4180 fuses several lines into one record, and all of them fit this dialect as records of their own.
    fn unfuses(&self) -> bool {
        let is_unquoted = self.dialect.quoting == Quoting::NONE;
        // A writer that quotes may make such a record too, so some quote must show that this one did not.
        let has_dittos = self.own.lone > 0 && self.own.enclosing == 0;
        let has_stray_quotes = self.usual.swallowed > 1 && self.usual.broken + self.usual.strays > 0;
        is_unquoted && self.own.in_body == 0 && self.usual.swallowed > 0 && (has_dittos || has_stray_quotes)
    }

    /// Whether this dialect may be right to join lines that RFC 4180 takes for records of their own.
    fn may_join_lines(&self) -> bool {
        let Self { own, usual, .. } = self;
        let by_quotes = own.spanning > usual.spanning && own.mostly_encloses();
        let by_backslashes = own.escaped > 0 && own.joins > usual.joins;
        by_quotes && own.misfits() <= usual.misfits() || by_backslashes && own.misfits() < usual.misfits()
    }

    /// Whether RFC 4180 with short rows would explain this dialect's fit too, given a few apostrophes that pair up
    /// around rows, or a few cells that end in a backslash.
    fn may_fit_by_chance(&self) -> bool {
        let Self { own, usual, .. } = self;
        let Quoting { quote, backslash, .. } = self.dialect.quoting;
        let may_enclose_rows = own.enclosing == own.spanning || own.enclosing_rows > 0;
        let has_weak_escapes = own.escaped <= CHANCE_ESCAPED_CELLS && !own.has_null || own.in_body > 0;
        let mends_quotes = usual.is_unclosed || usual.broken > own.broken;
        let has_few_signs = match quote {
            Quote::Single => own.enclosing < SURE_SINGLE_QUOTED_CELLS && may_enclose_rows,
            _ => backslash && has_weak_escapes && !mends_quotes,
        };
        has_few_signs && !usual.overflows
    }

    fn wins(&self) -> bool {
        let Self { own, usual, .. } = self;
        let quoting = self.dialect.quoting;
        if own.misfits() == usual.misfits() {
            // The records fit both, but RFC 4180 leaves quotes in cells that this dialect reads cleanly.
            let mends_cells = match quoting {
                Quoting { quote: Quote::Single | Quote::None, .. } => false,
                Quoting { backslash: true, .. } => usual.broken > 0 && own.broken == 0,
                _ => self.is_spaced && usual.strays > 0 && own.strays + own.broken == 0,
            };
            return mends_cells || self.is_tsv() && self.unfuses();
        }
        // Many files leave out the empty fields at a row's end, so short rows alone say little.
        let is_usual_wrong = usual.long > 0 || usual.width != own.width;
        let is_plain_tsv = self.is_tsv() && quoting == Quoting::NONE;
        // Unless they are the pieces of cells that this dialect finds in quotes, or behind backslashes.
        let finds_quotes =
            own.broken == 0 && own.meant_quotes() > usual.meant_quotes() && own.fitting >= usual.fitting;
        let finds_escapes = quoting.backslash && own.broken <= usual.broken;
        let joins_pieces = own.in_body == 0 && (finds_escapes || finds_quotes);
        own.misfits() < usual.misfits() && (is_usual_wrong || is_plain_tsv || joins_pieces)
    }
}

/// Tries the quotings on `sample`, with the delimiter and line end of `usual`, which quotes as RFC 4180 does.
pub(crate) fn find_quoting(sample: &[u8], is_whole: bool, usual: Dialect) -> FoundQuoting {
    let is_tsv = usual.delimiter == b'\t' && sample.contains(&b'\t');
    let dialects = alternatives(sample, usual).into_iter().map(|quoting| Dialect { quoting, ..usual });
    let dialects: Vec<_> = dialects.filter(|dialect| dialect.is_sound()).collect();
    let doubts_quotes = is_tsv && !sample.contains(&b'"');
    if dialects.is_empty() {
        return FoundQuoting { best: usual, equals: Vec::new(), doubts_quotes, runner_up: None };
    }
    let fit = Fit::new(sample, is_whole, usual);
    let first_line = sample.split(|&byte| byte == usual.line_end).next().unwrap_or_default();
    let is_spaced =
        first_line.split(|&byte| byte == usual.delimiter).skip(1).all(|cell| cell.starts_with(b" "));
    let rival = |dialect| Rival { dialect, own: Fit::new(sample, is_whole, dialect), usual: &fit, is_spaced };
    let mut rivals: Vec<_> = dialects.into_iter().map(rival).collect();
    let runner_up = rivals.iter().find(|rival| rival.may_join_lines()).map(|rival| RunnerUp {
        quoting: rival.dialect.quoting,
        lines_before_join: rival.own.lines_before_join,
    });
    rivals.retain(Rival::is_credible);
    let winners = rivals.iter().filter(|rival| rival.wins() && !rival.may_fit_by_chance());
    if let Some(winner) = winners.min_by_key(|rival| (rival.own.misfits(), rival.own.broken)) {
        let best = winner.dialect;
        return FoundQuoting { best, equals: Vec::new(), doubts_quotes: false, runner_up: None };
    }
    let tied = || rivals.iter().filter(|rival| rival.own.misfits() <= fit.misfits());
    let is_unquoted = |rival: &Rival<'_>| rival.dialect.quoting == Quoting::NONE;
    FoundQuoting {
        best: usual,
        equals: tied().map(|rival| rival.dialect).filter(|dialect| dialect.quote().is_some()).collect(),
        doubts_quotes: doubts_quotes || is_tsv && tied().any(is_unquoted),
        runner_up,
    }
}

/// Whether `text`, cut at `separator`, has fields in quotes and hardly a quote elsewhere.
pub(crate) fn is_plainly_quoted(text: &[u8], separator: u8) -> bool {
    let usual = Dialect::rfc_4180(separator);
    if !usual.is_sound() || !text.contains(&b'"') {
        return false;
    }
    let verdict = find_quoting(text, false, usual);
    let fit = Fit::new(text, false, verdict.best);
    verdict.best.quote() == Some(b'"')
        && !verdict.doubts_quotes
        && fit.enclosing > 10 * (fit.broken + fit.strays)
}

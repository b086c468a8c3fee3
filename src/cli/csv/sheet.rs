//! How a CSV file is written, as its start shows: the delimiter, the header, and the columns to sort by.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::cells::{self, without_end};
use super::date::DateOrder;
use super::forms::Forms;
use super::number::DecimalMark;
use super::split;
use crate::cli::by::{by_name, find_column, number_of};
use crate::cli::order::key::{Key, Modifiers};
use crate::keys::simd::Backend;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The records that show the delimiter, and among which the header is looked for.
const FIRST_RECORDS: usize = 200;

/// What the flags say.
#[derive(Clone)]
pub(crate) struct Request {
    pub delimiter: Option<u8>,
    /// Each `COLUMN[:LETTERS]`.
    pub by: Vec<Vec<u8>>,
    /// For the columns that have no letters.
    pub modifiers: Modifiers,
    pub decimal: Option<DecimalMark>,
    /// For the columns whose cells do not show their mark.
    pub locale_decimal: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    /// Some `-k` names a field after the first.
    pub has_several_fields: bool,
    pub backend: Backend,
}

#[derive(Clone)]
pub(crate) struct Sheet {
    pub delimiter: u8,
    /// The records that stay on top, after any `sep=` line.
    pub header_records: usize,
    /// Those of `--by`.
    pub keys: Vec<Key>,
    pub backend: Backend,
}

/// The delimiter that a first line such as `sep=;` names, and that line's length.
pub(crate) fn separator_line(text: &[u8]) -> Option<(u8, usize)> {
    let len = memchr::memchr(b'\n', &text[..text.len().min(10)])? + 1;
    let (&[s, e, p, b'=', delimiter] | &[b'"', s, e, p, b'=', delimiter, b'"']) = without_end(&text[..len])
    else {
        return None;
    };
    ([s, e, p].eq_ignore_ascii_case(b"sep") && can_delimit(delimiter)).then_some((delimiter, len))
}

pub(crate) fn can_delimit(byte: u8) -> bool {
    !matches!(byte, b'"' | b'\r' | b'\n')
}

/// Whether `text`, cut at `separator`, has fields in quotes and hardly a quote elsewhere.
pub(crate) fn is_plainly_quoted(text: &[u8], separator: u8) -> bool {
    let records = split::records(text, separator).filter(|_| can_delimit(separator));
    let counts = records.map(|record| cells::count_quoting(record, separator));
    let (proper, stray) = counts.fold((0, 0), |sum, counts| (sum.0 + counts.0, sum.1 + counts.1));
    proper > 10 * stray
}

type SheetRow = Vec<Vec<u8>>;

fn filled(row: &SheetRow) -> usize {
    row.iter().filter(|value| !value.trim_ascii().is_empty()).count()
}

/// The first records, as one delimiter divides them.
struct Trial {
    delimiter: u8,
    rows: Vec<SheetRow>,
    /// The most frequent number of cells in a row that is not empty.
    usual_width: usize,
    /// Cells with a quote that does not enclose them.
    strays: usize,
}

impl Trial {
    fn new(sample: &[u8], delimiter: u8, records: usize) -> Self {
        let records: Vec<_> = split::records(sample, delimiter).take(records).collect();
        let rows: Vec<SheetRow> = records.iter().map(|record| cells::values(record, delimiter)).collect();
        let mut widths = BTreeMap::<usize, usize>::new();
        rows.iter().filter(|row| filled(row) > 0).for_each(|row| *widths.entry(row.len()).or_default() += 1);
        let usual_width =
            widths.into_iter().max_by_key(|&(width, count)| (count, width)).map_or(1, |(width, _)| width);
        let strays = records.iter().map(|record| cells::count_quoting(record, delimiter).1).sum();
        Self { delimiter, rows, usual_width, strays }
    }

    /// Whether the rows above row `header` are titles, and no part of the table: they are narrower. Above a table of
    /// one or two columns, a few that an empty row sets off will do.
    fn has_only_titles_above(&self, header: usize) -> bool {
        let width = filled(&self.rows[header]);
        let is_set_off = header > 0 && filled(&self.rows[header - 1]) == 0;
        let as_wide =
            self.rows[..header].iter().filter(|row| filled(row) >= width && !row[0].starts_with(b"#"));
        as_wide.count() <= if is_set_off && width <= 2 { 3 } else { 0 }
    }

    /// The row with all the names. A title that happens to be a name yields to a row as wide as the table.
    fn row_with(&self, by: &[Vec<u8>], rows: usize, is_given: bool) -> Option<usize> {
        let has_all = |&row: &usize| {
            by.iter().all(|wanted| !matches!(by_name(&self.rows[row], wanted), Ok(None)))
                && (is_given || self.has_only_titles_above(row))
        };
        (0..rows.min(self.rows.len()))
            .filter(has_all)
            .min_by_key(|&row| self.rows[row].len() < self.usual_width)
    }

    /// The likeliest header, if no name helps to find it.
    fn first_full_row(&self) -> usize {
        let is_full = |row: &SheetRow| row.len() >= self.usual_width && 2 * filled(row) > self.usual_width;
        self.rows.iter().position(is_full).filter(|&row| self.has_only_titles_above(row)).unwrap_or(0)
    }

    /// How well the delimiter fits if the table starts at row `top`. Greater is better.
    fn fit(&self, top: usize) -> impl Ord + use<> {
        let width = self.rows.get(top).map_or(1, Vec::len);
        let misfits = self.rows.iter().skip(top).filter(|row| row.len() != width && filled(row) > 0).count();
        (width > 1, Reverse(misfits + self.strays), width)
    }
}

impl Sheet {
    /// Studies a file's start, of which `given` records are the header if the user said so. It may have a doubt.
    pub fn study(
        sample: &[u8],
        request: &Request,
        given: Option<usize>,
    ) -> Result<(Self, Option<String>), String> {
        let stated = separator_line(sample);
        let sample = &sample[stated.map_or(0, |(_, len)| len)..];
        let known = request.delimiter.or(stated.map(|(delimiter, _)| delimiter));
        let records = FIRST_RECORDS.saturating_add(given.unwrap_or(0));
        let candidates = known.map_or(DELIMITERS.to_vec(), |known| vec![known]);
        let trials: Vec<_> =
            candidates.into_iter().map(|delimiter| Trial::new(sample, delimiter, records)).collect();
        refuse_cr_line_ends(sample, &trials)?;

        // Each trial with the row that its table starts at, and whether the names were found there.
        let names: Vec<_> = request.by.iter().filter(|wanted| number_of(wanted).is_none()).cloned().collect();
        let mut tops: Vec<_> = trials
            .iter()
            .map(|trial| {
                let named = trial
                    .row_with(&names, given.unwrap_or(FIRST_RECORDS), given.is_some())
                    .filter(|_| !names.is_empty());
                let guessed = || match given {
                    Some(records) => records.saturating_sub(1),
                    None if request.by.is_empty() && !request.has_several_fields => 0,
                    None => trial.first_full_row(),
                };
                (trial, named.unwrap_or_else(guessed), named.is_some())
            })
            .collect();
        let rank = |&(trial, top, is_named): &(&Trial, usize, bool)| Reverse((is_named, trial.fit(top)));
        tops.sort_by_key(rank);
        let (trial, top, _) = tops[0];
        if let Some(rival) = tops.get(1).filter(|rival| {
            rank(rival) == rank(&tops[0]) && rival.0.rows != trial.rows && trial.usual_width > 1
        }) {
            let [one, other] = [trial, rival.0].map(|trial| trial.delimiter.escape_ascii());
            return Err(format!("its delimiter may be '{one}' or '{other}'; name it with -t"));
        }

        let header_records = given.unwrap_or(if request.by.is_empty() { 1 } else { top + 1 });
        let header = trial.rows.get(top).filter(|_| header_records > 0);
        let width = header.map_or(0, Vec::len).max(trial.usual_width);
        let key = |wanted: &Vec<u8>| {
            let (column, letters) = find_column(header.map(Vec::as_slice), width, wanted)?;
            let body = split::records(sample, trial.delimiter).skip(header_records);
            column_key(
                request,
                column,
                letters,
                body.map(|record| cells::cells(without_end(record), trial.delimiter).nth(column)),
            )
        };
        let keys = request.by.iter().map(key).collect::<Result<_, _>>()?;
        let full = trial.first_full_row();
        let doubt = (given.is_none() && request.by.is_empty() && full > 0).then(|| {
            format!(
                "seems to have its header in record {}, below a title; if so, give --header={0} or use --by",
                full + 1
            )
        });
        Ok((Self { delimiter: trial.delimiter, header_records, keys, backend: request.backend }, doubt))
    }
}

/// Old Macintosh files would be one record, and so all header.
fn refuse_cr_line_ends(sample: &[u8], trials: &[Trial]) -> Result<(), String> {
    let has_bare_cr = |trial: &Trial| {
        let first = split::records(sample, trial.delimiter).next().unwrap_or_default();
        cells::cells(without_end(first), trial.delimiter).any(|cell| {
            cell.rsplit(|&byte| byte == b'"').next().is_some_and(|rest| rest.contains(&b'\r'))
                || cell.windows(3).any(|three| three == b"\"\r\"")
        })
    };
    if trials.iter().all(has_bare_cr) {
        Err(r"its lines end in CR alone; convert it first, with tr '\r' '\n'".into())
    } else {
        Ok(())
    }
}

/// The key for a `column` with its `letters`. Its form is decided by its `first_cells`.
fn column_key<'s>(
    request: &Request,
    column: usize,
    mut letters: &[u8],
    first_cells: impl Iterator<Item = Option<&'s [u8]>>,
) -> Result<Key, String> {
    let mut modifiers = if letters.is_empty() { request.modifiers } else { Modifiers::default() };
    let mut is_date = false;
    while let [letter, rest @ ..] = modifiers.apply(letters, false) {
        if *letter != b't' {
            return Err(format!(
                "'{}' is no letter of --by, which takes bdfgiMhnRrtV",
                letter.escape_ascii()
            ));
        }
        (is_date, letters) = (true, rest);
    }
    modifiers.check()?;
    if is_date && (Modifiers { blanks_at_start: false, reverse: false, ..modifiers }) != Modifiers::default()
    {
        return Err("the letter t goes only with r".into());
    }
    let mut forms = if is_date {
        Some(Forms::dates(request.date_order))
    } else {
        modifiers.numeric.then(|| Forms::numbers(request.decimal))
    };
    if let Some(forms) = &mut forms {
        let (mut value, mut scratch) = (Vec::new(), Vec::new());
        for cell in first_cells.flatten() {
            value.clear();
            cells::unquote(cell, &mut value);
            forms.narrow(&value, &mut scratch);
        }
        if *forms == Forms::numbers(None) {
            *forms = Forms::numbers(request.locale_decimal);
        }
    }
    Ok(Key::column(column, modifiers, forms))
}

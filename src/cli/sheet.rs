//! How the records of CSV or JSON Lines inputs are read and what their keys are, decided from the first input's start.

use std::ops::Range;
use std::sync::Arc;

use super::by::{Columns, Letters, Named};
use super::csv::cells::{self, without_end};
use super::csv::dialect::{Dialect, Quote, Quoting};
use super::csv::layout::{self, CsvLayout, FirstRows, Search, Stated};
use super::csv::scan::Scanner;
use super::csv::split;
use super::csv::trial::{self, RunnerUp};
use super::json::path::KeyPath;
use super::json::search::Paths;
use super::json::{self, start};
use super::order::key::{ColumnKind, LineKey, Modifiers};
use super::order::syntax::Syntax;
use super::values::forms::{Forms, Given, Kind, Sampled};
use super::values::number::DecimalMark;
use crate::keys::simd::Backend;

const LETTERS: &str = "bdfgiMhnRrtV";
/// The rows under a header that show what its columns hold.
const TELLING_ROWS: usize = 20;

/// What the flags say.
#[derive(Clone)]
pub(crate) struct Request {
    /// If the flags leave this open, the content decides.
    pub is_json: Option<bool>,
    pub stated: Stated,
    /// Each argument of `--by`.
    pub by: Vec<Vec<u8>>,
    /// For the columns that have no letters.
    pub modifiers: Modifiers,
    pub given: Given,
    /// Some `-k` names a field after the first.
    pub has_several_fields: bool,
    pub has_one_input: bool,
    /// Text is compared by a locale's rules.
    pub collates: bool,
    pub backend: Backend,
}

/// The start of an input, after any lines with the header's prefix.
#[derive(Clone, Copy)]
pub(crate) struct Sample<'s> {
    pub text: &'s [u8],
    /// The number of those lines.
    pub lines_before: u64,
    pub is_whole: bool,
    pub line_end: u8,
    /// The records of the header, if the user gave their number.
    pub header_records: Option<usize>,
}

#[derive(Clone)]
pub(crate) struct Sheet {
    pub syntax: Syntax,
    pub scanner: Scanner,
    /// The records of the header that are no titles, counted after any `sep=` line. The header ends with them.
    pub names: Range<usize>,
    /// The most values that a title has.
    pub title_width: usize,
    /// The keys of `--by`.
    pub keys: Vec<LineKey>,
    /// For JSON Lines that are not all blank, the end of the message about a path that no line has.
    pub path_hint: Option<String>,
    /// Each warning is printed after the input's name.
    pub warnings: Vec<String>,
}

impl Request {
    /// Whether an input whose records start with `text` is read as JSON.
    pub fn is_json(&self, text: &[u8]) -> bool {
        self.is_json.unwrap_or_else(|| start::is_json(text))
    }
}

impl Sheet {
    pub fn study(sample: Sample<'_>, request: &Request) -> Result<Self, String> {
        let header = split::records(sample.text, Dialect::LINES).take(sample.header_records.unwrap_or(0));
        let body = &sample.text[header.map(<[u8]>::len).sum()..];
        match request.is_json(body) {
            true => Self::of_json(Sample { text: body, ..sample }, request),
            false => Self::of_csv(sample, request),
        }
    }

    fn of_csv(sample: Sample<'_>, request: &Request) -> Result<Self, String> {
        let separator = layout::separator_line(sample.text, sample.line_end);
        let search = Search {
            sample: &sample.text[separator.map_or(0, |(_, len)| len)..],
            is_whole: sample.is_whole,
            line_end: sample.line_end,
            by: &request.by,
            header_records: sample.header_records,
            skips_titles: !request.by.is_empty() || request.has_several_fields,
        };
        let delimiter = request.stated.delimiter.or(separator.map(|(delimiter, _)| delimiter));
        let stated = Stated { delimiter, ..request.stated };
        if sample.line_end == b'\n' && trial::turns_to_cr(search.sample, stated.dialects(b'\n')) {
            return Err(
                r"its first lines end in LF, and the rest in CR alone; convert it with tr '\r' '\n'".into()
            );
        }
        let CsvLayout { rows, top, is_named, doubts_quotes, runner_up } = CsvLayout::find(search, stated)?;
        let dialect = rows.dialect;
        let header_records = sample.header_records.unwrap_or(if request.by.is_empty() { 1 } else { top + 1 });
        let names = top.min(header_records.saturating_sub(1))..header_records;
        let header = rows.all.get(names.start).filter(|_| header_records > 0).map(Vec::as_slice);
        let columns = Columns { header, width: header.map_or(0, <[_]>::len).max(rows.usual_width) };
        let named =
            request.by.iter().map(|wanted| columns.find(wanted)).collect::<Result<Vec<_>, _>>()?.concat();

        let title = Some(rows.first_full_row()).filter(|&full| full >= header_records.max(1) && !is_named);
        let fields = header.map(<[_]>::len);
        let mut sheet = Self {
            syntax: Syntax::Csv(dialect),
            scanner: csv_scanner(request, &rows, names.start, fields, title.is_some(), doubts_quotes),
            title_width: rows.all.iter().take(names.start).map(layout::filled).max().unwrap_or(0),
            names,
            keys: Vec::new(),
            path_hint: None,
            warnings: Vec::new(),
        };
        for &Named { column, name, letters, .. } in &named {
            let (modifiers, kind) = sheet.read_letters(request, name, letters)?;
            let forms = kind.map(|kind| {
                let cells = first_cells(search.sample, dialect, header_records, column, columns.width);
                Forms::study(kind, request.given, &cells, sample.is_whole && request.has_one_input)
            });
            sheet.keys.push(LineKey::column(
                column,
                modifiers,
                forms.map_or(ColumnKind::Text, ColumnKind::Typed),
            ));
        }

        if sample.header_records.is_none() {
            let likelier = title.filter(|_| request.by.is_empty());
            let are_numbered = named.iter().all(|named| named.is_numbered);
            sheet.warnings.extend(doubtful_header(&rows, sheet.names.start, likelier, are_numbered));
        }
        sheet.warnings.extend(unpaired_quotes(request, dialect));
        let lines_before = sample.lines_before + u64::from(separator.is_some());
        sheet.warnings.extend(runner_up.map(|other| doubtful_quoting(other, lines_before)));
        Ok(sheet)
    }

    fn of_json(sample: Sample<'_>, request: &Request) -> Result<Self, String> {
        let lists = request.by.iter().map(|wanted| KeyPath::parse_list(wanted, LETTERS.as_bytes()));
        let (paths, letters): (Vec<_>, Vec<_>) =
            lists.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().unzip();
        let paths = Arc::new(Paths::new(paths));
        let header_records = sample.header_records.unwrap_or(0);
        let mut sheet = Self {
            syntax: Syntax::Json(Arc::clone(&paths)),
            scanner: Scanner::new(request.backend, Dialect::LINES),
            names: 0..header_records,
            title_width: 0,
            keys: Vec::new(),
            path_hint: (!(sample.is_whole && sample.text.trim_ascii().is_empty())).then(|| {
                start::describe_first_line(sample.text)
                    + if request.is_json.is_none() { "; if it is CSV, give --csv" } else { "" }
            }),
            warnings: Vec::new(),
        };
        sheet.refuse_other_json(sample.text, sample.is_whole)?;
        if sample.line_end != b'\n' {
            return Err(
                r"its lines end in CR alone, which JSON Lines does not allow; convert it with tr '\r' '\n'"
                    .into(),
            );
        }
        for (number, letters) in letters.into_iter().enumerate() {
            let (modifiers, kind) =
                sheet.read_letters(request, paths.all[number].text.as_bytes(), letters)?;
            let cells = match kind {
                Some(kind) => vec![ColumnKind::Typed(json_forms(sample, request, kind, &paths, number))],
                None if (Modifiers { reverse: false, ..modifiers }) != Modifiers::default() => {
                    vec![ColumnKind::Text]
                }
                None if request.collates => {
                    vec![ColumnKind::Json { with_text: false }, ColumnKind::JsonString]
                }
                None => vec![ColumnKind::Json { with_text: true }],
            };
            sheet.keys.extend(cells.into_iter().map(|cell| LineKey::column(number, modifiers, cell)));
        }
        Ok(sheet)
    }

    /// For JSON Lines: refuses an input whose `sample` shows JSON of another layout.
    pub fn refuse_other_json(&self, sample: &[u8], is_whole: bool) -> Result<(), String> {
        let Syntax::Json(paths) = &self.syntax else { return Ok(()) };
        start::refuse_other_layouts(sample, is_whole, paths.all.iter().all(KeyPath::suits_arrays))
    }

    /// How the key `name` compares, and what it holds if that is not text.
    fn read_letters(
        &mut self,
        request: &Request,
        name: &[u8],
        letters: Letters<'_>,
    ) -> Result<(Modifiers, Option<Kind>), String> {
        if let Some(letter) = letters.own.iter().find(|letter| !LETTERS.as_bytes().contains(letter)) {
            return Err(format!(
                "'{}' is no letter of --by, which takes {LETTERS}, asc and desc",
                letter.escape_ascii()
            ));
        }
        self.warnings.extend(letters.ignoring_reverse(name).filter(|_| request.modifiers.reverse));
        let mut modifiers = if letters.own.is_empty() { request.modifiers } else { Modifiers::default() };
        letters.own.split(|&letter| letter == b't').for_each(|others| _ = modifiers.apply(others, false));
        modifiers.reverse = letters.descends.unwrap_or(modifiers.reverse);
        modifiers.check()?;
        let is_time = letters.own.contains(&b't');
        if is_time
            && (Modifiers { blanks_at_start: false, reverse: false, ..modifiers }) != Modifiers::default()
        {
            return Err("the letter t goes only with r".into());
        }
        let kinds = [(is_time, Kind::Time), (modifiers.numeric, Kind::Number), (modifiers.human, Kind::Size)];
        Ok((modifiers, kinds.into_iter().find_map(|(is_asked, kind)| is_asked.then_some(kind))))
    }
}

/// The scanner for a table whose first `rows` have the header in row `top`, with so many `fields` if there is a header.
fn csv_scanner(
    request: &Request,
    rows: &FirstRows,
    top: usize,
    fields: Option<usize>,
    is_title: bool,
    doubts_quotes: bool,
) -> Scanner {
    // A header that seems to be a title says nothing of the records below it.
    let most_fields = fields.filter(|_| !is_title).unwrap_or(usize::MAX);
    let is_found = request.stated.quoting.is_none();
    // If a rare quoting was found because all records fit it, they must go on fitting.
    let is_rare = is_found && rows.dialect.quoting != Quoting::RFC_4180;
    let is_even = rows.all.iter().skip(top).all(|row| row.len() >= most_fields || layout::filled(row) == 0);
    Scanner {
        backend: request.backend,
        dialect: rows.dialect,
        most_fields,
        least_fields: fields.filter(|_| is_rare && is_even).unwrap_or(0),
        doubts_quotes,
        doubts_dittos: is_found,
    }
}

/// The warning if row `header` seems to be no header. A lower row may be the `likelier` header. Or the row may be data,
/// if the keys `are_numbered`, so that no name has confirmed the row.
fn doubtful_header(
    rows: &FirstRows,
    header: usize,
    likelier: Option<usize>,
    are_numbered: bool,
) -> Option<String> {
    if let Some(row) = likelier {
        let number = row + 1;
        return Some(format!(
            "seems to have its header in record {number}, below a title; if so, give --header={number} or use --by"
        ));
    }
    let warning = "has a header that looks like data, and stays on top; if it has none, give --header=0";
    (are_numbered && looks_like_data(rows, header)).then(|| warning.into())
}

/// The warning for a `dialect` without quoting, unless the user asked for that or the file is TSV.
fn unpaired_quotes(request: &Request, dialect: Dialect) -> Option<String> {
    let is_surprise = dialect.quoting.quote == Quote::None
        && request.stated.quoting.is_none()
        && dialect.delimiter != b'\t';
    is_surprise.then(|| {
        format!(
            "has quotes that do not pair up, so all count as plain text; mend it, or give {}",
            Quoting::FLAGS
        )
    })
}

/// The warning for a file that is read as RFC 4180 has it, though the `other` quoting would join some of its records.
/// So many lines come before those that were tried.
fn doubtful_quoting(other: RunnerUp, lines_before: u64) -> String {
    format!(
        "may have cells that span lines, from line {}, and those lines are sorted apart; if so, give {}, and if not, \
         --quote=double",
        lines_before + other.lines_before_join + 1,
        other.quoting.flags()
    )
}

/// The cells of a `column` in `sample`, below the header, in a table of `width` columns.
fn first_cells(
    sample: &[u8],
    dialect: Dialect,
    header_records: usize,
    column: usize,
    width: usize,
) -> Vec<Sampled> {
    let records = split::records(sample, dialect).skip(header_records);
    let sampled = |cell: &[u8]| {
        let value = cells::value(cell, dialect);
        Sampled { is_among_commas: dialect.delimiter == b',' && width > 1 && value == cell, value }
    };
    records.filter_map(|record| cells::cells(without_end(record), dialect).nth(column)).map(sampled).collect()
}

/// The forms of the values that path `number` leads to.
fn json_forms(sample: Sample<'_>, request: &Request, kind: Kind, paths: &Paths, number: usize) -> Forms {
    let mut found = vec![&[][..]; paths.all.len()];
    // A line that is not JSON is reported later, with its number.
    let raw_value = |line| paths.find(line, &mut found).ok().map(|()| found[number]);
    let raws: Vec<&[u8]> = split::records(sample.text, Dialect::LINES).filter_map(raw_value).collect();
    let sampled = |raw: &&[u8]| {
        let mut value = Vec::new();
        json::keys::push_text(raw, kind != Kind::Time, &mut value);
        Sampled { value, is_among_commas: false }
    };
    let mut given = request.given;
    if raws.iter().any(|raw| json::keys::is_number(raw)) && !raws.iter().any(|raw| json::keys::is_string(raw))
    {
        given.mark.get_or_insert(DecimalMark::Point);
    }
    Forms::study(
        kind,
        given,
        &Vec::from_iter(raws.iter().map(sampled)),
        sample.is_whole && request.has_one_input,
    )
}

/// Whether some columns hold numbers or dates below row `header`, and that row has such values there too, and no text.
fn looks_like_data(rows: &FirstRows, header: usize) -> bool {
    let Some((names, body)) = rows.all.get(header..).and_then(<[_]>::split_first) else { return false };
    let kinds = [Kind::Number, Kind::Time].map(|kind| Forms::study(kind, Given::default(), &[], false));
    let is_typed = |value: &[u8]| kinds.iter().any(|forms| forms.recognises(value));
    let holds_typed = |&column: &usize| {
        let values = body.iter().take(TELLING_ROWS).filter_map(|row| row.get(column));
        let mut values = values.filter(|value| !value.trim_ascii().is_empty()).peekable();
        values.peek().is_some() && values.all(|value| is_typed(value))
    };
    let cells: Vec<_> = (0..names.len()).filter(holds_typed).map(|column| &names[column]).collect();
    let is_missing = |value: &[u8]| kinds[0].key(value).is_ok();
    cells.iter().any(|cell| is_typed(cell)) && cells.iter().all(|cell| is_typed(cell) || is_missing(cell))
}

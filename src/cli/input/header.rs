//! The lines on top of the inputs, which are not sorted.
//!
//! Plain `--header` counts the lines of all inputs together, so the [reader](super::reader) takes those lines. This
//! module takes the header that each input has. The first input's is kept, and the others must equal it, apart from
//! their *titles*: the rows of a CSV file above the columns' names.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::open::Open;
use super::recognise::Reading;
use super::start::{count_titles, read_sample, settle_line_end, skip};
use crate::cli::csv::cells::{self, without_end};
use crate::cli::csv::layout;
use crate::cli::csv::{split, trial};
use crate::cli::order::syntax::Syntax;
use crate::cli::sheet::{Request, Sheet};
use crate::tuning::stream::CSV_SAMPLE_BYTES;
use crate::{Error, Result};

/// What the flags say of headers.
#[derive(Clone, Default)]
pub(crate) struct Rule {
    /// Leading lines that start so belong to the header.
    pub prefix: Option<Vec<u8>>,
    /// After the lines with the prefix, the header has this many more lines, or CSV records.
    pub lines: Option<usize>,
    /// Every input has the header.
    pub each: bool,
    /// For CSV and JSON Lines.
    pub records: Option<Request>,
    /// The byte of `-t`, if quoted fields deserve a warning.
    pub separator: Option<u8>,
}

/// What is kept of the first input that is not empty.
struct First {
    path: Arc<Path>,
    /// The input's header; for plain `--header`, only its first line.
    header: Vec<u8>,
    /// What the headers of the other inputs must hold too.
    essence: Essence,
    sheet: Option<Sheet>,
}

/// The rows of a header and their values, without the titles, line ends and quotes in which equal headers may differ.
type Essence = Vec<layout::Values>;

/// A header at the start of what an input carries.
struct FoundHeader {
    /// In bytes.
    len: usize,
    essence: Essence,
    /// How the input is written, if it is CSV or JSON Lines.
    sheet: Option<Sheet>,
}

/// The warnings that are given once for all inputs.
#[derive(Clone, Copy)]
pub(super) enum Once {
    RepeatedHeader,
    QuotedFields,
    DoubtedRecord,
    LaterPrefix,
}

/// Shared by all readers of one invocation.
#[derive(Default)]
pub(crate) struct Headers {
    rule: Rule,
    first: OnceLock<First>,
    /// One for each variant of [`Once`].
    has_warned: [AtomicBool; 4],
}

impl Headers {
    pub fn new(rule: Rule) -> Self {
        Self { rule, ..Self::default() }
    }

    /// The same rule, for reading the inputs a second time.
    pub fn anew(&self) -> Self {
        Self::new(self.rule.clone())
    }

    /// The lines that plain `--header` takes.
    pub fn joint_lines(&self) -> usize {
        self.rule.lines.filter(|_| !self.rule.each).unwrap_or(0)
    }

    /// The header that each input has.
    pub fn common(&self) -> &[u8] {
        self.first.get().filter(|_| self.rule.each).map_or(&[], |first| &first.header)
    }

    /// How CSV or JSON Lines inputs are written, once one has been opened.
    pub fn sheet(&self) -> Option<&Sheet> {
        self.first.get()?.sheet.as_ref()
    }

    pub(super) fn warn_once(&self, which: Once, reading: Reading, path: &Path, cause: &str) {
        if !self.has_warned[which as usize].swap(true, Relaxed) {
            (reading.warn)(path, cause);
        }
    }

    /// The header's prefix, until there has been a warning of a later line with it.
    pub(super) fn watched_prefix(&self) -> Option<&[u8]> {
        self.rule.prefix.as_deref().filter(|_| !self.has_warned[Once::LaterPrefix as usize].load(Relaxed))
    }

    /// Takes the header off an input that has just been opened.
    pub(super) fn take(&self, open: &mut Open) -> Result<()> {
        match open.suspicion {
            Some(cause) if self.rule.records.is_some() => {
                return Err(Error::Input(format!(
                    "{} {cause}; save it as UTF-8, or convert it with iconv",
                    open.path.display()
                )));
            }
            Some(cause) => (open.reading.warn)(&open.path, &format!("{cause}; reading it as bytes")),
            None => {}
        }
        self.warn_of_quotes(open)?;
        if open.is_finished() {
            return Ok(());
        } else if !self.rule.each {
            self.warn_of_repeat(open);
            return Ok(());
        }
        let FoundHeader { len, essence, sheet } = match &self.rule.records {
            Some(request) => self.find_in_records(open, request)?,
            None => self.find_in_lines(open)?,
        };
        let header: Vec<u8> = open.carried.drain(..len).collect();
        open.lines_read = memchr::memchr_iter(open.reading.terminator, &header).count() as u64;
        let first = self.first.get_or_init(|| First {
            path: Arc::clone(&open.path),
            header,
            essence: essence.clone(),
            sheet,
        });
        let rows = essence.len().max(first.essence.len());
        match (0..rows).find(|&row| essence.get(row) != first.essence.get(row)) {
            None => Ok(()),
            Some(row) => Err(Error::Input(format!(
                "{}: line {}: its header differs from that of {}",
                open.path.display(),
                open.lines_read.saturating_sub(essence.len() as u64) + row as u64 + 1,
                first.path.display()
            ))),
        }
    }

    /// The header of plain lines.
    fn find_in_lines(&self, open: &mut Open) -> Result<FoundHeader> {
        let prefixed = self.prefixed_len(open)?;
        let terminator = open.reading.terminator;
        let lines = self.rule.lines.unwrap_or(self.rule.prefix.is_none().into());
        let len = skip(open, prefixed, lines, |text| Some(memchr::memchr(terminator, text)? + 1))?;
        let lines = open.carried[..len].split_inclusive(|&byte| byte == terminator);
        let bare = |line: &[u8]| {
            let line = line.strip_suffix(&[terminator]).unwrap_or(line);
            vec![line.strip_suffix(b"\r").filter(|_| open.knows_crlf()).unwrap_or(line).to_vec()]
        };
        Ok(FoundHeader { len, essence: lines.map(bare).collect(), sheet: None })
    }

    /// The header of CSV or JSON Lines: lines with the prefix, a `sep=` line, titles and names, each where there is
    /// one. The first input also settles the sheet.
    fn find_in_records(&self, open: &mut Open, request: &Request) -> Result<FoundHeader> {
        let path = Arc::clone(&open.path);
        let refuse = |cause: String| Error::Input(format!("{}: {cause}", path.display()));
        settle_line_end(
            open,
            request,
            self.first.get().and_then(|first| Some((&*first.path, first.sheet.as_ref()?))),
        )?;
        let line_end = open.reading.terminator;
        let prefixed = self.prefixed_len(open)?;
        let sheet = match self.sheet() {
            Some(known) => known.clone(),
            None => {
                let sample = read_sample(open, prefixed, request, self.rule.lines)?;
                let sheet = Sheet::study(sample, request).or_else(|cause| {
                    // If the input ends inside its first record, report the unclosed quote instead.
                    let dialect = request.stated.dialects(line_end).next().expect("a delimiter");
                    let is_cut = open.has_ended() && !request.is_json(&open.carried[prefixed..]);
                    skip(open, prefixed, is_cut.into(), |text| split::first_len(text, dialect))?;
                    Err(refuse(cause))
                })?;
                sheet.warnings.iter().for_each(|cause| (open.reading.warn)(&path, cause));
                sheet
            }
        };
        open.scanner = Some(sheet.scanner);
        let dialect = sheet.scanner.dialect;
        let separator = layout::separator_line(&open.carried[prefixed..], line_end)
            .filter(|_| matches!(sheet.syntax, Syntax::Csv(_)));
        let start = prefixed + separator.map_or(0, |(_, len)| len);
        let titles = match self.first.get() {
            Some(first) if self.rule.lines.is_none() && !request.by.is_empty() => {
                count_titles(open, start, &sheet, &first.essence)?
            }
            _ => sheet.names.start,
        };
        let first_len = |text: &[u8]| split::first_len(text, dialect);
        let names = skip(open, start, titles, first_len)?;
        let len = skip(open, names, sheet.names.len(), first_len)?;
        if self.first.get().is_some() {
            sheet.refuse_other_json(&open.carried[len..], open.has_ended()).map_err(refuse)?;
        }
        let essence =
            split::records(&open.carried[names..len], dialect).map(|record| cells::values(record, dialect));
        Ok(FoundHeader { len, essence: essence.collect(), sheet: Some(sheet) })
    }

    /// Warns once if `-t` is about to cut quoted fields.
    fn warn_of_quotes(&self, open: &mut Open) -> Result<()> {
        let Some(separator) =
            self.rule.separator.filter(|_| !self.has_warned[Once::QuotedFields as usize].load(Relaxed))
        else {
            return Ok(());
        };
        if open.number == 0 && open.prompt_end.is_none() && !open.has_ended() {
            open.read_more(CSV_SAMPLE_BYTES / 8)?;
        }
        if trial::is_plainly_quoted(&open.carried, separator) {
            let cause = "has quoted fields, which -t does not know; --csv does";
            self.warn_once(Once::QuotedFields, open.reading, &open.path, cause);
        }
        Ok(())
    }

    /// Warns once if plain `--header` is about to sort a later input's copy of the header into the data.
    fn warn_of_repeat(&self, open: &Open) {
        if self.joint_lines() == 0 {
            return;
        }
        let line = without_end(
            open.carried.split(|&byte| byte == open.reading.terminator).next().unwrap_or_default(),
        );
        let mut is_first = false;
        let first = self.first.get_or_init(|| {
            is_first = true;
            First { path: Arc::clone(&open.path), header: line.to_vec(), essence: Vec::new(), sheet: None }
        });
        if !is_first && first.header == line {
            let cause = "starts with the header too, which counts as data there; --each-header drops it";
            self.warn_once(Once::RepeatedHeader, open.reading, &open.path, cause);
        }
    }

    /// The length of the leading lines that start with the prefix.
    fn prefixed_len(&self, open: &mut Open) -> Result<usize> {
        let Some(prefix) = &self.rule.prefix else { return Ok(0) };
        let terminator = open.reading.terminator;
        let mut len = 0;
        loop {
            let end = skip(open, len, 1, |text| Some(memchr::memchr(terminator, text)? + 1))?;
            if end == len || !open.carried[len..end].starts_with(prefix) {
                return Ok(len);
            }
            len = end;
        }
    }
}

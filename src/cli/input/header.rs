//! The lines on top of the inputs, which are not sorted.
//!
//! Plain `--header` counts the lines of all inputs together, so the [reader](super::reader) takes those. Here
//! are the headers that each input has: the first is kept, and the others must equal it.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::open::Open;
use crate::cli::csv::cells::{self, without_end};
use crate::cli::csv::sheet::{self, Request, Sheet};
use crate::cli::csv::split;
use crate::tuning::stream::{CSV_SAMPLE_BYTES, LONGEST_CSV_RECORD};
use crate::{Error, Result};

/// What the flags say of headers.
#[derive(Clone, Default)]
pub(crate) struct Rule {
    /// Leading lines that start so belong to the header.
    pub prefix: Option<Vec<u8>>,
    /// After those, the header has this many more lines, or CSV records.
    pub lines: Option<usize>,
    /// Every input has the header.
    pub each: bool,
    pub csv: Option<Request>,
    /// The byte of `-t`, if quoted fields deserve a warning.
    pub separator: Option<u8>,
}

/// What is kept of the first input that is not empty.
struct First {
    path: Arc<Path>,
    /// Its header; for plain `--header`, its first line.
    header: Vec<u8>,
    sheet: Option<Sheet>,
}

/// Shared by all readers of one invocation.
#[derive(Default)]
pub(crate) struct Headers {
    rule: Rule,
    first: OnceLock<First>,
    /// Whether each warning has been given: that of a repeated header, and that of quoted fields.
    has_warned: [AtomicBool; 2],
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

    /// How the CSV inputs are written, once one has been opened.
    pub fn sheet(&self) -> Option<&Sheet> {
        self.first.get()?.sheet.as_ref()
    }

    /// Takes the header off an input that has just been opened.
    pub(super) fn take(&self, open: &mut Open) -> Result<()> {
        match open.suspicion {
            Some(cause) if self.rule.csv.is_some() => {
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
        let prefixed = self.prefixed_len(open)?;
        let sheet = match (self.sheet(), &self.rule.csv) {
            (None, Some(request)) => Some(study(open, prefixed, request, self.rule.lines)?),
            (known, _) => known.cloned(),
        };
        let len = match &sheet {
            Some(sheet) => {
                open.csv = Some((sheet.delimiter, sheet.backend));
                let start =
                    prefixed + sheet::separator_line(&open.carried[prefixed..]).map_or(0, |(_, len)| len);
                skip(open, start, sheet.header_records, |text| split::first_len(text, sheet.delimiter))?
            }
            None => {
                let terminator = open.reading.terminator;
                let lines = self.rule.lines.unwrap_or(self.rule.prefix.is_none().into());
                skip(open, prefixed, lines, |text| Some(memchr::memchr(terminator, text)? + 1))?
            }
        };
        let header: Vec<u8> = open.carried.drain(..len).collect();
        open.lines_read = memchr::memchr_iter(open.reading.terminator, &header).count() as u64;
        let first =
            self.first.get_or_init(|| First { path: Arc::clone(&open.path), header: header.clone(), sheet });
        let (own, known) = (first.comparable(&header, open), first.comparable(&first.header, open));
        match (0..own.len().max(known.len())).find(|&row| own.get(row) != known.get(row)) {
            None => Ok(()),
            Some(row) => Err(Error::Input(format!(
                "{}: line {}: its header differs from that of {}",
                open.path.display(),
                row + 1,
                first.path.display()
            ))),
        }
    }

    /// Warns once if `-t` is about to cut quoted fields.
    fn warn_of_quotes(&self, open: &mut Open) -> Result<()> {
        let Some(separator) = self.rule.separator.filter(|_| !self.has_warned[1].load(Relaxed)) else {
            return Ok(());
        };
        if open.number == 0 && open.prompt_end.is_none() && !open.has_ended() {
            open.read_more(CSV_SAMPLE_BYTES / 8)?;
        }
        if sheet::is_plainly_quoted(&open.carried, separator) && !self.has_warned[1].swap(true, Relaxed) {
            (open.reading.warn)(&open.path, "has quoted fields, which -t does not know; --csv does");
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
            First { path: Arc::clone(&open.path), header: line.to_vec(), sheet: None }
        });
        if !is_first && first.header == line && !self.has_warned[0].swap(true, Relaxed) {
            (open.reading.warn)(
                &open.path,
                "starts with the header too, which counts as data there; --each-header drops it",
            );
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

impl First {
    /// A header's rows and their values, without the line ends and quotes in which equal headers may differ.
    fn comparable(&self, header: &[u8], open: &Open) -> Vec<Vec<Vec<u8>>> {
        match &self.sheet {
            Some(Sheet { delimiter, .. }) => {
                let start = sheet::separator_line(header).map_or(0, |(_, len)| len);
                split::records(&header[start..], *delimiter)
                    .map(|record| cells::values(record, *delimiter))
                    .collect()
            }
            None => {
                let lines = header.split_inclusive(|&byte| byte == open.reading.terminator);
                lines
                    .map(|line| vec![if open.knows_crlf() { without_end(line) } else { line }.to_vec()])
                    .collect()
            }
        }
    }
}

/// Reads until `count` rows follow position `at` of what is carried, or the input ends. Returns their end.
/// `first_len` gives the length of a text's first row, if that is whole.
fn skip(
    open: &mut Open,
    mut at: usize,
    mut count: usize,
    first_len: impl Fn(&[u8]) -> Option<usize>,
) -> Result<usize> {
    while count > 0 {
        match first_len(&open.carried[at..]) {
            Some(len) => (at, count) = (at + len, count - 1),
            None if open.has_ended() && at == open.carried.len() => break,
            None if open.has_ended()
                || open.csv.is_some() && open.carried.len() - at > LONGEST_CSV_RECORD =>
            {
                return Err(open.unclosed_quote(&open.carried[..at]));
            }
            None => open.read_more(open.carried.len().max(4096))?,
        }
    }
    Ok(at)
}

/// Decides how a CSV input is written, from a sample that begins at `start` of what is carried.
fn study(open: &mut Open, start: usize, request: &Request, header_records: Option<usize>) -> Result<Sheet> {
    // The sample's size is fixed, so that the decision does not depend on the memory or the threads.
    while !open.has_ended() && open.carried.len() < start + CSV_SAMPLE_BYTES {
        open.read_more(start + CSV_SAMPLE_BYTES - open.carried.len())?;
    }
    let first_end = skip(open, start, 1, |text| split::first_len(text, request.delimiter.unwrap_or(b',')))?;
    let sample = &open.carried[start..first_end.max(start + CSV_SAMPLE_BYTES).min(open.carried.len())];
    let (sheet, doubt) = Sheet::study(sample, request, header_records)
        .map_err(|cause| Error::Input(format!("{}: {cause}", open.path.display())))?;
    doubt.inspect(|doubt| (open.reading.warn)(&open.path, doubt));
    Ok(sheet)
}

//! Reads the start of an input, as far as it takes to find its line end, its sample and its header.

use std::path::Path;

use super::open::Open;
use crate::cli::csv::cells::{self, without_end};
use crate::cli::csv::dialect::Dialect;
use crate::cli::csv::layout::{self, FirstRows};
use crate::cli::csv::scan::Fault;
use crate::cli::csv::{split, trial};
use crate::cli::json;
use crate::cli::sheet::{Request, Sample, Sheet};
use crate::tuning::stream::{CSV_SAMPLE_BYTES, LONGEST_CSV_RECORD};
use crate::{Error, Result};

/// Each further read doubles what is carried, but takes at least a page.
const LEAST_READ_BYTES: usize = 4096;

/// Finds whether the lines of a CSV or JSON Lines input end in CR alone. A later input's lines must end like those of
/// the `first` input.
pub(super) fn settle_line_end(
    open: &mut Open,
    request: &Request,
    first: Option<(&Path, &Sheet)>,
) -> Result<()> {
    let Some((first_path, sheet)) = first else {
        read_up_to(open, CSV_SAMPLE_BYTES)?;
        // In JSON, a CR may be a space.
        let is_json_line =
            request.is_json(&open.carried) && json::start::first_line_is_one_value(&open.carried);
        if !is_json_line && trial::line_end(&open.carried, request.stated.dialects(b'\n')) == Some(b'\r') {
            open.end_lines_with_cr();
        }
        return Ok(());
    };
    let has_whole_end = |text: &[u8]| text.contains(&b'\n') || without_end(text).contains(&b'\r');
    while !open.has_ended() && !has_whole_end(&open.carried) && open.carried.len() < CSV_SAMPLE_BYTES {
        open.read_more(open.carried.len().max(LEAST_READ_BYTES))?;
    }
    let dialect = sheet.scanner.dialect;
    let own = trial::line_end(&open.carried, [dialect].into_iter());
    // An input of one line has been given an LF, if it had no end.
    let is_one_line = open.has_ended()
        && split::first_len(&open.carried, Dialect { line_end: b'\n', ..dialect })
            == Some(open.carried.len());
    if own.is_some_and(|own| own != dialect.line_end && !(own == b'\n' && is_one_line)) {
        return Err(Error::Input(format!(
            r"{}: its line ends differ from those of {}; convert the file with CR alone first, with tr '\r' '\n'",
            open.path.display(),
            first_path.display()
        )));
    } else if dialect.line_end == b'\r' {
        open.end_lines_with_cr();
    }
    Ok(())
}

/// Reads until `count` rows follow position `at` of what is carried, or the input ends. Returns their end.
/// `first_len` gives the length of a text's first row, if that is whole.
pub(super) fn skip(
    open: &mut Open,
    mut at: usize,
    mut count: usize,
    first_len: impl Fn(&[u8]) -> Option<usize>,
) -> Result<usize> {
    while count > 0 {
        match first_len(&open.carried[at..]) {
            Some(len) => {
                at += len;
                count -= 1;
            }
            None if open.has_ended() && at == open.carried.len() => break,
            None if open.has_ended()
                || open.scanner.is_some() && open.carried.len() - at > LONGEST_CSV_RECORD =>
            {
                return Err(open.fault(Fault::UnclosedQuote, &open.carried[..at]));
            }
            None => open.read_more(open.carried.len().max(LEAST_READ_BYTES))?,
        }
    }
    Ok(at)
}

/// Reads until `bytes` are carried, or the input ends.
fn read_up_to(open: &mut Open, bytes: usize) -> Result<()> {
    while !open.has_ended() && open.carried.len() < bytes {
        open.read_more(bytes - open.carried.len())?;
    }
    Ok(())
}

/// The text that decides how an input is written. It begins at `start` of what is carried, and has a whole record
/// unless it is JSON, whose one line may be all of a huge file.
pub(super) fn read_sample<'o>(
    open: &'o mut Open,
    start: usize,
    request: &Request,
    header_records: Option<usize>,
) -> Result<Sample<'o>> {
    // The sample's size is fixed, so that the decision does not depend on the memory or the threads.
    let mut end = start + CSV_SAMPLE_BYTES;
    read_up_to(open, end + 1)?;
    let line_end = open.reading.terminator;
    let dialect = request.stated.dialects(line_end).next().expect("a delimiter");
    while !open.has_ended() && !request.is_json(&open.carried[start..end]) && end - start < LONGEST_CSV_RECORD
    {
        if split::first_len(&open.carried[start..end], dialect).is_some() {
            break;
        }
        end += end - start;
        read_up_to(open, end + 1)?;
    }
    let is_whole = open.has_ended() && open.carried.len() <= end;
    let lines_before = dialect.count_lines(&open.carried[..start]);
    let text = &open.carried[start..end.min(open.carried.len())];
    Ok(Sample { text, lines_before, is_whole, line_end, header_records })
}

/// How many rows of titles a later input has, from `start` of what is carried to the row with the first input's names.
pub(super) fn count_titles(
    open: &mut Open,
    start: usize,
    sheet: &Sheet,
    essence: &[layout::Values],
) -> Result<usize> {
    let dialect = sheet.scanner.dialect;
    let Some(names) = essence.first() else { return Ok(0) };
    let end = skip(open, start, 1, |text| split::first_len(text, dialect))?;
    if cells::values(&open.carried[start..end], dialect) == *names {
        return Ok(0);
    }
    read_up_to(open, start + CSV_SAMPLE_BYTES / 8)?;
    let rows = FirstRows::new(&open.carried[start..], dialect, 0);
    // Titles are dropped, so a row that may be data must not pass for one. A title has no more values than the first
    // input's titles, or is a single cell above several columns.
    let is_title =
        |row: &layout::Values| layout::filled(row) <= sheet.title_width || row.len() == 1 && names.len() > 1;
    let is_header = |&row: &usize| rows.has_only_titles_above(row) && rows.all[..row].iter().all(is_title);
    Ok(rows.all.iter().position(|row| row == names).filter(is_header).unwrap_or(0))
}

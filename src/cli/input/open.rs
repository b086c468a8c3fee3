//! An input that is being read: how far it has come, and the start of its next record.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::body::Body;
use super::recognise::{InputStream, Reading, open_file};
use crate::cli::codec::encoding::Encoding;
use crate::cli::csv::scan::{Fault, Records, Scanner};
use crate::tuning::stream::LONGEST_CSV_RECORD;
use crate::{Error, Result};

/// Whole records of one input, end to end in a load's space.
pub(crate) struct Lines {
    /// The [`Open::number`] of the input.
    pub input: usize,
    pub range: Range<usize>,
    /// Some may end in CRLF.
    pub crlf: bool,
    pub path: Arc<Path>,
    /// The number of the first line, from 1. For plain lines it is right only at an input's start, since they are not
    /// counted.
    pub first_line: u64,
    /// For CSV and JSON Lines.
    pub records: Option<Records>,
}

/// What one scan of newly read text has found.
pub(super) struct Survey {
    pub crlf: bool,
    pub records: Option<Records>,
}

/// Whether `chunk` holds a CRLF, or may together with the chunk after it.
pub(super) fn may_hold_crlf(chunk: &[u8]) -> bool {
    memchr::memchr(b'\r', chunk).is_some_and(|first| {
        chunk.ends_with(b"\r") || memchr::memmem::find(&chunk[first..], b"\r\n").is_some()
    })
}

pub(super) struct Open {
    /// The input's position on the command line.
    pub number: usize,
    pub path: Arc<Path>,
    pub body: Body,
    /// The bytes that have been read but not handed on: mostly the start of a record, *carried* to the next read. Once
    /// the input has ended, they are whole lines.
    pub carried: Vec<u8>,
    pub encoding: Encoding,
    pub is_bgzf: bool,
    /// See [`InputStream::prompt_end`].
    pub prompt_end: Option<u8>,
    /// About the bytes of memory that the input's decoders hold. It is 0 once the input has ended.
    pub decoder_bytes: usize,
    /// The bytes of text that have gone into loads.
    pub yielded: usize,
    /// Why the input's bytes are probably not the lines that the user has in mind.
    pub suspicion: Option<&'static str>,
    /// For CSV and JSON Lines.
    pub scanner: Option<Scanner>,
    /// The number of lines before `carried`, for messages. Past the header, only a scanner keeps it up to date.
    pub lines_read: u64,
    /// Whether the first line ends in CRLF, once its end has been read. A last line without an end gets the same end.
    first_is_crlf: Option<bool>,
    pub reading: Reading,
}

impl Open {
    /// `file` is the input, if that has already been opened.
    pub fn new(number: usize, path: PathBuf, file: Option<File>, reading: Reading) -> Result<Self> {
        let source =
            file.map_or_else(|| open_file(&path), Ok).and_then(|file| InputStream::new(&path, file, reading));
        let source = source.map_err(Error::file("read", &path))?;
        let suspicion = source.suspicion().filter(|_| reading.knows_crlf());
        let InputStream { start, body, encoding, is_bgzf, prompt_end, decoder_bytes } = source;
        let decoder_bytes = if matches!(body, Body::Ended) { 0 } else { decoder_bytes };
        let mut open = Self {
            number,
            path: path.into(),
            body,
            carried: start,
            encoding,
            is_bgzf,
            prompt_end,
            decoder_bytes,
            yielded: 0,
            suspicion,
            scanner: None,
            lines_read: 0,
            first_is_crlf: None,
            reading,
        };
        open.read_on(0, 0)?;
        Ok(open)
    }

    /// Whether a CR before an LF belongs to the line's end. In what looks like UTF-16, it may be half of a character.
    pub fn knows_crlf(&self) -> bool {
        self.reading.knows_crlf() && self.suspicion.is_none()
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.body, Body::Pipe(_) | Body::Stream(_))
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.body, Body::Ended)
    }

    pub fn is_finished(&self) -> bool {
        self.has_ended() && self.carried.is_empty()
    }

    pub fn failed(&self) -> impl FnOnce(std::io::Error) -> Error + use<> {
        Error::file("read", self.path.to_path_buf())
    }

    /// Reads up to `bytes` more, and appends them to `carried`.
    pub fn read_more(&mut self, bytes: usize) -> Result<()> {
        self.read_on(self.carried.len(), bytes)
    }

    /// Reads on until `carried` may hold a whole record, in steps of `step` bytes or more. A step is a small part of a
    /// long line, so that little is read beyond the line.
    pub fn read_line_end(&mut self, step: usize) -> Result<()> {
        // Line ends that CSV already carries lie inside quotes, so only a new one counts. The caller then scans the
        // whole record again, so steps are a quarter of what is carried, not a 32nd.
        let (mut searched, parts) = if self.scanner.is_some() { (self.carried.len(), 4) } else { (0, 32) };
        while !self.has_ended()
            && memchr::memchr(self.reading.terminator, &self.carried[searched..]).is_none()
        {
            searched = self.carried.len();
            self.read_more(step.max(searched / parts))?;
        }
        Ok(())
    }

    /// Like [`read_more`](Self::read_more). The first `seen` bytes of `carried` have been searched for a line end
    /// before.
    fn read_on(&mut self, seen: usize, bytes: usize) -> Result<()> {
        let mut text = std::mem::take(&mut self.carried);
        let kept = text.len();
        // Two more bytes are for a CRLF that `end` may add.
        text.try_reserve_exact(bytes + 2).map_err(|_| Error::OutOfMemory { bytes: kept + bytes })?;
        text.resize(kept + bytes, 0);
        let (read, ended) = self.body.read(&mut text[kept..], self.prompt_end).map_err(self.failed())?;
        text.truncate(kept + read);
        if ended || memchr::memchr(b'\n', &text[seen..]).is_some() {
            self.note_line_ends(&text, ended);
        }
        self.carried = text;
        if ended {
            self.end();
            self.carried.shrink_to_fit();
        }
        Ok(())
    }

    /// Notes how the first line ends, and warns of a file with only CRs. Until a line has ended, `text` is all of the
    /// input so far.
    fn note_line_ends(&mut self, text: &[u8], ended: bool) {
        if self.first_is_crlf.is_some() || !self.knows_crlf() {
            return;
        }
        self.first_is_crlf = memchr::memchr(b'\n', text).map(|end| text[..end].ends_with(b"\r"));
        // An editor may have added one line end after the last CR.
        let inner = if self.first_is_crlf.is_some() { &text[..text.len().saturating_sub(2)] } else { text };
        if ended
            && !self.reading.has_records
            && memchr::memchr(b'\n', inner).is_none()
            && memchr::memchr(b'\r', inner).is_some()
        {
            (self.reading.warn)(&self.path, "has only CR line ends, so it counts as one line");
        }
    }

    /// Takes CR for the end of lines from now on.
    pub fn end_lines_with_cr(&mut self) {
        self.reading.terminator = b'\r';
        self.prompt_end = self.prompt_end.map(|_| b'\r');
        self.first_is_crlf = Some(false);
        if self.has_ended() {
            self.end();
        }
    }

    /// Closes the input, and gives the last line an end if it has none.
    fn end(&mut self) {
        self.body = Body::Ended;
        self.decoder_bytes = 0;
        // An editor, or this function before the line end was known, may have added an LF.
        self.carried.pop_if(|last| *last == b'\n' && self.reading.terminator == b'\r');
        let with_cr = *self.first_is_crlf.get_or_insert(false) && !self.carried.ends_with(b"\r");
        if self.carried.last().is_some_and(|&last| last != self.reading.terminator) {
            self.carried.extend(&[b'\r', self.reading.terminator][usize::from(!with_cr)..]);
        }
    }

    /// Looks at all of `text` on this thread.
    fn survey(&self, text: &[u8]) -> Survey {
        let records = self.scanner.map(|scanner| scanner.find(text));
        Survey { crlf: self.knows_crlf() && may_hold_crlf(text), records }
    }

    /// Returns the whole records of `text`, and carries the rest. `text` is what was carried and what has been read
    /// since, and lies at `start` of the space.
    pub fn absorb(&mut self, text: &[u8], start: usize, ended: bool, survey: Survey) -> Result<Lines> {
        self.note_line_ends(text, ended);
        let first_line = self.lines_read + 1;
        let whole = match survey.records.as_ref().zip(self.scanner) {
            None => memchr::memrchr(self.reading.terminator, text).map_or(0, |last| last + 1),
            Some((records, Scanner { dialect, .. })) => {
                let is_final = ended && text.last() == Some(&dialect.line_end)
                    || text.len() - records.len > LONGEST_CSV_RECORD;
                if let Some((fault, at)) = records.fault(text, dialect, is_final) {
                    return Err(self.fault(fault, &text[..at]));
                }
                self.lines_read += records.lines;
                records.len
            }
        };
        self.yielded = self.yielded.saturating_add(whole);
        self.carried = Vec::new();
        self.carried
            .try_reserve_exact(text.len() - whole + 2)
            .map_err(|_| Error::OutOfMemory { bytes: text.len() - whole })?;
        self.carried.extend_from_slice(&text[whole..]);
        if ended {
            self.end();
        }
        let Survey { crlf, records } = survey;
        Ok(Lines {
            input: self.number,
            range: start..start + whole,
            crlf,
            path: Arc::clone(&self.path),
            first_line,
            records,
        })
    }

    /// The error for a `fault`. `before` is the text from the start of `carried` up to the fault.
    pub fn fault(&self, fault: Fault, before: &[u8]) -> Error {
        let line = self.lines_read + 1 + memchr::memchr_iter(self.reading.terminator, before).count() as u64;
        Error::Input(format!("{}: line {line}: {}", self.path.display(), fault.explain()))
    }

    /// Fills `room`, which is longer than what is carried and lies at `start` of the space, on this thread.
    pub fn read_into(&mut self, room: &mut [u8], start: usize) -> Result<Lines> {
        let (carried, fresh) = room.split_at_mut(self.carried.len());
        carried.copy_from_slice(&self.carried);
        // A prompt input's first lines must not wait for more.
        let is_ready = self.scanner.is_none() && self.prompt_end.is_some_and(|end| carried.contains(&end));
        let (read, ended) = if is_ready {
            (0, false)
        } else {
            self.body.read(fresh, self.prompt_end).map_err(self.failed())?
        };
        let text = &room[..self.carried.len() + read];
        self.absorb(text, start, ended, self.survey(text))
    }
}

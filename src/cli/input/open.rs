//! An input that is being read: what is known of its line ends, and the start of its next line.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::recognise::{Body, Source};
use crate::cli::encoding::Encoding;
use crate::load::read_fully;
use crate::{Error, Result};

/// How to read inputs.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub terminator: u8,
    /// Recognise no compression, encoding or CRLF.
    pub raw: bool,
    pub warn: fn(&Path, &str),
}

pub(super) struct Open {
    /// Its position among the inputs.
    pub number: usize,
    pub path: PathBuf,
    pub body: Body,
    /// Bytes that come before the body. Once that has ended, they are whole lines.
    pub carried: Vec<u8>,
    pub encoding: Encoding,
    /// Known once the first line has ended.
    crlf: Option<bool>,
    reading: Reading,
}

impl Open {
    pub fn new(number: usize, path: PathBuf, reading: Reading) -> Result<Self> {
        let source = Source::open(&path, reading.raw).map_err(Error::file("read", &path))?;
        let lines = !reading.raw && reading.terminator == b'\n';
        let suspicion = source.suspicion().filter(|_| lines).inspect(|cause| (reading.warn)(&path, cause));
        // In unmarked UTF-16, a CR before a LF byte is half of some other character.
        let crlf = (!lines || suspicion.is_some()).then_some(false);
        let Source { start, body, encoding } = source;
        let mut open = Self { number, path, body, carried: Vec::new(), encoding, crlf, reading };
        let whole = open.absorb(&start, matches!(open.body, Body::Ended))?;
        open.carried.splice(..0, start[..whole].iter().copied());
        Ok(open)
    }

    pub fn is_crlf(&self) -> bool {
        self.crlf == Some(true)
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.body, Body::Pipe(_) | Body::Stream(_))
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.body, Body::Ended) && self.carried.is_empty()
    }

    /// Takes note of `text`, which is what was carried and what has been read since. Returns the length of its
    /// whole lines, and carries the rest. If the input has `ended`, that gets its line end.
    pub fn absorb(&mut self, text: &[u8], ended: bool) -> Result<usize> {
        if self.crlf.is_none() {
            self.crlf = memchr::memchr(b'\n', text).map(|end| text[..end].ends_with(b"\r"));
            // An editor may have added one line end after the last CR.
            let inner = if self.crlf.is_some() { &text[..text.len().saturating_sub(2)] } else { text };
            if ended && memchr::memchr(b'\n', inner).is_none() && memchr::memchr(b'\r', inner).is_some() {
                (self.reading.warn)(&self.path, "has only CR line ends, so it counts as one line");
            }
        }
        let whole = memchr::memrchr(self.reading.terminator, text).map_or(0, |last| last + 1);
        self.carried = Vec::new();
        self.carried
            .try_reserve_exact(text.len() - whole + 2)
            .map_err(|_| Error::OutOfMemory { bytes: text.len() - whole })?;
        self.carried.extend_from_slice(&text[whole..]);
        if ended {
            self.body = Body::Ended;
            if !self.carried.is_empty() {
                self.carried.extend(&[b'\r', self.reading.terminator][usize::from(!self.is_crlf())..]);
            }
        }
        Ok(whole)
    }

    /// Fills `room`, which is longer than what is carried, on this thread. Returns the length of the whole
    /// lines there.
    pub fn read_into(&mut self, room: &mut [u8]) -> Result<usize> {
        let (carried, fresh) = room.split_at_mut(self.carried.len());
        carried.copy_from_slice(&self.carried);
        let read = match &mut self.body {
            Body::Ended => return Ok(std::mem::take(&mut self.carried).len()),
            Body::Stream(reader) => read_fully(reader, fresh),
            Body::File(file, _) | Body::Pipe(file) => read_pipe(file, fresh),
        };
        let read = read.map_err(Error::file("read", &self.path))?;
        let (len, ended) = (carried.len() + read, read < fresh.len());
        self.absorb(&room[..len], ended)
    }
}

/// Reads what may be a pipe. The descriptors that make a long read faster are not kept.
fn read_pipe(file: &mut std::fs::File, buffer: &mut [u8]) -> std::io::Result<usize> {
    #[cfg(target_os = "linux")]
    if buffer.len() >= super::pipe::PIPE_BYTES
        && let Ok(mut borrower) = super::pipe::Borrower::new(file)
    {
        return read_fully(&mut borrower, buffer);
    }
    read_fully(file as &mut dyn Read, buffer)
}

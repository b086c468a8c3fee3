//! The inputs, one after another, as chunks of whole lines.

use std::collections::VecDeque;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::recognise::{Body, Source};
use super::serial;
use crate::cli::encoding::Encoding;
use crate::external::rows::COPY_STEP;
use crate::load::lines::{LineEnd, Lines};
use crate::load::{read_parallel, spread_buffer};
use crate::memory::Buffer;
use crate::runtime::Call;
use crate::{Error, Result, Runtime};

/// The first chunk of an input whose size is unknown. Each next one is twice as large.
const FIRST_CHUNK: usize = 16 << 10;

/// How to read inputs.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub terminator: u8,
    /// Recognise no compression, encoding or CRLF.
    pub raw: bool,
    pub warn: fn(&Path, &str),
}

/// Whole lines of one input, each with its end. The buffer goes on for `COPY_STEP` bytes.
pub(crate) struct Chunk {
    buffer: Buffer<u8>,
    pub lines: Range<usize>,
    pub end: LineEnd,
}

impl Chunk {
    pub fn text(&self) -> &[u8] {
        // The sorted lines' ends are read from around them.
        self.buffer.as_ptr().expose_provenance();
        &self.buffer[self.lines.clone()]
    }

    pub fn memory(&self) -> usize {
        self.lines.end
    }

    /// Takes off the first line, with its end.
    pub fn take_line(&mut self) -> Option<Range<usize>> {
        let start = self.lines.start;
        self.lines.start += memchr::memchr(self.end.byte, self.text())? + 1;
        Some(start..self.lines.start)
    }

    pub fn bytes(&self, range: Range<usize>) -> &[u8] {
        &self.buffer[range]
    }
}

/// All of an input, in memory.
pub(crate) struct WholeText(pub Vec<Chunk>);

impl WholeText {
    pub fn read(runtime: &Runtime, path: PathBuf, format: Format) -> Result<Self> {
        let (call, mut inputs) = (runtime.call(true)?, Inputs::new([path], format, 0));
        std::iter::from_fn(|| inputs.next_chunk(&call, 1 << 30, usize::MAX).transpose())
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn lines(&self, runtime: &Runtime) -> Result<Vec<&[u8]>> {
        runtime.find_lines(
            &self.0.iter().map(|chunk| Lines { text: chunk.text(), end: chunk.end }).collect::<Vec<_>>(),
        )
    }
}

struct Open {
    path: PathBuf,
    source: Source,
    /// Known once the first line has ended.
    crlf: Option<bool>,
    warned: bool,
    next_size: usize,
}

pub(crate) struct Inputs {
    waiting: VecDeque<PathBuf>,
    open: Option<Open>,
    format: Format,
    /// That of the first input, once it is open.
    pub encoding: Option<Encoding>,
    /// The first lines, set aside with their ends, and how many more are to be.
    pub header: Vec<u8>,
    pub header_lines: usize,
}

impl Inputs {
    pub fn new(paths: impl IntoIterator<Item = PathBuf>, format: Format, header_lines: usize) -> Self {
        Self {
            waiting: paths.into_iter().collect(),
            open: None,
            format,
            encoding: None,
            header: Vec::new(),
            header_lines,
        }
    }

    pub fn are_exhausted(&self) -> bool {
        self.open.is_none() && self.waiting.is_empty()
    }

    /// The next lines: about `most` bytes, or all of a file of up to `whole` bytes.
    pub fn next_chunk(&mut self, call: &Call<'_>, most: usize, whole: usize) -> Result<Option<Chunk>> {
        loop {
            let mut open = match self.open.take() {
                Some(open) => open,
                None => {
                    let Some(path) = self.waiting.pop_front() else { return Ok(None) };
                    self.start(path)?
                }
            };
            let (mut chunk, ended) = open.read(call, self.format, most, whole)?;
            self.open = (!ended).then_some(open);
            while let Some(line) = (self.header_lines > 0).then(|| chunk.take_line()).flatten() {
                self.header.extend_from_slice(chunk.bytes(line));
                self.header_lines -= 1;
            }
            if !chunk.lines.is_empty() {
                return Ok(Some(chunk));
            }
        }
    }

    fn start(&mut self, path: PathBuf) -> Result<Open> {
        let source = Source::open(&path, self.format.raw).map_err(Error::file("read", &path))?;
        self.encoding.get_or_insert(source.encoding);
        let lines = !self.format.raw && self.format.terminator == b'\n';
        let suspicion =
            source.suspicion().filter(|_| lines).inspect(|cause| (self.format.warn)(&path, cause));
        // In unmarked UTF-16, a CR before a LF byte is half of some other character.
        Ok(Open {
            path,
            source,
            crlf: (!lines || suspicion.is_some()).then_some(false),
            warned: suspicion.is_some(),
            next_size: FIRST_CHUNK,
        })
    }
}

impl Open {
    /// Reads some lines, or none if no line ends in time. Also says whether the input has ended.
    fn read(&mut self, call: &Call<'_>, format: Format, most: usize, whole: usize) -> Result<(Chunk, bool)> {
        let Source { start: carried, body, .. } = &mut self.source;
        // One byte more than is left, to see the end.
        let wanted = match *body {
            Body::File(_, left @ 1..) if left < whole as u64 => left as usize + 1,
            Body::File(_, 1..) => most,
            _ => self.next_size.min(most),
        };
        let (before, wanted) = (carried.len(), wanted.max(carried.len()));
        self.next_size = self.next_size.saturating_mul(2);
        let mut buffer = spread_buffer(call, before + wanted + 2 + COPY_STEP)?;
        buffer[..before].copy_from_slice(&std::mem::take(carried));
        let space = &mut buffer[before..][..wanted];
        let read = match body {
            Body::File(file, left) => {
                read_parallel(call, file, space).inspect(|&read| *left = left.saturating_sub(read as u64))
            }
            Body::Pipe(file) => serial::read_pipe(call, file, space),
            Body::Stream(reader) => serial::read(call, reader, space),
        };
        let read = read.map_err(|error| error.naming(&self.path))?;
        let (mut len, ended) = (before + read, read < wanted);

        if self.crlf.is_none() {
            self.crlf = memchr::memchr(b'\n', &buffer[..len]).map(|end| buffer[..end].ends_with(b"\r"));
            // An editor may have added one line end after the last CR.
            let text = if self.crlf.is_some() { &buffer[..len.saturating_sub(2)] } else { &buffer[..len] };
            if ended
                && !self.warned
                && memchr::memchr(b'\n', text).is_none()
                && memchr::memchr(b'\r', text).is_some()
            {
                (format.warn)(&self.path, "has only CR line ends, so it counts as one line");
            }
        }
        let end = LineEnd { byte: format.terminator, crlf: self.crlf.unwrap_or(false) };
        if !ended {
            let whole_lines = memchr::memrchr(end.byte, &buffer[..len]).map_or(0, |last| last + 1);
            carried
                .try_reserve_exact(len - whole_lines)
                .map_err(|_| Error::OutOfMemory { bytes: len - whole_lines })?;
            carried.extend_from_slice(&buffer[whole_lines..len]);
            len = whole_lines;
        } else if len > 0 && buffer[len - 1] != end.byte {
            for &byte in &[b'\r', end.byte][usize::from(!end.crlf)..] {
                buffer[len] = byte;
                len += 1;
            }
        }
        // Thousands of short inputs must not each keep a whole buffer.
        if buffer.len() < crate::tuning::MAPPED_BYTES && len < buffer.len() / 2 {
            let mut exact = Buffer::new(len + COPY_STEP)?;
            exact[..len].copy_from_slice(&buffer[..len]);
            buffer = exact;
        }
        Ok((Chunk { buffer, lines: 0..len, end }, ended))
    }
}

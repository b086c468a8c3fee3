//! Opening one input, and recognising by its first bytes how it was saved.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use crate::cli::encoding::{self, Encoding};
use crate::load::read_fully;

const SNIFF_BYTES: usize = 4096;

pub(super) enum Body {
    /// A regular file, and how much of it is left by its size when it was opened.
    File(File, u64),
    /// A pipe, a socket or a device.
    Pipe(File),
    /// A decoder.
    Stream(Box<dyn Read + Send>),
    /// Nothing is left to read.
    Ended,
}

pub(super) struct Source {
    /// Decoded bytes that come before the body.
    pub start: Vec<u8>,
    pub body: Body,
    pub encoding: Encoding,
}

fn open_file(path: &Path) -> io::Result<File> {
    if path.as_os_str() == "-" {
        Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
    } else {
        File::open(path)
    }
}

fn sniff(reader: &mut (impl Read + ?Sized)) -> io::Result<Vec<u8>> {
    let mut start = vec![0; SNIFF_BYTES];
    let len = read_fully(reader, &mut start)?;
    start.truncate(len);
    Ok(start)
}

impl Source {
    pub fn open(path: &Path, raw: bool) -> io::Result<Self> {
        let mut file = open_file(path)?;
        let start = sniff(&mut file)?;
        let metadata = file.metadata()?;
        let body = if start.len() < SNIFF_BYTES {
            // A terminal would wait for a second end of input.
            Body::Ended
        } else if metadata.is_file() {
            let left = file.stream_position().map_or(0, |position| metadata.len().saturating_sub(position));
            // Files in /proc claim to be empty.
            if left > 0 { Body::File(file, left) } else { Body::Pipe(file) }
        } else {
            #[cfg(target_os = "linux")]
            super::pipe::enlarge(&file);
            Body::Pipe(file)
        };
        let source = Self { start, body, encoding: Encoding::Bytes };
        if raw { Ok(source) } else { source.decompressed()?.decoded() }
    }

    /// Puts `filter` between this source's bytes and its reader.
    fn filtered<F: Read + Send + 'static>(
        self,
        filter: impl FnOnce(Box<dyn Read + Send>) -> io::Result<F>,
    ) -> io::Result<Self> {
        let start = io::Cursor::new(self.start);
        let mut filtered = filter(match self.body {
            Body::File(file, _) | Body::Pipe(file) => Box::new(start.chain(file)),
            Body::Stream(stream) => Box::new(start.chain(stream)),
            Body::Ended => Box::new(start),
        })?;
        let start = sniff(&mut filtered)?;
        let body = if start.len() < SNIFF_BYTES { Body::Ended } else { Body::Stream(Box::new(filtered)) };
        Ok(Self { start, body, encoding: self.encoding })
    }

    fn decompressed(self) -> io::Result<Self> {
        match self.start[..] {
            [0x1F, 0x8B, 8, ..] => {
                self.filtered(|bytes| Ok(Named("gzip", flate2::read::MultiGzDecoder::new(bytes))))
            }
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..0x60, 0x2A, 0x4D, 0x18, ..] => self.filtered(|bytes| {
                let mut decoder = zstd::Decoder::new(bytes)?;
                // As large a window as `zstd --long` can write.
                decoder.window_log_max(if cfg!(target_pointer_width = "64") { 31 } else { 30 })?;
                Ok(Named("zstd", decoder))
            }),
            _ => Ok(self),
        }
    }

    fn decoded(mut self) -> io::Result<Self> {
        let (mark, encoding) = match self.start[..] {
            [0xEF, 0xBB, 0xBF, ..] => (3, Encoding::Utf8),
            // That is the mark of UTF-32.
            [0xFF, 0xFE, 0, 0, ..] => return Ok(self),
            [0xFF, 0xFE, ..] => (2, Encoding::Utf16 { big_endian: false }),
            [0xFE, 0xFF, ..] => (2, Encoding::Utf16 { big_endian: true }),
            _ => return Ok(self),
        };
        self.start.drain(..mark);
        self.encoding = encoding;
        match encoding {
            Encoding::Utf16 { big_endian } => {
                self.filtered(|bytes| Ok(encoding::Decoder::new(bytes, big_endian)))
            }
            _ => Ok(self),
        }
    }

    /// Why the bytes are probably not the lines that the user has in mind, if so.
    pub fn suspicion(&self) -> Option<&'static str> {
        if self.encoding != Encoding::Bytes {
            return None;
        } else if matches!(self.start[..], [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..]) {
            return Some("looks like UTF-32");
        }
        let units = self.start.as_chunks::<2>().0;
        let count = |test: &dyn Fn(u8, u8) -> bool, high: usize| {
            units.iter().filter(|unit| test(unit[high], unit[1 - high])).count()
        };
        let looks_wide = |high| {
            // Latin text has a zero in most units. In other scripts, the line ends still show.
            let latin = count(&|high, low| high == 0 && (low >= b' ' || low.is_ascii_whitespace()), high);
            let (wide_ends, ends) = (
                count(&|high, low| (high, low) == (0, b'\n'), high),
                count(&|high, low| high == b'\n' || low == b'\n', high),
            );
            let controls = count(&|high, low| high == 0 && low < b' ' && !low.is_ascii_whitespace(), high);
            controls == 0
                && (latin >= 2 && 3 * latin > 2 * units.len() || wide_ends >= 2 && 2 * wide_ends > ends)
        };
        (looks_wide(0) || looks_wide(1)).then_some("looks like UTF-16 without a byte-order mark")
    }
}

/// Names the format in a decompressor's errors.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| match error.raw_os_error() {
            None => {
                io::Error::new(error.kind(), format!("its {} data is damaged or cut short ({error})", self.0))
            }
            Some(_) => error,
        })
    }
}

//! Opening one input, and recognising by its first bytes how it was saved.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use crate::cli::codec::bgzf::{self, Packed};
use crate::cli::codec::decompress::{Bytes, Decoder};
use crate::cli::codec::encoding::{self, Encoding};
use crate::cli::codec::signature;
use crate::cli::progress;
use crate::load::read_fully;

const SNIFF_BYTES: usize = 4096;
/// What the decoders of BGZF and of UTF-16 hold: a few blocks of 64 kB.
const BLOCK_DECODER_BYTES: usize = 256 << 10;
/// The most layers of compression. Two happen by accident, and there must be a limit, since a file can be made that
/// unpacks to itself.
const MOST_LAYERS: usize = 4;

/// How to read inputs.
#[derive(Clone, Copy)]
pub(crate) struct Reading {
    pub terminator: u8,
    /// Recognise no compression, encoding or CRLF.
    pub raw: bool,
    /// Hand on a pipe's lines as they come. Its writer may be waiting for an answer, or for room in another input.
    pub prompt: bool,
    /// The inputs are CSV or JSON Lines, and so are text for certain.
    pub has_records: bool,
    pub warn: fn(&Path, &str),
}

impl Reading {
    /// Whether a CR before a line's end belongs to that end.
    pub fn knows_crlf(&self) -> bool {
        !self.raw && self.terminator == b'\n'
    }
}

pub(super) enum Body {
    /// A regular file, and how much of it is left by its size when it was opened.
    File(File, u64),
    /// A pipe, a socket or a device.
    Pipe(File),
    /// A decoder that only one thread can run.
    Stream(Bytes),
    Blocks(Box<bgzf::Reader>),
    /// Nothing is left to read.
    Ended,
}

pub(super) struct InputStream {
    /// Decoded bytes that come before the body.
    pub start: Vec<u8>,
    pub body: Body,
    pub encoding: Encoding,
    pub is_bgzf: bool,
    /// A read returns as soon as it holds this byte. See [`Reading::prompt`].
    pub prompt_end: Option<u8>,
    /// About the memory that its decoders hold.
    pub decoder_bytes: usize,
}

/// Opening a named pipe waits for its writer.
pub(crate) fn open_file(path: &Path) -> io::Result<File> {
    let file = if path.as_os_str() == "-" {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        File::open(path)?
    };
    // A larger pipe means fewer switches between reader and writer. A refusal only costs speed.
    #[cfg(target_os = "linux")]
    let _ = nix::fcntl::fcntl(&file, nix::fcntl::FcntlArg::F_SETPIPE_SZ(1 << 20));
    Ok(file)
}

/// About the memory that decoding the regular file at `path` takes. If it cannot be read, that shows later.
pub(crate) fn decoder_bytes(path: &Path, reading: Reading) -> usize {
    let quietly = Reading { warn: |_, _| {}, ..reading };
    let stream = File::open(path).and_then(|file| InputStream::new(path, file, quietly));
    stream.ok().filter(|stream| !matches!(stream.body, Body::Ended)).map_or(0, |stream| stream.decoder_bytes)
}

/// Reads until `buffer` is full, the input ends, or the last piece read is `enough`. Returns the length read,
/// and whether the input ended.
pub(super) fn read_until(
    reader: &mut (impl Read + ?Sized),
    buffer: &mut [u8],
    mut enough: impl FnMut(&[u8]) -> bool,
) -> io::Result<(usize, bool)> {
    let mut len = 0;
    while len < buffer.len() {
        match reader.read(&mut buffer[len..]) {
            Ok(0) => return Ok((len, true)),
            Ok(read) if enough(&buffer[len..len + read]) => return Ok((len + read, false)),
            Ok(read) => len += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok((len, false))
}

/// An input's first bytes, and whether they are all. With `prompt_end`, one line of text will do.
fn sniff(reader: &mut (impl Read + ?Sized), prompt_end: Option<u8>) -> io::Result<(Vec<u8>, bool)> {
    let mut start = vec![0; SNIFF_BYTES];
    let mut is_text = true;
    let (len, ended) = read_until(reader, &mut start, |piece| {
        prompt_end.is_some_and(|end| {
            is_text &= signature::is_text(piece, end);
            is_text && piece.contains(&end)
        })
    })?;
    start.truncate(len);
    Ok((start, ended))
}

/// A file under a decoder, whose bytes count as progress.
struct Counted(File);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| progress::note_read(read))
    }
}

impl Body {
    fn into_bytes(self) -> Bytes {
        match self {
            Self::File(file, _) | Self::Pipe(file) => Box::new(Counted(file)),
            Self::Stream(stream) => stream,
            Self::Blocks(blocks) => blocks,
            Self::Ended => Box::new(io::empty()),
        }
    }

    /// Reads on this thread. Returns the length read, and whether the body has ended.
    pub fn read(&mut self, buffer: &mut [u8], prompt_end: Option<u8>) -> io::Result<(usize, bool)> {
        let enough = |piece: &[u8]| prompt_end.is_some_and(|end| piece.contains(&end));
        let file = match self {
            Self::Ended => return Ok((0, true)),
            Self::Stream(stream) => return read_until(stream, buffer, enough),
            Self::Blocks(blocks) => return read_until(blocks, buffer, enough),
            Self::File(file, left) => {
                let read = read_fully(file, buffer)?;
                progress::note_read(read);
                *left = left.saturating_sub(read as u64);
                return Ok((read, read < buffer.len()));
            }
            Self::Pipe(file) => file,
        };
        read_until(file, buffer, enough).inspect(|&(read, _)| progress::note_read(read))
    }
}

impl InputStream {
    pub fn new(path: &Path, mut file: File, reading: Reading) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let prompt_end = (reading.prompt && !metadata.is_file()).then_some(reading.terminator);
        let (start, ended) = sniff(&mut file, prompt_end)?;
        progress::note_read(start.len());
        let left = if metadata.is_file() {
            file.stream_position().map_or(0, |at| metadata.len().saturating_sub(at))
        } else {
            0
        };
        let body = match left {
            // A terminal would wait for a second end of input.
            _ if ended => Body::Ended,
            // Files in /proc claim to be empty.
            0 => Body::Pipe(file),
            _ => Body::File(file, left),
        };
        let source =
            Self { start, body, encoding: Encoding::Bytes, is_bgzf: false, prompt_end, decoder_bytes: 0 };
        if reading.raw { Ok(source) } else { source.decompressed(path, reading)?.decoded(reading) }
    }

    /// Puts `filter` between this source's bytes and its reader.
    fn filtered(self, filter: impl FnOnce(Bytes) -> io::Result<Decoder>) -> io::Result<Self> {
        let Decoder { mut text, memory } =
            filter(Box::new(io::Cursor::new(self.start).chain(self.body.into_bytes())))?;
        let (start, ended) = sniff(&mut text, self.prompt_end)?;
        let body = if ended { Body::Ended } else { Body::Stream(text) };
        Ok(Self { start, body, decoder_bytes: self.decoder_bytes.saturating_add(memory), ..self })
    }

    fn in_blocks(self, path: &Path, reading: Reading) -> io::Result<Self> {
        let packed = match self.body {
            Body::File(file, _) => Packed::File(file),
            other => Packed::Stream(other.into_bytes()),
        };
        let path = path.to_owned();
        let warn = move || (reading.warn)(&path, "lacks BGZF's end marker, so it may have been cut short");
        let mut blocks = Box::new(bgzf::Reader::new(self.start, packed, warn));
        let (start, ended) = sniff(&mut blocks, None)?;
        Ok(Self {
            start,
            body: if ended { Body::Ended } else { Body::Blocks(blocks) },
            is_bgzf: true,
            decoder_bytes: self.decoder_bytes.saturating_add(BLOCK_DECODER_BYTES),
            ..self
        })
    }

    fn decompressed(mut self, path: &Path, reading: Reading) -> io::Result<Self> {
        let refuse = |what| {
            io::Error::new(
                io::ErrorKind::InvalidData,
                format!("it is {what}; unpack or export it first, or sort its bytes with --raw"),
            )
        };
        for _ in 0..=MOST_LAYERS {
            self = match signature::codec(&self.start) {
                Some(_) if bgzf::block_sizes(&self.start).is_some() => self.in_blocks(path, reading)?,
                Some(codec) => self.filtered(|bytes| codec.decoder(bytes))?,
                None => {
                    return signature::refused(&self.start, reading.terminator)
                        .map_or(Ok(self), |what| Err(refuse(what)));
                }
            };
        }
        Err(refuse("compressed many times over"))
    }

    fn decoded(mut self, reading: Reading) -> io::Result<Self> {
        let (mark, encoding) = match self.start[..] {
            [0xEF, 0xBB, 0xBF, ..] => (3, Encoding::Utf8),
            // With two zeros after it, the mark of UTF-16 is that of UTF-32.
            [0xFF, 0xFE, 0, 0, ..] => return Ok(self),
            [0xFF, 0xFE, ..] => (2, Encoding::Utf16 { big_endian: false, is_marked: true }),
            [0xFE, 0xFF, ..] => (2, Encoding::Utf16 { big_endian: true, is_marked: true }),
            _ => match self.unmarked_utf16().filter(|_| reading.has_records) {
                Some(big_endian) => (0, Encoding::Utf16 { big_endian, is_marked: false }),
                None => return Ok(self),
            },
        };
        self.start.drain(..mark);
        self.encoding = encoding;
        match encoding {
            Encoding::Utf16 { big_endian, .. } => self.filtered(|bytes| {
                Ok(Decoder {
                    text: Box::new(encoding::Decoder::new(bytes, big_endian)),
                    memory: BLOCK_DECODER_BYTES,
                })
            }),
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
        self.unmarked_utf16().map(|_| "looks like UTF-16 without a byte-order mark")
    }

    /// If the bytes look like UTF-16, whether that is big-endian.
    fn unmarked_utf16(&self) -> Option<bool> {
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
        [false, true].into_iter().find(|&big_endian| looks_wide(usize::from(!big_endian)))
    }
}

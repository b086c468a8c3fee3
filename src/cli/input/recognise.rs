//! Opening one input, and recognising by its first bytes how it was saved.
//!
//! Each layer of compression or encoding that is found gets a decoder, and the first bytes of the decoded text are
//! looked at in turn.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use super::body::{Body, read_until};
use crate::cli::codec::bgzf::{self, BlockSource};
use crate::cli::codec::decompress::{Bytes, Decoder};
use crate::cli::codec::encoding::{self, Encoding};
use crate::cli::codec::signature;
use crate::cli::progress;

/// The start of an input that is looked at. It holds every signature, and a tar header of 512 bytes.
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
    /// Hand on a pipe's lines as they come. The pipe's writer may be waiting for an answer, or for room in another
    /// input.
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

/// An input, with the decoders that have been put on it so far.
pub(super) struct InputStream {
    /// Decoded bytes that come before the body.
    pub start: Vec<u8>,
    pub body: Body,
    pub encoding: Encoding,
    pub is_bgzf: bool,
    /// A read returns as soon as it holds this byte. See [`Reading::prompt`].
    pub prompt_end: Option<u8>,
    /// About the bytes of memory that the decoders hold.
    pub decoder_bytes: usize,
}

/// Opens a file, or standard input for `-`. Opening a named pipe waits for its writer.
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

/// About the bytes of memory that decoding the regular file at `path` takes. It is 0 if the file cannot be read, since
/// reading it for good will report that.
pub(crate) fn decoder_bytes(path: &Path, reading: Reading) -> usize {
    let quietly = Reading { warn: |_, _| {}, ..reading };
    let stream = File::open(path).and_then(|file| InputStream::new(path, file, quietly));
    stream.ok().filter(|stream| !matches!(stream.body, Body::Ended)).map_or(0, |stream| stream.decoder_bytes)
}

/// An input's first bytes, and whether the input ends with them. With `prompt_end`, one line of text is enough.
fn sniff(reader: &mut (impl Read + ?Sized), prompt_end: Option<u8>) -> io::Result<(Vec<u8>, bool)> {
    let mut start = vec![0; SNIFF_BYTES];
    let mut is_text = true;
    let (len, ended) = read_until(reader, &mut start, |chunk| {
        prompt_end.is_some_and(|end| {
            is_text &= signature::is_text(chunk, end);
            is_text && chunk.contains(&end)
        })
    })?;
    start.truncate(len);
    Ok((start, ended))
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

    /// Puts the BGZF reader on this source.
    fn in_blocks(self, path: &Path, reading: Reading) -> io::Result<Self> {
        let compressed = match self.body {
            Body::File(file, _) => BlockSource::File(file),
            other => BlockSource::Stream(other.into_bytes()),
        };
        let path = path.to_owned();
        let warn = move || (reading.warn)(&path, "lacks BGZF's end marker, so it may have been cut short");
        let mut blocks = Box::new(bgzf::BgzfReader::new(self.start, compressed, warn));
        let (start, ended) = sniff(&mut blocks, None)?;
        Ok(Self {
            start,
            body: if ended { Body::Ended } else { Body::Blocks(blocks) },
            is_bgzf: true,
            decoder_bytes: self.decoder_bytes.saturating_add(BLOCK_DECODER_BYTES),
            ..self
        })
    }

    /// Undoes all layers of compression. Fails if what lies under them is an archive or some other binary format.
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

    /// Drops any byte-order mark, and turns UTF-16 into UTF-8.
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
                    text: Box::new(encoding::Utf16Decoder::new(bytes, big_endian)),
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
        let is_utf8 = str::from_utf8(&self.start).err().is_none_or(|error| error.error_len().is_none());
        // In Chinese, about a third of the bytes are not ASCII. In Latin-1, few are.
        let is_dense = 8 * self.start.iter().filter(|byte| !byte.is_ascii()).count() > self.start.len();
        let looks_wide = |high: usize| {
            // In Latin text, over two thirds of the units have a high byte of zero.
            let latin = count(&|high, low| high == 0 && (low >= b' ' || low.is_ascii_whitespace()), high);
            // In other scripts, most bytes of a line end still stand beside a zero. Common Chinese characters hold
            // those bytes too, so in dense text that is not UTF-8 it is enough that each such pair is a whole unit.
            let shows_ends = |end: u8| {
                let wide_ends = count(&|high, low| (high, low) == (0, end), high);
                let ends = count(&|high, low| high == end || low == end, high);
                let pairs =
                    self.start.windows(2).filter(|pair| (pair[high], pair[1 - high]) == (0, end)).count();
                wide_ends >= 2 && (2 * wide_ends > ends || is_dense && !is_utf8 && wide_ends == pairs)
            };
            let controls = count(&|high, low| high == 0 && low < b' ' && !low.is_ascii_whitespace(), high);
            controls == 0
                && (latin >= 2 && 3 * latin > 2 * units.len() || shows_ends(b'\n') || shows_ends(b'\r'))
        };
        [false, true].into_iter().find(|&big_endian| looks_wide(usize::from(!big_endian)))
    }
}

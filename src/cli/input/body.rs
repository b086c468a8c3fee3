//! What is left to read of an input. Its kind decides how many threads can read it at once.

use std::fs::File;
use std::io::{self, Read};

use crate::cli::codec::bgzf;
use crate::cli::codec::decompress::Bytes;
use crate::cli::progress;
use crate::load::read_fully;

pub(super) enum Body {
    /// A regular file, and the bytes that are left of it, going by its size when it was opened.
    File(File, u64),
    /// A pipe, a socket or a device.
    Pipe(File),
    /// A decoder that only one thread can run.
    Stream(Bytes),
    /// BGZF, which all workers can inflate.
    Blocks(Box<bgzf::BgzfReader>),
    /// Nothing is left to read.
    Ended,
}

/// Reads until `buffer` is full, the input ends, or the last chunk read is `enough`. Returns the length read,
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

/// A file that a decoder reads. Its bytes count for the progress bar.
struct Counted(File);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| progress::note_read(read))
    }
}

impl Body {
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::File(file, _) | Self::Pipe(file) => Box::new(Counted(file)),
            Self::Stream(stream) => stream,
            Self::Blocks(blocks) => blocks,
            Self::Ended => Box::new(io::empty()),
        }
    }

    /// Reads on this thread. Returns the length read, and whether the body has ended. A read of anything but a regular
    /// file returns early once it holds the byte `prompt_end`.
    pub fn read(&mut self, buffer: &mut [u8], prompt_end: Option<u8>) -> io::Result<(usize, bool)> {
        let enough = |chunk: &[u8]| prompt_end.is_some_and(|end| chunk.contains(&end));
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

//! What lies between the streams of one compressed file: nothing, zeros, or frames that are to be skipped.

use std::io::{self, BufRead, BufReader, Read};

pub(crate) type Bytes = Box<dyn Read + Send>;
pub(super) type Buffered = BufReader<Bytes>;

/// Whether `start` is that of a frame that zstd and lz4 both skip.
pub(crate) fn is_skippable_frame(start: &[u8]) -> bool {
    matches!(start, [0x50..0x60, 0x2A, 0x4D, 0x18, ..])
}

/// Reads past a skippable frame, whose first four bytes have been read.
pub(super) fn skip_frame(bytes: &mut impl Read) -> io::Result<()> {
    let mut len = [0; 4];
    bytes.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len).into();
    let skipped = io::copy(&mut bytes.take(len), &mut io::sink())?;
    if skipped == len { Ok(()) } else { Err(io::Error::other("it ends inside a frame")) }
}

/// The decoder of one stream, which reads nothing past that stream's end.
pub(super) trait Stream: Read {
    fn start(bytes: Buffered) -> Self;
    fn end(self) -> Buffered;
}

impl Stream for flate2::bufread::GzDecoder<Buffered> {
    fn start(bytes: Buffered) -> Self {
        Self::new(bytes)
    }

    fn end(self) -> Buffered {
        self.into_inner()
    }
}

impl Stream for bzip2::bufread::BzDecoder<Buffered> {
    fn start(bytes: Buffered) -> Self {
        Self::new(bytes)
    }

    fn end(self) -> Buffered {
        self.into_inner()
    }
}

/// Streams, with any zeros between and after them: tapes and `dd` pad files so.
pub(super) enum Streams<S> {
    Between(Buffered),
    Inside(Box<S>),
    Ended,
}

impl<S: Stream> Read for Streams<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            *self = match std::mem::replace(self, Self::Ended) {
                Self::Ended => return Ok(0),
                Self::Between(mut bytes) => match bytes.fill_buf()? {
                    [] => Self::Ended,
                    next @ [0, ..] => {
                        let zeros = next.iter().take_while(|&&byte| byte == 0).count();
                        bytes.consume(zeros);
                        Self::Between(bytes)
                    }
                    _ => Self::Inside(Box::new(S::start(bytes))),
                },
                Self::Inside(mut stream) => match stream.read(buffer) {
                    Ok(0) if !buffer.is_empty() => Self::Between(stream.end()),
                    outcome => {
                        *self = Self::Inside(stream);
                        return outcome;
                    }
                },
            };
        }
    }
}

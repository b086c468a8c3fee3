//! Decoders for compressed input. Each reads any number of streams end to end, and fails on a cut one.

mod lz4;
mod memory;

use std::io::{self, BufRead, BufReader, Read};

pub(super) use lz4::is_lz4_frame;

pub(super) type Bytes = Box<dyn Read + Send>;
type Buffered = BufReader<Bytes>;

const BUFFER_BYTES: usize = 64 << 10;
/// A stream's headers, as far as they say what decoding it takes, lie within this many bytes.
const HEAD_BYTES: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codec {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Lz4,
}

pub(super) struct Decoder {
    pub text: Bytes,
    /// About the bytes that it holds, by the header of its first stream.
    pub memory: usize,
}

impl Codec {
    /// Bytes that start with a skippable frame may be called zstd. What follows all such frames decides.
    pub(super) fn decoder(mut self, mut bytes: Bytes) -> io::Result<Decoder> {
        let mut head = Vec::new();
        loop {
            bytes.by_ref().take(HEAD_BYTES - head.len() as u64).read_to_end(&mut head)?;
            if self != Self::Zstd || !is_skippable_frame(&head) {
                break;
            }
            let mut rest = &head[4..];
            skip_frame(&mut (&mut rest).chain(&mut bytes)).map_err(|error| named("zstd or lz4", error))?;
            head = rest.to_vec();
        }
        if self == Self::Zstd && is_lz4_frame(&head) {
            self = Self::Lz4;
        }
        let memory = BUFFER_BYTES + memory::of_decoder(self, &head);
        if head.is_empty() {
            return Ok(Decoder { text: Box::new(io::empty()), memory });
        }
        let bytes: Buffered =
            BufReader::with_capacity(BUFFER_BYTES, Box::new(io::Cursor::new(head).chain(bytes)));
        let text: Bytes = match self {
            Self::Gzip => Box::new(Named("gzip", Streams::<flate2::bufread::GzDecoder<_>>::Between(bytes))),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(bytes)?;
                // As large a window as `zstd --long` can write.
                decoder.window_log_max(if cfg!(target_pointer_width = "64") { 31 } else { 30 })?;
                Box::new(Named("zstd", decoder))
            }
            Self::Xz => Box::new(Named("xz", liblzma::bufread::XzDecoder::new_multi_decoder(bytes))),
            Self::Bzip2 => Box::new(Named("bzip2", Streams::<bzip2::bufread::BzDecoder<_>>::Between(bytes))),
            Self::Lz4 => Box::new(Named("lz4", Streams::<lz4::Frames>::Between(bytes))),
        };
        Ok(Decoder { text, memory })
    }
}

pub(super) fn damaged(format: &str, cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its {format} data is damaged or cut short ({cause})"))
}

/// Blames the data for a decoder's error, unless the system caused it.
fn named(format: &str, error: io::Error) -> io::Error {
    error.raw_os_error().map_or_else(|| damaged(format, &error), io::Error::from_raw_os_error)
}

/// Names the format in a decoder's errors.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| named(self.0, error))
    }
}

/// Whether `start` is that of a frame that zstd and lz4 both skip.
pub(super) fn is_skippable_frame(start: &[u8]) -> bool {
    matches!(start, [0x50..0x60, 0x2A, 0x4D, 0x18, ..])
}

/// Reads past a skippable frame, whose first four bytes have been read.
fn skip_frame(bytes: &mut impl Read) -> io::Result<()> {
    let mut len = [0; 4];
    bytes.read_exact(&mut len)?;
    let len = u32::from_le_bytes(len).into();
    let skipped = io::copy(&mut bytes.take(len), &mut io::sink())?;
    if skipped == len { Ok(()) } else { Err(io::Error::other("it ends inside a frame")) }
}

/// The decoder of one stream, which reads nothing past that stream's end.
trait Stream: Read {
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
enum Streams<S> {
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

//! Decoders for compressed input. Each reads any number of streams end to end, and fails on a cut one.

use std::io::{self, BufRead, BufReader, Read};

pub(super) type Bytes = Box<dyn Read + Send>;

const BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Codec {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Lz4,
}

impl Codec {
    pub(super) fn decoder(self, bytes: Bytes) -> io::Result<Bytes> {
        let bytes = BufReader::with_capacity(BUFFER_BYTES, bytes);
        Ok(match self {
            Self::Gzip => Box::new(Named("gzip", Gzip::Between(bytes))),
            Self::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(bytes)?;
                // As large a window as `zstd --long` can write.
                decoder.window_log_max(if cfg!(target_pointer_width = "64") { 31 } else { 30 })?;
                Box::new(Named("zstd", decoder))
            }
            Self::Xz => Box::new(Named("xz", liblzma::bufread::XzDecoder::new_multi_decoder(bytes))),
            Self::Bzip2 => Box::new(Named("bzip2", bzip2::bufread::MultiBzDecoder::new(bytes))),
            Self::Lz4 => Box::new(Named("lz4", Lz4 { between: Some(bytes), frame: None })),
        })
    }
}

pub(super) fn damaged(format: &str, cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("its {format} data is damaged or cut short ({cause})"))
}

/// Names the format in a decoder's errors.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| {
            error.raw_os_error().map_or_else(|| damaged(self.0, &error), io::Error::from_raw_os_error)
        })
    }
}

/// Gzip members, with any zeros between and after them: tapes and `dd` pad files so.
enum Gzip {
    Between(BufReader<Bytes>),
    Member(Box<flate2::bufread::GzDecoder<BufReader<Bytes>>>),
    Ended,
}

impl Read for Gzip {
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
                    _ => Self::Member(Box::new(flate2::bufread::GzDecoder::new(bytes))),
                },
                Self::Member(mut member) => match member.read(buffer) {
                    Ok(0) if !buffer.is_empty() => Self::Between(member.into_inner()),
                    outcome => {
                        *self = Self::Member(member);
                        return outcome;
                    }
                },
            };
        }
    }
}

/// Whether `start` is that of a frame that zstd and lz4 both skip.
pub(super) fn is_skippable_frame(start: &[u8]) -> bool {
    matches!(start, [0x50..0x60, 0x2A, 0x4D, 0x18, ..])
}

/// Bytes whose end is an error. The lz4 decoder would take an end between two blocks for the frame's.
struct Unending {
    /// A frame's first bytes, which have been looked at.
    magic: Vec<u8>,
    bytes: BufReader<Bytes>,
}

impl Read for Unending {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.magic.is_empty() {
            return (&self.magic[..]).read(buffer).inspect(|&read| drop(self.magic.drain(..read)));
        }
        match self.bytes.read(buffer)? {
            0 if !buffer.is_empty() => Err(io::Error::other("it ends inside a frame")),
            read => Ok(read),
        }
    }
}

/// Each frame gets a decoder of its own, since their block sizes may differ. One of the two holds the bytes.
struct Lz4 {
    between: Option<BufReader<Bytes>>,
    frame: Option<lz4_flex::frame::FrameDecoder<Unending>>,
}

impl Read for Lz4 {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.frame.as_mut().map(|frame| frame.read(buffer)).transpose()? {
                Some(0) if !buffer.is_empty() => {
                    self.between = self.frame.take().map(|frame| frame.into_inner().bytes)
                }
                Some(read) => return Ok(read),
                None => {}
            }
            let Some(mut bytes) = self.between.take() else { return Ok(0) };
            if bytes.fill_buf()?.is_empty() {
                return Ok(0);
            }
            let (mut source, mut word) = (Unending { magic: Vec::new(), bytes }, [0; 4]);
            source.read_exact(&mut word)?;
            if is_skippable_frame(&word) {
                source.read_exact(&mut word)?;
                io::copy(&mut source.by_ref().take(u32::from_le_bytes(word).into()), &mut io::sink())?;
                self.between = Some(source.bytes);
            } else {
                self.frame =
                    Some(lz4_flex::frame::FrameDecoder::new(Unending { magic: word.into(), ..source }));
            }
        }
    }
}

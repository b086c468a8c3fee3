//! Decoders for compressed input. Each reads any number of streams end to end, and fails on one that is cut short.
//!
//! A new codec also needs its signature in `signature.rs`, and its extension and its encoder in `compression.rs`.

mod lz4;
mod memory;
mod streams;

use std::io::{self, BufReader, Read};

pub(crate) use lz4::is_lz4_frame;
use streams::{Buffered, Streams, skip_frame};
pub(crate) use streams::{Bytes, is_skippable_frame};

/// Compressed bytes are read in pieces of this size: few system calls, and the piece stays in the cache.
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

pub(crate) struct Decoder {
    pub text: Bytes,
    /// About the bytes of memory that the decoder holds, by the header of its first stream.
    pub memory: usize,
}

impl Codec {
    /// About the bytes that decoding a stream takes, by its `head`.
    fn memory(self, head: &[u8]) -> usize {
        let bytes = match self {
            Self::Gzip => 64 << 10,
            Self::Bzip2 => memory::of_bzip2(head),
            Self::Lz4 => memory::of_lz4(head),
            Self::Zstd => memory::of_zstd(head),
            Self::Xz => memory::of_xz(head),
        };
        // No decoder accepts a window of more than 2 GiB.
        bytes.min(1 << 31) as usize
    }

    /// The decoder for `bytes`. Both zstd and lz4 files may start with skippable frames, and are then passed as `Zstd`;
    /// the first real frame decides.
    pub(crate) fn decoder(mut self, mut bytes: Bytes) -> io::Result<Decoder> {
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
        let memory = BUFFER_BYTES + self.memory(&head);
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

pub(crate) fn damaged(format: &str, cause: impl std::fmt::Display) -> io::Error {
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

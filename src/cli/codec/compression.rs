//! Compressed output. Each piece is compressed by itself, on its own worker: in all these formats, streams that are put
//! end to end make one valid file.

use std::io::{self, Write};
use std::path::Path;

use liblzma::stream::{Check, Filters, LzmaOptions, Stream};

use super::bgzf;
use super::decompress::Codec;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    Plain(Codec),
    Bgzf,
}

impl Compression {
    pub fn by_extension(path: &Path) -> Option<Self> {
        Some(Self::Plain(match path.extension()?.to_ascii_lowercase().to_str()? {
            "bgz" | "bgzf" => return Some(Self::Bgzf),
            "gz" => Codec::Gzip,
            "zst" | "zstd" => Codec::Zstd,
            "xz" => Codec::Xz,
            "bz2" => Codec::Bzip2,
            "lz4" => Codec::Lz4,
            _ => return None,
        }))
    }

    /// Compresses at each format's usual level.
    pub fn compress(self, bytes: &[u8]) -> io::Result<Vec<u8>> {
        fn filled<W: Write>(mut encoder: W, bytes: &[u8]) -> io::Result<W> {
            encoder.write_all(bytes).map(|()| encoder)
        }
        let Self::Plain(codec) = self else { return bgzf::compress(bytes) };
        match codec {
            Codec::Gzip => {
                filled(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default()), bytes)?
                    .finish()
            }
            Codec::Zstd => {
                let mut encoder = zstd::bulk::Compressor::new(0)?;
                encoder.include_checksum(true)?;
                encoder.compress(bytes)
            }
            Codec::Xz => {
                // The encoder takes eleven times its window in memory, so the window is no larger than the piece. It is
                // 4 KiB at least, and at most the 8 MiB of xz's default level.
                let mut options = LzmaOptions::new_preset(6)?;
                options.dict_size(bytes.len().clamp(4 << 10, 8 << 20) as u32);
                let stream = Stream::new_stream_encoder(Filters::new().lzma2(&options), Check::Crc64)?;
                filled(liblzma::write::XzEncoder::new_stream(Vec::new(), stream), bytes)?.finish()
            }
            Codec::Bzip2 => {
                // The level of bzip2 is its block size, in units of 100 kB. A block need not be larger than the piece.
                let level = bzip2::Compression::new(bytes.len().div_ceil(100_000).clamp(1, 9) as u32);
                filled(bzip2::write::BzEncoder::new(Vec::new(), level), bytes)?.finish()
            }
            Codec::Lz4 => {
                let frame = lz4_flex::frame::FrameInfo::new().content_checksum(true);
                Ok(filled(lz4_flex::frame::FrameEncoder::with_frame_info(frame, Vec::new()), bytes)?
                    .finish()?)
            }
        }
    }

    /// About the bytes of memory that compressing `len` bytes takes, the result included. It must match the settings in
    /// [`compress`](Self::compress).
    pub fn memory(self, len: usize) -> usize {
        let encoder = match self {
            Self::Bgzf | Self::Plain(Codec::Gzip) => 400 << 10,
            Self::Plain(Codec::Zstd) => (1 << 20) + len.min(2 << 20),
            Self::Plain(Codec::Xz) => (2 << 20) + 11 * len.min(8 << 20),
            Self::Plain(Codec::Bzip2) => (400 << 10) + 8 * len.clamp(100_000, 900_000),
            Self::Plain(Codec::Lz4) => 2 * len.min(4 << 20),
        };
        encoder + len
    }

    /// What follows the last piece.
    pub fn trailer(self) -> Vec<u8> {
        if self == Self::Bgzf { bgzf::end_marker() } else { Vec::new() }
    }
}

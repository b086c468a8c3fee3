//! Parquet's codecs, for the pages of `coded.rs`. The `parquet` crate keeps its own to itself.

use std::io::{self, Write};

use parquet::basic::Compression;

/// Brotli's usual window of 4 MB, as a power of two.
const BROTLI_WINDOW: u32 = 22;

pub(super) fn compress(codec: Compression, bytes: &[u8]) -> io::Result<Vec<u8>> {
    match codec {
        Compression::UNCOMPRESSED => Ok(bytes.to_vec()),
        Compression::SNAPPY => Ok(snap::raw::Encoder::new().compress_vec(bytes)?),
        Compression::ZSTD(level) => zstd::bulk::compress(bytes, level.compression_level()),
        Compression::LZ4_RAW => Ok(lz4_flex::block::compress(bytes)),
        Compression::LZ4 => {
            // Hadoop's framing: both lengths come first, big-endian.
            let block = lz4_flex::block::compress(bytes);
            Ok([&(bytes.len() as u32).to_be_bytes()[..], &(block.len() as u32).to_be_bytes(), &block]
                .concat())
        }
        Compression::GZIP(level) => {
            let mut encoder = flate2::write::GzEncoder::new(
                Vec::new(),
                flate2::Compression::new(level.compression_level()),
            );
            encoder.write_all(bytes)?;
            encoder.finish()
        }
        Compression::BROTLI(level) => {
            let mut encoder =
                brotli::CompressorWriter::new(Vec::new(), 0, level.compression_level(), BROTLI_WINDOW);
            encoder.write_all(bytes)?;
            Ok(encoder.into_inner())
        }
        Compression::LZO => Err(io::Error::other("LZO is not supported")),
    }
}

//! Writes BGZF blocks, and measures and inflates a single one.

use std::io;

use flate2::{Compress, Decompress, FlushCompress, FlushDecompress, Status};

use crate::cli::codec::decompress;

/// The most bytes of a block, and of its text.
pub(super) const BLOCK_BYTES: usize = 64 << 10;
/// This much text fits a block even if it does not shrink.
const TEXT_BYTES: usize = 0xFF00;
/// A block's header, but for the two bytes of its size that end it.
const HEADER: [u8; 16] = [0x1F, 0x8B, 8, 4, 0, 0, 0, 0, 0, 0xFF, 6, 0, b'B', b'C', 2, 0];
/// The CRC-32 and the text's size.
const TRAILER_BYTES: usize = 8;

/// The last block of a whole file. Readers compare it byte by byte.
pub(crate) fn end_marker() -> Vec<u8> {
    let mut marker = Vec::new();
    // These two bytes are the deflated form of no text.
    push_block(&mut marker, &[3, 0], &[]);
    marker
}

fn push_block(out: &mut Vec<u8>, deflated: &[u8], text: &[u8]) {
    out.extend(HEADER);
    out.extend(((HEADER.len() + 2 + deflated.len() + TRAILER_BYTES - 1) as u16).to_le_bytes());
    out.extend(deflated);
    out.extend([crc32fast::hash(text), text.len() as u32].map(u32::to_le_bytes).as_flattened());
}

/// Blocks for `text`, without the end marker.
pub(crate) fn compress(text: &[u8]) -> io::Result<Vec<u8>> {
    let mut deflater = Compress::new(flate2::Compression::default(), false);
    let mut deflated = Vec::with_capacity(BLOCK_BYTES);
    let mut out = Vec::new();
    for text in text.chunks(TEXT_BYTES) {
        deflater.reset();
        deflated.clear();
        let status = deflater.compress_vec(text, &mut deflated, FlushCompress::Finish)?;
        if status != Status::StreamEnd || HEADER.len() + 2 + deflated.len() + TRAILER_BYTES > BLOCK_BYTES {
            // Deflate's stored form: a mark, the length, and its complement.
            let len = text.len() as u16;
            deflated = [&[1][..], &len.to_le_bytes(), &(!len).to_le_bytes(), text].concat();
        }
        push_block(&mut out, &deflated, text);
    }
    Ok(out)
}

/// If `bytes` start with a block's header: the size of the header, and the size of the whole block.
pub(crate) fn block_sizes(bytes: &[u8]) -> Option<(usize, usize)> {
    let number = |at: usize| Some(usize::from(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?)));
    // Gzip's extra fields start at byte 12, after their total length. Each has a name and a length of two bytes each.
    let header = 12 + number(10).filter(|_| bytes.starts_with(&HEADER[..4]))?;
    let mut field = 12;
    while field < header && !bytes.get(field..)?.starts_with(&HEADER[12..]) {
        field += 4 + number(field + 2)?;
    }
    let block = number(field + 4)? + 1;
    (field < header && header + TRAILER_BYTES <= block).then_some((header, block))
}

/// Inflates a `block` that has lost its header into `text`, which has the size that the block states.
pub(super) fn inflate(block: &[u8], text: &mut [u8]) -> io::Result<()> {
    let (deflated, trailer) = block.split_at(block.len() - TRAILER_BYTES);
    let mut inflater = Decompress::new(false);
    let status = inflater.decompress(deflated, text, FlushDecompress::Finish);
    let is_whole = status.is_ok_and(|status| status == Status::StreamEnd)
        && inflater.total_out() == text.len() as u64
        && crc32fast::hash(text).to_le_bytes() == trailer[..4];
    if is_whole { Ok(()) } else { Err(decompress::damaged("BGZF", "a block fails its checksum")) }
}

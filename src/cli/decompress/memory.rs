//! How much memory decoding a stream takes, by what its header says. Most of it is the window of recent text.

use super::Codec;
use super::lz4::{LEGACY_MAGIC, LEGACY_TEXT_BYTES};
use crate::leb128;

/// The window where the header does not say: xz's default.
const USUAL_WINDOW: u64 = 8 << 20;

/// For a stream that starts with `head`.
pub(super) fn of_decoder(codec: Codec, head: &[u8]) -> usize {
    let byte = |at: usize| head.get(at).copied().map_or(0, u64::from);
    let bytes = match codec {
        Codec::Gzip => 64 << 10,
        // Four bytes for each of a block, whose size is a digit, in units of 100 kB.
        Codec::Bzip2 => (64 << 10) + 4 * 100_000 * (byte(3) % 16),
        Codec::Lz4 if head.starts_with(&LEGACY_MAGIC) => 2 * LEGACY_TEXT_BYTES as u64,
        // A compressed block, and up to two of text.
        Codec::Lz4 => 3 << (8 + 2 * (byte(5) >> 4 & 7)),
        Codec::Zstd => (512 << 10) + zstd_window(head).unwrap_or(USUAL_WINDOW),
        Codec::Xz => (64 << 10) + xz_window(head).unwrap_or(USUAL_WINDOW),
    };
    // No larger window is accepted.
    bytes.min(1 << 31) as usize
}

/// See RFC 8878, section 3.1.1.1.
fn zstd_window(head: &[u8]) -> Option<u64> {
    let text_len = zstd::zstd_safe::get_frame_content_size(head).ok()?.map(|len| len.min(1 << 31));
    let &[descriptor, window] = head.get(4..)?.first_chunk()?;
    if descriptor & 0x20 != 0 {
        // The frame is one segment, as large as its text.
        return text_len;
    }
    let window = (8 + u64::from(window & 7)) << (7 + (window >> 3));
    Some(window.min(text_len.unwrap_or(u64::MAX)))
}

/// The dictionary of the first block's LZMA2 filter. See "The .xz File Format", sections 3.1 and 5.3.1.
fn xz_window(head: &[u8]) -> Option<u64> {
    const STREAM_HEADER: usize = 12;
    const LZMA2: u64 = 0x21;
    let (&[_, flags], mut fields) = head.get(STREAM_HEADER..)?.split_first_chunk()?;
    // The block's two sizes, where it states them.
    for _ in 0..(flags >> 6).count_ones() {
        leb128::take(&mut fields)?;
    }
    loop {
        let filter = leb128::take(&mut fields)?;
        let len = usize::try_from(leb128::take(&mut fields)?).ok()?;
        match (filter, fields.split_off(..len)?) {
            (LZMA2, &[size @ 0..=40]) => return Some((2 + u64::from(size & 1)) << (size / 2 + 11)),
            _ => continue,
        }
    }
}

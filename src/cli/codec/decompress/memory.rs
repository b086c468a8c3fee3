//! How many bytes of memory decoding a stream takes, by what its header says. Most are the window of recent text, and a
//! constant is added for the decoder's own state.

use super::lz4::{LEGACY_MAGIC, LEGACY_TEXT_BYTES};
use crate::leb128;

/// The window where the header does not say: xz's default.
const USUAL_WINDOW: u64 = 8 << 20;

/// Four bytes for each byte of a block. The header's digit is the block size, in units of 100 kB.
pub(super) fn of_bzip2(head: &[u8]) -> u64 {
    (64 << 10) + 4 * 100_000 * u64::from(head.get(3).map_or(9, |digit| digit % 16))
}

/// Room for three blocks: a compressed one, its text, and the text before, to which it may refer. Legacy blocks refer
/// to no other.
pub(super) fn of_lz4(head: &[u8]) -> u64 {
    match head.get(5) {
        Some(size) if !head.starts_with(&LEGACY_MAGIC) => 3 << (8 + 2 * (size >> 4 & 7)),
        _ => 2 * LEGACY_TEXT_BYTES as u64,
    }
}

pub(super) fn of_zstd(head: &[u8]) -> u64 {
    (512 << 10) + zstd_window(head).unwrap_or(USUAL_WINDOW)
}

pub(super) fn of_xz(head: &[u8]) -> u64 {
    (64 << 10) + xz_window(head).unwrap_or(USUAL_WINDOW)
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
        if let (LZMA2, &[size @ 0..=40]) = (filter, fields.split_off(..len)?) {
            return Some((2 + u64::from(size & 1)) << (size / 2 + 11));
        }
    }
}

#[cfg(test)]
#[test]
fn windows_are_read_from_the_headers() {
    use std::io::Write;
    for (preset, window) in [(0, 256 << 10), (3, 4 << 20)] {
        let mut encoder = liblzma::write::XzEncoder::new(Vec::new(), preset);
        encoder.write_all(b"text").unwrap();
        assert_eq!(xz_window(&encoder.finish().unwrap()), Some(window));
    }
    let mut encoder = zstd::Encoder::new(Vec::new(), 0).unwrap();
    encoder.window_log(24).and_then(|()| encoder.write_all(b"text")).and_then(|()| encoder.flush()).unwrap();
    assert_eq!(zstd_window(&encoder.finish().unwrap()), Some(1 << 24));
    assert_eq!(zstd_window(&zstd::bulk::compress(&[0; 70_000], 0).unwrap()), Some(70_000));
    assert_eq!((xz_window(&[0xFD; 20]), zstd_window(b"(")), (None, None));
}

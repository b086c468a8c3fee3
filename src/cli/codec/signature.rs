//! What a file's first bytes say that it is.

use super::decompress::{Codec, is_lz4_frame, is_skippable_frame};

/// Kinds of file that are no text, or that are compressed in a way that we do not read.
const REFUSED: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "a zip archive (xlsx, ods and docx files are such)"),
    (b"PK\x05\x06", "a zip archive"),
    (b"PK\x07\x08", "a zip archive"),
    (b"7z\xBC\xAF\x27\x1C", "a 7z archive"),
    (b"Rar!\x1A\x07", "a RAR archive"),
    (b"!<arch>\n", "an ar archive"),
    (b"070701", "a cpio archive"),
    (b"\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1", "an old Office file (xls or doc)"),
    (b"PAR1\x15", "a Parquet file, which --by takes only as a regular file among its like"),
    (b"ARROW1\0\0", "an Arrow (Feather) file, which --by takes only as a regular file among its like"),
    (b"ORC", "an ORC file"),
    (b"Obj\x01", "an Avro file"),
    (b"SQLite format 3\0", "an SQLite database"),
    (b"\x89HDF\r\n\x1A\n", "an HDF5 file"),
    (b"\x93NUMPY", "a NumPy file"),
    (b"BAM\x01", "a BAM file"),
    (b"BCF\x02", "a BCF file"),
    (b"CRAM", "a CRAM file"),
    (b"%PDF-", "a PDF document"),
    (b"\x89PNG\r\n\x1A\n", "a PNG image"),
    (b"\xFF\xD8\xFF", "a JPEG image"),
    (b"\x1F\x9D\x90", "compressed by `compress`"),
    (b"LZIP\x01", "compressed by lzip"),
    (b"\x89LZO\0", "compressed by lzop"),
    (b"\x5D\0\0\x80\0", "compressed in the old lzma format"),
    (b"\xFF\x06\0\0sNaPpY", "compressed by Snappy"),
];

/// A byte that text does not hold. The escape byte is allowed, since coloured logs have it.
fn is_control(byte: u8) -> bool {
    byte < b' ' && !matches!(byte, b'\t'..=b'\r' | 0x1B)
}

/// Whether `start` could be lines that end in `terminator`. No compressed file or container looks so for long.
pub(crate) fn is_text(start: &[u8], terminator: u8) -> bool {
    start.iter().all(|&byte| byte == terminator || !is_control(byte))
}

pub(crate) fn codec(start: &[u8]) -> Option<Codec> {
    let codec = match start {
        [0x1F, 0x8B, 8, 0..0x20, ..] | [0x1F, 0x8B, 8] => Codec::Gzip,
        [0x28, 0xB5, 0x2F, 0xFD, ..] => Codec::Zstd,
        [0xFD, b'7', b'z', b'X', b'Z', 0, ..] => Codec::Xz,
        // After the block size comes the mark of a block, or that of the end.
        [b'B', b'Z', b'h', b'1'..=b'9', rest @ ..]
            if rest.starts_with(b"1AY&SY") || rest.starts_with(b"\x17rE8P\x90") =>
        {
            Codec::Bzip2
        }
        _ if is_lz4_frame(start) => Codec::Lz4,
        _ if is_skippable_frame(start) && start.len() >= 8 => Codec::Zstd,
        _ => return None,
    };
    (!is_text(start, b'\n')).then_some(codec)
}

/// What kind of file has this `start`, for a message, if it is a kind that cannot be sorted.
pub(crate) fn refused(start: &[u8], terminator: u8) -> Option<&'static str> {
    let controls =
        |bytes: &[u8]| bytes.iter().filter(|&&byte| byte != terminator && is_control(byte)).count();
    // A line of text may start with a signature such as "ORC". So that counts only with binary data behind it: one byte
    // in 64 must be a control, where random bytes have one in ten.
    let is_proven = |signature: &[u8]| !is_text(signature, b'\n') || 64 * controls(start) > start.len();
    let known = REFUSED.iter().find(|(signature, _)| start.starts_with(signature) && is_proven(signature));
    known.map(|&(_, name)| name).or(is_tar(start).then_some("a tar archive"))
}

/// A tar file starts with a name, so it is known by its first header's checksum: the sum of the header's
/// bytes, with blanks in place of the checksum, in octal.
fn is_tar(start: &[u8]) -> bool {
    const CHECKSUM: std::ops::Range<usize> = 148..156;
    let Some(header) =
        start.first_chunk::<512>().filter(|header| header[99] == 0 || header[257..].starts_with(b"ustar"))
    else {
        return false;
    };
    let sum: u32 = (0..512).map(|at| u32::from(if CHECKSUM.contains(&at) { b' ' } else { header[at] })).sum();
    let stated = str::from_utf8(&header[CHECKSUM]).unwrap_or_default().trim_matches(['\0', ' ']);
    u32::from_str_radix(stated, 8) == Ok(sum)
}

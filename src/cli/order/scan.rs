//! Small helpers on bytes, which all kinds of key share.

/// A newline is a blank too, as in `sort`. A line can hold one only with `-z`.
pub(super) fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n')
}

pub(super) fn skip_while(text: &[u8], skip: impl Fn(u8) -> bool) -> &[u8] {
    &text[text.iter().take_while(|&&byte| skip(byte)).count()..]
}

/// The leading bytes that `take` accepts, and the rest.
pub(super) fn split_while(text: &[u8], take: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    text.split_at(text.len() - skip_while(text, take).len())
}

pub(super) fn invert(bytes: &mut [u8]) {
    bytes.iter_mut().for_each(|byte| *byte = !*byte);
}

/// Appends the key of a text: the bytes, then 0. Inside, 0 becomes 1 1, and 1 becomes 1 2.
#[inline]
pub(crate) fn encode_text(text: &[u8], out: &mut Vec<u8>) {
    if text.iter().fold(u8::MAX, |least, &byte| least.min(byte)) > 1 {
        out.extend_from_slice(text);
    } else {
        for &byte in text {
            if byte > 1 { out.push(byte) } else { out.extend([1, byte + 1]) }
        }
    }
    out.push(0);
}

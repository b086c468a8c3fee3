//! Small helpers on bytes, which all kinds of key share.

/// A line holds a newline only where lines end in zeros.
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

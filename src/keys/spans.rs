//! Keys that lie in one padded text, which is usually in cache.

use super::word::{Form, Plain};
use super::{Finder, least, rest_len};

/// Where some bytes lie in a text of under 4 GiB.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, align(8))]
pub(crate) struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline(always)]
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }
}

/// A text that goes on for eight bytes after its last key. Every access is checked.
#[derive(Clone, Copy)]
pub(crate) struct Spans<'t> {
    pub text: &'t [u8],
    /// The text is too large for the cache.
    pub scattered: bool,
}

impl Spans<'_> {
    /// The plain word of a key, in one load whatever its length.
    #[inline(always)]
    pub fn word(self, key: Span, depth: usize) -> u64 {
        let rest = rest_len(key.len as usize, depth);
        let at = key.range().end - rest;
        let eight = u64::from_be_bytes(self.text[at..at + 8].try_into().expect("eight bytes"));
        Plain::from_rest(eight & !(u64::MAX >> (8 * least(rest, Plain::CHARS))), rest)
    }
}

impl Finder for Spans<'_> {
    type Handle = Span;

    #[inline(always)]
    fn is_scattered(&self) -> bool {
        self.scattered
    }

    #[inline(always)]
    fn key(&self, key: Span) -> &[u8] {
        &self.text[key.range()]
    }
}

//! Words: integers whose order is that of the keys they were read from.
//!
//! All keys compared by their words share a prefix, whose length is the *depth*. A word's low
//! four bits are its *tag*: how many of its characters are real, or one more than it can hold if
//! the key goes on. So equal words mean equal keys unless the tag says "goes on", and zero bytes
//! need no special case.

use std::hint::select_unpredictable;

use super::least;
use super::simd::Simd;

const TAG: u64 = 0xF;

/// One way to pack a key into a word.
pub(crate) trait Form {
    /// How many characters a word holds.
    const CHARS: usize;

    /// How many bytes after the depth are shared by all keys with words in `low..=high`.
    fn shared(low: u64, high: u64) -> usize;

    /// The tag at `depth` of a key of `len` bytes.
    #[inline(always)]
    fn tag_at(len: usize, depth: usize) -> u64 {
        least(len - least(depth, len), Self::CHARS + 1) as u64
    }

    /// Whether keys with this word may still differ.
    #[inline(always)]
    fn goes_on(word: u64) -> bool {
        tag(word) > Self::CHARS
    }
}

#[inline(always)]
pub(crate) fn tag(word: u64) -> usize {
    (word & TAG) as usize
}

/// The next seven bytes, then the tag.
pub(crate) enum Plain {}

impl Plain {
    #[inline(always)]
    pub fn read(simd: impl Simd, key: &[u8], depth: usize) -> u64 {
        Self::read_padded(simd, key, key.len(), depth)
    }

    /// The word of a key of `len` bytes, which `bytes` has with zeros after it.
    #[inline(always)]
    pub fn read_padded(simd: impl Simd, bytes: &[u8], len: usize, depth: usize) -> u64 {
        simd.eight_at(bytes, depth) & !0xFF | Self::tag_at(len, depth)
    }
}

impl Form for Plain {
    const CHARS: usize = 7;

    #[inline(always)]
    fn shared(low: u64, high: u64) -> usize {
        // Padding is no prefix: a key shorter than `low` with the same bytes would lie below it.
        ((((low ^ high) | 0xFF).leading_zeros() / 8) as usize).min(tag(low))
    }
}

/// Where the key parts from a *pivot* key, then the six bytes from there, then the tag.
///
/// Keys up to the pivot rise with their LCP to it, and keys above it fall with theirs. One such
/// word crosses a long shared prefix, and finds all copies of the pivot.
pub(crate) enum Pivoted {}

impl Pivoted {
    const PLACE_BITS: u32 = 12;
    const PLACE_SHIFT: u32 = 64 - Self::PLACE_BITS;
    const TOP_PLACE: u64 = (1 << Self::PLACE_BITS) - 1;
    /// The longest prefix that one word crosses.
    const REACH: usize = (Self::TOP_PLACE / 2) as usize;

    /// `pivot` cut to what `read` compares with.
    #[inline(always)]
    pub fn pivot(pivot: &[u8], depth: usize) -> &[u8] {
        &pivot[..pivot.len().min(depth + Self::REACH)]
    }

    #[inline(always)]
    pub fn read(simd: impl Simd, key: &[u8], depth: usize, pivot: &[u8]) -> u64 {
        let (lcp, above) = simd.compare_at(key, pivot, depth);
        let place =
            select_unpredictable(above & (lcp < Self::REACH), Self::TOP_PLACE - lcp as u64, lcp as u64);
        let chars = simd.eight_at(key, depth + lcp) >> Self::PLACE_BITS & !TAG;
        place << Self::PLACE_SHIFT | chars | Self::tag_at(key.len(), depth + lcp)
    }

    #[inline(always)]
    fn lcp_with_pivot(word: u64) -> usize {
        let place = word >> Self::PLACE_SHIFT;
        place.min(Self::TOP_PLACE - place) as usize
    }
}

impl Form for Pivoted {
    const CHARS: usize = 6;

    #[inline(always)]
    fn shared(low: u64, high: u64) -> usize {
        let difference = low ^ high;
        let chars = ((((difference | TAG) << Self::PLACE_BITS).leading_zeros() / 8) as usize).min(tag(low));
        let same_place = difference >> Self::PLACE_SHIFT == 0;
        Self::lcp_with_pivot(low).min(Self::lcp_with_pivot(high)) + select_unpredictable(same_place, chars, 0)
    }
}

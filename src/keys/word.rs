//! Words: integers whose order is that of the keys they were read from.
//!
//! All keys compared by their words share a prefix, whose length is the *depth*. A word's low
//! four bits are its *tag*: how many of its characters are real, or one more than it can hold if
//! the key goes on. So equal words mean equal keys unless the tag says "goes on", and zero bytes
//! need no special case.

use std::hint::select_unpredictable;

use super::simd::Simd;
use super::tail;

const TAG: u64 = 0xF;

/// One way to pack a key into a word.
pub(crate) trait Form {
    /// How many characters a word holds.
    const CHARS: usize;

    /// How many bytes after the depth are shared by all keys with words in `low..=high`.
    fn shared(low: u64, high: u64) -> usize;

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
        let rest = tail(key, depth);
        simd.first_eight(rest) & !0xFF | rest.len().min(Self::CHARS + 1) as u64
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
        let rest = tail(pivot, depth);
        &rest[..rest.len().min(Self::REACH)]
    }

    #[inline(always)]
    pub fn read(simd: impl Simd, key: &[u8], depth: usize, pivot: &[u8]) -> u64 {
        let rest = tail(key, depth);
        let (lcp, above) = simd.compare(rest, pivot);
        let place =
            select_unpredictable(above & (lcp < Self::REACH), Self::TOP_PLACE - lcp as u64, lcp as u64);
        let rest = tail(rest, lcp);
        let chars = simd.first_eight(rest) >> Self::PLACE_BITS & !TAG;
        place << Self::PLACE_SHIFT | chars | rest.len().min(Self::CHARS + 1) as u64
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

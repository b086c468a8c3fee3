//! Words: integers whose order is that of the keys they were read from.
//!
//! All keys compared by their words share a prefix, whose length is the *depth*. A word's low
//! four bits are its *tag*: how many of its characters are real, or one more than it can hold if
//! the key goes on. So equal words mean equal keys unless the tag says "goes on", and zero bytes
//! need no special case.
//!
//! ```text
//! plain words at depth 2:     seven bytes            tag
//! "pea"                     61 00 00 00 00 00 00 | 01     one real character
//! "pea\0"                   61 00 00 00 00 00 00 | 02     the same bytes, but two are real
//! "peach tree"              61 63 68 20 74 72 65 | 08     it goes on
//! ```
//!
//! A change of the layout must be matched in `code.rs`, `spans.rs` and `simd/passes/avx2.rs`, and in the links of
//! `record.rs`.

use std::hint::select_unpredictable;

use super::hints::byte_or_zero;
use super::simd::{STEP, Simd};
use super::{least, rest_len};

pub(super) const TAG: u64 = 0xF;
/// No word has this tag.
pub(super) const LINK_TAG: u64 = TAG;

/// One way to pack a key into a word.
pub(crate) trait Form {
    /// How many characters a word holds.
    const CHARS: usize;

    /// How many bytes after the depth are shared by all keys with words in `low..=high`.
    fn shared(low: u64, high: u64) -> usize;

    /// The tag of a key that has `rest` bytes from its word's first character on.
    #[inline(always)]
    fn tag_for(rest: usize) -> u64 {
        least(rest, Self::CHARS + 1) as u64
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
        Self::from_rest(simd.eight_at(key, depth), rest_len(key.len(), depth))
    }

    /// The word of a key's `rest` bytes, from the first `eight` of them.
    #[inline(always)]
    pub fn from_rest(eight: u64, rest: usize) -> u64 {
        eight & !0xFF | Self::tag_for(rest)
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

/// The most keys that [`Pivoted::read_many`] takes.
pub(crate) const MANY: usize = 64;

/// Where the key parts from a *pivot* key, then up to six bytes from there, then the tag. Any
/// bits above those are the user's.
///
/// Keys up to the pivot rise with their LCP to it, and keys above it fall with theirs. One such
/// word crosses a long shared prefix, and finds all copies of the pivot.
///
/// ```text
/// against the pivot "peach":   place (12 bits)     six bytes           tag
/// "pa"                         001  LCP 1, below   61 00 00 00 00 00   1
/// "peach"                      005  the pivot      00 00 00 00 00 00   0
/// "pear"                       FFC  LCP 3, above   72 00 00 00 00 00   1
/// "plum"                       FFE  LCP 1, above   6C 75 6D 00 00 00   3
/// ```
pub(crate) enum Pivoted<const CHARS: usize = 6> {}

impl<const CHARS: usize> Pivoted<CHARS> {
    const PLACE_SHIFT: usize = 4 + 8 * CHARS;
    const TOP_PLACE: u64 = 0xFFF;
    /// The longest prefix that one word crosses.
    const REACH: usize = (Self::TOP_PLACE / 2) as usize;

    /// `pivot` cut to what `read` compares with.
    #[inline(always)]
    pub fn pivot(pivot: &[u8], depth: usize) -> &[u8] {
        &pivot[..pivot.len().min(depth + Self::REACH)]
    }

    /// Reads the words of up to [`MANY`] keys. `case` gives the key, the cut pivot and the depth for
    /// each index, and `put` gets each index with its word.
    ///
    /// The keys go through each stage together. That keeps the chains of dependent instructions
    /// short, and the one hard guess, whether a prefix is long, needs no branch.
    #[inline(always)]
    pub fn read_many<'k>(
        simd: impl Simd,
        len: usize,
        case: impl Fn(usize) -> (&'k [u8], &'k [u8], usize),
        mut put: impl FnMut(usize, u64),
    ) {
        let mut lcps = [0u16; MANY];
        let mut long = 0u64;
        let lcps = &mut lcps[..len];
        for (index, lcp) in lcps.iter_mut().enumerate() {
            let (key, pivot, depth) = case(index);
            let same = simd.step(key, pivot, depth);
            (*lcp, long) = (same as u16, long | ((same / STEP) as u64) << index);
        }
        while long != 0 {
            let index = long.trailing_zeros() as usize;
            long &= long - 1;
            let (key, pivot, depth) = case(index);
            lcps[index] += simd.compare_at(key, pivot, depth + STEP).0 as u16;
        }
        for (index, &lcp) in lcps.iter().enumerate() {
            let (key, pivot, depth) = case(index);
            put(index, Self::after(simd, key, pivot, depth, lcp.into()));
        }
    }

    /// The word of one key.
    #[inline(always)]
    pub fn read(simd: impl Simd, key: &[u8], depth: usize, pivot: &[u8]) -> u64 {
        Self::after(simd, key, pivot, depth, simd.compare_at(key, pivot, depth).0)
    }

    /// The word of a key that shares `lcp` bytes after `depth` with the cut pivot.
    #[inline(always)]
    pub fn after(simd: impl Simd, key: &[u8], pivot: &[u8], depth: usize, lcp: usize) -> u64 {
        let at = depth + lcp;
        let rest = simd.eight_at(key, at) >> (64 - Self::PLACE_SHIFT) & !TAG
            | Self::tag_for(rest_len(key.len(), at));
        let next = u64::from(byte_or_zero(pivot, at)) << (Self::PLACE_SHIFT - 8);
        // The borrow sets all of the place's bits if the key is above the pivot.
        let above = next.wrapping_sub(rest);
        (lcp as u64 ^ above >> 52) << Self::PLACE_SHIFT | rest
    }

    #[inline(always)]
    fn lcp_with_pivot(word: u64) -> usize {
        let place = word >> Self::PLACE_SHIFT & Self::TOP_PLACE;
        place.min(Self::TOP_PLACE - place) as usize
    }
}

impl<const CHARS: usize> Form for Pivoted<CHARS> {
    const CHARS: usize = CHARS;

    #[inline(always)]
    fn shared(low: u64, high: u64) -> usize {
        let difference = low ^ high;
        let chars =
            ((((difference | TAG) << (64 - Self::PLACE_SHIFT)).leading_zeros() / 8) as usize).min(tag(low));
        let same_place = difference >> Self::PLACE_SHIFT == 0;
        Self::lcp_with_pivot(low).min(Self::lcp_with_pivot(high)) + select_unpredictable(same_place, chars, 0)
    }
}

#[cfg(test)]
#[test]
fn the_drawn_words_are_right() {
    use super::simd::Portable;
    let plain = ["pea", "pea\0", "peach tree"].map(|key| Plain::read(Portable, key.as_bytes(), 2));
    assert_eq!(plain, [0x6100_0000_0000_0001, 0x6100_0000_0000_0002, 0x6163_6820_7472_6508]);
    let pivoted =
        ["pa", "peach", "pear", "plum"].map(|key| <Pivoted>::read(Portable, key.as_bytes(), 0, b"peach"));
    assert_eq!(
        pivoted,
        [0x0016_1000_0000_0001, 0x0050_0000_0000_0000, 0xFFC7_2000_0000_0001, 0xFFE6_C756_D000_0003]
    );
}

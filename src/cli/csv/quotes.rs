//! Which bytes lie inside quotes, for 64 at a time.
//!
//! If all quotes were real, a byte would be inside where an odd number of quotes precede it. A doubled quote closes
//! and opens again, which comes to the same. A quote that would open in the middle of a field is text, so it is
//! dropped, and the count is taken again:
//!
//! ```text
//! text     a,"b,""c",5" d,e
//! quotes     1   11 1  1        the last would open, but follows a "5"
//! inside     1111 11            without it
//! ```

use crate::keys::simd::Simd;

/// The state between two blocks, as bits. It is 0 at a record's start.
pub(crate) const INSIDE: u64 = 1;
const MID_FIELD: u64 = 2;

/// A bit for each byte of a block.
pub(crate) struct Marks {
    pub delimiters: u64,
    pub newlines: u64,
    /// Quotes that open or close.
    pub quotes: u64,
    /// From an opening quote to before its closing one.
    pub inside: u64,
}

/// Each bit becomes the parity of itself and all lower ones.
#[inline(always)]
fn running_parity(bits: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(bits, |bits, shift| bits ^ bits << shift)
}

#[inline(always)]
pub(crate) fn mark(simd: impl Simd, block: &[u8; 64], delimiter: u8, state: &mut u64) -> Marks {
    let delimiters = simd.positions_of(block, delimiter);
    let newlines = simd.positions_of(block, b'\n');
    let mut quotes = simd.positions_of(block, b'"');
    if quotes | *state & INSIDE == 0 {
        *state = (!(delimiters | newlines) >> 63) * MID_FIELD;
        return Marks { delimiters, newlines, quotes, inside: 0 };
    }
    loop {
        let inside = running_parity(quotes) ^ (*state & INSIDE).wrapping_neg();
        let borders = delimiters | newlines | quotes;
        let strays = quotes & inside & !(borders << 1 | u64::from(*state & MID_FIELD == 0));
        if strays == 0 {
            *state = (inside >> 63) * INSIDE + (!borders >> 63) * MID_FIELD;
            return Marks { delimiters, newlines, quotes, inside };
        }
        quotes ^= strays & strays.wrapping_neg();
    }
}

/// The 64 bytes of `text` from `at` on, filled up with bytes that mean nothing to a record's end.
#[inline(always)]
pub(super) fn block_at<'t>(text: &'t [u8], at: usize, spare: &'t mut [u8; 64]) -> &'t [u8; 64] {
    text[at..].first_chunk().unwrap_or_else(|| {
        spare.fill(b'\r');
        spare[..text.len() - at].copy_from_slice(&text[at..]);
        spare
    })
}

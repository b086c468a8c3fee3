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

use super::dialect::Dialect;
use crate::keys::simd::Simd;

/// The state between two blocks, as bits. It is 0 at a record's start.
pub(crate) const INSIDE: u64 = 1;
const MID_FIELD: u64 = 2;
/// The last byte was a quote, so another may follow, but not after spaces.
const AFTER_QUOTE: u64 = 4;
/// The last byte was a backslash that escapes the next.
const ESCAPING: u64 = 8;

/// A bit for each byte of a block.
pub(crate) struct BlockBits {
    pub delimiters: u64,
    pub line_ends: u64,
    /// Quotes that open or close.
    pub quotes: u64,
    /// From an opening quote to before its closing one.
    pub inside: u64,
    /// Bytes that are text whatever they are: those inside quotes, and those after a backslash.
    pub shielded: u64,
}

/// Each bit becomes the parity of itself and all lower ones.
#[inline(always)]
fn running_parity(bits: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(bits, |bits, shift| bits ^ bits << shift)
}

/// The bytes that follow a backslash which is not escaped itself, and the state's bit for the next block.
#[inline(always)]
fn escaped_bytes(mut backslashes: u64, state: u64) -> (u64, u64) {
    let mut escaped = u64::from(state & ESCAPING != 0);
    backslashes &= !escaped;
    while backslashes & !(1 << 63) != 0 {
        let first = backslashes & backslashes.wrapping_neg();
        escaped |= first << 1;
        backslashes &= !(first | first << 1);
    }
    (escaped, (backslashes >> 63) * ESCAPING)
}

#[inline(always)]
pub(crate) fn mark(simd: impl Simd, block: &[u8; 64], dialect: Dialect, state: &mut u64) -> BlockBits {
    let delimiters = simd.positions_of(block, dialect.delimiter);
    let line_ends = simd.positions_of(block, dialect.line_end);
    let mut quotes = 0;
    if let Some(quote) = dialect.quote() {
        quotes = simd.positions_of(block, quote);
    }
    let mut escaped = 0;
    let mut next_state = 0;
    if dialect.quoting.backslash {
        (escaped, next_state) = escaped_bytes(simd.positions_of(block, b'\\'), *state);
        quotes &= !escaped;
    }

    // The places at which a field's text may start, and whether the next block's first byte is one.
    let borders = (delimiters | line_ends) & !escaped;
    let mut starts = borders << 1 | u64::from(*state & (MID_FIELD | AFTER_QUOTE) == 0);
    let mut next_starts = borders >> 63 == 1;
    if dialect.skips_spaces() {
        // Adding one to the first space of a run carries it to the byte after the last.
        let spaces = simd.positions_of(block, b' ');
        let (sum, carry) = spaces.overflowing_add(starts & spaces);
        starts |= sum ^ spaces;
        next_starts |= carry;
    }
    next_state |= u64::from(!next_starts) * MID_FIELD;
    if quotes | *state & INSIDE == 0 {
        *state = next_state;
        return BlockBits { delimiters, line_ends, quotes, inside: 0, shielded: escaped };
    }
    loop {
        let inside = running_parity(quotes) ^ (*state & INSIDE).wrapping_neg();
        let strays = quotes & inside & !(starts | quotes << 1 | u64::from(*state & AFTER_QUOTE != 0));
        if strays == 0 {
            *state = next_state | ((inside >> 63) * INSIDE) | ((quotes >> 63) * AFTER_QUOTE);
            return BlockBits { delimiters, line_ends, quotes, inside, shielded: inside | escaped };
        }
        quotes ^= strays & strays.wrapping_neg();
    }
}

/// The 64 bytes of `text` from `at` on, filled up with bytes that mean nothing in the `dialect`.
#[inline(always)]
pub(super) fn block_at<'t>(
    text: &'t [u8],
    at: usize,
    dialect: Dialect,
    spare: &'t mut [u8; 64],
) -> &'t [u8; 64] {
    text[at..].first_chunk().unwrap_or_else(|| {
        spare.fill(u8::from(dialect.delimiter == 0));
        spare[..text.len() - at].copy_from_slice(&text[at..]);
        spare
    })
}

//! Decimal numbers of any length, exactly: `-n` and `-h`.
//!
//! A key is one byte for the sign and the magnitude, and then a half-byte for each significant digit: the digit plus
//! one. A zero half-byte ends it. So 120 is `C0 23 00`: 0xBD plus three digits before the point, then 1 and 2. A
//! negative number has all bits inverted.

use super::scan::{invert, is_blank, skip_while, split_while};

/// The letters of sizes, each a power above the one before.
pub(crate) const UNITS: &[u8] = b"KMGTPEZY";
/// The whole key of zero. Negative numbers start below it, and positive ones above.
const ZERO: u8 = 0x80;
/// Exponents of less than this size share their byte with the sign.
const SMALL_EXPONENT: i64 = 60;

/// An optional minus, digits, and an optional point with more digits.
pub(crate) struct Decimal<'t> {
    pub negative: bool,
    pub whole: &'t [u8],
    pub fraction: &'t [u8],
}

impl<'t> Decimal<'t> {
    /// Takes the unsigned number that starts `text`, in the digits that `is_digit` accepts.
    pub fn split(text: &'t [u8], negative: bool, is_digit: fn(&u8) -> bool) -> (Self, &'t [u8]) {
        let (whole, rest) = split_while(text, |byte| is_digit(&byte));
        let (fraction, rest) =
            rest.strip_prefix(b".").map_or((&[][..], rest), |rest| split_while(rest, |byte| is_digit(&byte)));
        (Self { negative, whole, fraction }, rest)
    }

    pub fn digits(&self) -> impl DoubleEndedIterator<Item = u8> + Clone {
        self.whole.iter().chain(self.fraction).copied()
    }

    /// The power of ten just above the number: 3 for 120, 0 for 0.5 and -2 for 0.005. None for zero.
    pub fn magnitude(&self) -> Option<i64> {
        self.digits().position(|digit| digit != b'0').map(|zeros| self.whole.len() as i64 - zeros as i64)
    }

    /// Encodes the number times ten to the `scale`: its sign and magnitude, then its significant
    /// digits two to a byte, then a zero half-byte. The first byte is between 2 and 253.
    pub fn encode(&self, scale: i64, out: &mut Vec<u8>) {
        let Some(magnitude) = self.magnitude() else { return out.push(ZERO) };
        let start = out.len();
        let exponent = magnitude + scale;
        out.push(
            (i64::from(ZERO) + 1 + SMALL_EXPONENT + exponent.clamp(-SMALL_EXPONENT, SMALL_EXPONENT)) as u8,
        );
        if exponent.abs() >= SMALL_EXPONENT {
            out.extend((exponent ^ i64::MIN).to_be_bytes());
        }
        let leading = (self.whole.len() as i64 - magnitude) as usize;
        let trailing = self.digits().rev().take_while(|&digit| digit == b'0').count();
        let mut halves = self
            .digits()
            .take(self.whole.len() + self.fraction.len() - trailing)
            .skip(leading)
            .map(|digit| digit - b'0' + 1)
            .chain([0]);
        while let Some(high) = halves.next() {
            out.push(high << 4 | halves.next().unwrap_or(0));
        }
        if self.negative {
            invert(&mut out[start..]);
        }
    }
}

pub(super) fn parse(text: &[u8]) -> (Decimal<'_>, &[u8]) {
    let text = skip_while(text, is_blank);
    Decimal::split(text.strip_prefix(b"-").unwrap_or(text), text.starts_with(b"-"), u8::is_ascii_digit)
}

/// The key of a short number.
pub(super) struct ShortKey {
    /// The first byte is the highest.
    pub bytes: u64,
    /// How many of them count. It is 0 if the number has over 13 digits, whose key might not fit.
    pub len: u64,
    /// The bytes of text that the number took, or 0 if it has no digit.
    pub taken: u64,
}

/// The key that [`encode_plain`] makes, for a number of up to 13 digits. `text` is the 16 bytes after the blanks and the
/// sign, big-endian, of which the first `len` count, 15 at most. `point` is the decimal mark, if it is known.
///
/// The digits are half-bytes of one integer. There is no branch, so a loop over this function is vectorised.
#[inline(always)]
pub(super) fn encode_short(text: [u64; 2], len: u64, negative: bool, point: Option<u8>) -> ShortKey {
    // A one in each byte, and in each half-byte.
    const BYTES: u64 = u64::MAX / 255;
    const HALVES: u64 = u64::MAX / 15;
    const POINT: u64 = 0xE;
    // The top bit of each byte that is above `most`.
    let above =
        |bytes: u64, most: u64| (((bytes & (BYTES * 0x7F)) + BYTES * (0x7F - most)) | bytes) & (BYTES * 0x80);
    // A digit gives its value, a point 0xE, and all else 0xF.
    let halves = |eight: u64| {
        let no_digits = above(eight ^ (BYTES * 0x30), 9);
        let no_points = above(eight ^ (BYTES * u64::from(point.unwrap_or(b'0'))), 0);
        let eight =
            (eight | ((no_digits >> 3) - (no_digits >> 6)) | (no_digits & no_points) >> 7) & (BYTES * 0xF);
        let pairs = (eight | eight >> 4) & 0x00FF_00FF_00FF_00FF;
        let fours = (pairs | pairs >> 8) & 0x0000_FFFF_0000_FFFF;
        (fours | fours >> 16) & 0xFFFF_FFFF
    };
    // Where the first half-byte is that is no digit. All positions below count bits from the top.
    let digits_end = |all: u64| u64::from((all & all << 1 & all << 2 & (HALVES * 8) | 8).leading_zeros());
    let all = halves(text[0]) << 32 | halves(text[1]) | u64::MAX >> (4 * len);
    let whole = digits_end(all);
    // If a point follows the whole part, the half-bytes after it move up by one to close the gap.
    let fraction = if (all << whole) >> 60 == POINT { u64::MAX >> whole } else { 0 };
    let all = all & !fraction | (all << 4 | 0xF) & fraction;
    let end = digits_end(all);
    let digits = all & !(u64::MAX >> end);
    // The bits of the leading zeros, and the bits after the last significant digit once those zeros are gone.
    let zeros = u64::from((digits | 1).leading_zeros()) & !3;
    let after = u64::from(((digits << zeros) | 1 << 60).trailing_zeros()) & !3;
    let first = u64::from(ZERO) + 1 + SMALL_EXPONENT as u64 + whole / 4 - zeros / 4;
    let encoded = first << 56 | ((digits << zeros) + (HALVES << after)) >> 8;
    let encoded = if negative { !encoded } else { encoded };
    let (encoded, len) =
        if digits == 0 { (u64::from(ZERO) << 56, 1) } else { (encoded, 2 + (64 - after) / 8) };
    let taken = if end == 0 { 0 } else { end / 4 + u64::from(fraction != 0) };
    ShortKey { bytes: encoded, len: if end > 4 * 13 { 0 } else { len }, taken }
}

pub(super) fn encode_plain(text: &[u8], out: &mut Vec<u8>) {
    parse(text).0.encode(0, out);
}

/// By sign and unit first, then by number.
pub(super) fn encode_human(text: &[u8], out: &mut Vec<u8>) {
    let (number, rest) = parse(text);
    let unit = rest
        .first()
        .filter(|_| number.magnitude().is_some())
        .map(|&unit| if unit == b'k' { b'K' } else { unit });
    let rank = UNITS.iter().position(|&known| Some(known) == unit).map_or(0, |index| index as u8 + 1);
    out.push(if number.negative { ZERO - rank } else { ZERO + rank });
    number.encode(0, out);
}

#[cfg(test)]
#[test]
fn the_short_cut_gives_the_same_bytes() {
    let random = &mut crate::random::Random::new(1);
    let mut taken = 0;
    for _ in 0..200_000 {
        let letters = b"1234567890000.-, \xB1\xFFe:/";
        let common = 11 + random.below(letters.len() - 10);
        let text: Vec<u8> = (0..40).map(|_| letters[random.below(common)]).collect();
        let len = random.below(20);
        let negative = random.below(2) == 0;
        let eights = [0, 8].map(|at| u64::from_be_bytes(*text[at..].first_chunk().unwrap()));
        let ShortKey { bytes: short, len: short_len, .. } =
            encode_short(eights, len.min(15) as u64, negative, Some(b'.'));
        if short_len > 0 {
            let mut expected = Vec::new();
            Decimal::split(&text[..len], negative, u8::is_ascii_digit).0.encode(0, &mut expected);
            assert_eq!(short.to_be_bytes()[..short_len as usize], expected, "{}", text[..len].escape_ascii());
            taken += 1;
        }
    }
    assert!(taken > 150_000, "{taken}");
}

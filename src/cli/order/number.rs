//! Decimal numbers of any length, exactly: `-n` and `-h`.

use super::scan::{invert, is_blank, skip_while, split_while};

use crate::Result;
use crate::external::bytes::Bytes;

const ZERO: u8 = 0x80;
/// Exponents of less than this size share their byte with the sign.
const SMALL_EXPONENT: i64 = 60;

/// An optional minus, digits, and an optional point with more digits.
pub(super) struct Decimal<'t> {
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

    /// How many digits the number has before the point, or minus its zeros after. None for zero.
    pub fn magnitude(&self) -> Option<i64> {
        self.digits().position(|digit| digit != b'0').map(|zeros| self.whole.len() as i64 - zeros as i64)
    }

    /// Encodes the number times ten to the `scale`: its sign and magnitude, then its significant
    /// digits two to a byte, then a zero half-byte. The first byte is between 2 and 253.
    pub fn encode(&self, scale: i64, out: &mut Vec<u8>) {
        let Some(magnitude) = self.magnitude() else { return out.push(ZERO) };
        let (start, exponent) = (out.len(), magnitude + scale);
        out.push(
            (i64::from(ZERO) + 1 + SMALL_EXPONENT + exponent.clamp(-SMALL_EXPONENT, SMALL_EXPONENT)) as u8,
        );
        if exponent.abs() >= SMALL_EXPONENT {
            out.extend((exponent ^ i64::MIN).to_be_bytes());
        }
        let (leading, trailing) = (
            (self.whole.len() as i64 - magnitude) as usize,
            self.digits().rev().take_while(|&digit| digit == b'0').count(),
        );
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

fn parse(text: &[u8]) -> (Decimal<'_>, &[u8]) {
    let text = skip_while(text, is_blank);
    Decimal::split(text.strip_prefix(b"-").unwrap_or(text), text.starts_with(b"-"), u8::is_ascii_digit)
}

/// Appends what [`encode_plain`] would for the first `len` bytes of the padded `text`, if their number has up
/// to 13 digits and does not start with a zero. Otherwise it returns false.
///
/// The digits are handled side by side in one integer, the first in its lowest byte.
#[inline(always)]
pub(super) fn encode_short(text: &[u8], len: usize, out: &mut Bytes) -> Result<bool> {
    const ONES: u128 = u128::MAX / 255;
    let low = |bytes: usize| (1u128 << (8 * bytes)) - 1;
    let blanks = text[..len].iter().take_while(|&&byte| is_blank(byte)).count();
    let negative = text[blanks] == b'-';
    let (start, bytes) = (blanks + usize::from(negative), &text[blanks + usize::from(negative)..]);
    if start >= len || !matches!(bytes[0], b'1'..=b'9') {
        return Ok(false);
    }
    let (mut digits, len) =
        (u128::from_le_bytes(*bytes.first_chunk().expect("padding")) ^ (ONES * 0x30), (len - start).min(15));
    // A carry spoils only the bytes after one that is no digit and no point.
    let others = (digits.wrapping_add(ONES * 0x76) | digits) & (ONES * 0x80) | 0x80 << (8 * len);
    let whole = others.trailing_zeros() as usize / 8;
    let mut count = whole;
    if whole < len && bytes[whole] == b'.' {
        count = (others & (others - 1)).trailing_zeros() as usize / 8 - 1;
        digits = digits & low(whole) | digits >> 8 & !low(whole);
    }
    if count >= 14 {
        return Ok(false);
    }
    digits &= low(count);
    let significant = 16 - digits.leading_zeros() as usize / 8;
    digits += ONES & low(significant);
    let pack = |eight: u64| {
        let pairs = (eight << 4 | eight >> 8) & 0x00FF_00FF_00FF_00FF;
        let fours = (pairs | pairs >> 8) & 0x0000_FFFF_0000_FFFF;
        (fours | fours >> 16) & 0xFFFF_FFFF
    };
    let first = (i64::from(ZERO) + 1 + SMALL_EXPONENT) as u64 + whole as u64;
    let encoded = first | (pack(digits as u64) | pack((digits >> 64) as u64) << 32) << 8;
    out.room(8)?[..8].copy_from_slice(&(if negative { !encoded } else { encoded }).to_le_bytes());
    out.set_len(out.len() + 2 + significant / 2);
    Ok(true)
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
    let rank = b"KMGTPEZY".iter().position(|&known| Some(known) == unit).map_or(0, |index| index as u8 + 1);
    out.push(if number.negative { ZERO - rank } else { ZERO + rank });
    number.encode(0, out);
}

#[cfg(test)]
#[test]
fn the_short_cut_gives_the_same_bytes() {
    let (random, mut taken) = (&mut crate::random::Random::new(1), 0);
    for _ in 0..200_000 {
        let letters = b"1234567890000.-, \xB1\xFFe:/";
        let common = 11 + random.below(letters.len() - 10);
        let text: Vec<u8> = (0..40).map(|_| letters[random.below(common)]).collect();
        let (len, mut short, mut expected) = (random.below(20), Bytes::default(), Vec::new());
        if encode_short(&text, len, &mut short).unwrap() {
            encode_plain(&text[..len], &mut expected);
            assert_eq!(*short, *expected, "{}", text[..len].escape_ascii());
            taken += 1;
        }
    }
    assert!(taken > 50_000, "{taken}");
}

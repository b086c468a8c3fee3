//! Decimal numbers of any length, exactly: `-n` and `-h`.

use super::scan::{invert, is_blank, skip_while, split_while};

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

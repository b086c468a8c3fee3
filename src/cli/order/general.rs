//! `-g`: what C's `strtold` reads, compared exactly within the range of a `long double`.

use super::number::Decimal;
use super::scan::{skip_while, split_while};

/// The keys of what is no finite number, in rising order. Finite numbers lie between the two infinities, since the keys
/// of `Decimal::encode` start with 2 to 253.
const NOT_A_NUMBER: [u8; 2] = [0, 0];
const NAN: [u8; 2] = [0, 1];
const MINUS_NAN: [u8; 2] = [0, 2];
const MINUS_INFINITY: u8 = 1;
const INFINITY: u8 = 0xFF;

/// Decimal magnitudes past which an x87 `long double` is infinite, or zero.
const LARGEST: i64 = 4933;
const SMALLEST: i64 = -4950;
/// Hexadecimal digits that count: twice what a `long double` holds.
const HEX_DIGITS: usize = 32;

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, text),
    }
}

/// The exponent in a `text` that starts with `letter`, such as `e-5`, or else 0. A huge one is capped, far out of
/// range.
fn exponent(text: &[u8], letter: u8) -> i64 {
    let Some((negative, digits)) = text
        .split_first()
        .filter(|(first, _)| first.eq_ignore_ascii_case(&letter))
        .map(|(_, rest)| split_sign(rest))
    else {
        return 0;
    };
    let size = split_while(digits, |byte| byte.is_ascii_digit())
        .0
        .iter()
        .fold(0, |size: i64, digit| (10 * size + i64::from(digit - b'0')).min(1 << 50));
    if negative { -size } else { size }
}

/// The length of the number at the start of `text`, or 0 if there is none. It must accept what [`encode`] does.
pub(super) fn len(text: &[u8]) -> usize {
    let (_, unsigned) = split_sign(skip_while(text, is_space));
    let starts =
        |word: &&[u8]| unsigned.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    // The bytes that are left after the digits and any exponent, if there is a digit.
    let after_digits = |text, is_digit, letter: u8| {
        let (number, rest) = Decimal::split(text, false, is_digit);
        let exponent = rest.split_first().filter(|(first, _)| first.eq_ignore_ascii_case(&letter));
        let digits =
            exponent.map(|(_, signed)| split_while(split_sign(signed).1, |byte| byte.is_ascii_digit()));
        number
            .digits()
            .next()
            .map(|_| digits.filter(|(digits, _)| !digits.is_empty()).map_or(rest, |(_, rest)| rest).len())
    };
    let word =
        [&b"infinity"[..], b"inf", b"nan"].into_iter().find(starts).map(|word| unsigned.len() - word.len());
    let hex =
        || starts(&&b"0x"[..]).then(|| after_digits(&unsigned[2..], u8::is_ascii_hexdigit, b'p')).flatten();
    word.or_else(hex)
        .or_else(|| after_digits(unsigned, u8::is_ascii_digit, b'e'))
        .map_or(0, |left| text.len() - left)
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

pub(super) fn encode(text: &[u8], out: &mut Vec<u8>) {
    let (negative, text) = split_sign(skip_while(text, is_space));
    let starts = |word: &[u8]| text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    let infinity = if negative { MINUS_INFINITY } else { INFINITY };
    if starts(b"inf") {
        return out.push(infinity);
    } else if starts(b"nan") {
        return out.extend(if negative { MINUS_NAN } else { NAN });
    }
    let hex = starts(b"0x")
        .then(|| Decimal::split(&text[2..], negative, u8::is_ascii_hexdigit))
        .filter(|(hex, _)| hex.digits().next().is_some());
    let converted = hex.map(|(hex, rest)| to_decimal(&hex, exponent(rest, b'p')));
    let (number, scale) = match &converted {
        Some((digits, scale)) => (Decimal { negative, whole: digits, fraction: &[] }, *scale),
        None => match Decimal::split(text, negative, u8::is_ascii_digit) {
            (number, _) if number.digits().next().is_none() => return out.extend(NOT_A_NUMBER),
            (number, rest) => (number, exponent(rest, b'e')),
        },
    };
    match number.magnitude().map_or(0, |magnitude| magnitude + scale) {
        magnitude if magnitude > LARGEST => out.push(infinity),
        ..SMALLEST => Decimal { negative, whole: &[], fraction: &[] }.encode(0, out),
        _ => number.encode(scale, out),
    }
}

/// A hexadecimal number times two to the `power`, as decimal digits and a power of ten.
fn to_decimal(hex: &Decimal<'_>, power: i64) -> (Vec<u8>, i64) {
    // A limb holds nine decimal digits, and the lowest limb comes first.
    const BASE: u64 = 1_000_000_000;
    let Some(magnitude) = hex.magnitude() else { return (Vec::new(), 0) };
    let mut limbs = vec![0];
    let mut multiply_add = |factor: u64, mut carry: u64| {
        for limb in &mut limbs {
            let product = *limb * factor + carry;
            (*limb, carry) = (product % BASE, product / BASE);
        }
        limbs.extend(Some(carry).filter(|&carry| carry > 0));
    };
    let digits = hex
        .digits()
        .skip_while(|&digit| digit == b'0')
        .take(HEX_DIGITS)
        .filter_map(|digit| char::from(digit).to_digit(16));
    let taken = digits.map(|digit| multiply_add(16, digit.into())).count() as i64;
    // A `long double` ends near two to the power of ±16,400, so beyond 17,000 the number is out of range anyway.
    let power = (power + 4 * (magnitude - taken)).clamp(-17_000, 17_000);
    // Halving is multiplying by five and moving the point. Twelve steps at once keep a carry within one limb.
    let factor: u64 = if power < 0 { 5 } else { 2 };
    let steps = power.unsigned_abs() as u32;
    (0..steps / 12).for_each(|_| multiply_add(factor.pow(12), 0));
    multiply_add(factor.pow(steps % 12), 0);
    (limbs.iter().rev().flat_map(|limb| format!("{limb:09}").into_bytes()).collect(), power.min(0))
}

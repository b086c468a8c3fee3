//! From raw values to sort keys in jq's order, and to the text that a CSV cell would hold.
//!
//! A key is a byte for the value's type, and then:
//!
//! ```text
//! number   as for -n
//! string   as for any text
//! array    the elements' keys, then 0
//! object   the names in order, each as a string's key, then 0, then the keys of their values
//! ```

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::MOST_DEPTH;
use super::search::{Child, Unescaped, each_child};
use crate::cli::order::number::Decimal;
use crate::cli::order::scan::encode_text;

/// In the order of the values.
#[repr(u8)]
enum Type {
    Null = 1,
    False,
    True,
    Number,
    String,
    Array,
    Object,
}

/// Larger exponents count as this one. It is far beyond any that a program writes, and far from overflow.
const LARGEST_EXPONENT: i64 = 1 << 60;

/// The content of a raw string.
fn unescaped(raw: &[u8]) -> Cow<'_, [u8]> {
    let inside = &raw[1..raw.len() - 1];
    match inside.contains(&b'\\') {
        true => serde_json::from_slice(raw).map_or(inside.into(), |Unescaped(text)| text),
        false => inside.into(),
    }
}

/// A raw number's digits and its exponent.
fn number(raw: &[u8]) -> (Decimal<'_>, i64) {
    let unsigned = raw.strip_prefix(b"-").unwrap_or(raw);
    let (number, rest) = Decimal::split(unsigned, unsigned.len() < raw.len(), u8::is_ascii_digit);
    let digits = rest.iter().filter(|byte| byte.is_ascii_digit());
    let size = digits
        .fold(0, |size: i64, digit| size.saturating_mul(10).min(LARGEST_EXPONENT) + i64::from(digit - b'0'));
    (number, if rest.contains(&b'-') { -size } else { size })
}

pub(crate) fn is_number(raw: &[u8]) -> bool {
    matches!(raw.first(), Some(b'-' | b'0'..=b'9'))
}

pub(crate) fn is_string(raw: &[u8]) -> bool {
    raw.first() == Some(&b'"')
}

/// Appends the key of a raw value. Without `with_text`, a string's key is only its type.
pub(crate) fn encode(raw: &[u8], with_text: bool, out: &mut Vec<u8>) -> Result<(), String> {
    if is_string(raw) && !with_text {
        out.push(Type::String as u8);
        return Ok(());
    }
    encode_at(raw, 0, out)
}

fn encode_at(raw: &[u8], depth: usize, out: &mut Vec<u8>) -> Result<(), String> {
    match raw[0] {
        b'n' => out.push(Type::Null as u8),
        b'f' => out.push(Type::False as u8),
        b't' => out.push(Type::True as u8),
        b'"' => {
            out.push(Type::String as u8);
            encode_text(&unescaped(raw), out);
        }
        b'[' | b'{' if depth == MOST_DEPTH => {
            return Err(format!("its value has arrays and objects more than {MOST_DEPTH} deep"));
        }
        b'[' | b'{' => encode_children(raw, depth + 1, out)?,
        _ => {
            let (number, exponent) = number(raw);
            out.push(Type::Number as u8);
            number.encode(exponent, out);
        }
    }
    Ok(())
}

fn encode_children(raw: &[u8], depth: usize, out: &mut Vec<u8>) -> Result<(), String> {
    out.push(if raw[0] == b'[' { Type::Array } else { Type::Object } as u8);
    let mut members = BTreeMap::new();
    let mut elements = Ok(());
    let take = |child, value| match child {
        Child::Member(name) => _ = members.insert(name, value),
        Child::Element(_) if elements.is_ok() => elements = encode_at(value, depth, out),
        Child::Element(_) => {}
    };
    each_child(raw, take).map_err(|error| format!("its value is not JSON: {error}"))?;
    for name in members.keys() {
        out.push(Type::String as u8);
        encode_text(name, out);
    }
    out.push(0);
    elements.and_then(|()| members.values().try_for_each(|value| encode_at(value, depth, out)))
}

/// Appends a string's content, or any other value as it is written. With `drops_point`, `1.25` becomes `125e-2`, which
/// is the same number whatever decimal mark the strings beside it have.
pub(crate) fn push_text(raw: &[u8], drops_point: bool, out: &mut Vec<u8>) {
    if is_string(raw) {
        out.extend_from_slice(&unescaped(raw));
    } else if drops_point && is_number(raw) && raw.contains(&b'.') {
        let (number, exponent) = number(raw);
        out.extend(number.negative.then_some(b'-').into_iter().chain(number.digits()));
        out.extend(format!("e{}", exponent - number.fraction.len() as i64).bytes());
    } else {
        out.extend_from_slice(raw);
    }
}

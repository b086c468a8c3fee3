//! `-V`: version order, as the GNU coreutils manual describes it.
//!
//! Names compare first without their file suffixes, then whole. A name is ranges of text and
//! numbers in turn. In text, `~` comes first, then its end, then letters, then all else.

use super::number::Decimal;
use super::scan::{skip_while, split_while};

/// The rank of a text's end.
const END: u8 = 1;

/// Each byte's rank in text: 0 for `~`, then [`END`], the 52 letters, and all else. Digits are never looked up.
const RANKS: [u8; 256] = {
    let mut ranks = [0; 256];
    let mut letters = END + 1;
    let mut others = letters + 52;
    let mut byte = 0;
    while byte < 256 {
        if (byte as u8).is_ascii_alphabetic() {
            ranks[byte] = letters;
            letters += 1;
        } else if byte as u8 != b'~' && !(byte as u8).is_ascii_digit() {
            ranks[byte] = others;
            others += 1;
        }
        byte += 1;
    }
    ranks
};

pub(super) fn encode(name: &[u8], out: &mut Vec<u8>) {
    // The empty name comes first, then `.`, `..`, other names with a leading dot, and the rest.
    out.push(match name {
        b"" => return out.push(0),
        b"." => return out.push(1),
        b".." => return out.push(2),
        [b'.', ..] => 3,
        _ => 4,
    });
    let stem = without_suffixes(name);
    encode_parts(stem, out);
    // Among equal stems, a name without suffixes comes first, and need not be spelt out again.
    out.push(u8::from(stem.len() < name.len()));
    if stem.len() < name.len() {
        encode_parts(name, out);
    }
}

/// A suffix is a dot, a letter or `~`, and then any letters, digits and `~`.
fn without_suffixes(name: &[u8]) -> &[u8] {
    let mut stem = name;
    while let Some(dot) = stem.iter().rposition(|&byte| !byte.is_ascii_alphanumeric() && byte != b'~') {
        match stem[dot..] {
            [b'.', first, ..] if !first.is_ascii_digit() => stem = &stem[..dot],
            _ => break,
        }
    }
    stem
}

fn encode_parts(mut name: &[u8], out: &mut Vec<u8>) {
    loop {
        let (text, rest) = split_while(name, |byte| !byte.is_ascii_digit());
        out.extend(text.iter().map(|&byte| RANKS[usize::from(byte)]));
        out.push(END);
        name = skip_while(rest, |byte| byte.is_ascii_digit());
        Decimal { negative: false, whole: &rest[..rest.len() - name.len()], fraction: &[] }.encode(0, out);
        if name.is_empty() {
            return out.push(END);
        }
    }
}

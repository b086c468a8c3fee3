//! The encoding of one key, for any text. [`column`](super::column) has short cuts for the usual ones.

use md5::{Digest, Md5};

use super::key::Modifiers;
use super::scan::{is_blank, skip_while};
use super::{general, number, version};

/// Appends the encoding of a key's `text`, not yet reversed.
pub(super) fn encode(
    modifiers: Modifiers,
    salt: [u8; 16],
    text: &[u8],
    out: &mut Vec<u8>,
    scratch: &mut Vec<u8>,
) {
    let Modifiers { dictionary, printable, fold, .. } = modifiers;
    let text = if dictionary || printable || fold {
        text.clone_into(scratch);
        if dictionary {
            scratch.retain(|&byte| byte.is_ascii_alphanumeric() || is_blank(byte));
        } else if printable {
            scratch.retain(|byte| (b' '..=b'~').contains(byte));
        }
        if fold {
            scratch.make_ascii_uppercase();
        }
        scratch
    } else {
        text
    };
    match modifiers {
        Modifiers { numeric: true, .. } => number::encode_plain(text, out),
        Modifiers { general: true, .. } => general::encode(text, out),
        Modifiers { human: true, .. } => number::encode_human(text, out),
        Modifiers { month: true, .. } => out.push(month(text)),
        Modifiers { random: true, .. } => {
            out.extend(Md5::new().chain_update(salt).chain_update(text).finalize());
            encode_text(text, out);
        }
        Modifiers { version: true, .. } => version::encode(text, out),
        _ => encode_text(text, out),
    }
}

/// The bytes, then 0. Inside, 0 becomes 1 1, and 1 becomes 1 2.
#[inline]
fn encode_text(text: &[u8], out: &mut Vec<u8>) {
    if text.iter().fold(u8::MAX, |least, &byte| least.min(byte)) > 1 {
        out.extend_from_slice(text);
    } else {
        for &byte in text {
            if byte > 1 { out.push(byte) } else { out.extend([1, byte + 1]) }
        }
    }
    out.push(0);
}

/// 1 to 12, or 0 for anything else.
fn month(text: &[u8]) -> u8 {
    let names = b"JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC".as_chunks::<3>().0;
    let found = skip_while(text, is_blank)
        .get(..3)
        .and_then(|start| names.iter().position(|name| name.eq_ignore_ascii_case(start)));
    found.map_or(0, |index| index as u8 + 1)
}

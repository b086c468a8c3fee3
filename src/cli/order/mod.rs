//! The orderings of `sort`, as byte strings: a line's keys are encoded so that the wanted order is
//! the order of the bytes.
//!
//! No key's encoding is a prefix of another's. So keys can follow one another, and inverting a
//! key's bytes reverses its order. The whole line comes last, as the last resort.

mod fields;
mod general;
mod number;
mod scan;
mod version;

use md5::{Digest, Md5};

pub(crate) use fields::{Key, Modifiers};
use scan::{invert, is_blank, skip_while};

use crate::Result;
use crate::external::rows::{Frames, reserve};
use crate::load::lines::LineEnd;

#[derive(Clone, Debug, Default)]
pub(crate) struct Order {
    pub keys: Vec<Key>,
    /// The byte between fields. Without one, a field starts with its blanks.
    pub separator: Option<u8>,
    /// Whether whole lines decide between equal keys, and if so whether in reverse.
    pub last_resort: Option<bool>,
    /// What random orders are hashed with.
    pub salt: [u8; 16],
}

impl Order {
    /// Whether lines are their own keys.
    pub fn is_plain(&self) -> bool {
        self.keys.is_empty() && self.last_resort == Some(false)
    }

    /// About how much memory the frames of some lines take, seldom less than they do.
    pub fn estimate(&self, bytes: usize, lines: usize) -> usize {
        let copies = 1 + self.keys.len() + usize::from(self.last_resort == Some(true));
        let bodies = copies * bytes + lines * 18 * self.keys.len();
        if self.is_plain() { 0 } else { bodies + Frames::headers_bound(lines, bodies) }
    }

    /// Adds the row of a line that has lost only the last byte of its end. The payload is that line.
    pub fn frame(
        &self,
        whole: &[u8],
        end: LineEnd,
        frames: &mut Frames,
        scratch: &mut Vec<u8>,
    ) -> Result<()> {
        let line = end.trim(whole);
        reserve(&mut frames.bytes, self.estimate(whole.len(), 1))?;
        frames.push_with(1, |bytes| {
            for key in &self.keys {
                let start = bytes.len();
                self.encode(key.modifiers, key.locate(line, self.separator), bytes, scratch);
                if key.modifiers.reverse {
                    invert(&mut bytes[start..]);
                }
            }
            if self.last_resort == Some(true) {
                let start = bytes.len();
                encode_text(line, bytes);
                invert(&mut bytes[start..]);
            }
            let payload = bytes.len();
            bytes.extend_from_slice(whole);
            (payload + if self.last_resort == Some(false) { line.len() } else { 0 }, payload)
        })
    }

    #[inline]
    fn encode(&self, modifiers: Modifiers, text: &[u8], out: &mut Vec<u8>, scratch: &mut Vec<u8>) {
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
                out.extend(Md5::new().chain_update(self.salt).chain_update(text).finalize());
                encode_text(text, out);
            }
            Modifiers { version: true, .. } => version::encode(text, out),
            _ => encode_text(text, out),
        }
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

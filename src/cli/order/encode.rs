//! The encoding of one key, for any text. [`column`](super::column) has short cuts for the usual keys, which must be
//! changed along with this.

use std::sync::Arc;

use md5::{Digest, Md5};

use super::key::{ColumnKind, LineKey, Modifiers};
use super::locale::Locale;
use super::scan::{encode_text, invert, is_blank, skip_while};
use super::{general, number, version};
use crate::cli::json;
use crate::cli::values::habits::Unreadable;
use crate::{Error, Result};

/// What all keys of an order are encoded by.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rules {
    /// What random orders are hashed with.
    pub salt: [u8; 16],
    pub locale: Option<Arc<Locale>>,
    /// Each key is a *section* (see [`Comparison`]), for `strcoll` to compare. The keys' bytes then have no useful
    /// order.
    pub sections: bool,
    /// An odd cell is an error.
    pub is_strict: bool,
}

/// What a key's text held.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Content {
    #[default]
    Value,
    Nothing,
    /// No number or date, where one should be. It goes with the empty cells.
    Odd,
}

/// How a section is compared. A section is this byte, the key's length in four bytes, and the key. `collation.rs` reads
/// them.
#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
pub(super) enum Comparison {
    Bytes,
    /// By `strcoll`. The key is the text, with a zero after it.
    Collated,
    /// The same, in reverse.
    Reversed,
    /// Bytes that come after all other kinds.
    Last,
}

pub(super) const SECTION_HEADER: usize = 5;

/// With `--by`, empty cells come after all values in either direction, and empty rows come last of all. A value's key
/// that starts with this byte gets a zero after it. `Column::prepare` looks for the same byte.
const LAST: u8 = 0xFF;
const EMPTY_CELL: [u8; 2] = [LAST, 1];
const EMPTY_ROW: [u8; 2] = [LAST, 2];

/// Buffers that are kept between keys.
#[derive(Default)]
pub(super) struct KeyBuffers {
    filtered: Vec<u8>,
    number: Vec<u8>,
    terminated: Vec<u8>,
}

impl Rules {
    pub fn collation(&self) -> Option<&Locale> {
        self.locale.as_deref().filter(|locale| locale.collates)
    }

    /// Makes `out` the encoding of `text` as `key`.
    pub(super) fn encode(
        &self,
        key: &LineKey,
        text: &[u8],
        out: &mut Vec<u8>,
        scratch: &mut KeyBuffers,
    ) -> Result<Content> {
        let start = self.start(out);
        let mut kind = Comparison::Bytes;
        let mut content = Content::Value;
        match key.cell {
            Some(ColumnKind::Typed(forms)) => match forms.encode(text, out) {
                Ok(()) => {}
                Err(Unreadable::Odd) if !self.is_strict => content = Content::Odd,
                Err(why) => return Err(Error::Input(forms.explain(text, why))),
            },
            Some(ColumnKind::Text | ColumnKind::Json { .. }) if text.is_empty() => {}
            Some(ColumnKind::Json { with_text }) => {
                json::keys::encode(text, with_text, out).map_err(Error::Input)?
            }
            _ => kind = self.encode_forward(key.modifiers, text, out, scratch),
        }
        if out.len() == start {
            out.extend(EMPTY_CELL);
            if content == Content::Value {
                content = Content::Nothing;
            }
            kind = Comparison::Last;
        } else if kind == Comparison::Bytes {
            if key.modifiers.reverse {
                invert(&mut out[start..]);
            }
            if key.cell.is_some() && out[start] == LAST {
                out.insert(start + 1, 0);
            }
        } else if key.modifiers.reverse {
            kind = Comparison::Reversed;
        }
        self.finish(kind, out);
        Ok(content)
    }

    /// Makes `out` the key of a row without any value.
    pub(super) fn encode_empty_row(&self, out: &mut Vec<u8>) {
        self.start(out);
        out.extend(EMPTY_ROW);
        self.finish(Comparison::Last, out);
    }

    /// Empties `out` but for room for a section's header, if there is to be one. Returns where the key starts.
    fn start(&self, out: &mut Vec<u8>) -> usize {
        out.clear();
        out.resize(if self.sections { SECTION_HEADER } else { 0 }, 0);
        out.len()
    }

    /// Fills in the header for which `start` has left room.
    fn finish(&self, kind: Comparison, out: &mut [u8]) {
        if self.sections {
            let len = (out.len() - SECTION_HEADER) as u32;
            out[0] = kind as u8;
            out[1..SECTION_HEADER].copy_from_slice(&len.to_le_bytes());
        }
    }

    /// Appends the encoding of `text`, not yet reversed.
    fn encode_forward(
        &self,
        modifiers: Modifiers,
        text: &[u8],
        out: &mut Vec<u8>,
        scratch: &mut KeyBuffers,
    ) -> Comparison {
        let KeyBuffers { filtered, number: plain, terminated } = scratch;
        let locale = self.locale.as_deref();
        let mut text = self.filter(modifiers, text, filtered);
        plain.clear();
        if let Some(locale) = locale.filter(|_| modifiers.numeric || modifiers.human || modifiers.general) {
            if modifiers.general {
                swap_marks(text, locale.decimal_point, plain);
            } else {
                locale.plain_number(text, plain);
            }
            text = plain;
        }
        match modifiers {
            Modifiers { numeric: true, .. } => number::encode_plain(text, out),
            Modifiers { general: true, .. } => general::encode(text, out),
            Modifiers { human: true, .. } => number::encode_human(text, out),
            Modifiers { month: true, .. } => {
                out.push(self.month(skip_while(text, is_blank)).map_or(0, |(month, _)| month))
            }
            Modifiers { random: true, .. } => {
                let mut transformed = Vec::new();
                if let Some(locale) = self.collation().filter(|_| !text.is_empty()) {
                    locale.transform(&[text, &[0]].concat(), &[0], &mut transformed);
                    transformed.push(0);
                    text = &transformed;
                }
                out.extend(Md5::new().chain_update(self.salt).chain_update(text).finalize());
                encode_text(text, out);
            }
            Modifiers { version: true, .. } => version::encode(text, out),
            _ => match self.collation() {
                None => encode_text(text, out),
                Some(_) if self.sections => {
                    out.extend_from_slice(text);
                    out.push(0);
                    return Comparison::Collated;
                }
                // The output of `strxfrm` has no zero. So 0 1 can stand for a zero in the text, and 0 0, which is less,
                // for the text's end.
                Some(locale) => {
                    text.clone_into(terminated);
                    terminated.push(0);
                    locale.transform(terminated, &[0, 1], out);
                    out.extend([0, 0]);
                }
            },
        }
        Comparison::Bytes
    }

    /// The text as `-d`, `-i` and `-f` leave it.
    fn filter<'t>(&self, modifiers: Modifiers, text: &'t [u8], filtered: &'t mut Vec<u8>) -> &'t [u8] {
        let Modifiers { dictionary, printable, fold, .. } = modifiers;
        if !(dictionary || printable || fold) {
            return text;
        }
        let locale = self.locale.as_deref();
        text.clone_into(filtered);
        if dictionary {
            filtered.retain(|&byte| {
                is_blank(byte)
                    || locale.map_or(byte.is_ascii_alphanumeric(), |locale| locale.is_alphanumeric(byte))
            });
        } else if printable {
            filtered.retain(|&byte| {
                locale.map_or((b' '..=b'~').contains(&byte), |locale| locale.is_printable(byte))
            });
        }
        match locale {
            Some(locale) if fold => filtered.iter_mut().for_each(|byte| *byte = locale.upper(*byte)),
            None if fold => filtered.make_ascii_uppercase(),
            _ => {}
        }
        filtered
    }

    /// The month that starts `text`, from 1, and the length of its name.
    pub(super) fn month(&self, text: &[u8]) -> Option<(u8, usize)> {
        if let Some(locale) = &self.locale {
            return locale.month(text);
        }
        let names = b"JANFEBMARAPRMAYJUNJULAUGSEPOCTNOVDEC".as_chunks::<3>().0;
        let start = text.get(..3)?;
        names.iter().position(|name| name.eq_ignore_ascii_case(start)).map(|index| (index as u8 + 1, 3))
    }
}

/// Appends `text` with a point for each `mark` and the other way round, so that it reads as in the C locale.
pub(super) fn swap_marks(text: &[u8], mark: u8, out: &mut Vec<u8>) {
    out.extend(text.iter().map(|&byte| if byte == mark || byte == b'.' { byte ^ mark ^ b'.' } else { byte }));
}

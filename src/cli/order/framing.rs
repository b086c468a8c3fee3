//! Lines with their encoded keys, made a batch at a time. This is the hot loop of every keyed sort.

use std::ops::Range;

use super::encode::encode;
use super::fields::{Blanks, Delimiter, Fields, Separator};
use super::key::{Key, Modifiers};
use super::number::encode_short;
use super::scan::invert;
use crate::Result;
use crate::external::bytes::Bytes;
use crate::external::records::{Format, Frames, find_lines};
use crate::external::row::body_len;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::tuning::external::FRAMED_BYTES;

#[derive(Clone, Debug)]
pub(crate) struct Order {
    pub keys: Vec<Key>,
    /// The byte between fields. Without one, a field starts with its blanks.
    pub separator: Option<u8>,
    /// Whether whole lines decide between equal keys, and if so whether in reverse.
    pub last_resort: Option<bool>,
    /// What random orders are hashed with.
    pub salt: [u8; 16],
    pub terminator: u8,
    pub backend: Backend,
}

impl Format for Order {
    fn bare_end(&self) -> Option<u8> {
        (self.keys.is_empty() && self.last_resort == Some(false)).then_some(self.terminator)
    }

    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize> {
        let start =
            memchr::memrchr(self.terminator, &space[from..position]).map_or(from, |end| from + end + 1);
        start..position + memchr::memchr(self.terminator, &space[position..]).expect("whole lines") + 1
    }

    fn count(&self, text: &[u8]) -> usize {
        memchr::memchr_iter(self.terminator, text).count()
    }

    fn frame(&self, text: &[u8], range: Range<usize>, crlf: bool, frames: &mut Frames) -> Result<usize> {
        let last = range.start + range.len().min(FRAMED_BYTES) - 1;
        let batch = range.start..self.record_at(text, last, last).end;
        body_len(batch.end, u32::MAX)?;
        let first = frames.records.len();
        find_lines(self.backend, text, batch.clone(), self.terminator, &mut frames.records);
        let mut framer = Framer {
            order: self,
            text,
            crlf,
            escapes: memchr::memchr2(u8::from(self.terminator == 0), 1, &text[batch.clone()]).is_some(),
            recent: Vec::new(),
            encoded: Vec::new(),
            filtered: Vec::new(),
        };
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            || match self.separator {
                Some(byte) => framer.frame_lines(simd, Separator(byte), frames, first),
                None => framer.frame_lines(simd, Blanks, frames, first),
            }
        ))?;
        Ok(batch.end)
    }
}

/// The short cut that a key can take.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Text,
    Folded,
    Number,
    None,
}

impl Way {
    fn of(modifiers: Modifiers, escapes: bool) -> Self {
        let kind = Modifiers {
            blanks_at_start: false,
            blanks_at_end: false,
            reverse: false,
            fold: false,
            ..modifiers
        };
        match kind {
            _ if kind == Modifiers { numeric: true, ..Modifiers::default() } => Self::Number,
            _ if kind != Modifiers::default() || escapes => Self::None,
            _ if modifiers.fold => Self::Folded,
            _ => Self::Text,
        }
    }
}

/// A key of up to seven bytes, and its encoding. Columns of a few values, such as chromosomes or months, then
/// take a look-up each.
#[derive(Clone, Copy)]
struct Recent {
    /// The bytes, below their number plus one.
    text: u64,
    key: u32,
    len: u32,
    encoded: [u8; 32],
}

const RECENT_BITS: u32 = 8;

struct Framer<'a> {
    order: &'a Order,
    text: &'a [u8],
    crlf: bool,
    /// Some line has a byte that text keys must escape.
    escapes: bool,
    /// By hash. It is made when it is first needed.
    recent: Vec<Recent>,
    encoded: Vec<u8>,
    filtered: Vec<u8>,
}

impl Framer<'_> {
    /// Frames the lines that `frames` lists from `first` on: the keys, the line and its end.
    #[inline(always)]
    fn frame_lines(
        &mut self,
        simd: impl Simd,
        delimiter: impl Delimiter,
        frames: &mut Frames,
        first: usize,
    ) -> Result<()> {
        let Order { keys, last_resort, .. } = self.order;
        let reversed_line = (*last_resort == Some(true))
            .then(|| Key::whole_line(Modifiers { reverse: true, ..Modifiers::default() }));
        let keys: Vec<(Key, Way)> = keys
            .iter()
            .copied()
            .chain(reversed_line)
            .map(|key| (key, Way::of(key.modifiers, self.escapes)))
            .collect();
        let (mut fields, wanted) =
            (Fields::default(), keys.iter().map(|(key, _)| key.fields()).max().unwrap_or(0));
        for index in first..frames.records.len() {
            let record = frames.records[index].range();
            let (padded, whole) = (&self.text[record.start..], record.len());
            let len = whole - usize::from(self.crlf && padded[..whole].ends_with(b"\r"));
            fields.find(simd, delimiter, padded, len, wanted);
            let start = frames.open()?;
            for (number, (key, way)) in keys.iter().enumerate() {
                let (place, out) = (key.locate(&padded[..len], &fields), &mut frames.bytes);
                let (text, before) = (&padded[place.start..], out.len());
                match way {
                    Way::Text => push_text(out, text, place.len(), |byte| byte)?,
                    Way::Folded => push_text(out, text, place.len(), |byte| byte.to_ascii_uppercase())?,
                    Way::Number if encode_short(text, place.len(), out)? => {}
                    _ => self.push_any(number, key.modifiers, text, place.len(), out)?,
                }
                if key.modifiers.reverse {
                    // Whole blocks, of which the last may reach into the padding.
                    let end = before + (out.len() - before).next_multiple_of(32);
                    out.padded_mut()[before..end]
                        .as_chunks_mut::<32>()
                        .0
                        .iter_mut()
                        .for_each(|block| invert(block));
                }
            }
            let line_start = frames.bytes.len() - start;
            frames.bytes.push_long(padded, whole + 1)?;
            frames.close(
                start,
                line_start + if *last_resort == Some(false) { len } else { 0 },
                line_start,
            )?;
        }
        Ok(())
    }

    /// Appends the encoding of key `number`, the first `len` bytes of `text`.
    #[inline(always)]
    fn push_any(
        &mut self,
        number: usize,
        modifiers: Modifiers,
        text: &[u8],
        len: usize,
        out: &mut Bytes,
    ) -> Result<()> {
        let eight = u64::from_le_bytes(*text.first_chunk().expect("padding"));
        let short = if len < 8 { eight & !(u64::MAX << (8 * len)) | (len as u64 + 1) << 56 } else { 0 };
        let slot =
            ((short ^ number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - RECENT_BITS)) as usize;
        match self.recent.get(slot) {
            Some(recent) if short != 0 && (recent.text, recent.key as usize) == (short, number) => {
                out.room(32)?[..32].copy_from_slice(&recent.encoded);
                out.set_len(out.len() + recent.len as usize);
                Ok(())
            }
            _ => self.push_new(number, modifiers, &text[..len], (short, slot), out),
        }
    }

    #[inline(never)]
    fn push_new(
        &mut self,
        number: usize,
        modifiers: Modifiers,
        text: &[u8],
        (short, slot): (u64, usize),
        out: &mut Bytes,
    ) -> Result<()> {
        let Self { encoded, filtered, recent, .. } = self;
        encoded.clear();
        encode(modifiers, self.order.salt, text, encoded, filtered);
        if short != 0 && encoded.len() <= 32 {
            let mut entry =
                Recent { text: 0, key: number as u32, len: encoded.len() as u32, encoded: [0; 32] };
            recent.resize(1 << RECENT_BITS, entry);
            entry.text = short;
            entry.encoded[..encoded.len()].copy_from_slice(encoded);
            recent[slot] = entry;
        }
        out.push(encoded)
    }
}

/// Appends `len` bytes of the padded `text`, none of which needs an escape, and the zero that ends them.
#[inline(always)]
fn push_text(out: &mut Bytes, text: &[u8], len: usize, change: impl Fn(u8) -> u8) -> Result<()> {
    let room = out.room(len + 1)?;
    let mut at = 0;
    loop {
        let block: &[u8; 64] = text[at..].first_chunk().expect("padding");
        room[at..at + 64].iter_mut().zip(block).for_each(|(to, &byte)| *to = change(byte));
        at += 64;
        if at >= len {
            break;
        }
    }
    room[len] = 0;
    out.set_len(out.len() + len + 1);
    Ok(())
}

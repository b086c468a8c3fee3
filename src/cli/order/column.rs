//! One key of a batch of lines: where each line has it, and how it gets into the line's frame.

use super::encode::encode;
use super::fields::Fields;
use super::key::{Key, Modifiers};
use super::number::encode_short;
use super::scan::{invert, is_blank};
use crate::Result;
use crate::external::bytes::{Bytes, copy_blocks};
use crate::external::row::body_len;
use crate::keys::Span;
use crate::tuning::external::FRAMED_ROWS;

/// Where a batch's keys are copied from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    /// From the text. Most are short.
    Text,
    /// From the text, perhaps folded or inverted.
    Changed,
    Encoded,
}

/// A key of up to seven bytes, and its encoding. Columns of a few values, such as chromosomes or months, then
/// take a look-up each.
#[derive(Clone, Copy, Default)]
struct Recent {
    /// The bytes, below their number plus one.
    text: u64,
    len: u32,
    encoded: [u8; 32],
}

const RECENT_BITS: u32 = 8;

pub(super) struct Column {
    pub key: Key,
    way: Way,
    /// In the text, or in `encoded`.
    places: [Span; FRAMED_ROWS],
    encoded: Bytes,
    /// By hash. It is empty until it is needed.
    recent: Vec<Recent>,
    scratch: [Vec<u8>; 2],
}

impl Column {
    pub fn new(key: Key) -> Self {
        let (encoded, recent, scratch) = Default::default();
        Self { key, way: Way::Text, places: [Span::default(); _], encoded, recent, scratch }
    }

    /// Finds and encodes the keys of `lines` of the padded `text`, and returns a bound on the bytes that they
    /// take. With `escapes`, some line has a byte that text keys must escape.
    #[inline(always)]
    pub fn prepare(
        &mut self,
        text: &[u8],
        lines: &[Span],
        fields: &Fields,
        escapes: bool,
        salt: [u8; 16],
    ) -> Result<usize> {
        let (modifiers, rows) = (self.key.modifiers, lines.len());
        self.key.locate(text, lines, fields, &mut self.places[..rows]);
        let kind = Modifiers {
            blanks_at_start: false,
            blanks_at_end: false,
            reverse: false,
            fold: false,
            ..modifiers
        };
        let is_text = kind == Modifiers::default() && !escapes;
        self.encoded.clear();
        if kind == (Modifiers { numeric: true, ..Modifiers::default() }) {
            self.encode_numbers(text, rows)?;
        } else if !is_text {
            self.encode_others(text, rows, salt)?;
        }
        if modifiers.reverse && !is_text {
            let len = self.encoded.len();
            invert(&mut self.encoded.padded_mut()[..len]);
        }
        let bytes = self.places[..rows].iter().map(|place| u64::from(place.len)).sum::<u64>() as usize;
        self.way = match is_text {
            true if modifiers.fold || modifiers.reverse || bytes > 20 * rows => Way::Changed,
            true => Way::Text,
            false => Way::Encoded,
        };
        Ok(bytes + rows)
    }

    /// Writes a line's key to the start of the padded `out`, and returns its length.
    #[inline(always)]
    pub fn write(&self, text: &[u8], row: usize, out: &mut [u8]) -> usize {
        let Span { start, len } = self.places[row % FRAMED_ROWS];
        let (start, len) = (start as usize, len as usize);
        match self.way {
            Way::Encoded => {
                copy_blocks::<32>(out, &self.encoded.padded()[start..], len, |byte| byte);
                return len;
            }
            Way::Text => {
                copy_blocks::<32>(out, &text[start..], len, |byte| byte);
                out[len] = 0;
            }
            Way::Changed => {
                let Modifiers { fold, reverse, .. } = self.key.modifiers;
                let (letters, flip) = (26 * u8::from(fold), 255 * u8::from(reverse));
                let change =
                    |byte: u8| byte ^ if byte.wrapping_sub(b'a') < letters { flip ^ 0x20 } else { flip };
                copy_blocks::<64>(out, &text[start..], len, change);
                out[len] = flip;
            }
        }
        len + 1
    }

    #[inline(always)]
    fn encode_numbers(&mut self, text: &[u8], rows: usize) -> Result<()> {
        let [mut highs, mut lows, mut lens, mut signs] = [[0u64; FRAMED_ROWS]; 4];
        for (row, place) in self.places[..rows].iter().enumerate() {
            let (mut start, end) = (place.start as usize, place.range().end);
            while start < end && is_blank(text[start]) {
                start += 1;
            }
            let negative = usize::from(text[start] == b'-');
            let digits = u128::from_be_bytes(*text[start + negative..].first_chunk().expect("padding"));
            (highs[row], lows[row]) = ((digits >> 64) as u64, digits as u64);
            (lens[row], signs[row]) = ((end - start).saturating_sub(negative) as u64, negative as u64);
        }
        let encoded = &mut self.encoded.room(8 * rows)?.as_chunks_mut::<8>().0[..rows];
        for row in 0..rows.min(FRAMED_ROWS) {
            let bytes;
            (bytes, lens[row]) = encode_short([highs[row], lows[row]], lens[row].min(15), signs[row] != 0);
            encoded[row] = bytes.to_be_bytes();
        }
        self.encoded.set_len(8 * rows);
        for (row, &len) in lens[..rows].iter().enumerate() {
            match len {
                0 => self.encode_anew(text, row, [0; 16])?,
                _ => self.places[row] = Span { start: 8 * row as u32, len: len as u32 },
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn encode_others(&mut self, text: &[u8], rows: usize, salt: [u8; 16]) -> Result<()> {
        self.recent.resize(1 << RECENT_BITS, Recent::default());
        self.encoded.room(32 * rows)?;
        self.encoded.set_len(32 * rows);
        for row in 0..rows.min(FRAMED_ROWS) {
            let Span { start, len } = self.places[row];
            let eight = u64::from_le_bytes(*text[start as usize..].first_chunk().expect("padding"));
            let short = eight & !(u64::MAX << (8 * (len % 8))) | u64::from(len % 8 + 1) << 56;
            let slot = (short.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - RECENT_BITS)) as usize;
            let recent = &self.recent[slot];
            if len < 8 && recent.text == short {
                self.encoded.padded_mut()[32 * row..][..32].copy_from_slice(&recent.encoded);
                self.places[row] = Span { start: 32 * row as u32, len: recent.len };
                continue;
            }
            self.encode_anew(text, row, salt)?;
            let found = self.places[row];
            if len < 8 && found.len <= 32 {
                let encoded = *self.encoded.padded()[found.start as usize..].first_chunk().expect("padding");
                self.recent[slot] = Recent { text: short, len: found.len, encoded };
            }
        }
        Ok(())
    }

    /// Appends the encoding of a line's key, and makes that its place.
    #[inline(never)]
    fn encode_anew(&mut self, text: &[u8], row: usize, salt: [u8; 16]) -> Result<()> {
        let ([bytes, filtered], start) = (&mut self.scratch, self.encoded.len() as u32);
        bytes.clear();
        encode(self.key.modifiers, salt, &text[self.places[row].range()], bytes, filtered);
        self.encoded.push(bytes)?;
        self.places[row] = Span { start, len: body_len(self.encoded.len(), u32::MAX)? - start };
        Ok(())
    }
}

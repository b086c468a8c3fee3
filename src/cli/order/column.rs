//! One key of a batch of lines: where each line has it, and how it gets into the line's frame.
//!
//! A batch goes through `locate`, `prepare`, and then `write` for each row. Plain text is copied straight from the
//! line, and short numbers and ISO dates have loops of their own. Each short cut must give the same bytes as
//! `Rules::encode`, since two batches may take different ways.

use super::encode::{Content, KeyBuffers, Rules};
use super::fields::Fields;
use super::findings::Counts;
use super::key::{ColumnKind, LineKey, Modifiers};
use super::number::{ShortKey, encode_short};
use super::scan::is_blank;
use crate::Result;
use crate::cli::csv::cells::is_empty_row;
use crate::cli::csv::dialect::{Dialect, Quoting};
use crate::cli::json;
use crate::cli::values::date;
use crate::cli::values::forms::{Forms, show};
use crate::cli::values::number::DecimalMark;
use crate::keys::Span;
use crate::keys::simd::Simd;
use crate::random::MULTIPLIER;
use crate::stream::{Bytes, body_len, copy_blocks};
use crate::tuning::stream::FRAMED_ROWS;

/// Where a batch's keys are copied from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyWay {
    /// From the text as it is, in blocks of 32 bytes, since most keys are short.
    Text,
    /// From the text, folded or inverted if the key says so, in blocks of 64 bytes. Long plain keys go this way too.
    Changed,
    /// From [`ColumnKey::encoded`].
    Encoded,
}

/// A key of up to seven bytes, and its encoding. Columns of a few values, such as chromosomes or months, then
/// take a look-up each.
#[derive(Clone, Copy, Default)]
struct Recent {
    /// The key's bytes, with their number plus one in the top byte. So no key matches an unused entry, which is 0.
    text: u64,
    /// The length of the encoding.
    len: u32,
    encoded: [u8; 32],
    is_empty: bool,
}

/// What a key's text is taken from.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum KeyOrigin {
    /// The line's own bytes.
    Line,
    /// The values of CSV fields.
    Csv(Dialect),
    Json,
}

/// The table of recent keys has 256 entries of 48 bytes, which fit the first-level cache.
const RECENT_BITS: u32 = 8;
const _: () = assert!(FRAMED_ROWS <= u128::BITS as usize, "`prepare` has a bit for each row");

pub(super) struct ColumnKey {
    pub key: LineKey,
    pub source: KeyOrigin,
    /// The batch's keys, if their quoting had to be undone. They then stand in for the text.
    unquoted: Bytes,
    is_unquoted: bool,
    way: KeyWay,
    /// Each row's key: in the text or in `unquoted` at first, and in `encoded` once it has been encoded.
    places: [Span; FRAMED_ROWS],
    encoded: Bytes,
    /// Indexed by a hash of the key. It is empty until it is needed.
    recent: Vec<Recent>,
    /// The encoding of a single key, on its way to `encoded`.
    one_key: Vec<u8>,
    scratch: KeyBuffers,
    /// How many of the batch's keys were empty or odd.
    empty: u64,
    odd: u64,
    /// The row of the batch's first odd cell, and that cell as a message shows it.
    pub first_odd: Option<(usize, String)>,
}

impl ColumnKey {
    pub fn new(key: LineKey, source: KeyOrigin) -> Self {
        Self {
            key,
            source,
            unquoted: Bytes::default(),
            is_unquoted: false,
            way: KeyWay::Text,
            places: [Span::default(); _],
            encoded: Bytes::default(),
            recent: Vec::new(),
            one_key: Vec::new(),
            scratch: KeyBuffers::default(),
            empty: 0,
            odd: 0,
            first_odd: None,
        }
    }

    /// Finds the keys of `lines` of `text`, whose `fields` have been found.
    #[inline(always)]
    pub fn locate(&mut self, text: &[u8], lines: &[Span], fields: &Fields) {
        self.key.locate(text, lines, fields, &mut self.places[..lines.len()]);
    }

    /// In place of `locate`, for JSON: takes the places of the raw values as the places of the keys.
    pub fn take_places(&mut self, places: &[Span; FRAMED_ROWS]) {
        self.places = *places;
    }

    /// What the last batch, of so many `rows`, held.
    pub fn counts(&self, rows: usize) -> Counts {
        Counts { read: rows as u64 - self.empty - self.odd, odd: self.odd, present: 0 }
    }

    /// Encodes the located keys of `lines` of the padded `text`, and returns a bound on the bytes that they
    /// take. With `escapes`, some line has a byte that text keys must escape.
    #[inline(always)]
    pub fn prepare(
        &mut self,
        simd: impl Simd,
        text: &[u8],
        lines: &[Span],
        mut escapes: bool,
        rules: &Rules,
    ) -> Result<usize> {
        let rows = lines.len();
        self.empty = 0;
        self.odd = 0;
        self.first_odd = None;
        self.is_unquoted = match self.source {
            KeyOrigin::Line => false,
            KeyOrigin::Csv(dialect) => {
                !(self.key.is_one_field() && self.strip_quotes(simd, text, rows, dialect))
            }
            KeyOrigin::Json => !matches!(self.key.cell, Some(ColumnKind::Json { .. })),
        };
        let mut unquoted = std::mem::take(&mut self.unquoted);
        if self.is_unquoted {
            self.unquote(text, lines, &mut unquoted)?;
            escapes |= self.source == KeyOrigin::Json && memchr::memchr2(0, 1, &unquoted).is_some();
        }
        let keys = if self.is_unquoted { unquoted.padded() } else { text };

        // A bit for each row that no short cut for text may take. `--by` puts an empty cell last, by a key that starts
        // with 0xFF (`LAST` in `encode.rs`), so a cell that starts with that byte needs an escape.
        let mut special = 0u128;
        if self.key.cell.is_some() {
            for (row, place) in self.places[..rows].iter().enumerate() {
                special |= u128::from((place.len == 0) | (keys[place.start as usize] == 0xFF)) << row;
            }
        }
        self.encode(keys, rows, escapes || special != 0, rules)?;
        while special != 0 {
            let row = special.trailing_zeros() as usize;
            special &= special - 1;
            let dialect = if let KeyOrigin::Csv(dialect) = self.source { dialect } else { Dialect::LINES };
            if is_empty_row(&text[lines[row].range()], dialect) {
                rules.encode_empty_row(&mut self.one_key);
                self.keep_encoded(row)?;
            }
        }
        self.unquoted = unquoted;
        let bytes = self.places[..rows].iter().map(|place| u64::from(place.len)).sum::<u64>() as usize;
        // Above a mean of 20 bytes, many keys would need a second block of 32.
        if self.way == KeyWay::Text && bytes > 20 * rows {
            self.way = KeyWay::Changed;
        }
        Ok(bytes + rows)
    }

    /// Moves each place inside its cell's quotes. Returns false if some value is not simply what lies between them.
    #[inline(always)]
    fn strip_quotes(&mut self, simd: impl Simd, text: &[u8], rows: usize, dialect: Dialect) -> bool {
        if dialect.quoting != Quoting::RFC_4180 {
            return dialect.quoting == Quoting::NONE;
        }
        self.places[..rows].iter_mut().filter(|place| text[place.start as usize] == b'"').all(|place| {
            let [_, inner @ .., b'"'] = &text[place.range()] else { return false };
            *place = Span { start: place.start + 1, len: place.len - 2 };
            let quotes =
                simd.positions_of(text[place.start as usize..].first_chunk().expect("padding"), b'"');
            if inner.len() < 64 { quotes.trailing_zeros() == place.len } else { !inner.contains(&b'"') }
        })
    }

    /// Copies each row's value, without its quoting and escapes, to `unquoted`, and makes that copy the row's place.
    #[inline(never)]
    fn unquote(&mut self, text: &[u8], lines: &[Span], unquoted: &mut Bytes) -> Result<()> {
        let all = &mut self.one_key;
        let mut value = Vec::new();
        all.clear();
        for (place, line) in self.places.iter_mut().zip(lines) {
            let start = all.len() as u32;
            let raw = &text[place.range()];
            match (self.source, self.key.cell) {
                (KeyOrigin::Csv(dialect), _) => {
                    self.key.unquoted(&text[line.range()], dialect, all, &mut value)
                }
                (_, Some(ColumnKind::JsonString)) if !json::keys::is_string(raw) => {}
                (_, Some(ColumnKind::Typed(Forms::Numbers { mark, .. }))) => {
                    json::keys::push_text(raw, mark != Some(DecimalMark::Point), all)
                }
                _ => json::keys::push_text(raw, false, all),
            }
            *place = Span { start, len: body_len(all.len(), u32::MAX)? - start };
        }
        unquoted.clear();
        unquoted.push(all)
    }

    /// Chooses the batch's way, and encodes its keys unless they can be copied from `text`.
    #[inline(always)]
    fn encode(&mut self, text: &[u8], rows: usize, escapes: bool, rules: &Rules) -> Result<()> {
        let modifiers = self.key.modifiers;
        let kind = Modifiers {
            blanks_at_start: false,
            blanks_at_end: false,
            reverse: false,
            fold: false,
            ..modifiers
        };
        let is_plain = rules.locale.is_none();
        let cell = self.key.cell;
        self.encoded.clear();
        self.way = KeyWay::Encoded;
        if is_plain && kind == (Modifiers { numeric: true, ..Modifiers::default() }) {
            self.encode_numbers(text, rows, rules)
        } else if is_plain
            && matches!(cell, Some(ColumnKind::Typed(Forms::Times(_))))
            && self.starts_with_plain_date(text)
        {
            self.encode_dates(text, rows, rules)
        } else if is_plain
            && kind == Modifiers::default()
            && !escapes
            && !matches!(cell, Some(ColumnKind::Typed(_) | ColumnKind::Json { .. }))
        {
            self.way = if modifiers.fold || modifiers.reverse { KeyWay::Changed } else { KeyWay::Text };
            Ok(())
        } else {
            self.encode_others(text, rows, rules)
        }
    }

    /// Writes a line's key to the start of the padded `out`, and returns its length.
    #[inline(always)]
    pub fn write(&self, text: &[u8], row: usize, out: &mut [u8]) -> usize {
        let Span { start, len } = self.places[row % FRAMED_ROWS];
        let (start, len) = (start as usize, len as usize);
        let text = if self.is_unquoted { self.unquoted.padded() } else { text };
        match self.way {
            KeyWay::Encoded => {
                copy_blocks::<32>(out, &self.encoded.padded()[start..], len, |byte| byte);
                return len;
            }
            KeyWay::Text => {
                copy_blocks::<32>(out, &text[start..], len, |byte| byte);
                out[len] = 0;
            }
            KeyWay::Changed => {
                let Modifiers { fold, reverse, .. } = self.key.modifiers;
                // Without a branch: the 26 letters from `a` lose the bit 0x20, and `flip` inverts all bits.
                let letters = 26 * u8::from(fold);
                let flip = 255 * u8::from(reverse);
                let change =
                    |byte: u8| byte ^ if byte.wrapping_sub(b'a') < letters { flip ^ 0x20 } else { flip };
                copy_blocks::<64>(out, &text[start..], len, change);
                out[len] = flip;
            }
        }
        len + 1
    }

    /// Encodes numbers in three loops: one gathers their digits, one encodes them in vector code, 8 bytes a row, and
    /// one does anew those that were too long or not plain.
    #[inline(always)]
    fn encode_numbers(&mut self, text: &[u8], rows: usize, rules: &Rules) -> Result<()> {
        // A cell must be all number, while `-n` reads what its key starts with.
        let (point, is_cell) = match self.key.cell {
            Some(ColumnKind::Typed(forms)) => (forms.mark().map(|mark| mark.byte()), true),
            _ => (Some(b'.'), false),
        };
        let flip = u64::from(self.key.modifiers.reverse).wrapping_neg();
        let [mut highs, mut lows, mut lens, mut signs] = [[0u64; FRAMED_ROWS]; 4];
        for (row, place) in self.places[..rows].iter().enumerate() {
            let (mut start, end) = (place.start as usize, place.range().end);
            while start < end && is_blank(text[start]) {
                start += 1;
            }
            let negative = usize::from(text[start] == b'-');
            let digits = u128::from_be_bytes(*text[start + negative..].first_chunk().expect("padding"));
            (highs[row], lows[row]) = ((digits >> 64) as u64, digits as u64);
            lens[row] = (end - start).saturating_sub(negative) as u64;
            signs[row] = negative as u64;
        }
        let encoded = &mut self.encoded.room(8 * rows)?.as_chunks_mut::<8>().0[..rows];
        for row in 0..rows.min(FRAMED_ROWS) {
            let ShortKey { bytes, len, taken } =
                encode_short([highs[row], lows[row]], lens[row].min(15), signs[row] != 0, point);
            lens[row] = if is_cell & (taken != lens[row].max(1)) { 0 } else { len };
            encoded[row] = (bytes ^ flip).to_be_bytes();
        }
        self.encoded.set_len(8 * rows);
        for (row, &len) in lens[..rows].iter().enumerate() {
            match len {
                0 => _ = self.encode_anew(text, row, rules)?,
                _ => self.places[row] = Span { start: 8 * row as u32, len: len as u32 },
            }
        }
        Ok(())
    }

    fn starts_with_plain_date(&self, text: &[u8]) -> bool {
        date::plain_key(&text[self.places[0].range()]).is_some()
    }

    /// Encodes dates, 8 bytes a row where they have the plain ISO form.
    #[inline(never)]
    fn encode_dates(&mut self, text: &[u8], rows: usize, rules: &Rules) -> Result<()> {
        let flip = u64::from(self.key.modifiers.reverse).wrapping_neg();
        self.encoded.room(8 * rows)?;
        self.encoded.set_len(8 * rows);
        for row in 0..rows.min(FRAMED_ROWS) {
            let Some(key) = date::plain_key(&text[self.places[row].range()]) else {
                self.encode_anew(text, row, rules)?;
                continue;
            };
            self.encoded.padded_mut()[8 * row..][..8].copy_from_slice(&(key ^ flip).to_be_bytes());
            self.places[row] = Span { start: 8 * row as u32, len: date::PLAIN_KEY_BYTES as u32 };
        }
        Ok(())
    }

    /// Encodes any keys. A recent key is copied from the table, 32 bytes a row.
    #[inline(always)]
    fn encode_others(&mut self, text: &[u8], rows: usize, rules: &Rules) -> Result<()> {
        self.recent.resize(1 << RECENT_BITS, Recent::default());
        self.encoded.room(32 * rows)?;
        self.encoded.set_len(32 * rows);
        for row in 0..rows.min(FRAMED_ROWS) {
            let Span { start, len } = self.places[row];
            let eight = u64::from_le_bytes(*text[start as usize..].first_chunk().expect("padding"));
            let short = eight & !(u64::MAX << (8 * (len % 8))) | u64::from(len % 8 + 1) << 56;
            let slot = (short.wrapping_mul(MULTIPLIER) >> (64 - RECENT_BITS)) as usize;
            let recent = &self.recent[slot];
            if len < 8 && recent.text == short {
                self.encoded.padded_mut()[32 * row..][..32].copy_from_slice(&recent.encoded);
                self.places[row] = Span { start: 32 * row as u32, len: recent.len };
                self.empty += u64::from(recent.is_empty);
                continue;
            }
            let content = self.encode_anew(text, row, rules)?;
            let found = self.places[row];
            if len < 8 && found.len <= 32 && content != Content::Odd {
                let encoded = *self.encoded.padded()[found.start as usize..].first_chunk().expect("padding");
                self.recent[slot] =
                    Recent { text: short, len: found.len, encoded, is_empty: content == Content::Nothing };
            }
        }
        Ok(())
    }

    /// Encodes a row's key without any short cut, and makes the result the row's place.
    #[inline(never)]
    fn encode_anew(&mut self, text: &[u8], row: usize, rules: &Rules) -> Result<Content> {
        let value = &text[self.places[row].range()];
        let content = rules.encode(&self.key, value, &mut self.one_key, &mut self.scratch)?;
        self.empty += u64::from(content == Content::Nothing);
        if content == Content::Odd {
            self.odd += 1;
            self.first_odd.get_or_insert_with(|| (row, show(value)));
        }
        self.keep_encoded(row).map(|()| content)
    }

    /// Appends `one_key` to `encoded`, as the key of `row`.
    fn keep_encoded(&mut self, row: usize) -> Result<()> {
        let start = self.encoded.len() as u32;
        self.encoded.push(&self.one_key)?;
        self.places[row] = Span { start, len: body_len(self.encoded.len(), u32::MAX)? - start };
        Ok(())
    }
}

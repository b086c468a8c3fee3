//! Key definitions (`-k`), and finding a key in a line.

use super::fields::Fields;
use super::scan::{is_blank, skip_while, split_while};
use crate::cli::csv::cells;
use crate::cli::csv::dialect::Dialect;
use crate::cli::values::forms::Forms;
use crate::keys::Span;
use crate::tuning::stream::FRAMED_ROWS;

/// The ordering options of one key, or of the whole command.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Modifiers {
    pub blanks_at_start: bool,
    pub blanks_at_end: bool,
    pub dictionary: bool,
    pub fold: bool,
    pub general: bool,
    pub human: bool,
    pub printable: bool,
    pub month: bool,
    pub numeric: bool,
    pub random: bool,
    pub reverse: bool,
    pub version: bool,
}

impl Modifiers {
    /// Applies the leading option letters of `text`, and returns the rest. `b` applies to the key's
    /// end if `at_end`, and else to its start.
    pub fn apply<'t>(&mut self, mut text: &'t [u8], at_end: bool) -> &'t [u8] {
        while let Some((letter, rest)) = text.split_first() {
            *match letter {
                b'b' if at_end => &mut self.blanks_at_end,
                b'b' => &mut self.blanks_at_start,
                b'd' => &mut self.dictionary,
                b'f' => &mut self.fold,
                b'g' => &mut self.general,
                b'h' => &mut self.human,
                b'i' => &mut self.printable,
                b'M' => &mut self.month,
                b'n' => &mut self.numeric,
                b'R' => &mut self.random,
                b'r' => &mut self.reverse,
                b'V' => &mut self.version,
                _ => break,
            } = true;
            text = rest;
        }
        text
    }

    /// Fails for options that exclude one another, in the words of `sort`.
    pub fn check(self) -> Result<(), String> {
        let textual = self.version || self.random || self.dictionary || self.printable;
        if [self.numeric, self.general, self.human, self.month, textual].iter().filter(|&&set| set).count()
            <= 1
        {
            return Ok(());
        }
        let set = [
            self.dictionary,
            self.fold,
            self.general,
            self.human,
            self.printable && !self.dictionary,
            self.month,
            self.numeric,
            self.random,
            self.version,
        ];
        let letters: String =
            "dfghiMnRV".chars().zip(set).filter_map(|(letter, set)| set.then_some(letter)).collect();
        Err(format!("options '-{letters}' are incompatible"))
    }
}

/// What a column of `--by` holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ColumnKind {
    /// Text, which the key's letters treat as those of `-k` would.
    Text,
    /// Numbers or dates.
    Typed(Forms),
    /// A raw JSON value, in jq's order. Without `with_text`, all strings are equal.
    Json { with_text: bool },
    /// The text of a JSON string, and nothing for other values. Under a collation, it follows a `Json` key without
    /// text.
    JsonString,
}

/// Stands between the values in a key of several CSV fields. It sorts before any text, so such keys compare field by
/// field. To keep that true, each byte from 0 to 3 in a value gets a 3 before it.
const BETWEEN_VALUES: u8 = 2;

fn needs_no_escapes(text: &[u8]) -> bool {
    text.iter().fold(u8::MAX, |least, &byte| least.min(byte)) > BETWEEN_VALUES + 1
}

/// A place in a line: so many `bytes` into a `field`. Both count from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct KeyPosition {
    field: usize,
    bytes: usize,
}

/// A part of a line, and how it compares. The default is the whole line.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct LineKey {
    start: KeyPosition,
    /// Here, 0 bytes mean the field's end. None is the line's end.
    end: Option<KeyPosition>,
    pub modifiers: Modifiers,
    /// Only for `--by`.
    pub cell: Option<ColumnKind>,
}

/// The number that starts `text`, which saturates, and the text after it. `place` is for the message.
fn count<'t>(text: &'t [u8], place: &str) -> Result<(usize, &'t [u8]), String> {
    let text = text.trim_ascii_start();
    match split_while(text.strip_prefix(b"+").unwrap_or(text), |byte| byte.is_ascii_digit()) {
        ([], _) => Err(format!("invalid number {place}")),
        (digits, rest) => Ok((
            digits
                .iter()
                .fold(0usize, |sum, digit| sum.saturating_mul(10).saturating_add(usize::from(digit - b'0'))),
            rest,
        )),
    }
}

impl LineKey {
    pub fn whole_line(modifiers: Modifiers) -> Self {
        Self { modifiers, ..Self::default() }
    }

    /// A column of `--by`, counted from 0.
    pub fn column(field: usize, modifiers: Modifiers, cell: ColumnKind) -> Self {
        let start = KeyPosition { field, bytes: 0 };
        Self { start, end: Some(start), modifiers, cell: Some(cell) }
    }

    pub fn first_field(&self) -> usize {
        self.start.field
    }

    /// The same key for CSV, where a number or a month cannot go on in the next field.
    pub fn for_csv(self) -> Self {
        let Modifiers { numeric, general, human, month, .. } = self.modifiers;
        let goes_on = self.end.is_none_or(|end| end.field > self.start.field);
        if goes_on && (numeric || general || human || month) {
            Self { end: Some(KeyPosition { bytes: 0, ..self.start }), ..self }
        } else {
            self
        }
    }

    /// Whether it is all of one field.
    pub(super) fn is_one_field(&self) -> bool {
        self.start.bytes == 0 && self.end == Some(self.start) && !self.modifiers.blanks_at_start
    }

    /// Appends the key of a CSV `record`, taken from its fields' values. `value` is a buffer.
    pub(super) fn unquoted(&self, record: &[u8], dialect: Dialect, out: &mut Vec<u8>, value: &mut Vec<u8>) {
        let (first, last) = (self.start.field, self.end.map_or(usize::MAX, |end| end.field));
        let is_whole =
            self.start == KeyPosition::default() && self.end.is_none() && !self.modifiers.blanks_at_start;
        if is_whole && needs_no_escapes(record) {
            return cells::unquote_all(record, dialect, BETWEEN_VALUES, out);
        }
        for (field, cell) in (0..=last).zip(cells::cells(record, dialect)).skip(first) {
            value.clear();
            cells::unquote(cell, dialect, value);
            let offset = |bytes: usize, after_blanks: bool| {
                let blanks = if after_blanks { split_while(value, is_blank).0.len() } else { 0 };
                bytes.saturating_add(blanks).min(value.len())
            };
            let end = match self.end {
                Some(KeyPosition { bytes: bytes @ 1.., .. }) if field == last => {
                    offset(bytes, self.modifiers.blanks_at_end)
                }
                _ => value.len(),
            };
            let start = if field == first {
                offset(self.start.bytes, self.modifiers.blanks_at_start).min(end)
            } else {
                0
            };
            out.extend((field > first).then_some(BETWEEN_VALUES));
            let text = &value[start..end];
            if first == last || needs_no_escapes(text) {
                out.extend_from_slice(text);
                continue;
            }
            for &byte in text {
                out.extend(
                    (byte <= BETWEEN_VALUES + 1).then_some(BETWEEN_VALUES + 1).into_iter().chain([byte]),
                );
            }
        }
    }

    /// Parses `F[.C][OPTS][,F[.C][OPTS]]`.
    pub fn parse(definition: &[u8]) -> Result<Self, String> {
        let mut key = Self::default();
        let mut position = |text, at_end: bool| {
            let (field, text) = count(text, if at_end { "after ','" } else { "at field start" })?;
            let (offset, text) = text
                .strip_prefix(b".")
                .map_or(Ok((usize::from(!at_end), text)), |text| count(text, "after '.'"))?;
            let field = field.checked_sub(1).ok_or("field number is zero")?;
            let offset = offset.checked_sub(usize::from(!at_end)).ok_or("character offset is zero")?;
            Ok::<_, String>((KeyPosition { field, bytes: offset }, key.modifiers.apply(text, at_end)))
        };
        let parsed = position(definition, false).and_then(|(start, rest)| {
            let (end, rest) = rest
                .strip_prefix(b",")
                .map_or(Ok((None, rest)), |rest| position(rest, true).map(|(end, rest)| (Some(end), rest)))?;
            if rest.is_empty() { Ok((start, end)) } else { Err("stray character in field spec".into()) }
        });
        (key.start, key.end) = parsed.map_err(|cause| {
            format!("{cause}: invalid field specification '{}'", definition.escape_ascii())
        })?;
        Ok(key)
    }

    /// The fields whose ends it takes to find the key.
    pub(super) fn fields(&self) -> impl Iterator<Item = usize> + use<> {
        let end = self.end.and_then(|KeyPosition { field, bytes }| field.checked_sub(usize::from(bytes > 0)));
        self.start.field.checked_sub(1).into_iter().chain(end)
    }

    /// Finds the key in each of `lines` of `text`, whose `fields` have been found.
    #[inline(always)]
    pub(super) fn locate(&self, text: &[u8], lines: &[Span], fields: &Fields, places: &mut [Span]) {
        let (mut starts, mut ends) = ([0; FRAMED_ROWS], [0; FRAMED_ROWS]);
        offsets(text, lines, fields, self.start, self.modifiers.blanks_at_start, &mut starts);
        let ends = match self.end {
            Some(KeyPosition { field, bytes: 0 }) => fields.ends(field),
            Some(end) => {
                offsets(text, lines, fields, end, self.modifiers.blanks_at_end, &mut ends);
                &ends
            }
            None => {
                ends.iter_mut().zip(lines).for_each(|(end, line)| *end = line.len);
                &ends
            }
        };
        for ((place, line), (&start, &end)) in places.iter_mut().zip(lines).zip(starts.iter().zip(ends)) {
            *place = Span { start: line.start + start, len: end.saturating_sub(start) };
        }
    }
}

/// Finds the offset of a position in each of `lines`. With `blanks`, its bytes count from after the field's leading
/// blanks. `found` must hold zeros at first.
#[inline(always)]
fn offsets(
    text: &[u8],
    lines: &[Span],
    fields: &Fields,
    KeyPosition { field, bytes }: KeyPosition,
    blanks: bool,
    found: &mut [u32; FRAMED_ROWS],
) {
    if let Some(before) = field.checked_sub(1) {
        for ((start, line), end) in found.iter_mut().zip(lines).zip(fields.ends(before)) {
            *start = line.len.min(end + fields.gap);
        }
    }
    if blanks {
        for (start, line) in found.iter_mut().zip(lines) {
            *start = line.len - skip_while(&text[line.range()][*start as usize..], is_blank).len() as u32;
        }
    }
    if bytes > 0 {
        let bytes = u32::try_from(bytes).unwrap_or(u32::MAX);
        for (start, line) in found.iter_mut().zip(lines) {
            *start = line.len.min(start.saturating_add(bytes));
        }
    }
}

//! Key definitions (`-k`), and finding a key in a line.

use std::ops::Range;

use super::fields::Fields;
use super::scan::{is_blank, skip_while, split_while};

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

/// The default is the whole line.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Key {
    /// Fields, then bytes, to skip.
    start: (usize, usize),
    /// Fields to skip, then bytes to include; 0 bytes is the whole field.
    end: Option<(usize, usize)>,
    pub modifiers: Modifiers,
}

/// A count, which saturates, and the text after it.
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

impl Key {
    pub fn whole_line(modifiers: Modifiers) -> Self {
        Self { modifiers, ..Self::default() }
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
            Ok::<_, String>(((field, offset), key.modifiers.apply(text, at_end)))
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

    /// How many fields' ends it takes to find the key.
    pub(super) fn fields(&self) -> usize {
        self.start.0.max(self.end.map_or(0, |(fields, bytes)| fields.saturating_add(usize::from(bytes == 0))))
    }

    /// Where the key lies in a line, of which `fields` knows enough.
    #[inline(always)]
    pub(super) fn locate(&self, line: &[u8], fields: &Fields) -> Range<usize> {
        let offset = |field: usize, blanks: bool, bytes: usize| {
            let start = fields.start(field);
            let start = if blanks { line.len() - skip_while(&line[start..], is_blank).len() } else { start };
            start.saturating_add(bytes).min(line.len())
        };
        let start = offset(self.start.0, self.modifiers.blanks_at_start, self.start.1);
        let end = match self.end {
            None => line.len(),
            Some((field, 0)) => fields.end(field),
            Some((field, bytes)) => offset(field, self.modifiers.blanks_at_end, bytes),
        };
        start..end.max(start)
    }
}

//! Key definitions (`-k`), and finding a key in a line.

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

    #[inline]
    pub(super) fn locate<'l>(&self, line: &'l [u8], separator: Option<u8>) -> &'l [u8] {
        let past_field = |rest: &'l [u8]| match separator {
            Some(separator) => skip_while(rest, |byte| byte != separator),
            None => skip_while(skip_while(rest, is_blank), |byte| !is_blank(byte)),
        };
        let skip_fields = |mut rest: &'l [u8], fields: usize| {
            for _ in 0..fields.min(rest.len()) {
                rest = past_field(rest);
                rest = &rest[usize::from(separator.is_some()).min(rest.len())..];
            }
            rest
        };
        let offset = |rest: &[u8], blanks: bool, bytes: usize| {
            line.len() - (if blanks { skip_while(rest, is_blank) } else { rest }).len().saturating_sub(bytes)
        };

        let field = skip_fields(line, self.start.0);
        let start = offset(field, self.modifiers.blanks_at_start, self.start.1);
        let end = self.end.map_or(line.len(), |(fields, bytes)| {
            let field = fields
                .checked_sub(self.start.0)
                .map_or_else(|| skip_fields(line, fields), |more| skip_fields(field, more));
            if bytes == 0 {
                line.len() - past_field(field).len()
            } else {
                offset(field, self.modifiers.blanks_at_end, bytes)
            }
        });
        &line[start..end.max(start)]
    }
}

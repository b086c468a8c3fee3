//! `--debug`: each line with its keys underlined, as GNU sort draws them.

use std::ops::Range;

use super::encode::swap_marks;
use super::fields::{Blanks, Fields, Separator, Unquoted};
use super::framing::Order;
use super::key::{LineKey, Modifiers};
use super::members::{Members, Pass};
use super::scan::{is_blank, skip_while};
use super::syntax::Syntax;
use super::{general, number};
use crate::keys::Span;
use crate::keys::simd::Portable;
use crate::stream::PADDING;

impl Order {
    /// Appends `line`, which has no end, with `>` for each tab. Then come a line of underscores for each key, and one
    /// for the last resort.
    pub fn underline(&self, line: &[u8], out: &mut Vec<u8>) {
        out.extend(line.iter().map(|&byte| if byte == b'\t' { b'>' } else { byte }));
        out.push(b'\n');
        let padded = [line, &[0; PADDING]].concat();
        let lines = [Span { start: 0, len: line.len() as u32 }];
        let mut fields = Fields::new(self.keys.iter().flat_map(LineKey::fields));
        let mut members = Members::default();
        match &self.syntax {
            Syntax::Blanks => fields.find(Portable, Blanks, &padded, &lines),
            Syntax::Separator(byte) => fields.find(Portable, Separator(*byte), &padded, &lines),
            Syntax::Csv(dialect) => fields.find(Portable, Unquoted(*dialect), &padded, &lines),
            Syntax::Json(paths) => {
                members.find(paths, &padded, &lines, Pass::Other).expect("a line that was sorted")
            }
        }
        let used = |key: &LineKey| {
            let mut place = [Span::default()];
            match members.places.get(key.first_field()) {
                Some(places) => place[0] = places[0],
                None => key.locate(&padded, &lines, &fields, &mut place),
            }
            self.used_part(key, line, place[0].range())
        };
        for part in self.keys.iter().map(used).chain(self.last_resort.map(|_| 0..line.len())) {
            out.resize(out.len() + self.width(&line[..part.start]), b' ');
            match self.width(&line[part]) {
                0 => out.extend(b"^ no match for key"),
                width => out.resize(out.len() + width, b'_'),
            }
            out.push(b'\n');
        }
    }

    /// The part of a key's `place` in `line` that decides: for a number or a month, not all of it.
    fn used_part(&self, key: &LineKey, line: &[u8], mut place: Range<usize>) -> Range<usize> {
        let Modifiers { numeric, general, human, month, .. } = key.modifiers;
        if let Syntax::Csv(dialect) = self.syntax
            && let [opening, .., closing] = line[place.clone()]
            && [Some(opening), Some(closing)] == [dialect.quote(); 2]
            && key.is_one_field()
        {
            place = place.start + 1..place.end - 1;
        }
        if key.cell.is_some() || !(numeric || general || human || month) {
            return place;
        }
        let text = skip_while(&line[place.clone()], is_blank);
        let start = place.end - text.len();
        let locale = self.rules.locale.as_deref();
        let mut plain = Vec::new();
        let len = if month {
            self.rules.month(text).map_or(0, |(_, len)| len)
        } else if general {
            swap_marks(text, locale.map_or(b'.', |locale| locale.decimal_point), &mut plain);
            general::len(&plain)
        } else {
            let len = locale.map_or(text.len() - number::parse(text).1.len(), |locale| {
                locale.plain_number(text, &mut plain)
            });
            let has_unit =
                human && text.get(len).is_some_and(|&unit| unit == b'k' || number::UNITS.contains(&unit));
            if text[..len].iter().any(u8::is_ascii_digit) { len + usize::from(has_unit) } else { 0 }
        };
        start..start + len
    }

    /// The columns that `text` takes on a terminal.
    fn width(&self, text: &[u8]) -> usize {
        let of_byte = |byte: u8| usize::from(byte == b'\t' || !byte.is_ascii_control());
        let of_character = |character: char| match u8::try_from(character) {
            Ok(byte @ ..0x80) => of_byte(byte),
            _ => self
                .rules
                .locale
                .as_ref()
                .and_then(|locale| locale.width(character))
                .unwrap_or(character.len_utf8()),
        };
        text.utf8_chunks()
            .map(|chunk| chunk.valid().chars().map(of_character).sum::<usize>() + chunk.invalid().len())
            .sum()
    }
}

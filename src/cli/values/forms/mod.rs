//! The *forms* in which a column may write its numbers or dates, such as `1,5` or `1.5`, and how one is chosen.
//!
//! A column starts with all forms of its kind. The column's first cells rule out the forms that they do not fit. Each
//! cell is then read in all forms that remain, and it is an error if two give different values.

use std::borrow::Cow;

use super::date::{self, Clock, DateOrder};
use super::habits::{Habits, Question, Unreadable};
use super::number::{self, DecimalMark, SizeUnit};
use crate::cli::csv::cells::decode;

/// What spreadsheets and statistics programs write for "no value", in lower case.
const MISSING: &[&str] = &[
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "\\n", "-", "--", "–", "—",
    "?", ".", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!",
];

const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Number,
    Size,
    Time,
}

/// What the flags say of forms.
#[derive(Clone, Copy, Default)]
pub(crate) struct Given {
    pub mark: Option<DecimalMark>,
    /// For the columns whose cells do not show their mark.
    pub locale_mark: Option<DecimalMark>,
    pub date_order: Option<DateOrder>,
    pub clock: Option<Clock>,
}

/// One of a column's first cells.
pub(crate) struct Sampled {
    pub value: Vec<u8>,
    /// It stands among commas without quotes, as a number with a decimal comma could not.
    pub is_among_commas: bool,
}

/// The forms that a column may still have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Forms {
    /// If `mark` is None, a decimal point and a decimal comma are both still possible.
    Numbers {
        mark: Option<DecimalMark>,
        are_sizes: bool,
    },
    Times(Habits),
}

/// A value without its blanks, and without what makes a spreadsheet keep it as text: `="007"`, `"007"` or `'007`.
fn trim(text: &str) -> &str {
    let text = text.trim();
    let inside = |opening: &str, closing: char| text.strip_prefix(opening)?.strip_suffix(closing);
    let enclosed = inside("=\"", '"').or(inside("\"", '"')).or(inside("'", '\''));
    enclosed.or(text.strip_prefix('\'')).unwrap_or(text).trim()
}

/// Appends the key of a trimmed number or size, if that is one with this `mark`.
fn encode_with(mark: DecimalMark, is_size: bool, text: &str, out: &mut Vec<u8>) -> Option<()> {
    let (text, unit) = if is_size { number::split_unit(text)? } else { (text, SizeUnit::default()) };
    number::encode(text, mark, unit, out)
}

/// Appends the key of a trimmed number or size. If the `mark` is open, each mark that can read it must give the same
/// key.
fn encode_number(
    mark: Option<DecimalMark>,
    is_size: bool,
    text: &str,
    out: &mut Vec<u8>,
) -> Result<(), Unreadable> {
    let start = out.len();
    for mark in MARKS.into_iter().filter(|&own| mark.is_none_or(|mark| mark == own)) {
        let known = out.len();
        if encode_with(mark, is_size, text, out).is_some() && known > start {
            if out[start..known] != out[known..] {
                return Err(Unreadable::Ambiguous(Question::Mark));
            }
            out.truncate(known);
        }
    }
    match out.len() > start {
        true => Ok(()),
        false if MARKS.into_iter().any(|mark| encode_with(mark, is_size, text, out).is_some()) => {
            Err(Unreadable::Contradicts(Question::Mark))
        }
        false => Err(Unreadable::Odd),
    }
}

/// The decimal mark that a column's first `cells` show. `texts` are the same cells, decoded.
fn find_mark(
    are_sizes: bool,
    given: Given,
    cells: &[Sampled],
    texts: &[Cow<'_, str>],
) -> Option<DecimalMark> {
    let mut key = Vec::new();
    // Whether all ambiguous cells, such as `$1,200`, hint at a decimal point. None until there is such a cell.
    let mut favour_points = None;
    for (cell, text) in cells.iter().zip(texts.iter().map(|text| trim(text))) {
        key.clear();
        match MARKS.map(|mark| encode_with(mark, are_sizes, text, &mut key).is_some()) {
            [true, false] => return Some(DecimalMark::Point),
            [false, true] => return Some(DecimalMark::Comma),
            [true, true] if encode_number(None, are_sizes, text, &mut key).is_err() => {
                *favour_points.get_or_insert(true) &= match text.contains(',') {
                    true => number::has_currency_of_points(text),
                    false if are_sizes => true,
                    // Nothing stops `1.200 €` from standing among commas.
                    false => {
                        cell.is_among_commas
                            && (text.is_ascii() && !text.contains(char::is_alphabetic)
                                || number::has_currency_of_points(text))
                    }
                };
            }
            _ => {}
        }
    }
    given.locale_mark.or((favour_points == Some(true)).then_some(DecimalMark::Point))
}

impl Forms {
    /// The forms that the flags give, and else those that a column's first `cells` show. If these cells `are_all` that
    /// the column has, and each answer to an open question orders them alike, the first answer is taken.
    pub fn study(kind: Kind, given: Given, cells: &[Sampled], are_all: bool) -> Self {
        let texts: Vec<_> = cells.iter().map(|cell| decode(&cell.value)).collect();
        let are_sizes = kind == Kind::Size;
        let forms = match kind {
            Kind::Time => {
                Self::Times(Habits::study(given.date_order, given.clock, texts.iter().map(|text| trim(text))))
            }
            _ => Self::Numbers {
                mark: given.mark.or_else(|| find_mark(are_sizes, given, cells, &texts)),
                are_sizes,
            },
        };
        let is_ambiguous = |cell: &Sampled| matches!(forms.key(&cell.value), Err(Unreadable::Ambiguous(_)));
        if are_all && cells.iter().any(is_ambiguous) {
            let answers = forms.answers();
            let ranks = answers[0].ranks(cells);
            if answers[1..].iter().all(|other| other.ranks(cells) == ranks) {
                return answers[0];
            }
        }
        forms
    }

    /// All ways of settling what is open.
    fn answers(self) -> Vec<Self> {
        match self {
            Self::Numbers { are_sizes, .. } => {
                MARKS.map(|mark| Self::Numbers { mark: Some(mark), are_sizes }).into()
            }
            Self::Times(habits) => habits.answers().into_iter().map(Self::Times).collect(),
        }
    }

    /// For each of `cells`, how many have a lesser key.
    fn ranks(self, cells: &[Sampled]) -> Vec<usize> {
        let keys: Vec<_> = cells.iter().map(|cell| self.key(&cell.value).ok()).collect();
        let mut sorted: Vec<_> = keys.iter().collect();
        sorted.sort_unstable();
        keys.iter().map(|key| sorted.partition_point(|&other| other < key)).collect()
    }

    /// The decimal mark, if it is settled.
    pub fn mark(self) -> Option<DecimalMark> {
        match self {
            Self::Numbers { mark, .. } => mark,
            Self::Times(_) => None,
        }
    }

    /// Whether `value` is a number, or a date, in some form.
    pub fn recognises(self, value: &[u8]) -> bool {
        self.key(value).map_or_else(|why| why != Unreadable::Odd, |key| !key.is_empty())
    }

    pub fn key(self, value: &[u8]) -> Result<Vec<u8>, Unreadable> {
        let mut key = Vec::new();
        self.encode(value, &mut key).map(|()| key)
    }

    /// Appends the key of `value`, or nothing if it is missing or odd.
    pub fn encode(self, value: &[u8], out: &mut Vec<u8>) -> Result<(), Unreadable> {
        if let Some(key) = date::plain_key(value).filter(|_| matches!(self, Self::Times(_))) {
            out.extend_from_slice(&key.to_be_bytes()[..date::PLAIN_KEY_BYTES]);
            return Ok(());
        }
        let decoded = decode(value);
        let text = trim(&decoded);
        let outcome = match self {
            Self::Numbers { mark, are_sizes } => encode_number(mark, are_sizes, text, out),
            Self::Times(habits) => habits.encode(text, out),
        };
        outcome.or_else(|why| {
            if MISSING.iter().any(|word| word.eq_ignore_ascii_case(text)) { Ok(()) } else { Err(why) }
        })
    }

    /// What each cell should be.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Numbers { are_sizes: false, .. } => "number",
            Self::Numbers { .. } => "size",
            Self::Times(_) => "date or time",
        }
    }

    /// Says why `value` is unreadable, and what to do.
    pub fn explain(self, value: &[u8], why: Unreadable) -> String {
        let flags = |question| match question {
            Question::Mark => "--decimal=point or --decimal=comma",
            Question::Order => "--date-order=dmy, mdy or ymd",
            Question::Clock => "--clock=hm or --clock=ms, for hours or minutes before a single colon",
        };
        let shown = show(value);
        match why {
            Unreadable::Ambiguous(question) => format!(
                "'{shown}' can be read in two ways, and the column's first cells do not say which; give {}",
                flags(question)
            ),
            Unreadable::Contradicts(question) => {
                let form = match self {
                    Self::Numbers { mark: Some(DecimalMark::Comma), .. } => "a decimal comma",
                    Self::Numbers { .. } => "a decimal point",
                    Self::Times(habits) => habits.describe(question),
                };
                format!(
                    "'{shown}' does not fit the column, which is read with {form}; mend it, or give {}",
                    flags(question)
                )
            }
            Unreadable::Odd => format!("'{shown}' is no {}; without --strict, it would go last", self.noun()),
        }
    }
}

/// The start of a value, fit for a message.
pub(crate) fn show(value: &[u8]) -> String {
    decode(value).chars().take(60).flat_map(char::escape_debug).collect()
}

#[cfg(test)]
mod tests;

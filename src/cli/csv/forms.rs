//! The ways in which a column may write its numbers or dates, and how its cells choose among those.
//!
//! A column starts with all forms of its kind. Its first cells rule out the forms that they do not fit. Each cell
//! is then read in all forms that remain, and it is an error if none fits or if two give different values.

use super::cells::decode;
use super::date::{self, DateOrder};
use super::number::{self, DecimalMark};

/// What spreadsheets and statistics programs write for "no value", in lower case.
const MISSING: &[&str] = &[
    "", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", "\\n", "-", "--", "–", "—",
    "?", ".", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum CellForm {
    Number(DecimalMark),
    Date(DateOrder),
}

const FORMS: [CellForm; 5] = [
    CellForm::Number(DecimalMark::Point),
    CellForm::Number(DecimalMark::Comma),
    CellForm::Date(DateOrder::Dmy),
    CellForm::Date(DateOrder::Mdy),
    CellForm::Date(DateOrder::Ymd),
];

/// A set of forms of one kind, a bit for each of [`FORMS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Forms(u8);

/// Why a cell has no value.
#[derive(Debug, PartialEq)]
pub(crate) enum Unreadable {
    FitsNone,
    Ambiguous,
}

/// A value without its blanks, and without what makes a spreadsheet keep it as text: `="007"` or `'007`.
fn trim(text: &str) -> &str {
    let text = text.trim();
    let formula = text.strip_prefix("=\"").and_then(|text| text.strip_suffix('"'));
    formula.or(text.strip_prefix('\'')).unwrap_or(text).trim()
}

impl Forms {
    fn those(wanted: impl Fn(CellForm) -> bool) -> Self {
        Self((0..FORMS.len()).map(|bit| u8::from(wanted(FORMS[bit])) << bit).sum())
    }

    pub fn numbers(mark: Option<DecimalMark>) -> Self {
        Self::those(|form| matches!(form, CellForm::Number(own) if mark.is_none_or(|mark| mark == own)))
    }

    pub fn dates(order: Option<DateOrder>) -> Self {
        Self::those(|form| matches!(form, CellForm::Date(own) if order.is_none_or(|order| order == own)))
    }

    fn each(self) -> impl Iterator<Item = CellForm> {
        (0..FORMS.len()).filter(move |bit| self.0 >> bit & 1 == 1).map(|bit| FORMS[bit])
    }

    /// Appends the key of a trimmed value, if that has `form`, which is one of these.
    fn encode_as(self, form: CellForm, text: &str, out: &mut Vec<u8>) -> Option<()> {
        match form {
            CellForm::Number(mark) => number::encode(text, mark, out),
            CellForm::Date(order) => date::encode(text, order, self.0.is_power_of_two(), out),
        }
    }

    pub fn are_numbers(self) -> bool {
        self.0 & Self::numbers(None).0 != 0
    }

    /// The decimal mark, if it is settled.
    pub fn mark(self) -> Option<DecimalMark> {
        [DecimalMark::Point, DecimalMark::Comma].into_iter().find(|&mark| self == Self::numbers(Some(mark)))
    }

    /// Rules out the forms that `value` does not fit, unless it fits none.
    pub fn narrow(&mut self, value: &[u8], scratch: &mut Vec<u8>) {
        let text = decode(value);
        let mut fitting = 0;
        for bit in (0..FORMS.len()).filter(|bit| self.0 >> bit & 1 == 1) {
            scratch.clear();
            fitting |= u8::from(self.encode_as(FORMS[bit], trim(&text), scratch).is_some()) << bit;
        }
        if fitting != 0 {
            self.0 = fitting;
        }
    }

    /// Appends the key of `value`, or nothing if it is missing.
    pub fn encode(self, value: &[u8], out: &mut Vec<u8>) -> Result<(), Unreadable> {
        if !self.are_numbers() && date::encode_plain(value, out).is_some() {
            return Ok(());
        }
        let decoded = decode(value);
        let (text, start) = (trim(&decoded), out.len());
        for form in self.each() {
            let known = out.len();
            if self.encode_as(form, text, out).is_some() && known > start {
                if out[start..known] != out[known..] {
                    return Err(Unreadable::Ambiguous);
                }
                out.truncate(known);
            }
        }
        let is_read = out.len() > start || MISSING.iter().any(|word| word.eq_ignore_ascii_case(text));
        if is_read { Ok(()) } else { Err(Unreadable::FitsNone) }
    }

    /// Says why `value` is unreadable, and what to do.
    pub fn explain(self, value: &[u8], why: Unreadable) -> String {
        let (all, kind, flags) = if self.are_numbers() {
            (Self::numbers(None), "number", "--decimal=point or --decimal=comma")
        } else {
            (Self::dates(None), "date or time", "--date-order=dmy, mdy or ymd")
        };
        let shown: String = decode(value).chars().take(60).flat_map(char::escape_debug).collect();
        let fits_another = all.encode(value, &mut Vec::new()) != Err(Unreadable::FitsNone);
        match why {
            Unreadable::Ambiguous => format!(
                "'{shown}' can be read in two ways, and the column's first cells do not say which; give {flags}"
            ),
            Unreadable::FitsNone if fits_another => {
                let form = match self.each().next() {
                    Some(CellForm::Number(DecimalMark::Point)) => "a decimal point",
                    Some(CellForm::Number(DecimalMark::Comma)) => "a decimal comma",
                    Some(CellForm::Date(DateOrder::Dmy)) => "the day first",
                    Some(CellForm::Date(DateOrder::Mdy)) => "the month first",
                    _ => "the year first",
                };
                format!(
                    "'{shown}' does not fit the column, which is read with {form}; mend it, or give {flags}"
                )
            }
            Unreadable::FitsNone => format!(
                "'{shown}' is no {kind}; mend it, or give --by this column without letters to sort it as text"
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(forms: Forms, text: &str) -> Result<Vec<u8>, Unreadable> {
        let mut out = Vec::new();
        forms.encode(text.as_bytes(), &mut out).map(|()| out)
    }

    /// Values between two bars are equal, and less than those after them.
    fn assert_rising(forms: Forms, values: &str) {
        let mut before = Vec::new();
        for equal in values.split('|') {
            let keys: Vec<_> = equal
                .split(';')
                .map(|text| key(forms, text).unwrap_or_else(|why| panic!("{text}: {why:?}")))
                .collect();
            assert!(keys.iter().all(|key| *key == keys[0]) && before < keys[0], "{equal}");
            before.clone_from(&keys[0]);
        }
    }

    #[test]
    fn numbers() {
        assert_rising(
            Forms::numbers(None),
            "-inf|(1,234.50);-1.234,5;1234.5-;−1 234,50 €;-$1,234.5;$-1234.50|-1|0;-0;0,00;+0%|1e-3;1‰;0.001|.5;50%;50 %;0,5;5E-1|\
             1,25;1.25;=\"1.25\";'1.25; 1.25 |1000;1e3;1'000;EUR 1000;1\u{A0}000 kr|1,23,456.5;123456.5|1,234,567;1.234.567|1e400|Infinity",
        );
        for text in ["1,234", "12.500", "$1,000"] {
            assert_eq!(key(Forms::numbers(None), text), Err(Unreadable::Ambiguous), "{text}");
        }
        for text in [
            "abc",
            "1,2,3",
            "1.2.3",
            "12 34",
            "5 kg",
            "--5",
            "(5",
            "1e",
            "$",
            "2024-01-05",
            "1,234.5,6",
            "5%%",
        ] {
            assert_eq!(key(Forms::numbers(None), text), Err(Unreadable::FitsNone), "{text}");
        }
        assert_eq!(key(Forms::numbers(None), " N/A "), Ok(Vec::new()));
    }

    #[test]
    fn dates() {
        assert_rising(
            Forms::dates(None),
            "12:30 AM;0:30|9:05|1:05 pm;13:05:00|0001-01-01|31.12.99;1999-12-31;12/31/1999|2000-02-29|\
             10/Oct/2000:13:55:36 -0700;2000-10-10T20:55:36Z;Tue Oct 10 20:55:36 UTC 2000;20001010T205536Z;Tue, 10 Oct 2000 15:55:36 EST|\
             2024;2024-01;January 2024;1/1/2024;2024-W01-1;2024-001;2024-01-01T05:30+05:30;2023-12-31 19:00-05|\
             2024-01-01 00:00:00.05|2024-01-01T00:00:00,5;2024-01-01 00:00:00.500|\
             2024-03-05;20240305;2024/3/5;5 March 2024;Mar 5th, 2024;05-Mar-24;5. März 2024;5 de marzo de 2024;2024-Mar-05;2024年3月5日",
        );
        for text in ["01/02/2024", "1.2.24", "24-01-15"] {
            assert_eq!(key(Forms::dates(None), text), Err(Unreadable::Ambiguous), "{text}");
        }
        for text in [
            "2023-02-29",
            "13/13/2024",
            "45321",
            "Mar-24",
            "2024-01-01 25:00",
            "2024-01-01 10:00 XYZ",
            "soon",
            "1/2",
        ] {
            assert_eq!(key(Forms::dates(None), text), Err(Unreadable::FitsNone), "{text}");
        }
    }
}

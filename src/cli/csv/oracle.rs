//! A reader of records that goes byte by byte, and to which the fast ones are held.

use super::dialect::{Dialect, Quote, Quoting};
use super::scan::{Doubt, Fault, Scanner};
use super::{cells, split};
use crate::keys::simd::Backend;
use crate::runtime::Call;

#[derive(Clone, Copy, Default, PartialEq)]
enum At {
    #[default]
    Start,
    Plain,
    Quoted,
    Closed,
}

#[derive(Default)]
struct Reader {
    state: At,
    is_escaping: bool,
    opening: usize,
    fields: usize,
    /// Each record's end, and its number of fields.
    records: Vec<(usize, usize)>,
    multiline: bool,
    runaway: Option<usize>,
}

impl Reader {
    fn step(&mut self, text: &[u8], at: usize, dialect: Dialect) {
        let byte = text[at];
        let is_escaped = std::mem::take(&mut self.is_escaping);
        self.is_escaping = dialect.quoting.backslash && byte == b'\\' && !is_escaped;
        let is_quote = Some(byte) == dialect.quote() && !is_escaped;
        let is_border = [dialect.delimiter, dialect.line_end].contains(&byte);
        self.multiline |= byte == dialect.line_end && (is_escaped || self.state == At::Quoted);
        self.state = match self.state {
            At::Quoted if is_quote => At::Closed,
            At::Quoted => At::Quoted,
            At::Closed if is_quote => At::Quoted,
            At::Start if is_quote => {
                self.opening = at;
                At::Quoted
            }
            At::Start if byte == b' ' && dialect.skips_spaces() => At::Start,
            _ if is_border && !is_escaped => {
                self.fields += 1;
                if byte == dialect.line_end {
                    self.records.push((at + 1, std::mem::take(&mut self.fields)));
                }
                At::Start
            }
            At::Closed if !b"\r\n".contains(&byte) && text[self.opening..at].contains(&dialect.line_end) => {
                self.runaway.get_or_insert(self.opening);
                At::Plain
            }
            _ => At::Plain,
        };
    }
}

/// One of all dialects with commas, by the bits of `choice`.
fn dialect(choice: u8) -> Dialect {
    let quote = [Quote::Double, Quote::Double, Quote::Single, Quote::None][usize::from(choice % 4)];
    let quoting = Quoting { quote, backslash: choice & 4 != 0, skips_spaces: choice & 8 != 0 };
    Dialect { delimiter: b',', quoting, line_end: if choice & 48 == 48 { b'\r' } else { b'\n' } }
}

/// Checks every back end on `text`, in the dialect of `choice` and with chunks of `chunk_bytes`.
pub(crate) fn check(call: &Call<'_>, text: &[u8], choice: u8, chunk_bytes: usize) {
    const MOST_FIELDS: usize = 3;
    let dialect = dialect(choice);
    let context = format!("{dialect:?} {chunk_bytes} {}", text.escape_ascii());
    let mut reader = Reader::default();
    (0..text.len()).for_each(|at| reader.step(text, at, dialect));
    let ends: Vec<_> = reader.records.iter().map(|&(end, _)| end).collect();
    let len = ends.last().copied().unwrap_or(0);
    let unclosed = reader.runaway.or((reader.state == At::Quoted).then_some(reader.opening));
    let too_wide = reader.records.iter().position(|&(_, fields)| fields > MOST_FIELDS);
    let start_of = |record: usize| record.checked_sub(1).map_or(0, |before| ends[before]);
    let doubt = too_wide.map(|record| (Doubt::MoreFields, dialect.count_lines(&text[..start_of(record)])));
    let expected = (len, dialect.count_lines(&text[..len]), reader.multiline, unclosed, doubt);

    for backend in Backend::available() {
        let scanner = Scanner { most_fields: MOST_FIELDS, ..Scanner::new(backend, dialect) };
        let mut all = scanner.in_chunks(call, &[text, text], chunk_bytes, |_, _| 0).expect("no failure");
        all.push(scanner.find(text));
        for found in all {
            let fault = found.fault(text, dialect, true).filter(|&(fault, _)| fault == Fault::UnclosedQuote);
            let own = (found.len, found.lines, found.multiline, fault.map(|(_, at)| at), found.doubt);
            assert_eq!(own, expected, "{context}");
            assert!(found.starts.iter().all(|start| ends.contains(start)), "{context}");
        }
        let mut found = Vec::new();
        split::spans(backend, text, 0..text.len(), dialect, usize::MAX, &mut found);
        assert!(found.iter().map(|span| span.range().end + 1).eq(ends.iter().copied()), "{context}");
    }
    for (record, &(end, fields)) in reader.records.iter().enumerate() {
        let record = &text[start_of(record)..end - 1];
        let values: Vec<_> = cells::cells(record, dialect).map(|cell| cells::value(cell, dialect)).collect();
        let mut joined = Vec::new();
        cells::unquote_all(record, dialect, 0, &mut joined);
        assert_eq!((values.len(), joined), (fields, values.join(&0)), "{context}");
    }
}

#[cfg(test)]
#[test]
fn records_are_those_of_a_plain_reader() {
    let runtime = crate::Runtime::builder().threads(1).build().unwrap();
    let call = runtime.call(false).unwrap();
    let random = &mut crate::random::Random::new(1);
    for _ in 0..10_000 {
        let letters = &b"\",\n\"a\\ '\r,aaaaaaaaaaaaaaaaaaaaaaaa"[..4 + random.below(30)];
        let text: Vec<u8> = (0..random.below(400)).map(|_| letters[random.below(letters.len())]).collect();
        check(&call, &text, random.below(64) as u8, random.below(100));
    }
}

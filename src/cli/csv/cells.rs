//! The cells of one record, and their values.

use super::dialect::Dialect;

/// A line without its end: an LF with any CRs before it, or a CR.
pub(crate) fn without_end(line: &[u8]) -> &[u8] {
    without_crs(line.strip_suffix(b"\n").unwrap_or(line))
}

/// CRLF that is written through Windows' text mode becomes CR CR LF, so there may be several.
#[inline(always)]
pub(crate) fn without_crs(mut line: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r'] = line {
        line = rest;
    }
    line
}

/// A cell, or the rest of a record, without the spaces that the dialect skips.
fn without_indent(cell: &[u8], dialect: Dialect) -> &[u8] {
    let is_skipped = |byte: &&u8| **byte == b' ' && dialect.skips_spaces();
    &cell[cell.iter().take_while(is_skipped).count()..]
}

/// The length of a cell's quoted start, with both quotes. It is 0 if the cell is not quoted.
fn quoted_len(cell: &[u8], dialect: Dialect) -> usize {
    let Some(quote) = dialect.quote() else { return 0 };
    let mut len = 0;
    while cell.get(len) == Some(&quote) {
        len = dialect.find(quote, &cell[len + 1..]).map_or(cell.len(), |closing| len + closing + 2);
    }
    len
}

/// The cells of a record that has no line end, without skipped spaces. There is at least one.
pub(crate) fn cells(record: &[u8], dialect: Dialect) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(record);
    std::iter::from_fn(move || {
        let text = without_indent(rest?, dialect);
        let quoted = quoted_len(text, dialect);
        let is_end = |&at: &usize| text[at] == dialect.delimiter && !dialect.is_escaped(text, at);
        let len = (quoted..text.len()).find(is_end).unwrap_or(text.len());
        rest = text.get(len + 1..);
        Some(&text[..len])
    })
}

/// Appends `text`, with one byte for each pair that starts with a backslash or with the `quote`.
fn push_unescaped(mut text: &[u8], quote: Option<u8>, dialect: Dialect, out: &mut Vec<u8>) {
    let escapes = [quote, dialect.quoting.backslash.then_some(b'\\')];
    let (Some(one), Some(other)) = (escapes[0].or(escapes[1]), escapes[1].or(escapes[0])) else {
        return out.extend_from_slice(text);
    };
    while let Some(at) = memchr::memchr2(one, other, text).filter(|&at| at + 1 < text.len()) {
        out.extend_from_slice(&text[..at]);
        out.push(text[at + 1]);
        text = &text[at + 2..];
    }
    out.extend_from_slice(text);
}

/// Whether a cell is MySQL's NULL.
#[inline(always)]
pub(crate) fn is_null(cell: &[u8], dialect: Dialect) -> bool {
    dialect.quoting.backslash && cell == b"\\N"
}

/// Appends a cell's value.
pub(crate) fn unquote(cell: &[u8], dialect: Dialect, out: &mut Vec<u8>) {
    if is_null(cell, dialect) {
        return;
    }
    let (quoted, rest) = cell.split_at(quoted_len(cell, dialect));
    if let [_, inner @ .., _] = quoted {
        push_unescaped(inner, dialect.quote(), dialect, out);
    }
    push_unescaped(rest, None, dialect, out);
}

/// Appends all values of a record without its line end, with the byte `between` between them.
pub(crate) fn unquote_all(mut record: &[u8], dialect: Dialect, between: u8, out: &mut Vec<u8>) {
    let delimiter = dialect.delimiter;
    // The bytes up to the next cell that has to be read by itself. They only need mapping, many at a time.
    let plain_len = |text: &[u8]| match dialect.quote() {
        _ if dialect.quoting.backslash || dialect.skips_spaces() => usize::from(text[0] == delimiter),
        None => text.len(),
        Some(quote) => {
            let opens = |&at: &usize| at == 0 || text[at - 1] == delimiter;
            memchr::memchr_iter(quote, text).find(opens).unwrap_or(text.len())
        }
    };
    while !record.is_empty() {
        let (plain, rest) = record.split_at(plain_len(record));
        out.extend(plain.iter().map(|&byte| if byte == delimiter { between } else { byte }));
        let rest = without_indent(rest, dialect);
        let cell = cells(rest, dialect).next().unwrap_or_default();
        unquote(cell, dialect, out);
        record = &rest[cell.len()..];
    }
}

pub(crate) fn value(cell: &[u8], dialect: Dialect) -> Vec<u8> {
    let mut value = Vec::new();
    unquote(cell, dialect, &mut value);
    value
}

/// The values of a record, which may have its line end.
pub(crate) fn values(record: &[u8], dialect: Dialect) -> Vec<Vec<u8>> {
    cells(without_end(record), dialect).map(|cell| value(cell, dialect)).collect()
}

/// Whether a record without its line end holds no value.
pub(crate) fn is_empty_row(record: &[u8], dialect: Dialect) -> bool {
    cells(record, dialect).all(|cell| match *cell.trim_ascii() {
        [opening, closing] => [Some(opening), Some(closing)] == [dialect.quote(); 2],
        ref text => text.is_empty(),
    })
}

/// How a cell has its quotes. In a dialect without any, double quotes are looked at.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Quotes {
    Absent,
    Enclosing,
    /// Text follows the closing quote.
    Broken,
    /// The cell does not start with one.
    Stray,
}

pub(crate) fn quotes_of(cell: &[u8], dialect: Dialect) -> Quotes {
    let quote = dialect.quote().unwrap_or(b'"');
    match quoted_len(cell, dialect) {
        0 if dialect.find(quote, cell).is_some() => Quotes::Stray,
        0 => Quotes::Absent,
        len if len == cell.len() && len > 1 && cell[len - 1] == quote => Quotes::Enclosing,
        _ => Quotes::Broken,
    }
}

/// Text as UTF-8, or else as Windows-1252, the usual code page of spreadsheets. Of the signs in which it differs
/// from Latin-1, only those that occur in numbers are decoded.
pub(crate) fn decode(text: &[u8]) -> std::borrow::Cow<'_, str> {
    let legacy = |&byte: &u8| match byte {
        0x80 => '€',
        0x89 => '‰',
        0x92 => '’',
        0x96 => '–',
        0x97 => '—',
        _ => char::from(byte),
    };
    str::from_utf8(text).map_or_else(|_| text.iter().map(legacy).collect(), Into::into)
}

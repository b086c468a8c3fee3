//! The cells of one record, and their values.

/// A line without its LF or CRLF.
pub(crate) fn without_end(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// The length of a cell's quoted start, with both quotes. It is 0 if the cell is not quoted.
fn quoted_len(cell: &[u8]) -> usize {
    let mut len = 0;
    while cell.get(len) == Some(&b'"') {
        len = memchr::memchr(b'"', &cell[len + 1..]).map_or(cell.len(), |closing| len + closing + 2);
    }
    len
}

/// The cells of a record that has no line end. There is at least one.
pub(crate) fn cells(record: &[u8], delimiter: u8) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(record);
    std::iter::from_fn(move || {
        let text = rest?;
        let quoted = quoted_len(text);
        let len = quoted + text[quoted..].iter().take_while(|&&byte| byte != delimiter).count();
        rest = text.get(len + 1..);
        Some(&text[..len])
    })
}

/// Appends a cell's value.
pub(crate) fn unquote(cell: &[u8], out: &mut Vec<u8>) {
    let (quoted, rest) = cell.split_at(quoted_len(cell));
    if let [_, inner @ .., _] = quoted
        && !inner.contains(&b'"')
    {
        out.extend_from_slice(inner);
    } else if let [_, inner @ .., _] = quoted {
        // Between the two quotes of a pair lies an empty piece.
        for (index, piece) in inner.split(|&byte| byte == b'"').enumerate() {
            out.extend_from_slice(if index % 2 == 0 { piece } else { b"\"" });
        }
    }
    out.extend_from_slice(rest);
}

/// Appends all values of a record without its line end, with the byte `between` between them.
pub(crate) fn unquote_all(mut record: &[u8], delimiter: u8, between: u8, out: &mut Vec<u8>) {
    // Up to the next quoted cell, bytes only need mapping, which is done many at a time.
    while !record.is_empty() {
        let opening = memchr::memchr_iter(b'"', record).find(|&at| at == 0 || record[at - 1] == delimiter);
        let (plain, rest) = record.split_at(opening.unwrap_or(record.len()));
        out.extend(plain.iter().map(|&byte| if byte == delimiter { between } else { byte }));
        let cell = cells(rest, delimiter).next().unwrap_or_default();
        unquote(cell, out);
        record = &rest[cell.len()..];
    }
}

/// The values of a record, which may have its line end.
pub(crate) fn values(record: &[u8], delimiter: u8) -> Vec<Vec<u8>> {
    let value = |cell| {
        let mut value = Vec::new();
        unquote(cell, &mut value);
        value
    };
    cells(without_end(record), delimiter).map(value).collect()
}

/// Whether a record without its line end holds no value.
pub(crate) fn is_empty_row(record: &[u8], delimiter: u8) -> bool {
    cells(record, delimiter).all(|cell| matches!(cell.trim_ascii(), b"" | b"\"\""))
}

/// How many of a record's cells are wholly in quotes, and how many hold a quote otherwise.
pub(crate) fn count_quoting(record: &[u8], delimiter: u8) -> (usize, usize) {
    let with_quotes = cells(without_end(record), delimiter).filter(|cell| cell.contains(&b'"'));
    with_quotes.fold((0, 0), |(proper, stray), cell| {
        let is_proper = cell.len() > 1 && quoted_len(cell) == cell.len();
        (proper + usize::from(is_proper), stray + usize::from(!is_proper))
    })
}

/// Text as UTF-8, or else as Windows-1252, the usual code page of spreadsheets. Of the signs that set that apart
/// from Latin-1, only those in numbers are known.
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

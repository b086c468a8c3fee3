//! Which column a `--by COLUMN[:LETTERS]` means, in any kind of file that has columns.

use super::csv::cells::decode;

/// A column that `--by` names: its position, and its letters.
pub(super) type Named<'w> = (usize, &'w [u8]);

fn split_letters(wanted: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b':', wanted).map_or((wanted, &[]), |colon| (&wanted[..colon], &wanted[colon + 1..]))
}

/// The position of the column that `wanted` numbers, if it is a number.
pub(super) fn number_of(wanted: &[u8]) -> Option<usize> {
    str::from_utf8(split_letters(wanted).0).ok()?.parse::<usize>().ok()?.checked_sub(1)
}

/// The column that `wanted` names, by all of it or by what stands before its last colon.
pub(super) fn by_name<'r>(header: &[Vec<u8>], wanted: &'r [u8]) -> Result<Option<Named<'r>>, String> {
    let loose = |name: &[u8]| decode(name).trim().to_lowercase();
    for (name, letters) in [(wanted, &[][..]), split_letters(wanted)] {
        for exactly in [true, false] {
            let matches = |own: &[u8]| if exactly { own == name } else { loose(own) == loose(name) };
            match (0..header.len()).filter(|&column| matches(&header[column])).collect::<Vec<_>>()[..] {
                [] => {}
                [column] => return Ok(Some((column, letters))),
                [first, second, ..] => {
                    return Err(format!(
                        "columns {} and {} are both named '{}'; give --by the number of one",
                        first + 1,
                        second + 1,
                        decode(name)
                    ));
                }
            }
        }
    }
    Ok(None)
}

/// The column that `wanted` names or numbers, in a table of `width` columns.
pub(super) fn find_column<'r>(
    header: Option<&[Vec<u8>]>,
    width: usize,
    wanted: &'r [u8],
) -> Result<Named<'r>, String> {
    let (name, letters) = split_letters(wanted);
    let named = header.map(|header| by_name(header, wanted)).transpose()?.flatten();
    named.or(number_of(wanted).filter(|&column| column < width).map(|column| (column, letters))).ok_or_else(
        || {
            let known = match header {
                Some(header) => header
                    .iter()
                    .map(|name| format!("'{}'", decode(name).escape_debug()))
                    .collect::<Vec<_>>()
                    .join(", "),
                None => format!("1 to {width}, since there is no header"),
            };
            format!("there is no column '{}'; the columns are {known}", decode(name))
        },
    )
}

//! Which columns a `--by COLUMN[:LETTERS][:asc|:desc][,...]` means, in any kind of file that has columns.
//!
//! A column's name may itself hold colons and commas. So each way to divide the argument is tried against the header,
//! the longest name first. A name wins over a column's number.

use super::csv::cells::decode;

/// What follows a column's name.
#[derive(Clone, Copy, Default)]
pub(crate) struct Letters<'w> {
    /// The ordering letters: `nr` in `price:nr`.
    pub own: &'w [u8],
    /// True after `:desc`, and false after `:asc`.
    pub descends: Option<bool>,
}

/// A column that `--by` names.
#[derive(Clone, Copy)]
pub(crate) struct Named<'w> {
    /// From 0.
    pub column: usize,
    pub name: &'w [u8],
    pub letters: Letters<'w>,
    /// The name is a valid number of a column, whether or not the header also has it as a name.
    pub is_numbered: bool,
}

impl Letters<'_> {
    /// A warning, if the column `name` with these letters is not reversed although `-r` is given.
    pub fn ignoring_reverse(self, name: &[u8]) -> Option<String> {
        let key = format!("{}:{}", decode(name), decode(self.own));
        (!self.own.is_empty() && !self.own.contains(&b'r') && self.descends.is_none()).then(|| {
            format!("is not reversed by {key}, since -r is only for keys without letters; write {key}r")
        })
    }
}

/// What stands before and after the last colon, unless a comma follows that colon.
fn split_suffix(wanted: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = memchr::memrchr(b':', wanted).filter(|&colon| !wanted[colon..].contains(&b','))?;
    Some((&wanted[..colon], &wanted[colon + 1..]))
}

/// The ways to divide one key into a name and letters, from the longest name to the shortest. For `a:n:desc`, the names
/// are `a:n:desc`, `a:n` and `a`.
pub(crate) fn readings(wanted: &[u8]) -> Vec<(&[u8], Letters<'_>)> {
    let mut found = vec![(wanted, Letters::default())];
    if let Some((name, word)) = split_suffix(wanted)
        && let Some(index) = [&b"asc"[..], b"desc"].iter().position(|own| own.eq_ignore_ascii_case(word))
    {
        found.push((name, Letters { own: &[], descends: Some(index == 1) }));
    }
    let (rest, letters) = found[found.len() - 1];
    found.extend(split_suffix(rest).map(|(name, own)| (name, Letters { own, ..letters })));
    found
}

/// The key that `wanted` is, if it is a number with any letters.
fn by_number(wanted: &[u8]) -> Option<Named<'_>> {
    let (name, letters) = readings(wanted).pop()?;
    let column = str::from_utf8(name).ok()?.trim().parse::<usize>().ok()?.checked_sub(1)?;
    Some(Named { column, name, letters, is_numbered: true })
}

/// Whether `wanted` may be a column's number, or a list of such.
pub(super) fn is_numbered(wanted: &[u8]) -> bool {
    wanted.split(|&byte| byte == b',').all(|part| by_number(part).is_some())
}

/// The column of `header` that the key `wanted` names: exactly, or else apart from case and surrounding blanks.
fn by_name<'w>(header: &[Vec<u8>], wanted: &'w [u8]) -> Result<Option<Named<'w>>, String> {
    let loose = |name: &[u8]| decode(name).trim().to_lowercase();
    for (name, letters) in readings(wanted) {
        for exactly in [true, false] {
            let matches = |own: &[u8]| if exactly { own == name } else { loose(own) == loose(name) };
            match (0..header.len()).filter(|&column| matches(&header[column])).collect::<Vec<_>>()[..] {
                [] => {}
                [column] => return Ok(Some(Named { column, name, letters, is_numbered: false })),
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

/// The columns of a table, as `--by` sees them.
#[derive(Clone, Copy)]
pub(super) struct Columns<'h> {
    pub header: Option<&'h [Vec<u8>]>,
    pub width: usize,
}

/// Why `--by` means no columns.
pub(super) enum Mismatch<'w> {
    /// No column fits this key.
    Unknown(&'w [u8]),
    /// Two columns have the name. The string is the message.
    Twice(String),
}

impl Columns<'_> {
    /// The column that a single key means.
    fn one<'w>(self, wanted: &'w [u8]) -> Result<Option<Named<'w>>, Mismatch<'w>> {
        let named = by_name(self.header.unwrap_or_default(), wanted).map_err(Mismatch::Twice)?;
        let numbered = by_number(wanted).filter(|named| named.column < self.width);
        Ok(named.map(|named| Named { is_numbered: numbered.is_some(), ..named }).or(numbered))
    }

    /// The columns that `wanted` lists. A name may hold commas, so the longest that fits is taken each time.
    pub fn look_up<'w>(self, mut wanted: &'w [u8]) -> Result<Vec<Named<'w>>, Mismatch<'w>> {
        let mut found = Vec::new();
        'list: loop {
            let mut shortest = wanted;
            for end in [wanted.len()].into_iter().chain(memchr::memrchr_iter(b',', wanted)) {
                shortest = &wanted[..end];
                if let Some(named) = self.one(shortest)? {
                    found.push(named);
                    let Some(rest) = wanted.get(end + 1..) else { return Ok(found) };
                    wanted = rest;
                    continue 'list;
                }
            }
            return Err(Mismatch::Unknown(shortest));
        }
    }

    /// Like [`look_up`](Self::look_up), but the error is a message for the user.
    pub fn find<'w>(self, wanted: &'w [u8]) -> Result<Vec<Named<'w>>, String> {
        self.look_up(wanted).map_err(|mismatch| match mismatch {
            Mismatch::Twice(message) => message,
            Mismatch::Unknown(key) => {
                let quoted = |name: &Vec<u8>| format!("'{}'", decode(name).escape_debug());
                let known = match self.header {
                    Some(header) => Vec::from_iter(header.iter().map(quoted)).join(", "),
                    None => format!("1 to {}, since there is no header", self.width),
                };
                let (name, _) = readings(key).pop().expect("a reading");
                format!("there is no column '{}'; the columns are {known}", decode(name))
            }
        })
    }
}

//! The paths that `--by` gives, such as `user.id`, `tags[0]` or `"a.b".c:nr`.

use super::MOST_DEPTH;
use crate::cli::by::{self, Letters};
use crate::cli::csv::cells::decode;

/// The way from an object to a member, or from an array to an element. `.0` can be either.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct PathStep {
    pub name: Option<Vec<u8>>,
    pub index: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct KeyPath {
    /// As the user wrote it.
    pub text: String,
    pub(super) steps: Vec<PathStep>,
}

/// A byte of a path, and whether a backslash or quotes make it part of a name.
type Token = (u8, bool);

/// The bytes of `text` without backslashes and quotes, each with its position.
fn tokens(text: &[u8]) -> Result<Vec<(usize, Token)>, &'static str> {
    let mut found = Vec::new();
    let mut is_quoted = false;
    let mut bytes = text.iter().copied().enumerate();
    while let Some((at, byte)) = bytes.next() {
        match byte {
            b'"' => is_quoted = !is_quoted,
            b'\\' => found.push((at, (bytes.next().ok_or("it ends in a backslash")?.1, true))),
            _ => found.push((at, (byte, is_quoted))),
        }
    }
    if is_quoted { Err("a quote is not closed") } else { Ok(found) }
}

fn bytes(tokens: &[Token]) -> Vec<u8> {
    tokens.iter().map(|&(byte, _)| byte).collect()
}

fn index(tokens: &[Token]) -> Option<usize> {
    let is_number = tokens.iter().all(|&(byte, is_literal)| byte.is_ascii_digit() && !is_literal);
    String::from_utf8(bytes(tokens)).ok().filter(|_| is_number)?.parse().ok()
}

fn steps(text: &[u8]) -> Result<Vec<PathStep>, &'static str> {
    let all: Vec<Token> = tokens(text)?.into_iter().map(|(_, token)| token).collect();
    let mut rest = &all[..];
    let mut found = Vec::new();
    if text == b"." {
        return Ok(found);
    }
    while found.is_empty() || !rest.is_empty() {
        let follows_dot = rest.first() == Some(&(b'.', false));
        rest = &rest[usize::from(follows_dot)..];
        if let [(b'[', false), inside @ ..] = rest {
            let len =
                inside.iter().position(|&token| token == (b']', false)).ok_or("a bracket is not closed")?;
            found.push(match index(&inside[..len]) {
                None if inside[..len].iter().all(|&(_, is_literal)| is_literal) && len > 0 => {
                    PathStep { name: Some(bytes(&inside[..len])), index: None }
                }
                None => return Err("brackets take a position from 0, or a name in quotes"),
                index => PathStep { name: None, index },
            });
            rest = &inside[len + 1..];
        } else {
            let len = rest.iter().take_while(|token| !matches!(token, (b'.' | b'[', false))).count();
            let name = rest.split_off(..len).expect("a part");
            found.push(PathStep { name: Some(bytes(name)), index: index(name).filter(|_| follows_dot) });
        }
    }
    if found.len() > MOST_DEPTH { Err("it has more than 128 steps") } else { Ok(found) }
}

impl KeyPath {
    /// Whether it goes into a line that is an array, or takes the whole line.
    pub fn suits_arrays(&self) -> bool {
        self.steps.first().is_none_or(|step| step.index.is_some())
    }

    /// The keys that one `--by` lists. What follows a colon is part of the name, unless it is all `known` letters.
    pub fn parse_list<'w>(wanted: &'w [u8], known: &[u8]) -> Result<Vec<(Self, Letters<'w>)>, String> {
        let invalid = |cause| format!("'{}' is no path: {cause}", decode(wanted));
        let all = tokens(wanted).map_err(invalid)?;
        let commas = all.iter().filter(|(_, token)| *token == (b',', false)).map(|&(at, _)| at);
        let mut start = 0;
        let one = |end: usize| {
            let key = &wanted[std::mem::replace(&mut start, end + 1)..end];
            let readings = by::readings(key).into_iter().rev();
            let sound =
                readings.filter(|(_, letters)| letters.own.iter().all(|letter| known.contains(letter)));
            let mut parsed = sound.map(|(name, letters)| {
                Ok((Self { text: decode(name).into(), steps: steps(name)? }, letters))
            });
            let first = parsed.next().expect("the whole key is a name");
            first.or_else(|cause| parsed.find(Result::is_ok).unwrap_or(Err(cause))).map_err(invalid)
        };
        commas.chain([wanted.len()]).map(one).collect()
    }
}

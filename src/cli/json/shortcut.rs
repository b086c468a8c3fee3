//! Finds a path's value by searching a line for its names, which is many times faster than parsing.

use memchr::memmem::Finder;

use super::path::{KeyPath, Step};

/// The names of a path, each in quotes.
#[derive(Debug)]
pub(super) struct Shortcut(Vec<Finder<'static>>);

/// What follows the colon at the start of `text`, and one space.
#[inline]
fn after_colon(text: &[u8]) -> Option<&[u8]> {
    let ([b':', b' ', rest @ ..] | [b':', rest @ ..]) = text else { return None };
    Some(rest)
}

/// The string, number or word that `text` starts with, if it is a member's value.
#[inline]
fn scalar(text: &[u8]) -> Option<&[u8]> {
    let len = match text {
        [b'"', inside @ ..] => {
            memchr::memchr_iter(b'"', inside).find(|&at| at == 0 || inside[at - 1] != b'\\')? + 2
        }
        [b'-' | b'0'..=b'9' | b'a'..=b'z', ..] => {
            text.iter().position(|&byte| matches!(byte, b',' | b'}' | ..=b' '))?
        }
        _ => return None,
    };
    Some(&text[..len])
}

impl Shortcut {
    /// None unless all steps are names that cannot be mistaken for the text between two strings.
    pub fn new(path: &KeyPath) -> Option<Self> {
        let in_quotes = |step: &Step| {
            let name = step.name.as_deref().filter(|name| step.index.is_none() && !name.contains(&b'"'))?;
            let is_plain = !matches!(name.first()?, b',' | b':' | b'}' | b']' | ..=b' ');
            is_plain.then(|| Finder::new(&[b"\"", name, b"\""].concat()).into_owned())
        };
        path.steps
            .iter()
            .map(in_quotes)
            .collect::<Option<Vec<_>>>()
            .filter(|names| !names.is_empty())
            .map(Self)
    }

    /// The path's raw value in a `line` without backslashes, or an empty one if it has none. That is certain if the line is
    /// JSON: each name stands in it once, with no brace since its object's start. None if it is not so.
    #[inline]
    pub fn follow<'t>(&self, mut line: &'t [u8]) -> Option<&'t [u8]> {
        for name in &self.0 {
            let members = line.strip_prefix(b"{")?;
            let Some(at) = name.find(members) else { return Some(&[]) };
            line = after_colon(&members[at + name.needle().len()..])?;
            if memchr::memchr2(b'{', b'}', &members[..at]).is_some() || name.find(line).is_some() {
                return None;
            }
        }
        scalar(line).filter(|raw| raw.is_ascii() || str::from_utf8(raw).is_ok())
    }

    /// What follows the first occurrence of the path's last name in `line`. Mostly that is its value.
    #[inline]
    pub fn guess<'t>(&self, line: &'t [u8]) -> Option<&'t [u8]> {
        let name = self.0.last()?;
        scalar(after_colon(&line[name.find(line)? + name.needle().len()..])?)
    }
}

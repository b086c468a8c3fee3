//! Most lines of a file differ only in their strings, numbers and words. A *pattern* is a line that the parser has
//! accepted, with those values cut out. A line with the same pattern is JSON too, and has each path's value in the same
//! *slot*.
//!
//! ```text
//! line      {"id":7,"user":{"name":"Ann"}}
//! pattern   {"id":_,"user":{"name":_____}}
//! ```

use super::search::{Paths, trim};

/// Learning a pattern costs as much as parsing, so in a file of many shapes it is done after every so many misses only.
const MISSES_PER_LESSON: usize = 16;
/// A slot takes about 50 bytes in each worker's pattern, outside the memory budget. Lines with more values are parsed.
const MOST_SLOTS: usize = 512;

struct Pattern {
    /// The text before each slot, and the text after the last slot.
    fixed: Vec<Box<[u8]>>,
    /// For each path: its slot, unless such lines lack it.
    slots: Vec<Option<usize>>,
}

/// The length of the string that `text` starts with, if that has no escapes.
#[inline(always)]
fn string_len(text: &[u8]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    // The lowest bit that this sets is the top one of the first byte below `bound`.
    let below = |bytes: u64, bound: u8| bytes.wrapping_sub(ONES * u64::from(bound)) & !bytes & (ONES << 7);
    let mut at = 1;
    while let Some(&eight) = text[at..].first_chunk() {
        let bytes = u64::from_le_bytes(eight);
        let equal = |byte: u8| below(bytes ^ (ONES * u64::from(byte)), 1);
        let stops = equal(b'"') | equal(b'\\') | below(bytes, b' ');
        if stops != 0 {
            at += stops.trailing_zeros() as usize / 8;
            return (text[at] == b'"').then_some(at + 1);
        }
        at += 8;
    }
    at += text[at..].iter().position(|byte| matches!(byte, b'"' | b'\\' | ..b' '))?;
    (text[at] == b'"').then_some(at + 1)
}

/// The length of the number that `text` starts with.
#[inline(always)]
fn number_len(text: &[u8]) -> Option<usize> {
    // The end of one digit or more from `start` on.
    let digits = |start: usize| {
        let count = text.get(start..)?.iter().take_while(|byte| byte.is_ascii_digit()).count();
        (count > 0).then_some(start + count)
    };
    let first = usize::from(text[0] == b'-');
    let mut end = digits(first).filter(|&end| text[first] != b'0' || end == first + 1)?;
    if text.get(end) == Some(&b'.') {
        end = digits(end + 1)?;
    }
    if matches!(text.get(end), Some(b'e' | b'E')) {
        end = digits(end + 1 + usize::from(matches!(text.get(end + 1), Some(b'+' | b'-'))))?;
    }
    Some(end)
}

/// The length of what can fill a slot at the start of `text`.
#[inline(always)]
fn value_len(text: &[u8]) -> Option<usize> {
    match text {
        [b'"', ..] => string_len(text),
        [b'-' | b'0'..=b'9', ..] => number_len(text),
        [b'n', b'u', b'l', b'l', ..] | [b't', b'r', b'u', b'e', ..] => Some(4),
        [b'f', b'a', b'l', b's', b'e', ..] => Some(5),
        _ => None,
    }
}

impl Pattern {
    /// The pattern of a `line` of JSON in which the paths have been `found`. None if it has escapes or too many values,
    /// or if a path leads to an array or an object.
    fn of(line: &[u8], found: &[&[u8]]) -> Option<Self> {
        let mut fixed = Vec::new();
        let mut values = Vec::new();
        // Where the fixed text before the next slot starts.
        let mut start = 0;
        let mut at = 0;
        while at < line.len() {
            if b"{}[]:, \t\r".contains(&line[at]) {
                at += 1;
                continue;
            }
            let end = at + value_len(&line[at..])?;
            let is_name = line[end..].trim_ascii_start().starts_with(b":");
            if values.len() == MOST_SLOTS {
                return None;
            } else if !is_name {
                fixed.push(line[start..at].into());
                values.push(&line[at..end]);
                start = end;
            }
            at = end;
        }
        fixed.push(line[start..].into());
        let slot = |&raw: &&[u8]| match raw {
            [] => Some(None),
            _ => values.iter().position(|&value| std::ptr::eq(value, raw)).map(Some),
        };
        Some(Self { fixed, slots: found.iter().map(slot).collect::<Option<_>>()? })
    }

    /// Sets `found` to each path's raw value, if `line` has this pattern.
    #[inline]
    fn apply<'t>(&self, line: &'t [u8], found: &mut [&'t [u8]]) -> Option<()> {
        let mut rest = line.strip_prefix(&*self.fixed[0])?;
        found.fill(&[]);
        for (slot, fixed) in self.fixed[1..].iter().enumerate() {
            let value = rest.split_off(..value_len(rest)?)?;
            rest = rest.strip_prefix(&**fixed)?;
            for (raw, _) in found.iter_mut().zip(&self.slots).filter(|(_, own)| **own == Some(slot)) {
                *raw = value;
            }
        }
        // Whether other bytes than UTF-8 matter depends on where they are, which is left to the parser.
        (rest.is_empty() && (line.is_ascii() || str::from_utf8(line).is_ok())).then_some(())
    }
}

/// Reads lines for one set of paths: by the latest pattern if they fit it, and else with the parser.
#[derive(Default)]
pub(crate) struct LineReader {
    pattern: Option<Pattern>,
    pub misses: usize,
}

impl LineReader {
    /// The same as [`Paths::find`].
    #[inline]
    pub fn find<'t>(&mut self, paths: &Paths, line: &'t [u8], found: &mut [&'t [u8]]) -> Result<(), String> {
        if self.pattern.as_ref().is_some_and(|pattern| pattern.apply(trim(line), found).is_some()) {
            return Ok(());
        }
        paths.find(line, found)?;
        if self.misses.is_multiple_of(MISSES_PER_LESSON) {
            self.pattern = Pattern::of(trim(line), found).or(self.pattern.take());
        }
        self.misses += 1;
        Ok(())
    }
}

//! A locale's true order, which is that of `strcoll`.
//!
//! The engine sorts by `strxfrm`, and in glibc the two disagree on some strings. They agree on the first level of a
//! collation: the letters, without accents or case. Lines that are equal up to there form a *family*, so that only
//! the order within families needs [mending](crate::cli::output::mend).

use std::cmp::Ordering;

use super::encode::{Comparison, Rules, SECTION_HEADER};
use super::framing::Order;
use super::members::Pass;
use crate::Result;
use crate::keys::Span;
use crate::stream::{Bytes, Frames};

/// The [`Comparison`] and the bytes of each section of `key`, as `Rules::finish` has written them.
fn sections(mut key: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[kind, len @ ..], rest) = key.split_first_chunk::<SECTION_HEADER>()?;
        let own;
        (own, key) = rest.split_at(u32::from_le_bytes(len) as usize);
        Some((kind, own))
    })
}

fn is_collated(kind: u8) -> bool {
    kind == Comparison::Collated as u8 || kind == Comparison::Reversed as u8
}

impl Order {
    /// The same order, for callers that only compare lines. Under a collation its keys hold the texts themselves, which
    /// saves `strxfrm`, but only [`compare`](Self::compare) can order them.
    pub fn for_comparing(&self) -> Self {
        Self {
            rules: Rules { sections: self.rules.collation().is_some(), ..self.rules.clone() },
            ..self.clone()
        }
    }

    /// Compares two keys that this order has made.
    #[inline]
    pub fn compare(&self, a: &[u8], b: &[u8]) -> Ordering {
        let Some(locale) = self.rules.collation().filter(|_| self.rules.sections) else { return a.cmp(b) };
        let by_section = |(kind, a): (u8, &[u8]), (other_kind, b): (u8, &[u8])| {
            if kind != other_kind || !is_collated(kind) || a == b {
                return (kind, a).cmp(&(other_kind, b));
            }
            // Like `sort`, put an empty text first without asking the locale. Such a text is just its ending zero.
            let order = (a.len() > 1).cmp(&(b.len() > 1)).then_with(|| locale.collate(a, b));
            if kind == Comparison::Reversed as u8 { order.reverse() } else { order }
        };
        sections(a)
            .zip(sections(b))
            .map(|(a, b)| by_section(a, b))
            .find(|order| order.is_ne())
            .unwrap_or(Ordering::Equal)
    }

    /// What all lines of a family have in common: the key that the engine sorted `line` by, up to the end of the first
    /// level of its first collated text. `comparable` is the line's key [for comparing](Self::for_comparing).
    pub fn family(&self, line: &[u8], crlf: bool, comparable: &[u8]) -> Result<Vec<u8>> {
        let mut text = Bytes::default();
        let mut frames = Frames::default();
        text.push(line)?;
        text.push(&[self.terminator])?;
        frames.records.push(Span { start: 0, len: line.len() as u32 });
        self.frame_found(text.padded(), 0..text.len(), 0, crlf, Pass::Other, &mut frames)?;
        let key = frames.row(frames.keys[0]).key();
        let mut len = 0;
        for (kind, own) in sections(comparable) {
            if is_collated(kind) {
                // Glibc ends a level with the byte 1, and we end a text with 0.
                let flip = if kind == Comparison::Reversed as u8 { 0xFF } else { 0 };
                len += key[len..].iter().take_while(|&&byte| byte ^ flip > 1).count();
                break;
            }
            len += own.len();
        }
        Ok(key[..len].to_vec())
    }
}

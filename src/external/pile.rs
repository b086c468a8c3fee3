//! The keys that a [`Sorter`](super::Sorter) has been given, in the order of their arrival.
//!
//! ```text
//! record:  key length  payload length (LEB128)  key  payload
//! ```

use std::ops::Range;
use std::sync::Arc;

use crate::keys::Span;
use crate::stream::{Format, Frames, Load, Space, Text, body_len};
use crate::tuning::stream::{FIRST_SPACES, FRAMED_BYTES, MARK_BYTES};
use crate::{Result, Runtime, leb128};

pub(super) struct Pile {
    space: Space,
    used: usize,
    marks: Marks,
}

/// The noted starts, in rising order.
struct Marks(Vec<usize>);

/// The key's length and the whole record, for the record at `start`. Also the length of its header.
#[inline]
fn parse(text: &[u8], start: usize) -> (usize, Range<usize>, usize) {
    let bytes = &mut &text[start..];
    let [key, payload] = [(); 2].map(|()| leb128::take(bytes).expect("a whole record") as usize);
    let body = text.len() - bytes.len();
    (key, start..body + key + payload, body - start)
}

impl Pile {
    pub fn new(space: Space) -> Self {
        Self { space, used: 0, marks: Marks(vec![0]) }
    }

    /// Adds a record, or returns false if the pile is full.
    pub fn push(&mut self, runtime: &Runtime, key: &[u8], payload: &[u8]) -> Result<bool> {
        let mut header = [0; 20];
        let len = [key, payload]
            .iter()
            .fold(0, |at, part| at + leb128::write(&mut header[at..], part.len() as u64));
        // Its frame, with a header and an end, must fit a span.
        let end = self.used + len + body_len(key.len() + payload.len(), u32::MAX - 16)? as usize;
        while end > self.space.len() {
            let call = runtime.call(self.space.len() >= FIRST_SPACES[1])?;
            if !self.space.grow(&call, self.used, None)? {
                if self.used > 0 {
                    return Ok(false);
                }
                self.space.resize(&call, end, 0)?;
            }
        }
        if self.marks.0.last().is_some_and(|last| self.used - last >= MARK_BYTES) {
            self.marks.0.push(self.used);
        }
        for part in [&header[..len], key, payload] {
            self.space[self.used..][..part.len()].copy_from_slice(part);
            self.used += part.len();
        }
        Ok(true)
    }

    pub fn into_load(self) -> Load {
        let text = (self.used > 0).then_some(Text { range: 0..self.used, crlf: false, origin: 0 });
        Load { space: self.space, texts: text.into_iter().collect(), format: Arc::new(self.marks) }
    }
}

impl Format for Marks {
    fn bare_end(&self) -> Option<u8> {
        None
    }

    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize> {
        let mut record =
            parse(space, from.max(self.0[self.0.partition_point(|&mark| mark <= position) - 1])).1;
        while record.end <= position {
            record = parse(space, record.end).1;
        }
        record
    }

    fn frame(&self, text: &[u8], range: Range<usize>, _: bool, frames: &mut Frames) -> Result<usize> {
        let mut at = range.start;
        while at < range.end.min(range.start + FRAMED_BYTES) {
            let (key_len, record, header) = parse(text, at);
            frames.push(&text[at + header..], key_len, record.len() - header)?;
            frames.records.push(Span { start: at as u32, len: record.len() as u32 - 1 });
            at = record.end;
        }
        Ok(at)
    }
}

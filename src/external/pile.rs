//! The keys that a [`Sorter`](super::Sorter) has been given, in the order of their arrival.
//!
//! ```text
//! record:  key length  payload length (LEB128)  key  payload
//! ```
//!
//! [`Pile::push`] writes these bytes, and [`parse`] must match it.

use std::ops::Range;
use std::sync::Arc;

use crate::keys::Span;
use crate::stream::{Format, Frames, Load, Space, Text, body_len};
use crate::tuning::stream::{FIRST_SPACES, FRAMED_BYTES, MARK_BYTES};
use crate::{Result, Runtime, leb128};

pub(super) struct Pile {
    space: Space,
    /// The bytes of the space that hold records.
    used: usize,
    format: PileFormat,
}

/// Tells the engine where a pile's records lie. A record can be found only by reading on from the start
/// of an earlier one.
struct PileFormat {
    /// The start of one record in about every [`MARK_BYTES`], in rising order. The first is 0.
    known_starts: Vec<usize>,
}

/// What a record's header says.
struct Parsed {
    /// The whole record, with its header.
    record: Range<usize>,
    key_start: usize,
    key_len: usize,
}

/// Reads the header of the record at byte `start`.
#[inline]
fn parse(text: &[u8], start: usize) -> Parsed {
    let bytes = &mut &text[start..];
    let [key_len, payload_len] = [(); 2].map(|()| leb128::take(bytes).expect("a whole record") as usize);
    let key_start = text.len() - bytes.len();
    Parsed { record: start..key_start + key_len + payload_len, key_start, key_len }
}

impl Pile {
    pub fn new(space: Space) -> Self {
        Self { space, used: 0, format: PileFormat { known_starts: vec![0] } }
    }

    /// Adds a record, or returns false if the pile is full. An empty pile takes a record of any size.
    pub fn push(&mut self, runtime: &Runtime, key: &[u8], payload: &[u8]) -> Result<bool> {
        // A number takes up to 10 bytes in LEB128.
        let mut header = [0; 20];
        let header_len = [key, payload]
            .iter()
            .fold(0, |at, bytes| at + leb128::write(&mut header[at..], bytes.len() as u64));
        // The record's frame adds a header and an end, and its length must still fit 32 bits.
        let end = self.used + header_len + body_len(key.len() + payload.len(), u32::MAX - 16)? as usize;
        while end > self.space.len() {
            let call = runtime.call(self.space.len() >= FIRST_SPACES[1])?;
            if !self.space.grow(&call, self.used, None)? {
                if self.used > 0 {
                    return Ok(false);
                }
                self.space.resize(&call, end, 0)?;
            }
        }
        if self.format.known_starts.last().is_some_and(|last| self.used - last >= MARK_BYTES) {
            self.format.known_starts.push(self.used);
        }
        for bytes in [&header[..header_len], key, payload] {
            self.space[self.used..][..bytes.len()].copy_from_slice(bytes);
            self.used += bytes.len();
        }
        Ok(true)
    }

    pub fn into_load(self) -> Load {
        let text = (self.used > 0).then_some(Text { range: 0..self.used, crlf: false, origin: 0 });
        Load { space: self.space, texts: text.into_iter().collect(), format: Arc::new(self.format) }
    }
}

impl Format for PileFormat {
    fn bare_end(&self) -> Option<u8> {
        None
    }

    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize> {
        let known = self.known_starts[self.known_starts.partition_point(|&start| start <= position) - 1];
        let mut record = parse(space, from.max(known)).record;
        while record.end <= position {
            record = parse(space, record.end).record;
        }
        record
    }

    fn frame(&self, text: &[u8], range: Range<usize>, _: bool, frames: &mut Frames) -> Result<usize> {
        let mut at = range.start;
        while at < range.end.min(range.start + FRAMED_BYTES) {
            let Parsed { record, key_start, key_len } = parse(text, at);
            frames.push(&text[key_start..], key_len, record.end - key_start)?;
            frames.records.push(Span { start: at as u32, len: record.len() as u32 - 1 });
            at = record.end;
        }
        Ok(at)
    }
}

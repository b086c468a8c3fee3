//! Lines with their encoded keys, made a batch at a time. This is the hot loop of every keyed sort.

use std::ops::Range;

use super::column::Column;
use super::encode::Rules;
use super::fields::{Blanks, Delimiter, Fields, Separator, Unquoted};
use super::key::{Key, Modifiers};
use crate::Result;
use crate::keys::Span;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::stream::{Format, Frames, HEADER, body_len, copy_blocks, find_lines, header};
use crate::tuning::stream::{FRAMED_BYTES, FRAMED_ROWS};

#[derive(Clone, Debug)]
pub(crate) struct Order {
    pub keys: Vec<Key>,
    /// The byte between fields. Without one, a field starts with its blanks.
    pub separator: Option<u8>,
    /// Whether whole lines decide between equal keys, and if so whether in reverse.
    pub last_resort: Option<bool>,
    /// Fields may be quoted, and keys are their values.
    pub is_csv: bool,
    pub rules: Rules,
    pub terminator: u8,
    pub backend: Backend,
}

impl Format for Order {
    fn bare_end(&self) -> Option<u8> {
        (self.keys.is_empty() && self.line_is_key()).then_some(self.terminator)
    }

    fn record_at(&self, space: &[u8], from: usize, position: usize) -> Range<usize> {
        let start =
            memchr::memrchr(self.terminator, &space[from..position]).map_or(from, |end| from + end + 1);
        start..position + memchr::memchr(self.terminator, &space[position..]).expect("whole lines") + 1
    }

    fn frame(&self, text: &[u8], range: Range<usize>, crlf: bool, frames: &mut Frames) -> Result<usize> {
        let last = range.start + range.len().min(FRAMED_BYTES) - 1;
        let batch = range.start..self.record_at(text, last, last).end;
        body_len(batch.end, u32::MAX)?;
        let first = frames.records.len();
        find_lines(self.backend, text, batch.clone(), self.terminator, &mut frames.records);
        self.frame_found(text, batch.clone(), first, crlf, frames).map(|()| batch.end)
    }
}

impl Order {
    /// Frames the records of `frames` from number `first` on, which take `range` of the padded `text`.
    pub fn frame_found(
        &self,
        text: &[u8],
        range: Range<usize>,
        first: usize,
        crlf: bool,
        frames: &mut Frames,
    ) -> Result<()> {
        body_len(range.end, u32::MAX)?;
        let escapes = memchr::memchr2(u8::from(self.terminator == 0), 1, &text[range]).is_some();
        let mut kept = frames
            .kept
            .take()
            .and_then(|kept| kept.downcast::<Framer>().ok())
            .filter(|framer| framer.suits(self));
        let framer = kept.get_or_insert_with(|| Box::new(Framer::new(self)));
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            || {
                for first in (first..frames.records.len()).step_by(FRAMED_ROWS) {
                    let batch = Batch { text, first, crlf, escapes };
                    match self.separator {
                        Some(byte) if self.is_csv => framer.find_fields(simd, Unquoted(byte), &batch, frames),
                        Some(byte) => framer.find_fields(simd, Separator(byte), &batch, frames),
                        None => framer.find_fields(simd, Blanks, &batch, frames),
                    }
                    framer.frame(simd, self, &batch, frames)?;
                }
                Result::Ok(())
            }
        ))?;
        frames.kept = kept.map(|framer| framer as _);
        Ok(())
    }

    /// Whether the last resort is the line's own bytes, which follow its keys anyway.
    pub fn line_is_key(&self) -> bool {
        self.last_resort == Some(false) && self.rules.collation().is_none()
    }

    /// The keys that are encoded. Any other last resort is one of them.
    fn encoded_keys(&self) -> impl Iterator<Item = Key> {
        let line = |reverse| Key::whole_line(Modifiers { reverse, ..Modifiers::default() });
        self.keys.iter().copied().chain(self.last_resort.filter(|_| !self.line_is_key()).map(line))
    }
}

/// Up to [`FRAMED_ROWS`] records of the padded `text`, from number `first` on.
struct Batch<'t> {
    text: &'t [u8],
    first: usize,
    crlf: bool,
    /// Some line has a byte that text keys must escape.
    escapes: bool,
}

/// Takes a batch through each stage together, which makes short loops with few branches.
struct Framer {
    salt: [u8; 16],
    segments: bool,
    /// The batch's lines, without any part of their ends.
    lines: Vec<Span>,
    fields: Fields,
    columns: Vec<Column>,
}

impl Framer {
    fn new(order: &Order) -> Self {
        Self {
            salt: order.rules.salt,
            segments: order.rules.segments,
            lines: Vec::new(),
            fields: Fields::new(order.keys.iter().flat_map(Key::fields)),
            // The last resort compares records as they are written.
            columns: order
                .encoded_keys()
                .enumerate()
                .map(|(index, key)| {
                    Column::new(key, order.separator.filter(|_| order.is_csv && index < order.keys.len()))
                })
                .collect(),
        }
    }

    fn suits(&self, order: &Order) -> bool {
        (self.salt, self.segments) == (order.rules.salt, order.rules.segments)
            && self.columns.iter().map(|column| column.key).eq(order.encoded_keys())
    }

    #[inline(always)]
    fn find_fields(
        &mut self,
        simd: impl Simd,
        delimiter: impl Delimiter,
        batch: &Batch<'_>,
        frames: &Frames,
    ) {
        self.lines.clear();
        self.lines.extend(frames.records[batch.first..].iter().take(FRAMED_ROWS));
        if batch.crlf {
            self.lines
                .iter_mut()
                .for_each(|line| line.len -= u32::from(batch.text[line.range()].ends_with(b"\r")));
        }
        self.fields.find(simd, delimiter, batch.text, &self.lines);
    }

    /// Appends each line's frame: its keys, the line and its end.
    #[inline(always)]
    fn frame(
        &mut self,
        simd: impl Simd,
        order: &Order,
        batch: &Batch<'_>,
        frames: &mut Frames,
    ) -> Result<()> {
        let records = &frames.records[batch.first..][..self.lines.len()];
        let line_bytes = records[records.len() - 1].range().end + 1 - records[0].start as usize;
        let mut bytes = line_bytes + HEADER * records.len();
        for column in &mut self.columns {
            bytes +=
                column.prepare(simd, batch.text, &self.lines, &self.fields, batch.escapes, &order.rules)?;
        }
        body_len(frames.bytes.len() + bytes, u32::MAX)?;
        frames.bytes.room(bytes)?;
        let line_is_key = order.line_is_key();
        // A block that few lines pass is seldom mispredicted.
        match line_bytes / records.len() {
            0..=44 => self.join::<64>(batch, line_is_key, frames),
            45..=100 => self.join::<128>(batch, line_is_key, frames),
            _ => self.join::<192>(batch, line_is_key, frames),
        }
        Ok(())
    }

    #[inline(always)]
    fn join<const BLOCK: usize>(&self, batch: &Batch<'_>, line_is_key: bool, frames: &mut Frames) {
        let (mut at, text, done) = (frames.bytes.len(), batch.text, frames.keys.len());
        frames.keys.extend_from_slice(&self.lines);
        let (out, rows) =
            (frames.bytes.padded_mut(), frames.keys[done..].iter_mut().zip(&frames.records[batch.first..]));
        for (row, (key, record)) in rows.enumerate() {
            let start = at + HEADER;
            let mut line = start;
            for column in &self.columns {
                line += column.write(text, row, &mut out[line..]);
            }
            let len = record.len as usize;
            copy_blocks::<BLOCK>(&mut out[line..], &text[record.start as usize..], len + 1, |byte| byte);
            out[at..start].copy_from_slice(&header(line - start, line - start + len));
            *key =
                Span { start: start as u32, len: (line - start) as u32 + key.len * u32::from(line_is_key) };
            at = line + len + 1;
        }
        frames.bytes.set_len(at);
    }
}

//! Lines with their encoded keys, made a batch at a time. This is the hot loop of every keyed sort.
//!
//! A line's *frame* is a header, the line's encoded keys, the line and its end. `Frames` in `stream/` reads that
//! layout.

use std::ops::Range;

use super::column::{ColumnKey, KeyOrigin};
use super::encode::Rules;
use super::fields::{Blanks, Fields, Separator, Unquoted};
use super::findings::{Counts, Findings, OddCell};
use super::key::{ColumnKind, LineKey, Modifiers};
use super::members::{Members, Pass};
use super::syntax::Syntax;
use crate::cli::csv::cells::without_crs;
use crate::cli::csv::dialect::Dialect;
use crate::keys::Span;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::stream::{Format, Frames, HEADER, body_len, copy_blocks, find_lines, header};
use crate::tuning::stream::{FRAMED_BYTES, FRAMED_ROWS};
use crate::{Error, Result};

/// How lines compare.
#[derive(Clone, Debug)]
pub(crate) struct Order {
    pub keys: Vec<LineKey>,
    pub syntax: Syntax,
    /// Whether whole lines decide between equal keys, and if so whether in reverse.
    pub last_resort: Option<bool>,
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
        let first = frames.records.len();
        let end = self.find_some_lines(text, range.clone(), frames)?;
        self.frame_found(text, range.start..end, first, crlf, Pass::Other, frames).map(|()| end)
    }
}

impl Order {
    /// Appends the first lines in `range` of `text` to the records of `frames`, and returns where the rest starts.
    pub fn find_some_lines(&self, text: &[u8], range: Range<usize>, frames: &mut Frames) -> Result<usize> {
        let last = range.start + range.len().min(FRAMED_BYTES) - 1;
        let end = self.record_at(text, last, last).end;
        body_len(end, u32::MAX)?;
        find_lines(self.backend, text, range.start..end, self.terminator, &mut frames.records);
        Ok(end)
    }

    /// Frames the records of `frames` from number `first` on, which take `range` of the padded `text`.
    pub fn frame_found(
        &self,
        text: &[u8],
        range: Range<usize>,
        first: usize,
        crlf: bool,
        pass: Pass,
        frames: &mut Frames,
    ) -> Result<()> {
        body_len(range.end, u32::MAX)?;
        // A text key must escape the bytes 0 and 1 (see `encode_text`), though a 0 that ends lines is in no key. JSON
        // has such bytes only once its strings are unescaped, so `ColumnKey::prepare` looks for them then.
        let escapes = self.source() != KeyOrigin::Json
            && memchr::memchr2(u8::from(self.terminator == 0), 1, &text[range]).is_some();
        // `frames` keep the framer from call to call, with its buffers and its recent keys.
        let mut kept = frames
            .kept
            .take()
            .and_then(|kept| kept.downcast::<Framer>().ok())
            .filter(|framer| framer.suits(self));
        let framer = kept.get_or_insert_with(|| Box::new(Framer::new(self)));
        framer.findings.counts.fill(Counts::default());
        framer.findings.first_odd = None;
        framer.findings.has_wrong_guess = false;
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            || {
                for first in (first..frames.records.len()).step_by(FRAMED_ROWS) {
                    let batch = Batch { text, first, crlf, escapes };
                    framer.locate(simd, self, &batch, pass, frames)?;
                    framer.frame(simd, self, &batch, frames)?;
                    if pass == Pass::First {
                        framer.add_findings(self);
                    }
                }
                Result::Ok(())
            }
        ))?;
        frames.kept = kept.map(|framer| framer as _);
        Ok(())
    }

    /// Whether a first reading has [`findings`](Self::findings).
    pub fn has_findings(&self) -> bool {
        matches!(self.syntax, Syntax::Json(_))
            || self.keys.iter().any(|key| matches!(key.cell, Some(ColumnKind::Typed(_))))
    }

    /// What the first reading found that `frames` have just been through.
    pub fn findings(frames: &Frames) -> &Findings {
        &frames.kept.as_ref().and_then(|kept| kept.downcast_ref::<Framer>()).expect("framed records").findings
    }

    fn source(&self) -> KeyOrigin {
        match self.syntax {
            Syntax::Blanks | Syntax::Separator(_) => KeyOrigin::Line,
            Syntax::Csv(dialect) => KeyOrigin::Csv(dialect),
            Syntax::Json(_) => KeyOrigin::Json,
        }
    }

    /// Whether the last resort is the line's own bytes, which follow its keys anyway.
    pub fn line_is_key(&self) -> bool {
        self.last_resort == Some(false) && self.rules.collation().is_none()
    }

    /// The keys that are encoded. The last resort is among them if it is reversed or collated.
    fn encoded_keys(&self) -> impl Iterator<Item = LineKey> {
        let line = |reverse| LineKey::whole_line(Modifiers { reverse, ..Modifiers::default() });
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
    sections: bool,
    /// The batch's lines, without any part of their ends.
    lines: Vec<Span>,
    fields: Fields,
    members: Members,
    columns: Vec<ColumnKey>,
    findings: Findings,
}

impl Framer {
    fn new(order: &Order) -> Self {
        Self {
            salt: order.rules.salt,
            sections: order.rules.sections,
            lines: Vec::new(),
            fields: Fields::new(order.keys.iter().flat_map(LineKey::fields)),
            // The last resort compares records as they are written.
            columns: order
                .encoded_keys()
                .enumerate()
                .map(|(index, key)| {
                    ColumnKey::new(
                        key,
                        if index < order.keys.len() { order.source() } else { KeyOrigin::Line },
                    )
                })
                .collect(),
            members: Members::default(),
            findings: Findings { counts: vec![Counts::default(); order.keys.len()], ..Findings::default() },
        }
    }

    /// Whether this framer was made for the same keys and rules.
    fn suits(&self, order: &Order) -> bool {
        (self.salt, self.sections) == (order.rules.salt, order.rules.sections)
            && self.columns.iter().map(|column| column.key).eq(order.encoded_keys())
    }

    /// Finds each key in the batch's lines.
    #[inline(always)]
    fn locate(
        &mut self,
        simd: impl Simd,
        order: &Order,
        batch: &Batch<'_>,
        pass: Pass,
        frames: &Frames,
    ) -> Result<()> {
        let Self { lines, fields, members, columns, .. } = self;
        let text = batch.text;
        lines.clear();
        lines.extend(frames.records[batch.first..].iter().take(FRAMED_ROWS));
        if batch.crlf && matches!(order.syntax, Syntax::Csv(_)) {
            lines.iter_mut().for_each(|line| line.len = without_crs(&text[line.range()]).len() as u32);
        } else if batch.crlf {
            lines.iter_mut().for_each(|line| line.len -= u32::from(text[line.range()].ends_with(b"\r")));
        }
        match order.syntax {
            Syntax::Blanks => fields.find(simd, Blanks, text, lines),
            Syntax::Separator(byte) => fields.find(simd, Separator(byte), text, lines),
            // The usual dialect gets loops of its own, without the others' branches.
            Syntax::Csv(dialect) if dialect == Dialect::rfc_4180(dialect.delimiter) => {
                fields.find(simd, Unquoted(Dialect::rfc_4180(dialect.delimiter)), text, lines)
            }
            Syntax::Csv(dialect) => fields.find(simd, Unquoted(dialect), text, lines),
            Syntax::Json(ref paths) => members.find(paths, text, lines, pass)?,
        }
        for column in columns {
            match column.source {
                KeyOrigin::Json => column.take_places(&members.places[column.key.first_field()]),
                _ => column.locate(text, lines, fields),
            }
        }
        Ok(())
    }

    /// Adds the counts and the first odd cell of the batch that has just been framed.
    fn add_findings(&mut self, order: &Order) {
        let Self { lines, members, columns, findings, .. } = self;
        findings.has_wrong_guess |= members.has_wrong_guess;
        for (key, column) in columns.iter_mut().enumerate().take(order.keys.len()) {
            let present = members.present.get(column.key.first_field()).copied().unwrap_or(0);
            findings.counts[key].add(Counts { present, ..column.counts(lines.len()) });
            let odd = column.first_odd.take().map(|(row, shown)| OddCell {
                start: lines[row].start as usize,
                key,
                shown,
            });
            findings.first_odd =
                findings.first_odd.take().into_iter().chain(odd).min_by_key(|cell| cell.start);
        }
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
            let field = column.key.first_field();
            bytes += column.prepare(simd, batch.text, &self.lines, batch.escapes, &order.rules).map_err(
                |error| match error {
                    Error::Input(cause) if column.key.cell.is_some() => {
                        Error::Input(format!("{}: {cause}", order.syntax.label(field)))
                    }
                    other => other,
                },
            )?;
        }
        body_len(frames.bytes.len() + bytes, u32::MAX)?;
        frames.bytes.room(bytes)?;
        let line_is_key = order.line_is_key();
        // Lines are copied in blocks of a fixed size, chosen well above their mean length in bytes. Few lines then need
        // a second block, so that branch is seldom mispredicted.
        match line_bytes / records.len() {
            0..=44 => self.join::<64>(batch, line_is_key, frames),
            45..=100 => self.join::<128>(batch, line_is_key, frames),
            _ => self.join::<192>(batch, line_is_key, frames),
        }
        Ok(())
    }

    /// Writes the batch's frames, for which there must be room. Lines are copied `BLOCK` bytes at a time.
    #[inline(always)]
    fn join<const BLOCK: usize>(&self, batch: &Batch<'_>, line_is_key: bool, frames: &mut Frames) {
        let text = batch.text;
        let mut at = frames.bytes.len();
        let done = frames.keys.len();
        // Each new entry starts as its line's span, whose length is needed below.
        frames.keys.extend_from_slice(&self.lines);
        let out = frames.bytes.padded_mut();
        let rows = frames.keys[done..].iter_mut().zip(&frames.records[batch.first..]);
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

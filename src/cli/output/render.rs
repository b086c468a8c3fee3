//! How rows become lines: each as it is, or once, counted, or behind its LCP.

use std::io;

use crate::Result;
use crate::cli::codec::compression::Compression;
use crate::cli::codec::encoding::{self, Encoding};
use crate::cli::csv::dialect::Dialect;
use crate::cli::csv::split;
use crate::keys::simd::{Portable, Simd};
use crate::stream::{Bytes, OwnedRow, Row, RowSink};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Style {
    pub terminator: u8,
    /// A CR before the terminator belongs to the line's end.
    pub crlf: bool,
    /// How lines are told apart, if they are records.
    pub dialect: Option<Dialect>,
    /// Each line has its keys underlined.
    pub debug: bool,
    /// Of equal keys, only the first line.
    pub unique: bool,
    /// Equal lines once, after their number.
    pub count: bool,
    /// Lines are counted together if their keys are equal, and the first stands for all.
    pub counts_keys: bool,
    /// Each line after its LCP.
    pub lcp: bool,
    pub limit: Option<usize>,
    pub encoding: Encoding,
    pub compression: Option<Compression>,
}

impl Style {
    /// Whether what a row gives depends on the row before.
    pub fn looks_back(&self) -> bool {
        self.unique || self.count || self.lcp
    }

    /// Whether all lines with equal keys give one line.
    #[inline(always)]
    pub fn joins_equal_keys(&self) -> bool {
        self.unique || self.counts_keys
    }

    /// Whether lines are written in the bytes that they have in memory.
    pub fn keeps_bytes(&self) -> bool {
        self.compression.is_none() && !self.debug && !matches!(self.encoding, Encoding::Utf16 { .. })
    }

    /// Whether the output is the rows' lines and nothing else, so that their weights are its size.
    pub fn is_verbatim(&self) -> bool {
        self.keeps_bytes() && !self.looks_back() && self.limit.is_none()
    }

    /// Whether two lines, or equal parts of them, are the same but for their ends.
    #[inline(always)]
    pub fn are_same(&self, a: &[u8], b: &[u8]) -> bool {
        self.without_cr(a) == self.without_cr(b)
    }

    #[inline(always)]
    pub fn without_cr<'l>(&self, line: &'l [u8]) -> &'l [u8] {
        line.strip_suffix(b"\r").filter(|_| self.crlf).unwrap_or(line)
    }

    /// The lines of some output, with their ends.
    pub fn split<'t>(&self, mut text: &'t [u8]) -> impl Iterator<Item = &'t [u8]> {
        std::iter::from_fn(move || {
            let len = match self.dialect {
                None => memchr::memchr(self.terminator, text)? + 1,
                Some(dialect) => {
                    // The record starts after its count and a blank.
                    let blanks = text.len() - text.trim_ascii_start().len();
                    let start =
                        if self.count { blanks + memchr::memchr(b' ', &text[blanks..])? + 1 } else { 0 };
                    start + split::first_len(&text[start..], dialect)?
                }
            };
            text.split_off(..len)
        })
    }

    /// Replaces lines by their final bytes.
    pub fn finish(&self, lines: &mut Bytes) -> io::Result<()> {
        let encoded = match self.encoding {
            Encoding::Utf16 { big_endian, .. } => Some(encoding::encode(lines, big_endian)?),
            _ => None,
        };
        let packed = self
            .compression
            .map(|compression| compression.compress(encoded.as_deref().unwrap_or(lines)))
            .transpose()?;
        let Some(bytes) = packed.or(encoded) else { return Ok(()) };
        lines.clear();
        lines.push(&bytes).map_err(io::Error::other)
    }
}

/// Appends one copy of a row's line, and its end.
#[inline(always)]
fn push_line(out: &mut Bytes, row: &Row<'_>, terminator: u8) -> Result<()> {
    out.push_from(&row.bytes[row.line_start..], row.weight())?;
    let last = out.len() - 1;
    out.padded_mut()[last] = terminator;
    Ok(())
}

/// Appends `number`, padded on the left to `width`, and then `separator`.
#[inline]
fn push_number(out: &mut Bytes, mut number: u64, width: usize, separator: u8) -> Result<()> {
    let (mut text, mut start) = ([b' '; 96], 20);
    text[20] = separator;
    while number > 0 || start == 20 {
        start -= 1;
        (text[start], number) = (b'0' + (number % 10) as u8, number / 10);
    }
    let start = start.min(20 - width);
    out.push_from(&text[start..], 21 - start)
}

/// Writes each row's line as it is.
pub(super) struct Lines<'b> {
    pub out: &'b mut Bytes,
    pub terminator: u8,
}

impl RowSink for Lines<'_> {
    const WANTS_LCPS: bool = false;

    #[inline(always)]
    fn push(&mut self, _: usize, row: Row<'_>) -> Result<()> {
        let start = self.out.len();
        push_line(self.out, &row, self.terminator)?;
        if row.count > 1 { self.out.repeat(start, row.count as usize - 1) } else { Ok(()) }
    }

    fn as_lines(&mut self) -> Option<&mut Bytes> {
        Some(self.out)
    }
}

/// Rows that give one line, or with `lcp` one row's copies.
#[derive(Default)]
pub(super) struct LineGroup {
    row: OwnedRow,
    /// Against the group before.
    lcp: usize,
}

impl LineGroup {
    /// Takes in a row that shares `lcp` bytes with this group's key, if it belongs here.
    #[inline(always)]
    fn absorbs(&mut self, style: &Style, lcp: usize, row: &Row<'_>) -> bool {
        let own = self.row.row();
        let belongs = row.repeats(lcp, own.key_len)
            && (style.joins_equal_keys()
                || style.count
                    && (row.carries(own.payload()) || style.are_same(row.payload(), own.payload())));
        self.row.count += u64::from(belongs) * row.count;
        belongs
    }

    #[inline(always)]
    pub fn write(&self, style: &Style, out: &mut Bytes) -> Result<()> {
        write_group(style, self.row.row(), self.lcp, out)
    }
}

/// Writes a row that stands for a whole group, and shares `lcp` bytes with the group before.
#[inline(always)]
pub(super) fn write_group(style: &Style, row: Row<'_>, lcp: usize, out: &mut Bytes) -> Result<()> {
    let copies = if style.unique { 1 } else { row.count };
    if style.count {
        push_number(out, copies, 7, b' ')?;
    } else if style.lcp {
        push_number(out, lcp as u64, 0, b'\t')?;
    }
    push_line(out, &row, style.terminator)?;
    if !style.count && copies > 1 {
        let start = out.len();
        if style.lcp {
            push_number(out, row.key_len as u64, 0, b'\t')?;
        }
        push_line(out, &row, style.terminator)?;
        out.repeat(start, copies as usize - 2)?;
    }
    Ok(())
}

/// Writes a piece's lines in a style that looks back. Its first and last group may go on in other pieces, so
/// they are kept for [`Seam`].
pub(super) struct LineGroups<'b> {
    pub style: Style,
    pub out: &'b mut Bytes,
    /// Unless that is the last.
    pub first: Option<LineGroup>,
    pub last: Option<LineGroup>,
}

impl RowSink for LineGroups<'_> {
    #[inline(always)]
    fn push(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        if self.last.as_mut().is_some_and(|last| last.absorbs(&self.style, lcp, &row)) {
            return Ok(());
        }
        match &mut self.last {
            Some(last) if self.first.is_some() => {
                last.write(&self.style, self.out)?;
                last.lcp = lcp;
                last.row.follow(lcp, row)
            }
            _ => self.start(lcp, row),
        }
    }
}

impl LineGroups<'_> {
    #[cold]
    fn start(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        self.first = self.last.take();
        self.last.insert(LineGroup { lcp, ..LineGroup::default() }).row.follow(0, row)
    }
}

/// Joins the pieces, in their order. It holds the last group so far.
#[derive(Default)]
pub(super) struct Seam(pub Option<LineGroup>);

impl Seam {
    /// Writes to `out` the lines that come before a piece's own.
    pub fn join(
        &mut self,
        style: &Style,
        first: Option<LineGroup>,
        last: Option<LineGroup>,
        out: &mut Bytes,
    ) -> Result<()> {
        let (Some(mut first), last) = (if first.is_some() { (first, last) } else { (last, None) }) else {
            return Ok(());
        };
        first.lcp =
            self.0.as_ref().map_or(0, |held| Portable.compare(held.row.row().key(), first.row.row().key()).0);
        if !self.0.as_mut().is_some_and(|held| held.absorbs(style, first.lcp, &first.row.row())) {
            self.0.replace(first).map_or(Ok(()), |ended| ended.write(style, out))?;
        }
        last.and_then(|last| self.0.replace(last)).map_or(Ok(()), |ended| ended.write(style, out))
    }
}

//! How rows become lines: each as it is, or once (`-u`), counted (`--count`), or behind its LCP (`--lcp`).
//!
//! In the last three styles, a row's output depends on the row before, which may lie in another worker's piece. So a
//! piece's first and last group of equal rows are kept back, and the [`Seam`] writes them in the piece's turn.

use super::style::Style;
use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::stream::{Bytes, OwnedRow, Row, RowSink};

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
    // A `u64` has up to 20 digits. The blanks after the separator are the padding that `push_from` may read.
    const END: usize = 20;
    let mut text = [b' '; 96];
    let mut start = END;
    text[END] = separator;
    while number > 0 || start == END {
        start -= 1;
        text[start] = b'0' + (number % 10) as u8;
        number /= 10;
    }
    let start = start.min(END - width);
    out.push_from(&text[start..], END + 1 - start)
}

/// Writes each row's line as it is.
pub(super) struct PlainLines<'b> {
    pub out: &'b mut Bytes,
    pub terminator: u8,
}

impl RowSink for PlainLines<'_> {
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
    /// The bytes that the key shares with the key of the group before.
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
        // `uniq -c` pads its counts to seven columns.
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
    /// None as long as the piece has only one group, which is then `last`.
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
    /// Takes the `first` and the `last` group of the next piece, and writes to `out` the lines that come before the
    /// piece's other lines.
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

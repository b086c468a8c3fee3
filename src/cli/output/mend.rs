//! Checks the sorted lines with `strcoll`, and mends their order. See [`collation`](crate::cli::order::collation).
//!
//! A worker mends and writes the inside of its piece. The piece's first and last family may go on in other
//! pieces, so they wait for their turn, and are held until the family is whole.

use std::cmp::Ordering;
use std::ops::Range;

use super::render::write_group;
use super::style::Style;
use crate::cli::order::framing::Order;
use crate::cli::order::members::Pass;
use crate::keys::Span;
use crate::stream::{Bytes, Frames, Row, RowSink, body_len};
use crate::{Error, Result};

/// `count` copies of a line. From `start` of [`HeldRows::bytes`] come its key for comparing and the line, `len` bytes in
/// all.
#[derive(Clone, Copy)]
struct HeldLine {
    start: usize,
    key_len: u32,
    len: u32,
    count: u64,
}

#[derive(Default)]
struct HeldRows {
    bytes: Bytes,
    entries: Vec<HeldLine>,
}

impl HeldRows {
    fn row(&self, entry: &HeldLine) -> Row<'_> {
        let key_len = entry.key_len as usize;
        Row {
            bytes: &self.bytes.padded()[entry.start..],
            key_len,
            line_start: key_len,
            len: entry.len as usize,
            count: entry.count,
        }
    }

    fn append(&mut self, other: &Self, entries: &[HeldLine]) -> Result<()> {
        for entry in entries {
            self.entries.push(HeldLine { start: self.bytes.len(), ..*entry });
            self.bytes.push_from(other.row(entry).bytes, entry.len as usize)?;
        }
        Ok(())
    }
}

/// The lines of a family that have not been written.
#[derive(Default)]
pub(super) struct Family {
    /// What its lines have in common; see [`Order::family`].
    name: Vec<u8>,
    rows: HeldRows,
    /// The rows come from several pieces, and are in order within each, but not together.
    has_disorder: bool,
    /// Some of the family has been [written early](Mender::write_early). The row at byte 0 must then stay first.
    has_begun: bool,
}

/// A piece's first family, and its last if that is another.
pub(super) struct Edges(Family, Option<Family>);

/// Takes the lines of a piece, without the keys that they were sorted by.
#[derive(Default)]
pub(super) struct Collected {
    text: Bytes,
    frames: Frames,
    counts: Vec<u64>,
}

impl RowSink for Collected {
    const WANTS_LCPS: bool = false;

    fn push(&mut self, _: usize, row: Row<'_>) -> Result<()> {
        let start = self.text.len() as u32;
        self.text.push_from(&row.bytes[row.line_start..], row.weight())?;
        self.frames.records.push(Span { start, len: body_len(self.text.len(), u32::MAX)? - start - 1 });
        self.counts.push(row.count);
        Ok(())
    }
}

/// A stable merge sort that compares only neighbours if all is in order, and accepts an inconsistent `order`.
fn sort(entries: &mut [HeldLine], order: &impl Fn(&HeldLine, &HeldLine) -> Ordering) {
    if entries.len() < 2 {
        return;
    }
    let (left, right) = entries.split_at_mut(entries.len() / 2);
    sort(left, order);
    sort(right, order);
    if order(&left[left.len() - 1], &right[0]).is_le() {
        return;
    }
    // Only the end of the left half is in the way. It is merged with the right half from the front.
    let middle = left.len();
    let mut out = left.partition_point(|entry| order(entry, &right[0]).is_le());
    let displaced = left[out..].to_vec();
    let mut next = middle;
    for entry in displaced {
        while entries.get(next).is_some_and(|other| order(other, &entry).is_lt()) {
            entries[out] = entries[next];
            out += 1;
            next += 1;
        }
        entries[out] = entry;
        out += 1;
    }
}

pub(super) struct Mender<'a> {
    /// What the engine sorted by.
    sorted_by: &'a Order,
    /// The same order, by `strcoll`.
    order: Order,
    style: Style,
    /// The most bytes of one family that are held.
    room: usize,
}

impl<'a> Mender<'a> {
    pub fn new(order: &'a Order, style: Style, room: usize) -> Self {
        Self { sorted_by: order, order: order.for_comparing(), style, room }
    }

    fn compare(&self, a: Row<'_>, b: Row<'_>) -> Ordering {
        self.order.compare(a.key(), b.key())
    }

    /// Mends a piece, and writes all but its edges to `out`.
    pub fn piece(
        &self,
        Collected { text, mut frames, counts }: Collected,
        out: &mut Bytes,
    ) -> Result<Option<Edges>> {
        if counts.is_empty() {
            return Ok(None);
        }
        self.order.frame_found(text.padded(), 0..text.len(), 0, self.style.crlf, Pass::Other, &mut frames)?;
        let entry = |(&key, count): (&Span, u64)| HeldLine {
            start: key.start as usize,
            key_len: key.len,
            len: frames.row(key).len as u32,
            count,
        };
        let mut entries: Vec<HeldLine> = frames.keys.iter().zip(counts).map(entry).collect();
        let rows = HeldRows { bytes: frames.bytes, entries: Vec::new() };

        let family = |entry: &HeldLine| {
            self.sorted_by.family(rows.row(entry).payload(), self.style.crlf, rows.row(entry).key())
        };
        let (first, last) = (family(&entries[0])?, family(&entries[entries.len() - 1])?);
        // The first family ends at `head`, and the last starts at `tail`. Sorting moves no line out of its family.
        let head = entries.partition_point(|entry| family(entry).is_ok_and(|name| name == first));
        let tail =
            head + entries[head..].partition_point(|entry| family(entry).is_ok_and(|name| name != last));
        sort(&mut entries, &|a, b| self.compare(rows.row(a), rows.row(b)));
        self.write(&rows, &entries[head..tail], out)?;
        let edge = |name, range: Range<usize>| {
            let mut family = Family { name, ..Family::default() };
            family.rows.append(&rows, &entries[range]).map(|()| family)
        };
        let last = (tail < entries.len()).then(|| edge(last, tail..entries.len())).transpose()?;
        Ok(Some(Edges(edge(first, 0..head)?, last)))
    }

    /// Whether two neighbours give one line of output.
    fn are_one(&self, a: Row<'_>, b: Row<'_>) -> bool {
        if self.style.joins_equal_keys() {
            self.compare(a, b).is_eq()
        } else {
            self.style.count && self.style.are_same(a.payload(), b.payload())
        }
    }

    fn write(&self, rows: &HeldRows, entries: &[HeldLine], out: &mut Bytes) -> Result<()> {
        entries.chunk_by(|a, b| self.are_one(rows.row(a), rows.row(b))).try_for_each(|same| {
            let count = same.iter().map(|entry| entry.count).sum();
            write_group(&self.style, Row { count, ..rows.row(&same[0]) }, 0, out)
        })
    }

    /// Takes the next piece's edges into `held`, and writes to `out` the lines that come before the inside of that
    /// piece.
    pub fn join(&self, held: &mut Family, Edges(first, last): Edges, out: &mut Bytes) -> Result<()> {
        let is_behind = |held: &Family| {
            let (before, after) = (held.rows.entries.last(), &first.rows.entries[0]);
            before.is_some_and(|before| self.compare(held.rows.row(before), first.rows.row(after)).is_gt())
        };
        if held.name == first.name && !held.rows.entries.is_empty() {
            held.has_disorder |= is_behind(held);
            held.rows.append(&first.rows, &first.rows.entries)?;
        } else {
            self.settle(held)?;
            if is_behind(held) {
                return Err(Error::Input("this locale's strxfrm and strcoll disagree on whole letters, so its order cannot be kept".into()));
            }
            self.finish(std::mem::replace(held, first), out)?;
        }
        if let Some(last) = last {
            self.finish(std::mem::replace(held, last), out)?;
        }
        if held.rows.bytes.len() + size_of_val(&held.rows.entries[..]) > self.room {
            self.write_early(held, out)?;
        }
        Ok(())
    }

    /// Puts a family in order. Fails if a line now comes before lines that have been written.
    fn settle(&self, family: &mut Family) -> Result<()> {
        if std::mem::take(&mut family.has_disorder) {
            let mut entries = std::mem::take(&mut family.rows.entries);
            sort(&mut entries, &|a, b| self.compare(family.rows.row(a), family.rows.row(b)));
            family.rows.entries = entries;
        }
        if family.has_begun && family.rows.entries[0].start != 0 {
            return Err(Error::Input("too many lines differ only in accents, case or punctuation to put them in the locale's order; give a larger -S".into()));
        }
        Ok(())
    }

    /// For a family that has outgrown its room: writes all but its last line of output, in the hope that no line to
    /// come belongs before that last one.
    fn write_early(&self, family: &mut Family, out: &mut Bytes) -> Result<()> {
        self.settle(family)?;
        let rows = std::mem::take(&mut family.rows);
        let last =
            rows.entries.chunk_by(|a, b| self.are_one(rows.row(a), rows.row(b))).next_back().expect("a line");
        self.write(&rows, &rows.entries[..rows.entries.len() - last.len()], out)?;
        family.has_begun = true;
        family
            .rows
            .append(&rows, &[HeldLine { count: last.iter().map(|entry| entry.count).sum(), ..last[0] }])
    }

    /// Writes a family that is whole.
    pub fn finish(&self, mut family: Family, out: &mut Bytes) -> Result<()> {
        self.settle(&mut family)?;
        self.write(&family.rows, &family.rows.entries, out)
    }
}

//! Sorted rows to output bytes. Workers gather, encode and compress pieces; only writing takes turns.

use std::borrow::Cow;
use std::io::{self, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::destination::Destination;
use crate::Result;
use crate::cli::encoding::{self, Encoding};
use crate::external::ordered::{Turn, write_pieces};
use crate::external::rows::{Batch, Row, reserve, same_payload};
use crate::runtime::Call;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Style {
    /// Of equal keys, only the first line.
    pub unique: bool,
    /// Equal lines once, after their number.
    pub count: bool,
    /// Each line after its LCP.
    pub lcp: bool,
    pub limit: Option<usize>,
    pub compression: Option<Compression>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Compression {
    Gzip,
    Zstd,
}

impl Compression {
    pub fn by_extension(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "gz" => Some(Self::Gzip),
            "zst" | "zstd" => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// How lines become bytes.
#[derive(Clone, Copy)]
struct Writing {
    style: Style,
    terminator: u8,
    encoding: Encoding,
    /// A row's payload is its whole line, and not just what follows the key.
    keyed: bool,
}

/// What only the piece whose turn it is may touch.
struct Tail<'d> {
    destination: &'d mut Destination,
    writing: Writing,
    /// Lines that the limit still allows.
    allowed: usize,
    /// With `count`: the last line so far, whose copies may go on in the next piece.
    counting: Option<(Vec<u8>, u64)>,
    is_empty: bool,
}

pub(crate) struct Emitter<'d> {
    tail: Tail<'d>,
    piece_bytes: usize,
}

impl Writing {
    /// Lines in their final bytes. Concatenated gzip members, or zstd frames, are one valid file.
    fn finish<'b>(&self, lines: &'b [u8]) -> io::Result<Cow<'b, [u8]>> {
        let bytes = match self.encoding {
            Encoding::Utf16 { big_endian } => Cow::Owned(encoding::encode(lines, big_endian)?),
            _ => Cow::Borrowed(lines),
        };
        Ok(match self.style.compression {
            None => bytes,
            Some(Compression::Gzip) => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
                encoder.write_all(&bytes)?;
                Cow::Owned(encoder.finish()?)
            }
            Some(Compression::Zstd) => {
                let mut encoder = zstd::bulk::Compressor::new(0)?;
                encoder.include_checksum(true)?;
                Cow::Owned(encoder.compress(&bytes)?)
            }
        })
    }

    #[inline(always)]
    fn line<'r>(&self, row: Row<'r>) -> [&'r [u8]; 2] {
        if self.keyed { [row.payload, &[]] } else { [row.key, row.payload] }
    }

    #[inline(always)]
    fn push(&self, buffer: &mut Vec<u8>, [line, rest]: [&[u8]; 2]) -> Result<()> {
        reserve(buffer, line.len() + 2)?;
        buffer.extend_from_slice(line);
        if !rest.is_empty() {
            buffer.extend_from_slice(rest);
        }
        buffer.push(self.terminator);
        Ok(())
    }

    fn push_counted(&self, buffer: &mut Vec<u8>, line: [&[u8]; 2], count: u64) -> Result<()> {
        push_number(buffer, count, 7, b' ');
        self.push(buffer, line)
    }
}

/// Appends `number`, padded on the left to `width`, and then `separator`.
fn push_number(buffer: &mut Vec<u8>, mut number: u64, width: usize, separator: u8) {
    let (mut text, mut start) = ([b' '; 21], 20);
    text[20] = separator;
    while number > 0 || start == 20 {
        start -= 1;
        (text[start], number) = (b'0' + (number % 10) as u8, number / 10);
    }
    buffer.extend_from_slice(&text[start.min(20 - width)..]);
}

impl Tail<'_> {
    fn write_finished(&mut self, bytes: io::Result<Cow<'_, [u8]>>) -> Result<()> {
        self.is_empty = false;
        self.destination.write(bytes)
    }

    /// Writes as many of `lines` as the limit allows.
    fn write_lines(&mut self, mut lines: &[u8]) -> Result<()> {
        if self.writing.style.limit.is_some() {
            let ends = memchr::memchr_iter(self.writing.terminator, lines).take(self.allowed);
            let (count, len) = ends.fold((0, 0), |(count, _), end| (count + 1, end + 1));
            (lines, self.allowed) = (&lines[..len], self.allowed - count);
        }
        if lines.is_empty() { Ok(()) } else { self.write_finished(self.writing.finish(lines)) }
    }

    fn end_count(&mut self) -> Result<()> {
        let Some((line, count)) = self.counting.take() else { return Ok(()) };
        let mut buffer = Vec::new();
        self.writing.push_counted(&mut buffer, [&line, &[]], count)?;
        self.write_lines(&buffer)
    }

    fn add_count(&mut self, line: [&[u8]; 2], count: u64) -> Result<()> {
        let line = line.concat();
        if self.counting.as_ref().is_some_and(|(counted, _)| *counted != line) {
            self.end_count()?;
        }
        self.counting.get_or_insert((line, 0)).1 += count;
        Ok(())
    }
}

impl<'d> Emitter<'d> {
    /// Starts the output with its byte-order mark and `header`.
    pub fn new(
        destination: &'d mut Destination,
        style: Style,
        terminator: u8,
        keyed: bool,
        encoding: Encoding,
        header: &[u8],
        piece_bytes: usize,
    ) -> Result<Self> {
        let writing = Writing { style, terminator, encoding, keyed };
        let mut tail = Tail {
            destination,
            writing,
            allowed: style.limit.unwrap_or(usize::MAX),
            counting: None,
            is_empty: true,
        };
        let start = [if encoding == Encoding::Bytes { "" } else { "\u{FEFF}" }.as_bytes(), header].concat();
        if !start.is_empty() {
            tail.write_finished(writing.finish(&start))?;
        }
        Ok(Self { tail, piece_bytes })
    }

    /// Writes a batch, and says whether more lines are wanted.
    pub fn write(&mut self, call: &Call<'_>, batch: Batch<'_>) -> Result<bool> {
        let full = AtomicBool::new(self.tail.allowed == 0);
        let pieces = Pieces { batch, writing: self.tail.writing, most: 2 * self.piece_bytes, full: &full };
        write_pieces(call, "write", batch.keys, self.piece_bytes, &mut self.tail, |range, buffer, turn| {
            match pieces.writing.style {
                _ if full.load(Relaxed) => Ok(()),
                Style { count: true, .. } => pieces.counted(range, buffer, turn),
                Style { unique: false, lcp: false, .. } if batch.is_bare() => {
                    pieces.copied(range, buffer, turn)
                }
                _ => pieces.listed(range, buffer, turn),
            }
        })?;
        Ok(self.tail.allowed > 0)
    }

    pub fn finish(mut self) -> Result<()> {
        self.tail.end_count()?;
        // An empty compressed file still has a header.
        if self.tail.is_empty { self.tail.write_finished(self.tail.writing.finish(&[])) } else { Ok(()) }
    }
}

struct Pieces<'a> {
    batch: Batch<'a>,
    writing: Writing,
    /// A piece that grows past this writes what it has.
    most: usize,
    full: &'a AtomicBool,
}

impl<'a> Pieces<'a> {
    /// Writes `buffer`, after doing `first` in the same turn.
    fn flush(
        &self,
        buffer: &mut Vec<u8>,
        turn: &Turn<'_, '_, Tail<'_>>,
        first: impl FnOnce(&mut Tail<'_>) -> Result<()>,
    ) -> Result<()> {
        let finished =
            (self.writing.style.limit.is_none() && !buffer.is_empty()).then(|| self.writing.finish(buffer));
        turn.write(|tail| {
            first(tail)?;
            match finished {
                Some(bytes) => tail.write_finished(bytes),
                None => tail.write_lines(buffer).map(|()| self.full.store(tail.allowed == 0, Relaxed)),
            }
        })?;
        buffer.clear();
        Ok(())
    }

    /// Calls `body` with each row that gives a line: its index, and the row.
    #[inline(always)]
    fn for_each(
        &self,
        range: Range<usize>,
        mut body: impl FnMut(usize, Row<'a>) -> Result<()>,
    ) -> Result<()> {
        let (batch, Style { unique, count, .. }) = (self.batch, self.writing.style);
        let skips_repeats = unique || count && batch.is_bare();
        for index in range {
            batch.look_ahead(index, skips_repeats);
            if !(unique && batch.repeats(index)) {
                let row = batch.row(index);
                body(index, Row { count: if unique { 1 } else { row.count }, ..row })?;
            }
        }
        Ok(())
    }

    /// `listed` for the plainest and commonest case.
    fn copied(
        &self,
        mut range: Range<usize>,
        buffer: &mut Vec<u8>,
        turn: &Turn<'_, '_, Tail<'_>>,
    ) -> Result<()> {
        while !range.is_empty() {
            range.start += self.batch.copy_lines(range.clone(), buffer, self.most)?;
            self.flush(buffer, turn, |_| Ok(()))?;
        }
        Ok(())
    }

    fn listed(&self, range: Range<usize>, buffer: &mut Vec<u8>, turn: &Turn<'_, '_, Tail<'_>>) -> Result<()> {
        let writing = self.writing;
        self.for_each(
            range,
            #[inline(always)]
            |index, row| {
                for copy in 0..row.count {
                    if writing.style.lcp {
                        push_number(
                            buffer,
                            if copy == 0 { self.batch.lcps.get(index) } else { row.key.len() } as u64,
                            0,
                            b'\t',
                        );
                    }
                    writing.push(buffer, writing.line(row))?;
                    if buffer.len() >= self.most {
                        self.flush(buffer, turn, |_| Ok(()))?;
                    }
                }
                Ok(())
            },
        )?;
        self.flush(buffer, turn, |_| Ok(()))
    }

    /// A piece's first and last line may have copies in other pieces, so the tail counts those.
    fn counted(
        &self,
        range: Range<usize>,
        buffer: &mut Vec<u8>,
        turn: &Turn<'_, '_, Tail<'_>>,
    ) -> Result<()> {
        let writing = self.writing;
        let (mut first, mut current, mut past_first): (Option<Row<'a>>, Option<Row<'a>>, _) =
            (None, None, false);
        let end_first = |tail: &mut Tail<'_>, first: Option<Row<'_>>| {
            first.map_or(Ok(()), |row| {
                tail.add_count(writing.line(row), row.count).and_then(|()| tail.end_count())
            })
        };
        self.for_each(range, |index, row| {
            if let Some(current) = current
                .as_mut()
                .filter(|current| self.batch.repeats(index) && same_payload(current.payload, row.payload))
            {
                current.count += row.count;
                return Ok(());
            }
            match current.replace(row) {
                Some(ended) if past_first => {
                    writing.push_counted(buffer, writing.line(ended), ended.count)?
                }
                ended => (first, past_first) = (ended, ended.is_some()),
            }
            if buffer.len() >= self.most {
                self.flush(buffer, turn, |tail| end_first(tail, first.take()))
            } else {
                Ok(())
            }
        })?;
        self.flush(buffer, turn, |tail| end_first(tail, first))?;
        current.map_or(Ok(()), |row| turn.write(|tail| tail.add_count(writing.line(row), row.count)))
    }
}

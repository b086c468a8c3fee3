//! Finds where a text's records end, in parallel, and which of them is the first to look wrong.
//!
//! After a line end that is not escaped, a text is in one of two states: at a record's start, or inside quotes. So it is
//! cut into chunks at such line ends, and each is scanned as if a record started there. If that was wrong for a chunk,
//! the later chunks are scanned for the other state too. Going through the chunks in order then picks the right scan of
//! each.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::dialect::{Dialect, Quoting};
use super::quotes::{BlockBits, INSIDE, block_at, mark};
use crate::Result;
use crate::keys::prefetch_far;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::runtime::{Call, group_at};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::stream::MARK_BYTES;

/// How far a scan prefetches. The hardware stops at each page's end.
const BYTES_AHEAD: usize = 4096;

/// How the records of an input are found, and what is expected of them.
#[derive(Clone, Copy)]
pub(crate) struct Scanner {
    pub backend: Backend,
    pub dialect: Dialect,
    /// A record with more fields is in doubt, and so is one with fewer that is not blank.
    pub most_fields: usize,
    pub least_fields: usize,
    /// Any delimiter inside quotes is in doubt, since the quotes may be plain text.
    pub doubts_quotes: bool,
    /// A field is in doubt if it joins two rows whose cells in one column are ditto marks: a quote and nothing else.
    pub doubts_dittos: bool,
}

/// Why a text cannot be divided into records.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    UnclosedQuote,
    EscapedLastEnd,
    /// An LF outside quotes, among lines that end in CR.
    OtherLineEnd,
}

/// Why a record may have been misread.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Doubt {
    MoreFields,
    FewerFields,
    QuotedDelimiter,
}

/// What is known of a text's records, or of a chunk's. Positions count from the text's start.
#[derive(Default)]
pub(crate) struct Records {
    /// The end of the last whole record.
    pub len: usize,
    /// The number of line ends before `len`.
    pub lines: u64,
    /// The starts of some records, about one in every [`MARK_BYTES`].
    pub starts: Vec<usize>,
    /// Some field holds a line end.
    pub multiline: bool,
    /// The first doubt, and the number of lines before the doubtful line.
    pub doubt: Option<(Doubt, u64)>,
    ends_inside: bool,
    /// The first quote whose field runs over a line end to a quote that does not end it. That quote must have been
    /// meant to open another field.
    runaway: Option<usize>,
    other_line_end: Option<usize>,
    /// For a chunk that starts inside a record, and holds its end: the delimiters up to there.
    head_delimiters: Option<usize>,
    /// The delimiters after the last whole record.
    tail_delimiters: usize,
}

impl Fault {
    pub fn explain(self) -> String {
        match self {
            Self::UnclosedQuote => format!(
                "a field starts with a quote that is not closed; mend it, or say how the file quotes, with {}",
                Quoting::FLAGS
            ),
            Self::EscapedLastEnd => {
                "the last line ends in a backslash; if those are plain text, give --quote".into()
            }
            Self::OtherLineEnd => {
                r"it has an LF, but the lines before end in CR alone; convert it first, with tr '\r' '\n'"
                    .into()
            }
        }
    }
}

impl Doubt {
    /// For a warning, after the input's name.
    pub fn explain(self, line: u64) -> String {
        match self {
            Self::MoreFields | Self::FewerFields => format!(
                "has {} fields in line {line} than in its header; if the file quotes in another way, say so with {}",
                if self == Self::MoreFields { "more" } else { "fewer" },
                Quoting::FLAGS
            ),
            Self::QuotedDelimiter => format!(
                "has a delimiter inside quotes in line {line}; give --quote=none if its quotes are plain text, or else \
                 --quote=double"
            ),
        }
    }
}

impl Records {
    /// The first fault in `text`, and its position. An unfinished record is one only if the text `is_final`.
    pub fn fault(&self, text: &[u8], dialect: Dialect, is_final: bool) -> Option<(Fault, usize)> {
        let unclosed =
            self.runaway.or_else(|| (is_final && self.ends_inside).then(|| opening_quote(text, dialect)));
        let is_unended = is_final && self.len < text.len() && text.last() == Some(&dialect.line_end);
        let other_line_end = self.other_line_end.filter(|&at| at < self.len);
        (unclosed.map(|at| (Fault::UnclosedQuote, at)))
            .or(other_line_end.map(|at| (Fault::OtherLineEnd, at)))
            .or(is_unended.then(|| (Fault::EscapedLastEnd, text.len() - 1)))
    }

    /// Adds the scan of the `next` chunk of `text`, which starts at `border`.
    fn append(&mut self, next: Self, scanner: Scanner, text: &[u8], border: usize) {
        if let Some(doubt) =
            next.head_delimiters.and_then(|head| scanner.doubt_of(self.tail_delimiters + head))
        {
            let line = self.lines - scanner.dialect.count_lines(&text[self.len..border]);
            self.doubt.get_or_insert((doubt, line));
        }
        self.doubt = self.doubt.or(next.doubt.map(|(doubt, line)| (doubt, self.lines + line)));
        self.tail_delimiters = next.tail_delimiters + if next.len == 0 { self.tail_delimiters } else { 0 };
        self.starts.extend(next.starts);
        self.len = self.len.max(next.len);
        self.lines += next.lines;
        self.multiline |= next.multiline;
        self.ends_inside = next.ends_inside;
        self.runaway = self.runaway.or(next.runaway);
        self.other_line_end = self.other_line_end.or(next.other_line_end);
    }

    /// Takes back the line ends of the unfinished last record.
    fn finish(mut self, text: &[u8], dialect: Dialect) -> Self {
        self.lines -= dialect.count_lines(&text[self.len..]);
        self
    }
}

/// Where the quoted field opens that is still open at the end of `text`. Inside a field quotes come in pairs, so the
/// last odd run of quotes opens the field.
fn opening_quote(mut text: &[u8], dialect: Dialect) -> usize {
    let quote = dialect.quote().expect("a dialect with quotes");
    while let Some(last) = memchr::memrchr(quote, text) {
        let first = last + 1 - text[..=last].iter().rev().take_while(|&&byte| byte == quote).count();
        let real = first + usize::from(dialect.is_escaped(text, first));
        if (last + 1 - real) % 2 == 1 {
            return real;
        }
        text = &text[..first];
    }
    0
}

/// The scan of one chunk.
struct ChunkScan<'t> {
    scanner: Scanner,
    /// Up to the chunk's end.
    text: &'t [u8],
    start: usize,
    started_inside: bool,
    found: Records,
}

impl ChunkScan<'_> {
    #[inline(always)]
    fn run(mut self, simd: impl Simd, dialect: Dialect) -> Records {
        let mut state = u64::from(self.started_inside) * INSIDE;
        let mut spare = [0; 64];
        let mut next_mark = self.start;
        // The block before ended with a closing quote.
        let mut just_closed = 0;
        for base in (self.start..self.text.len()).step_by(64) {
            prefetch_far(self.text.as_ptr().wrapping_add(base + BYTES_AHEAD));
            let block = block_at(self.text, base, dialect, &mut spare);
            let BlockBits { delimiters, line_ends, quotes, inside, shielded } =
                mark(simd, block, dialect, &mut state);
            if self.scanner.doubts_quotes && delimiters & inside != 0 {
                self.doubt(Doubt::QuotedDelimiter, base + (delimiters & inside).trailing_zeros() as usize);
            }
            let ends = line_ends & !shielded;
            self.count_fields(base, delimiters & !shielded & !ends, ends);
            self.found.lines += u64::from(line_ends.count_ones());
            if base >= next_mark && ends != 0 {
                self.found.starts.push(self.found.len);
                next_mark = self.found.len + MARK_BYTES;
            }
            if dialect.line_end == b'\r' && self.found.other_line_end.is_none() {
                let others = simd.positions_of(block, b'\n') & !shielded;
                self.found.other_line_end = (others != 0).then(|| base + others.trailing_zeros() as usize);
            }

            let closing = quotes & !inside;
            let after_closing = closing << 1 | std::mem::replace(&mut just_closed, closing >> 63);
            let unexpected = after_closing & !(delimiters | line_ends | quotes);
            self.found.multiline |= line_ends & shielded != 0;
            if unexpected != 0 && (self.found.multiline || self.started_inside) {
                self.look_for_runaway(base, unexpected);
            }
            let after_borders = closing & ((delimiters | line_ends) << 1 | 1);
            if after_borders != 0 && (self.found.multiline || self.started_inside) {
                self.look_for_dittos(base, after_borders);
            }
        }
        self.found.ends_inside = state & INSIDE != 0;
        self.found
    }

    /// Counts a block's `delimiters` towards the records that have these `ends`. Most blocks have no end or one, so the
    /// first round is taken without a branch.
    #[inline(always)]
    fn count_fields(&mut self, base: usize, mut delimiters: u64, mut ends: u64) {
        loop {
            let before_end = ends.wrapping_sub(1) & !ends;
            let count = self.found.tail_delimiters + (delimiters & before_end).count_ones() as usize;
            let end = base + ends.trailing_zeros() as usize + 1;
            let is_head = self.started_inside & (self.found.len == 0);
            if (ends != 0) & (is_head | self.scanner.doubt_of(count).is_some()) {
                let start = self.found.len.max(self.start);
                match self.scanner.doubt_of(count) {
                    _ if is_head => self.found.head_delimiters = Some(count),
                    Some(Doubt::FewerFields) if self.text[start..end].trim_ascii().is_empty() => {}
                    doubt => self.doubt(doubt.expect("a doubt"), start),
                }
            }
            delimiters &= !before_end;
            self.found.len = select_unpredictable(ends == 0, self.found.len, end);
            self.found.tail_delimiters = select_unpredictable(ends == 0, count, 0);
            ends &= ends.wrapping_sub(1);
            if ends == 0 {
                self.found.tail_delimiters += delimiters.count_ones() as usize;
                return;
            }
        }
    }

    /// Notes a doubt about the line that holds byte `position`, unless there is an earlier one.
    #[inline(always)]
    fn doubt(&mut self, doubt: Doubt, position: usize) {
        if self.found.doubt.is_none() {
            self.found.doubt =
                Some((doubt, self.scanner.dialect.count_lines(&self.text[self.start..position])));
        }
    }

    /// Looks at some `closing` quotes of a block, which may be all of a cell.
    #[inline(always)]
    fn look_for_dittos(&mut self, base: usize, mut closing: u64) {
        while closing != 0 && self.scanner.doubts_dittos && self.found.doubt.is_none() {
            let at = base + closing.trailing_zeros() as usize;
            closing &= closing - 1;
            if let Some(opening) = self.scanner.opening_ditto(self.text, at) {
                self.doubt(Doubt::QuotedDelimiter, opening.max(self.start));
            }
        }
    }

    /// Looks at the bytes of a block that are `unexpected` after a closing quote.
    #[inline(always)]
    fn look_for_runaway(&mut self, base: usize, mut unexpected: u64) {
        let dialect = self.scanner.dialect;
        while unexpected != 0 && self.found.runaway.is_none() {
            let at = base + unexpected.trailing_zeros() as usize;
            unexpected &= unexpected - 1;
            if self.text.get(at).is_some_and(|byte| !matches!(byte, b'\r' | b'\n')) {
                let opening = opening_quote(&self.text[..at - 1], dialect);
                self.found.runaway = self.text[opening..at].contains(&dialect.line_end).then_some(opening);
            }
        }
    }
}

impl Scanner {
    /// A scanner that doubts no record.
    pub fn new(backend: Backend, dialect: Dialect) -> Self {
        Self {
            backend,
            dialect,
            most_fields: usize::MAX,
            least_fields: 0,
            doubts_quotes: false,
            doubts_dittos: false,
        }
    }

    /// What is in doubt of a record with so many `delimiters`.
    #[inline(always)]
    fn doubt_of(self, delimiters: usize) -> Option<Doubt> {
        let doubt = if delimiters >= self.most_fields { Doubt::MoreFields } else { Doubt::FewerFields };
        ((delimiters >= self.most_fields) | (delimiters + 1 < self.least_fields)).then_some(doubt)
    }

    /// Where the field opens that the quote at `closing` of `text` ends, if it holds whole rows between two ditto marks.
    #[inline(never)]
    fn opening_ditto(self, text: &[u8], closing: usize) -> Option<usize> {
        let dialect = self.dialect;
        let is_border =
            |at: usize| text.get(at).is_some_and(|byte| [dialect.delimiter, b'\r', b'\n'].contains(byte));
        if closing == 0 || !is_border(closing - 1) || !is_border(closing + 1) {
            return None;
        }
        let opening = opening_quote(&text[..closing], dialect);
        let inside = &text[opening..closing];
        let delimiters = memchr::memchr_iter(dialect.delimiter, inside).count();
        let lines = dialect.count_lines(inside) as usize;
        // Without a header, the number of fields is not known.
        let fits = lines > 0 && delimiters > 0 && lines.checked_mul(self.most_fields - 1) == Some(delimiters);
        (fits && is_border(opening + 1)).then_some(opening)
    }

    /// Scans a `chunk` of `text` that starts a line, `inside` quotes or not.
    fn scan(self, text: &[u8], chunk: Range<usize>, inside: bool) -> Records {
        let text = &text[..chunk.end];
        let scan = || ChunkScan {
            scanner: self,
            text,
            start: chunk.start,
            started_inside: inside,
            found: Records::default(),
        };
        let usual = Dialect::rfc_4180(self.dialect.delimiter);
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            // The usual dialect gets a loop of its own, without the others' branches.
            || if self.dialect == usual { scan().run(simd, usual) } else { scan().run(simd, self.dialect) }
        ))
    }

    /// The records of `text`, found on this thread.
    pub fn find(self, text: &[u8]) -> Records {
        self.scan(text, 0..text.len(), false).finish(text, self.dialect)
    }

    /// The records of each of `texts` in `space`, found by all workers.
    pub fn find_all(
        self,
        call: &Call<'_>,
        space: &Space,
        texts: impl Iterator<Item = Range<usize>>,
    ) -> Result<Vec<Records>> {
        let texts: Vec<_> = texts.map(|range| (range.start, &space[range])).collect();
        let group = |text: usize, at: usize| group_at(space.homes(), texts[text].0 + at);
        let texts: Vec<_> = texts.iter().map(|&(_, text)| text).collect();
        self.in_chunks(call, &texts, READ_BYTES_PER_TASK / 4, group)
    }

    /// Cuts `text` after about every `chunk_bytes`, at line ends that no backslash precedes.
    fn chunks(self, text: &[u8], chunk_bytes: usize) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        std::iter::from_fn(move || {
            let least = text.len().min((start < text.len()).then_some(start + chunk_bytes)?);
            let mut ends = memchr::memchr_iter(self.dialect.line_end, &text[least..]).map(|at| least + at);
            let end = ends.find(|&at| !self.dialect.is_escaped(text, at)).map_or(text.len(), |at| at + 1);
            Some(std::mem::replace(&mut start, end)..end)
        })
    }

    /// `group` says where a position in one of the `texts` lies.
    pub(crate) fn in_chunks(
        self,
        call: &Call<'_>,
        texts: &[&[u8]],
        chunk_bytes: usize,
        group: impl Fn(usize, usize) -> usize,
    ) -> Result<Vec<Records>> {
        let numbered = |(number, text): (usize, &&[u8])| {
            Vec::from_iter(self.chunks(text, chunk_bytes).map(|chunk| (number, chunk)))
        };
        let chunks: Vec<(usize, Range<usize>)> = texts.iter().enumerate().flat_map(numbered).collect();
        let scan_all = |first: usize, inside: bool| {
            let tasks = chunks[first..]
                .iter()
                .map(|(text, chunk)| (group(*text, chunk.start), (texts[*text], chunk.clone())));
            // No text starts inside quotes.
            call.map("records", 0, tasks, |_, (text, chunk)| {
                Ok(self.scan(text, chunk.clone(), inside && chunk.start > 0))
            })
        };
        let from_outside = scan_all(0, false)?;
        let first_wrong =
            (1..chunks.len()).find(|&chunk| from_outside[chunk - 1].ends_inside && chunks[chunk].1.start > 0);
        let first_wrong = first_wrong.unwrap_or(chunks.len());
        let mut from_inside = scan_all(first_wrong, true)?;

        let mut found: Vec<Records> = texts.iter().map(|_| Records::default()).collect();
        for (index, ((text, chunk), outside)) in chunks.iter().zip(from_outside).enumerate() {
            let own = &mut found[*text];
            let next =
                if own.ends_inside { std::mem::take(&mut from_inside[index - first_wrong]) } else { outside };
            own.append(next, self, texts[*text], chunk.start);
        }
        Ok(found.into_iter().zip(texts).map(|(records, text)| records.finish(text, self.dialect)).collect())
    }
}

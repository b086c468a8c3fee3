//! Finds where records end, in parallel.
//!
//! After a line end, a text is in one of two states: at a record's start, or inside quotes. So it is cut into chunks
//! at line ends, and each is scanned as if a record started there. If that was wrong for one, the later chunks are
//! scanned for the other state too. Going through the chunks in order then picks the right scan of each.

use std::ops::Range;

use super::quotes::{INSIDE, Marks, block_at, mark};
use crate::Result;
use crate::keys::simd::{Backend, Portable, Simd, with_simd};
use crate::keys::{Span, prefetch_far};
use crate::runtime::{Call, group_at};
use crate::stream::Space;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::stream::MARK_BYTES;

/// How far a scan prefetches. The hardware stops at each page's end.
const BYTES_AHEAD: usize = 4096;

/// What is known of a text's records, or of a chunk's. Positions count from the text's start.
#[derive(Default)]
pub(crate) struct Records {
    /// The end of the last whole record.
    pub len: usize,
    /// The line ends before that.
    pub lines: u64,
    /// The starts of some, about one in [`MARK_BYTES`].
    pub starts: Vec<usize>,
    /// Some quoted field holds a line end.
    pub multiline: bool,
    ends_inside: bool,
    /// The first quote whose field runs over a line end to a quote that does not end it. That quote must have been
    /// meant to open another field.
    runaway: Option<usize>,
}

impl Records {
    /// The position in `text` of a quote that is not closed. Its last one counts only if nothing more is to come.
    pub fn unclosed_quote(&self, text: &[u8], is_final: bool) -> Option<usize> {
        self.runaway.or_else(|| (is_final && self.ends_inside).then(|| opening_quote(text)))
    }

    fn append(&mut self, next: Self) {
        self.starts.extend(next.starts);
        self.len = self.len.max(next.len);
        self.lines += next.lines;
        self.multiline |= next.multiline;
        self.ends_inside = next.ends_inside;
        self.runaway = self.runaway.or(next.runaway);
    }

    /// Takes back the line ends of the unfinished last record.
    fn finish(mut self, text: &[u8]) -> Self {
        self.lines -= memchr::memchr_iter(b'\n', &text[self.len..]).count() as u64;
        self
    }
}

/// Where the quoted field opens that `text` ends in. Inside it quotes come in pairs, so an odd run starts it.
fn opening_quote(mut text: &[u8]) -> usize {
    while let Some(last) = memchr::memrchr(b'"', text) {
        let run = text[..=last].iter().rev().take_while(|&&byte| byte == b'"').count();
        text = &text[..last + 1 - run];
        if run % 2 == 1 {
            break;
        }
    }
    text.len()
}

/// Scans a `chunk` of `text` that starts a line, `inside` quotes or not.
#[inline(always)]
fn scan(simd: impl Simd, text: &[u8], chunk: Range<usize>, delimiter: u8, inside: bool) -> Records {
    let mut found = Records::default();
    let mut state = u64::from(inside) * INSIDE;
    let (mut spare, mut next_mark) = ([0; 64], chunk.start);
    // The block before ended with a closing quote.
    let mut just_closed = 0;
    let started_inside = inside;
    for base in chunk.clone().step_by(64) {
        prefetch_far(text.as_ptr().wrapping_add(base + BYTES_AHEAD));
        let block = block_at(&text[..chunk.end], base, &mut spare);
        let Marks { delimiters, newlines, quotes, inside } = mark(simd, block, delimiter, &mut state);
        let (ends, inner, closing) = (newlines & !inside, newlines & inside, quotes & !inside);
        found.lines += u64::from(newlines.count_ones());
        let end = base + 64 - ends.leading_zeros() as usize;
        found.len = if ends == 0 { found.len } else { end };
        if base >= next_mark && ends != 0 {
            found.starts.push(end);
            next_mark = end + MARK_BYTES;
        }

        let after_closing = closing << 1 | std::mem::replace(&mut just_closed, closing >> 63);
        let mut unexpected = after_closing & !(delimiters | newlines | quotes);
        found.multiline |= inner != 0;
        while unexpected != 0 && (found.multiline || started_inside) && found.runaway.is_none() {
            let at = base + unexpected.trailing_zeros() as usize;
            unexpected &= unexpected - 1;
            if block[at - base] != b'\r' {
                let opening = opening_quote(&text[..at - 1]);
                found.runaway = text[opening..at].contains(&b'\n').then_some(opening);
            }
        }
    }
    found.ends_inside = state & INSIDE != 0;
    found
}

fn scan_with(backend: Backend, text: &[u8], chunk: Range<usize>, delimiter: u8, inside: bool) -> Records {
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || scan(simd, text, chunk, delimiter, inside)
    ))
}

/// The records of `text`, found on this thread.
pub(crate) fn find(backend: Backend, text: &[u8], delimiter: u8) -> Records {
    scan_with(backend, text, 0..text.len(), delimiter, false).finish(text)
}

/// The records of each of `texts` in `space`, found by all workers.
pub(crate) fn find_all(
    call: &Call<'_>,
    backend: Backend,
    space: &Space,
    texts: impl Iterator<Item = Range<usize>>,
    delimiter: u8,
) -> Result<Vec<Records>> {
    let texts: Vec<_> = texts.map(|range| (range.start, &space[range])).collect();
    let group = |text: usize, at: usize| group_at(space.homes(), texts[text].0 + at);
    let texts: Vec<_> = texts.iter().map(|&(_, text)| text).collect();
    in_chunks(call, backend, &texts, delimiter, READ_BYTES_PER_TASK / 4, group)
}

/// `group` says where a position in one of the `texts` lies.
fn in_chunks(
    call: &Call<'_>,
    backend: Backend,
    texts: &[&[u8]],
    delimiter: u8,
    chunk_bytes: usize,
    group: impl Fn(usize, usize) -> usize,
) -> Result<Vec<Records>> {
    let mut chunks: Vec<(usize, Range<usize>)> = Vec::new();
    for (number, text) in texts.iter().enumerate() {
        let mut start = 0;
        while start < text.len() {
            let least = text.len().min(start + chunk_bytes);
            let end = memchr::memchr(b'\n', &text[least..]).map_or(text.len(), |at| least + at + 1);
            chunks.push((number, std::mem::replace(&mut start, end)..end));
        }
    }
    let scan_all = |first: usize, inside: bool| {
        let tasks = chunks[first..]
            .iter()
            .map(|(text, chunk)| (group(*text, chunk.start), (texts[*text], chunk.clone())));
        // No text starts inside quotes.
        call.map("records", 0, tasks, |_, (text, chunk)| {
            Ok(scan_with(backend, text, chunk.clone(), delimiter, inside && chunk.start > 0))
        })
    };
    let from_outside = scan_all(0, false)?;
    let first_wrong =
        (1..chunks.len()).find(|&chunk| from_outside[chunk - 1].ends_inside && chunks[chunk].1.start > 0);
    let first_wrong = first_wrong.unwrap_or(chunks.len());
    let mut from_inside = scan_all(first_wrong, true)?;

    let mut found: Vec<Records> = texts.iter().map(|_| Records::default()).collect();
    for (index, ((text, _), outside)) in chunks.iter().zip(from_outside).enumerate() {
        let own = &mut found[*text];
        own.append(if own.ends_inside {
            std::mem::take(&mut from_inside[index - first_wrong])
        } else {
            outside
        });
    }
    Ok(found.into_iter().zip(texts).map(|(records, text)| records.finish(text)).collect())
}

/// Calls `take` with the end of each whole record of `text` until it returns false.
#[inline(always)]
fn each_end(simd: impl Simd, text: &[u8], delimiter: u8, mut take: impl FnMut(usize) -> bool) {
    let (mut state, mut spare) = (0, [0; 64]);
    for base in (0..text.len()).step_by(64) {
        let marks = mark(simd, block_at(text, base, &mut spare), delimiter, &mut state);
        let mut ends = marks.newlines & !marks.inside;
        while ends != 0 {
            if !take(base + ends.trailing_zeros() as usize + 1) {
                return;
            }
            ends &= ends - 1;
        }
    }
}

/// The record of `text` that holds byte `position`, if it is whole.
pub(crate) fn record_at(
    backend: Backend,
    text: &[u8],
    delimiter: u8,
    position: usize,
) -> Option<Range<usize>> {
    let mut record = 0..0;
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || each_end(simd, text, delimiter, |end| {
            record = record.end..end;
            end <= position
        })
    ));
    (position < record.end).then_some(record)
}

/// The length of the first record of `text`, with its end, if it is whole.
pub(crate) fn first_len(text: &[u8], delimiter: u8) -> Option<usize> {
    record_at(Backend::Portable(Portable), text, delimiter, 0).map(|record| record.end)
}

/// The whole records of `text`, with their ends.
pub(crate) fn records(mut text: &[u8], delimiter: u8) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || text.split_off(..first_len(text, delimiter)?))
}

/// Appends the records in `range` of `text`, without their last bytes, until they take `bytes`. Returns the end of
/// the last. If that lies past 4 GiB, the spans are wrong.
pub(super) fn spans(
    backend: Backend,
    text: &[u8],
    range: Range<usize>,
    delimiter: u8,
    bytes: usize,
    found: &mut Vec<Span>,
) -> usize {
    let mut start = 0;
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || each_end(simd, &text[range.clone()], delimiter, |end| {
            found.push(Span { start: (range.start + start) as u32, len: (end - start - 1) as u32 });
            start = end;
            end < bytes
        })
    ));
    range.start + start
}

/// Holds every back end, with chunks of `chunk_bytes`, to a reader that goes byte by byte.
#[cfg(any(test, fuzzing))]
pub(crate) fn check(call: &Call<'_>, text: &[u8], chunk_bytes: usize) {
    #[derive(Clone, Copy, PartialEq)]
    enum At {
        Start,
        Plain,
        Quoted,
        Closed,
    }
    let (mut state, mut opening, mut ends) = (At::Start, 0, Vec::new());
    let (mut multiline, mut runaway) = (false, None);
    for (at, &byte) in text.iter().enumerate() {
        multiline |= (state, byte) == (At::Quoted, b'\n');
        state = match (state, byte) {
            (At::Quoted, b'"') => At::Closed,
            (At::Quoted, _) | (At::Closed, b'"') => At::Quoted,
            (At::Start, b'"') => {
                opening = at;
                At::Quoted
            }
            (_, b',' | b'\n') => At::Start,
            (At::Closed, _) if byte != b'\r' && text[opening..at].contains(&b'\n') => {
                runaway.get_or_insert(opening);
                At::Plain
            }
            _ => At::Plain,
        };
        ends.extend((byte == b'\n' && state == At::Start).then_some(at + 1));
    }
    let len = ends.last().copied().unwrap_or(0);
    let lines = text[..len].iter().filter(|&&byte| byte == b'\n').count() as u64;
    let unclosed = runaway.or((state == At::Quoted).then_some(opening));
    for backend in Backend::available() {
        let mut all =
            in_chunks(call, backend, &[text, text], b',', chunk_bytes, |_, _| 0).expect("no failure");
        all.push(find(backend, text, b','));
        for found in all {
            let own = (found.len, found.lines, found.multiline, found.unclosed_quote(text, true));
            assert_eq!(own, (len, lines, multiline, unclosed), "{}", text.escape_ascii());
            assert!(found.starts.iter().all(|start| ends.contains(start)));
        }
        let mut found = Vec::new();
        spans(backend, text, 0..text.len(), b',', usize::MAX, &mut found);
        assert!(found.iter().map(|span| span.range().end + 1).eq(ends.iter().copied()));
    }
}

#[cfg(test)]
#[test]
fn records_are_those_of_a_plain_reader() {
    let runtime = crate::Runtime::builder().threads(1).build().unwrap();
    let (call, random) = (runtime.call(false).unwrap(), &mut crate::random::Random::new(1));
    for _ in 0..5000 {
        let letters = &b"\",\n\"a\r,aaaaaaaaaaaaaaaaaaaaaaaa"[..4 + random.below(26)];
        let text: Vec<u8> = (0..random.below(400)).map(|_| letters[random.below(letters.len())]).collect();
        check(&call, &text, random.below(100));
    }
}

//! A distributed load, and how a worker sorts one of its [parts](super::parts) in its workspace.

use std::ops::Range;
use std::sync::Arc;

use super::distribute::distribute;
use super::distribution::{Distribution, fragments_ahead};
use super::parts::{self, LoadPart, Wanted};
use super::tally::{CountedLine, SLOT};
use super::texts::Load;
use super::workspace::{Workspace, Workspaces};
use crate::keys::simd::Backend;
use crate::keys::{AnyStore, Indexed, Rec, Span, Spans, code};
use crate::runtime::{Call, Worker};
use crate::sort::fragments::prefetch_fragment;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::records::{Frames, find_lines, gather};
use crate::stream::rows::row::{Row, RowSink};
use crate::{Result, Runtime};

pub(crate) struct Buckets {
    pub load: Load,
    pub shares: Vec<Distribution>,
    /// Share by share, in order of key.
    pub parts: Vec<LoadPart>,
    bare_end: Option<u8>,
    workspaces: Arc<Workspaces>,
}

impl Buckets {
    /// `room` is the memory for the load's runs, if they are to stay there.
    pub fn new(
        runtime: &Runtime,
        call: &Call<'_>,
        workspaces: &Arc<Workspaces>,
        mut load: Load,
        wanted: Wanted,
        room: Option<usize>,
    ) -> Result<Self> {
        let shares =
            distribute(runtime, call, workspaces, &mut load, wanted.limit.filter(|_| !wanted.distinct), room)
                .map_err(|error| load.locate(error))?;
        let parts = parts::cut(runtime, call, workspaces, &mut load, &shares, wanted)?;
        let rows = |share: &Distribution| share.totals.iter().map(|&[_, rows]| rows).sum::<usize>();
        let segments: Vec<_> =
            shares.iter().map(|share| (call.layout.groups[share.share.group].node(), rows(share))).collect();
        call.report(|stats| {
            stats.keys += segments.iter().map(|&(_, rows)| rows).sum::<usize>();
            stats.segments = segments;
        });
        Ok(Self { bare_end: load.bare_end(), load, shares, parts, workspaces: Arc::clone(workspaces) })
    }

    /// Frees all but the load, with all workers.
    pub fn into_load(mut self, call: &Call<'_>) -> Load {
        let tallied =
            self.shares.iter_mut().flat_map(|own| own.tallied.drain(..).map(|list| (own.share.group, list)));
        // If the call has been cancelled, they are dropped here instead.
        let _ = call.map("release", 0, tallied, |_, _| Ok(()));
        self.load
    }

    /// Whether the parts, in their order, are the whole sorted load.
    pub fn is_one_run(&self) -> bool {
        self.parts.iter().all(|part| (part.share, part.run) == (0, 0))
    }

    /// The memory that sorting a part takes beyond a workspace.
    pub fn excess(&self, part: &LoadPart) -> usize {
        self.workspaces.plan.excess(super::sample::weight(part.bytes, 0.0, self.shares[part.share].growth))
    }

    /// Sorts a part into `sink`.
    pub fn produce<S: RowSink>(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        part: &LoadPart,
        sink: &mut S,
    ) -> Result<()> {
        let (bucket, backend) = (part.keys(&self.shares[part.share]), runtime.settings.backend);
        let workspace = &mut *self.workspaces.each.of(worker);
        if let Some((record, crlf)) = self.only_record(part) {
            let text = &self.load.space.padded()[record.start..];
            return match self.bare_end {
                Some(_) => sink.push(0, Row::bare(text, record.len() - 1)),
                None => {
                    let plan = &self.workspaces.plan;
                    workspace.with_row(plan, &*self.load.format, (text, record.len()), crlf, None, |row| {
                        sink.push(0, row)
                    })
                }
            };
        } else if let Some((bytes, len)) = self.repeated_line(part) {
            return sink.push(0, Row { count: (part.bytes / (len + 1)) as u64, ..Row::bare(bytes, len) });
        }

        self.collect(part, workspace, backend)?;
        let Workspace { text, records, frames, sorter, .. } = workspace;
        // Counted lines follow the others, each in its entry.
        let entries = text.len();
        for entry in part.counted_lines(&self.shares[part.share]) {
            records.push(Span { start: text.len() as u32, len: entry.len() as u32 });
            text.push(&entry.0)?;
        }
        let has_entries = text.len() > entries;
        let (bytes, keys) =
            if self.bare_end.is_some() { (&*text, &*records) } else { (&frames.bytes, &frames.keys) };
        let spans = Spans { text: bytes.padded(), scattered: bytes.len() > self.workspaces.plan.cache / 2 };
        let sorted = match runtime.settings.algorithm {
            algorithm if algorithm.distributes() => {
                sorter.sort(backend, spans, keys, bucket.depth, (S::WANTS_LCPS || has_entries).then_some(0))
            }
            algorithm => {
                let none = Indexed::of_slices(&[]);
                sorter.sort_by(
                    algorithm,
                    &runtime.context(worker.call(), AnyStore::Indexed(&none)),
                    worker,
                    spans,
                    keys,
                )?
            }
        };
        let bare = |key: Span| Row::bare(&spans.text[key.start as usize..], key.len as usize);
        if has_entries {
            push_rows(sorted, sink, true, |key| {
                let entry =
                    CountedLine(*spans.text[key.start as usize..].first_chunk::<SLOT>().expect("padding"));
                Row {
                    count: if key.start as usize >= entries { entry.count() as u64 } else { 1 },
                    ..bare(key)
                }
            })
        } else if let Some(out) = sink.as_lines() {
            let room = out.room(part.bytes)?;
            if self.bare_end.is_some() {
                gather(backend, spans, sorted.iter().map(|rec| rec.handle), room, part.bytes);
            } else {
                gather(
                    backend,
                    spans,
                    sorted.iter().map(|rec| line_of(frames, rec.handle)),
                    room,
                    part.bytes,
                );
            }
            out.set_len(out.len() + part.bytes);
            Ok(())
        } else if self.bare_end.is_some() {
            push_rows(sorted, sink, true, bare)
        } else {
            push_rows(sorted, sink, false, |key| frames.row(key))
        }
    }

    /// A part's first fragment that is not empty, and its stripe.
    fn first_fragment(&self, part: &LoadPart) -> Option<(Range<usize>, usize)> {
        let share = &self.shares[part.share];
        let mut fragments = part.stripes.clone().map(|stripe| (share.fragment(stripe, part.bucket), stripe));
        fragments.find(|(fragment, _)| !fragment.is_empty())
    }

    /// A part's record and whether that may end in CRLF, if it is one record that may be too long for a workspace.
    fn only_record(&self, part: &LoadPart) -> Option<(Range<usize>, bool)> {
        if let [only] = &part.ranked[..] {
            return Some((only.range.clone(), only.crlf));
        }
        let (fragment, stripe) = part.refined.is_none().then(|| self.first_fragment(part))??;
        let stripe = &self.shares[part.share].stripes[stripe];
        (stripe.lone && fragment.len() == part.bytes).then_some((fragment, stripe.crlf))
    }

    /// A part's line and its length, if it is copies of one bare line.
    fn repeated_line<'a>(&'a self, part: &'a LoadPart) -> Option<(&'a [u8], usize)> {
        // A finer bucket's line may lie in two places.
        self.bare_end.filter(|_| part.refined.is_none() && part.keys(&self.shares[part.share]).equal)?;
        let space = self.load.space.padded();
        match self.first_fragment(part) {
            Some((Range { start, .. }, _)) => {
                Some((&space[start..], self.load.format.record_at(space, start, start).len() - 1))
            }
            None => {
                part.counted_lines(&self.shares[part.share]).next().map(|entry| (&entry.0[..], entry.len()))
            }
        }
    }

    /// Copies a part's records to the workspace, and finds their lines or frames them.
    fn collect(&self, part: &LoadPart, workspace: &mut Workspace, backend: Backend) -> Result<()> {
        let (share, space) = (&self.shares[part.share], self.load.space.padded());
        let Workspace { text, records, frames, ranges, .. } = workspace;
        text.clear();
        records.clear();
        frames.clear();

        // Takes note of the records from `at` on.
        let mut find = |text: &Bytes, mut at: usize, crlf: bool| {
            if let Some(end) = self.bare_end {
                find_lines(backend, text, at..text.len(), end, records);
                return Ok(());
            }
            while at < text.len() {
                at = self.load.format.frame(text.padded(), at..text.len(), crlf, frames)?;
            }
            Result::Ok(())
        };
        for record in &part.ranked {
            text.push(&space[record.range.clone()])?;
            find(text, text.len() - record.range.len(), record.crlf)?;
        }

        let mut stripes = part.stripes.start;
        if let Some(refined) = &part.refined {
            for same in refined.bundles[part.stripes.clone()].chunk_by(|a, b| a.crlf == b.crlf) {
                let at = text.len();
                ranges.clear();
                refined.list(share, stripes..stripes + same.len(), part.bucket, ranges);
                copy_ranges(space, ranges, fragments_ahead(part.bytes / ranges.len().max(1)), text)?;
                stripes += same.len();
                find(text, at, same[0].crlf)?;
            }
            return Ok(());
        }
        let ahead = fragments_ahead(part.bytes / part.stripes.len().max(1));
        for same in share.stripes[part.stripes.clone()].chunk_by(|a, b| a.crlf == b.crlf) {
            let at = text.len();
            let locate = |stripe, positions| share.locate(stripe, positions);
            for fragment in
                share.table.walk(part.bucket, stripes..stripes + same.len(), ahead, space.as_ptr(), locate)
            {
                text.push_from(&space[fragment.start..], fragment.len())?;
            }
            stripes += same.len();
            find(text, at, same[0].crlf)?;
        }
        Ok(())
    }
}

/// Appends `ranges` of the padded `space` to `text`, and prefetches each so many places `ahead`.
fn copy_ranges(space: &[u8], ranges: &[Range<usize>], ahead: usize, text: &mut Bytes) -> Result<()> {
    let prefetch = |range: &Range<usize>| prefetch_fragment(space.as_ptr(), range.clone());
    ranges.iter().take(ahead).for_each(prefetch);
    for (number, range) in ranges.iter().enumerate() {
        ranges.get(number + ahead).into_iter().for_each(prefetch);
        text.push_from(&space[range.start..], range.len())?;
    }
    Ok(())
}

/// The line in a frame, without its end.
#[inline(always)]
fn line_of(frames: &Frames, key: Span) -> Span {
    let Row { line_start, len, .. } = frames.row(key);
    Span { start: key.start + line_start as u32, len: (len - line_start) as u32 }
}

/// Hands sorted records to `sink`, equal neighbours as one row. `bare` rows have no payloads to differ in.
#[inline(always)]
fn push_rows<'t>(
    mut sorted: &[Rec<Span>],
    sink: &mut impl RowSink,
    bare: bool,
    row_of: impl Fn(Span) -> Row<'t>,
) -> Result<()> {
    let mut lcp = 0;
    while let Some((first, rest)) = sorted.split_first() {
        let row = row_of(first.handle);
        let is_copy = |rec: &&Rec<Span>| {
            code::is_repeat(rec.code()) && (bare || row_of(rec.handle).carries(row.payload()))
        };
        let add = |(copies, count), rec: &Rec<Span>| (copies + 1, count + row_of(rec.handle).count);
        let (copies, count) = rest.iter().take_while(is_copy).fold((0, row.count), add);
        sink.push(lcp, Row { count, ..row })?;
        sorted = &rest[copies..];
        lcp = sorted.first().map_or(0, |next| code::lcp(next.code()));
    }
    Ok(())
}

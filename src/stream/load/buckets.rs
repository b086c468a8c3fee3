//! A distributed load, and how a worker sorts one of its [parts](super::parts).
//!
//! The worker copies the part's records into its workspace, finds their keys, sorts those keys in cache, and hands the
//! rows to a sink. The load is only read, so any parts can be sorted at once.

use std::ops::Range;
use std::sync::Arc;

use super::distribute::distribute;
use super::distribution::{Distribution, fragments_ahead};
use super::parts::{self, LoadPart, Wanted};
use super::sample::footprint;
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
    /// One for each share.
    pub distributions: Vec<Distribution>,
    /// Share by share, in order of key.
    pub parts: Vec<LoadPart>,
    /// What [`Load::bare_end`] says.
    bare_end: Option<u8>,
    workspaces: Arc<Workspaces>,
}

/// A record that is a part by itself, and may be too long for a workspace.
struct OnlyRecord {
    range: Range<usize>,
    crlf: bool,
}

impl Buckets {
    /// Distributes `load`, and cuts it into parts. `room` is the bytes that its runs may take, if they are to stay in
    /// memory.
    pub fn new(
        runtime: &Runtime,
        call: &Call<'_>,
        workspaces: &Arc<Workspaces>,
        mut load: Load,
        wanted: Wanted,
        room: Option<usize>,
    ) -> Result<Self> {
        // The sample predicts where the first so many rows end, but not the first so many distinct keys.
        let limit = wanted.limit.filter(|_| !wanted.distinct);
        let distributions = distribute(runtime, call, workspaces, &mut load, limit, room)
            .map_err(|error| load.locate(error))?;
        let parts = parts::cut(runtime, call, workspaces, &mut load, &distributions, wanted)?;
        let node_and_rows = |distribution: &Distribution| {
            let rows: usize = distribution.totals.iter().map(|totals| totals.rows).sum();
            (call.layout.groups[distribution.share.group].node(), rows)
        };
        let segments: Vec<_> = distributions.iter().map(node_and_rows).collect();
        call.report(|stats| {
            stats.keys += segments.iter().map(|&(_, rows)| rows).sum::<usize>();
            stats.segments = segments;
        });
        Ok(Self { bare_end: load.bare_end(), load, distributions, parts, workspaces: Arc::clone(workspaces) })
    }

    /// Frees all but the load. The workers free the lists of counted lines, each on its node.
    pub fn into_load(mut self, call: &Call<'_>) -> Load {
        let lists = self.distributions.iter_mut().flat_map(|distribution| {
            distribution.tallied.drain(..).map(|list| (distribution.share.group, list))
        });
        // If the call has been cancelled, this thread drops the lists instead.
        let _ = call.map("release", 0, lists, |_, _| Ok(()));
        self.load
    }

    /// Whether the parts, in their order, are the whole sorted load.
    pub fn is_one_run(&self) -> bool {
        self.parts.iter().all(|part| part.share == 0 && part.run == 0)
    }

    fn distribution_of(&self, part: &LoadPart) -> &Distribution {
        &self.distributions[part.share]
    }

    /// The bytes of memory that sorting a part takes beyond a workspace.
    pub fn excess(&self, part: &LoadPart) -> usize {
        self.workspaces.plan.excess(footprint(part.bytes, 0.0, self.distribution_of(part).growth))
    }

    /// Sorts a part into `sink`.
    pub fn produce<S: RowSink>(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        part: &LoadPart,
        sink: &mut S,
    ) -> Result<()> {
        let workspace = &mut *self.workspaces.each.of(worker);
        if let Some(record) = self.only_record(part) {
            return self.push_only_record(record, workspace, sink);
        }
        if let Some(row) = self.repeated_line(part) {
            return sink.push(0, row);
        }

        let backend = runtime.settings.backend;
        self.collect(part, workspace, backend)?;
        let counted_start = self.collect_counted(part, workspace)?;

        let Workspace { text, records, frames, sorter, .. } = workspace;
        let (bytes, keys) =
            if self.bare_end.is_some() { (&*text, &*records) } else { (&frames.bytes, &frames.keys) };
        // Keys are worth prefetching once they fill more than half of the cache.
        let spans = Spans { text: bytes.padded(), scattered: bytes.len() > self.workspaces.plan.cache / 2 };
        let algorithm = runtime.settings.algorithm;
        let sorted = if algorithm.distributes() {
            // Codes without cached characters give the LCPs, and show which neighbours are equal.
            let code_width = (S::WANTS_LCPS || counted_start.is_some()).then_some(0);
            sorter.sort(backend, spans, keys, part.keys(self.distribution_of(part)).depth, code_width)
        } else {
            let no_keys = Indexed::of_slices(&[]);
            let context = runtime.context(worker.call(), AnyStore::Indexed(&no_keys));
            sorter.sort_by(algorithm, &context, worker, spans, keys)?
        };

        match counted_start {
            Some(start) => push_with_counts(sorted, spans.text, start, sink),
            None => self.push_sorted(backend, sorted, spans, frames, part.bytes, sink),
        }
    }

    /// Hands `sorted` keys to `sink`. They lie in `spans`, and their records take `bytes` in all.
    #[inline(always)]
    fn push_sorted(
        &self,
        backend: Backend,
        sorted: &[Rec<Span>],
        spans: Spans<'_>,
        frames: &Frames,
        bytes: usize,
        sink: &mut impl RowSink,
    ) -> Result<()> {
        if let Some(out) = sink.as_lines() {
            let room = out.room(bytes)?;
            if self.bare_end.is_some() {
                gather(backend, spans, sorted.iter().map(|rec| rec.handle), room, bytes);
            } else {
                gather(backend, spans, sorted.iter().map(|rec| line_of(frames, rec.handle)), room, bytes);
            }
            out.set_len(out.len() + bytes);
            Ok(())
        } else if self.bare_end.is_some() {
            push_rows(sorted, sink, true, |key| bare_row(spans.text, key))
        } else {
            push_rows(sorted, sink, false, |key| frames.row(key))
        }
    }

    /// The first stripe that holds any of a part. The part is not of a finer bucket.
    fn first_stripe(&self, part: &LoadPart) -> Option<usize> {
        let distribution = self.distribution_of(part);
        part.stripes.clone().find(|&stripe| !distribution.fragment(stripe, part.bucket).is_empty())
    }

    /// A part's record, if the part is one ranked record or one lone stripe.
    fn only_record(&self, part: &LoadPart) -> Option<OnlyRecord> {
        if let [only] = &part.ranked[..] {
            return Some(OnlyRecord { range: only.range.clone(), crlf: only.crlf });
        }
        if part.refined.is_some() {
            return None;
        }
        let distribution = self.distribution_of(part);
        let number = self.first_stripe(part)?;
        let stripe = &distribution.stripes()[number];
        let range = distribution.fragment(number, part.bucket);
        (stripe.lone && range.len() == part.bytes).then_some(OnlyRecord { range, crlf: stripe.crlf })
    }

    /// Hands a record to `sink` from where it lies in the load, with no copy but its frame.
    fn push_only_record(
        &self,
        OnlyRecord { range, crlf }: OnlyRecord,
        workspace: &mut Workspace,
        sink: &mut impl RowSink,
    ) -> Result<()> {
        if self.bare_end.is_some() {
            return sink.push(0, Row::bare(&self.load.space.padded()[range.start..], range.len() - 1));
        }
        workspace.with_row(&self.workspaces.plan, &self.load, range, crlf, None, |row| sink.push(0, row))
    }

    /// A part as one row, if the part is nothing but copies of one bare line.
    fn repeated_line<'a>(&'a self, part: &'a LoadPart) -> Option<Row<'a>> {
        let distribution = self.distribution_of(part);
        // A finer bucket's line may straddle two fragments, so it cannot be read where it lies.
        if self.bare_end.is_none() || part.refined.is_some() || !part.keys(distribution).equal {
            return None;
        }
        let line = match self.first_stripe(part) {
            Some(stripe) => {
                let space = self.load.space.padded();
                let start = distribution.fragment(stripe, part.bucket).start;
                Row::bare(&space[start..], self.load.format.record_at(space, start, start).len() - 1)
            }
            None => {
                let counted = part.counted_lines(distribution).next()?;
                Row::bare(&counted.0, counted.len())
            }
        };
        Some(Row { count: (part.bytes / line.weight()) as u64, ..line })
    }

    /// Appends a part's counted lines to the workspace's text, each as a whole slot, so that its count stays with it.
    /// Returns where in that text they start, if there are any.
    fn collect_counted(&self, part: &LoadPart, workspace: &mut Workspace) -> Result<Option<usize>> {
        let Workspace { text, records, .. } = workspace;
        let start = text.len();
        for line in part.counted_lines(self.distribution_of(part)) {
            records.push(Span { start: text.len() as u32, len: line.len() as u32 });
            text.push(&line.0)?;
        }
        Ok((text.len() > start).then_some(start))
    }

    /// Copies a part's records to the workspace, and finds their lines or frames them.
    fn collect(&self, part: &LoadPart, workspace: &mut Workspace, backend: Backend) -> Result<()> {
        let distribution = self.distribution_of(part);
        let space = self.load.space.padded();
        let Workspace { text, records, frames, ranges, .. } = workspace;
        text.clear();
        records.clear();
        frames.clear();

        // Finds the keys of the records from byte `at` of the text on. One call takes records that agree on `crlf`.
        let mut find_keys = |text: &Bytes, mut at: usize, crlf: bool| {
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
            find_keys(text, text.len() - record.range.len(), record.crlf)?;
        }

        // The first stripe or bundle that has not been copied.
        let mut next = part.stripes.start;
        if let Some(refined) = &part.refined {
            for bundles in refined.bundles[part.stripes.clone()].chunk_by(|a, b| a.crlf == b.crlf) {
                let at = text.len();
                ranges.clear();
                refined.list(distribution, next..next + bundles.len(), part.bucket, ranges);
                copy_ranges(space, ranges, fragments_ahead(part.bytes / ranges.len().max(1)), text)?;
                next += bundles.len();
                find_keys(text, at, bundles[0].crlf)?;
            }
            return Ok(());
        }
        let ahead = fragments_ahead(part.bytes / part.stripes.len().max(1));
        for stripes in distribution.stripes()[part.stripes.clone()].chunk_by(|a, b| a.crlf == b.crlf) {
            let at = text.len();
            let locate = |stripe, positions| distribution.locate(stripe, positions);
            let numbers = next..next + stripes.len();
            for fragment in distribution.table().walk(part.bucket, numbers, ahead, space.as_ptr(), locate) {
                text.push_from(&space[fragment.start..], fragment.len())?;
            }
            next += stripes.len();
            find_keys(text, at, stripes[0].crlf)?;
        }
        Ok(())
    }
}

/// Appends `ranges` of the padded `space` to `text`. While one range is copied, the one `ahead` places
/// on is prefetched.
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

/// The row of a bare line of the padded `text`.
#[inline(always)]
fn bare_row(text: &[u8], line: Span) -> Row<'_> {
    Row::bare(&text[line.start as usize..], line.len as usize)
}

/// Hands sorted bare lines of the padded `text` to `sink`. The lines from byte `counted_start` on are [`CountedLine`]s.
#[inline(always)]
fn push_with_counts(
    sorted: &[Rec<Span>],
    text: &[u8],
    counted_start: usize,
    sink: &mut impl RowSink,
) -> Result<()> {
    push_rows(sorted, sink, true, |line| {
        let slot = CountedLine(*text[line.start as usize..].first_chunk::<SLOT>().expect("padding"));
        let count = if line.start as usize >= counted_start { slot.count() as u64 } else { 1 };
        Row { count, ..bare_row(text, line) }
    })
}

/// Hands sorted keys to `sink`. Neighbours with equal keys and payloads become one row. `bare` rows have no payloads.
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

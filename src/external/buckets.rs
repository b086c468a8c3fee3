//! A distributed load, cut into parts that one worker sorts in its workspace.
//!
//! A part is usually a whole bucket, and a node's parts in order are then one run. A bucket that is too large
//! for a workspace is cut by stripes, and its later parts go to further runs of the node, its *lanes*. So the
//! memory is bounded for any input, and the merge puts the lanes together again.

use std::ops::Range;
use std::sync::Arc;

use super::bench::Bench;
use super::distribute::{Distribution, distribute};
use super::load::Load;
use super::plan::MemoryPlan;
use super::records::{Frames, find_lines, gather};
use super::row::{Row, RowSink};
use super::tally::{CountedLine, SLOT};
use crate::keys::{AnyStore, Indexed, Rec, Span, Spans, code, prefetch, prefetch_far};
use crate::runtime::{Call, PerWorker, Worker};
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::external::{FRAGMENT_BYTES_AHEAD, TALLY_PARTS};
use crate::{Result, Runtime};

/// Which rows a sort must deliver.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted {
    /// At least this many from the start, or all.
    pub limit: Option<usize>,
    /// The limit counts distinct keys.
    pub distinct: bool,
}

pub(super) struct LoadPart {
    /// Its distribution, and its run among those of that.
    pub share: usize,
    pub lane: usize,
    bucket: usize,
    stripes: Range<usize>,
    /// Among the bucket's counted lines.
    counted: Range<usize>,
    pub bytes: usize,
}

pub(crate) struct Buckets {
    pub(super) load: Load,
    pub(super) shares: Vec<Distribution>,
    /// Share by share, in order of key.
    pub(super) parts: Vec<LoadPart>,
    bare_end: Option<u8>,
    benches: Arc<PerWorker<Bench>>,
    cache: usize,
}

impl Buckets {
    pub(super) fn new(
        runtime: &Runtime,
        call: &Call<'_>,
        plan: &MemoryPlan,
        benches: &Arc<PerWorker<Bench>>,
        mut load: Load,
        wanted: Wanted,
    ) -> Result<Self> {
        let shares =
            distribute(runtime, call, plan, benches, &mut load, wanted.limit.filter(|_| !wanted.distinct))
                .map_err(|error| load.locate(error))?;
        let tallies = usize::from(shares.iter().any(|share| !share.tallied.is_empty()));
        let mut most = plan.workspace - tallies * plan.workspace / TALLY_PARTS;
        if !runtime.settings.algorithm.distributes() {
            most = most.min(
                shares
                    .iter()
                    .map(|share| share.weight(0))
                    .sum::<usize>()
                    .div_ceil(call.workers() * PARTS_PER_WORKER),
            );
        }
        let tasks = shares.iter().enumerate().map(|(number, share)| (share.share.group, (number, share)));
        let parts = call.map("count", 0, tasks, |_, (number, share)| {
            Ok(cut_parts(number, share, most, plan.piece, wanted))
        })?;
        let rows = |share: &Distribution| share.totals.iter().map(|&[_, rows]| rows).sum::<usize>();
        let segments: Vec<_> =
            shares.iter().map(|share| (call.layout.groups[share.share.group].node(), rows(share))).collect();
        call.report(|stats| {
            stats.keys += segments.iter().map(|&(_, rows)| rows).sum::<usize>();
            stats.segments = segments;
        });
        let (parts, bare_end) = (parts.into_iter().flatten().collect(), load.bare_end());
        Ok(Self { load, shares, parts, bare_end, benches: Arc::clone(benches), cache: plan.cache })
    }

    /// Frees all but the load, with all workers.
    pub(super) fn into_load(mut self, call: &Call<'_>) -> Load {
        let tallied =
            self.shares.iter_mut().flat_map(|own| own.tallied.drain(..).map(|list| (own.share.group, list)));
        // If the call has been cancelled, they are dropped here instead.
        let _ = call.map("release", 0, tallied, |_, _| Ok(()));
        self.load
    }

    /// Whether the parts, in their order, are the whole sorted load.
    pub(super) fn is_one_run(&self) -> bool {
        self.parts.iter().all(|part| (part.share, part.lane) == (0, 0))
    }

    pub(super) fn group_of(&self, part: &LoadPart) -> usize {
        self.shares[part.share].share.group
    }

    /// Sorts a part into `sink`.
    pub(super) fn produce<S: RowSink>(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        part: &LoadPart,
        sink: &mut S,
    ) -> Result<()> {
        let (bucket, backend) = (self.shares[part.share].buckets[part.bucket], runtime.settings.backend);
        if self.bare_end.is_some()
            && let Some((bytes, len)) = self.only_line(part)
        {
            return sink.push(0, Row { count: (part.bytes / (len + 1)) as u64, ..Row::bare(bytes, len) });
        }

        let bench = &mut *self.benches.of(worker);
        self.collect(part, bench, backend)?;
        let Bench { text, records, frames, sorter, .. } = bench;
        // Counted lines follow the others, each in its entry.
        let entries = text.len();
        for entry in self.counted(part) {
            records.push(Span { start: text.len() as u32, len: entry.len() as u32 });
            text.push(&entry.0)?;
        }
        let has_entries = text.len() > entries;
        let (bytes, keys) =
            if self.bare_end.is_some() { (&*text, &*records) } else { (&frames.bytes, &frames.keys) };
        let spans = Spans { text: bytes.padded(), scattered: bytes.len() > self.cache };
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
                gather(backend, spans.text, sorted.iter().map(|rec| rec.handle), room, part.bytes);
            } else {
                gather(
                    backend,
                    spans.text,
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

    fn counted(&self, part: &LoadPart) -> impl Iterator<Item = &CountedLine> {
        self.shares[part.share].counted(part.bucket).skip(part.counted.start).take(part.counted.len())
    }

    /// A part's line and its length, if it is copies of one, or one that may be too long for a span.
    fn only_line(&self, part: &LoadPart) -> Option<(&[u8], usize)> {
        let (share, space) = (&self.shares[part.share], self.load.space.padded());
        let equal = share.buckets[part.bucket].equal;
        let mut fragments = part.stripes.clone().map(|stripe| (stripe, share.fragment(stripe, part.bucket)));
        match fragments.find(|(_, fragment)| !fragment.is_empty()) {
            Some((stripe, first)) if equal || share.stripes[stripe].lone && first.len() == part.bytes => {
                Some((
                    &space[first.start..],
                    self.load.format.record_at(space, first.start, first.start).len() - 1,
                ))
            }
            None if equal => self.counted(part).next().map(|entry| (&entry.0[..], entry.len())),
            _ => None,
        }
    }

    /// Copies a part's fragments to the bench, and finds their lines or frames them.
    fn collect(&self, part: &LoadPart, bench: &mut Bench, backend: crate::keys::simd::Backend) -> Result<()> {
        let (share, space) = (&self.shares[part.share], self.load.space.padded());
        let Bench { text, records, frames, .. } = bench;
        text.clear();
        records.clear();
        frames.clear();

        let mut stripes = part.stripes.start;
        let ahead = (FRAGMENT_BYTES_AHEAD / (part.bytes / part.stripes.len().max(1) + 64)).max(4);
        for same in share.stripes[part.stripes.clone()].chunk_by(|a, b| a.crlf == b.crlf) {
            let mut at = text.len();
            for stripe in stripes..stripes + same.len() {
                prefetch(share.entries(stripe + 2 * ahead, part.bucket).as_ptr());
                if stripe + ahead < part.stripes.end {
                    let soon = share.fragment(stripe + ahead, part.bucket);
                    // The hardware follows a long fragment by itself.
                    (soon.start..soon.end + 63)
                        .step_by(64)
                        .take(16)
                        .for_each(|at| prefetch_far(space.as_ptr().wrapping_add(at)));
                }
                let fragment = share.fragment(stripe, part.bucket);
                text.push_from(&space[fragment.start..], fragment.len())?;
            }
            stripes += same.len();
            match self.bare_end {
                Some(end) => find_lines(backend, text, at..text.len(), end, records),
                None => {
                    while at < text.len() {
                        at = self.load.format.frame(text.padded(), at..text.len(), same[0].crlf, frames)?;
                    }
                }
            }
        }
        Ok(())
    }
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

/// The parts of distribution `number`. None takes more than `most` workspace by more than one fragment, and
/// equal keys, which need no lanes, are cut into pieces of `piece` bytes.
fn cut_parts(
    number: usize,
    share: &Distribution,
    most: usize,
    piece: usize,
    wanted: Wanted,
) -> Vec<LoadPart> {
    let (mut parts, mut delivered) = (Vec::new(), 0);
    for (bucket, &[bytes, rows]) in share.totals.iter().enumerate().filter(|(_, total)| total[1] > 0) {
        if wanted.limit.is_some_and(|limit| delivered >= limit) {
            break;
        }
        // Equal keys share a bucket, so each bucket has a key of its own.
        delivered += if wanted.distinct { 1 } else { rows };
        let equal = share.buckets[bucket].equal;
        let fitting = (bytes as f64 * most as f64 / share.weight(bucket) as f64) as usize;
        let fitting = if equal { fitting.min(piece) } else { fitting };
        let stripes = share.stripes.len();
        let mut part =
            LoadPart { share: number, lane: 0, bucket, stripes: 0..stripes, counted: 0..usize::MAX, bytes };
        if bytes > fitting {
            part.bytes = 0;
            let fragments = (0..stripes).map(|stripe| share.fragment(stripe, bucket).len());
            for (unit, more) in fragments.chain(share.counted(bucket).map(CountedLine::bytes)).enumerate() {
                if part.bytes > 0 && more > 0 && part.bytes + more > fitting {
                    let (stripe, entry) = (unit.min(stripes), unit.saturating_sub(stripes));
                    parts.push(LoadPart {
                        stripes: part.stripes.start..stripe,
                        counted: part.counted.start..entry,
                        ..part
                    });
                    (part.stripes.start, part.counted.start) = (stripe, entry);
                    (part.lane, part.bytes) = (part.lane + usize::from(!equal), 0);
                }
                part.bytes += more;
            }
        }
        parts.push(part);
    }
    parts
}

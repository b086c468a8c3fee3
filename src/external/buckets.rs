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
use crate::keys::{AnyStore, Indexed, Rec, Span, Spans, code, prefetch, prefetch_far};
use crate::runtime::{Call, PerWorker, Worker};
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::external::FRAGMENTS_AHEAD;
use crate::{Result, Runtime};

/// Which rows a sort must deliver.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted {
    /// At least this many from the start, or all.
    pub limit: Option<usize>,
    /// The limit counts distinct keys.
    pub distinct: bool,
}

pub(super) struct Part {
    /// Its distribution, and its run among those of that.
    pub share: usize,
    pub lane: usize,
    bucket: usize,
    stripes: Range<usize>,
    pub bytes: usize,
}

pub(crate) struct Buckets {
    pub(super) load: Load,
    pub(super) shares: Vec<Distribution>,
    /// Share by share, in order of key.
    pub(super) parts: Vec<Part>,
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
            distribute(runtime, call, plan, benches, &mut load, wanted.limit.filter(|_| !wanted.distinct))?;
        let mut most = plan.workspace;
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

    /// Whether the parts, in their order, are the whole sorted load.
    pub(super) fn is_one_run(&self) -> bool {
        self.parts.iter().all(|part| (part.share, part.lane) == (0, 0))
    }

    pub(super) fn group_of(&self, part: &Part) -> usize {
        self.shares[part.share].share.group
    }

    /// Sorts a part into `sink`.
    pub(super) fn produce<S: RowSink>(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        part: &Part,
        sink: &mut S,
    ) -> Result<()> {
        let (share, space) = (&self.shares[part.share], self.load.space.padded());
        let (bucket, backend) = (share.buckets[part.bucket], runtime.settings.backend);
        let first = share.fragment(part.stripes.start, part.bucket);
        if self.bare_end.is_some()
            && (bucket.equal || share.stripes[part.stripes.start].lone && first.len() == part.bytes)
        {
            // Copies of one line, or one line that may be too long for a span.
            let first = part
                .stripes
                .clone()
                .map(|stripe| share.fragment(stripe, part.bucket))
                .find(|fragment| !fragment.is_empty())
                .unwrap_or(first);
            let line = self.load.format.record_at(space, first.start, first.start);
            return sink.push(
                0,
                Row {
                    count: (part.bytes / line.len()) as u64,
                    ..Row::bare(&space[line.start..], line.len() - 1)
                },
            );
        }

        let bench = &mut *self.benches.of(worker);
        self.collect(part, bench, backend)?;
        let Bench { text, records, frames, sorter, .. } = bench;
        let (bytes, keys) =
            if self.bare_end.is_some() { (&*text, &*records) } else { (&frames.bytes, &frames.keys) };
        let spans = Spans { text: bytes.padded(), scattered: bytes.len() > self.cache };
        let sorted = match runtime.settings.algorithm {
            algorithm if algorithm.distributes() => {
                sorter.sort(backend, spans, keys, bucket.depth, S::WANTS_LCPS)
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
        if let Some(out) = sink.as_lines() {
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
            push_rows(sorted, sink, true, |key| {
                Row::bare(&spans.text[key.start as usize..], key.len as usize)
            })
        } else {
            push_rows(sorted, sink, false, |key| frames.row(key))
        }
    }

    /// Copies a part's fragments to the bench, and finds their lines or frames them.
    fn collect(&self, part: &Part, bench: &mut Bench, backend: crate::keys::simd::Backend) -> Result<()> {
        let (share, space) = (&self.shares[part.share], self.load.space.padded());
        let Bench { text, records, frames, .. } = bench;
        text.clear();
        records.clear();
        frames.clear();
        text.room(part.bytes)?;
        let mut stripes = part.stripes.start;
        for same in share.stripes[part.stripes.clone()].chunk_by(|a, b| a.crlf == b.crlf) {
            let mut at = text.len();
            for stripe in stripes..stripes + same.len() {
                prefetch(share.entries(stripe + 3 * FRAGMENTS_AHEAD, part.bucket).as_ptr());
                if stripe + FRAGMENTS_AHEAD < part.stripes.end {
                    let soon = share.fragment(stripe + FRAGMENTS_AHEAD, part.bucket);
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
        let copies = rest.iter().take_while(is_copy).count();
        sink.push(lcp, Row { count: 1 + copies as u64, ..row })?;
        sorted = &rest[copies..];
        lcp = sorted.first().map_or(0, |next| code::lcp(next.code()));
    }
    Ok(())
}

/// The parts of distribution `number`. None takes more than `most` workspace by more than one fragment, and
/// equal keys, which need no lanes, are cut into pieces of `piece` bytes.
fn cut_parts(number: usize, share: &Distribution, most: usize, piece: usize, wanted: Wanted) -> Vec<Part> {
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
        let mut part = Part { share: number, lane: 0, bucket, stripes: 0..share.stripes.len(), bytes };
        if bytes > fitting {
            part.bytes = 0;
            for stripe in 0..share.stripes.len() {
                let more = share.fragment(stripe, bucket).len();
                if part.bytes > 0 && more > 0 && part.bytes + more > fitting {
                    parts.push(Part { stripes: part.stripes.start..stripe, ..part });
                    (part.lane, part.bytes) = (part.lane + usize::from(!equal), 0);
                }
                if part.bytes == 0 {
                    part.stripes.start = stripe;
                }
                part.bytes += more;
            }
        }
        parts.push(part);
    }
    parts
}

//! The pipeline: sort each node's segment, then merge the nodes' runs.

mod burst;
mod chains;
pub(crate) mod classic;
#[cfg(any(feature = "arrow", feature = "external"))]
pub(crate) mod fragments;
pub(crate) mod in_cache;
pub(crate) mod in_place;
pub(crate) mod last_resort;
mod mergesort;
pub(crate) mod numbers;
pub(crate) mod parts;
pub(crate) mod patricia;
pub(crate) mod ps5;
#[cfg(feature = "arrow")]
pub(crate) mod select;
pub(crate) mod shortcuts;
pub(crate) mod spans;

use crate::Result;
use crate::context::{Context, RunSink, Sink};
use crate::keys::{Rec, Store};
use crate::merge::{AnySplitter, CodedRun, Merge, merge};
use crate::runtime::{Scratch, Segment, Worker, group_at};
use crate::topology;
use crate::tuning::{BURST_PART_KEYS, PARTS_PER_WORKER};
use parts::PartSorter;

/// How each node sorts its keys. The result is the same with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum, serde::Serialize), serde(rename_all = "kebab-case"))]
#[non_exhaustive]
pub enum Algorithm {
    /// pS5, after a check for input that is already in order
    #[default]
    Auto,
    /// Parallel super scalar string sample sort
    Ps5,
    /// Binary, then K-way LCP-mergesort
    LcpMergesort,
    /// Radix sort from the first byte
    MsdRadix,
    /// Radix sort from the last bits
    LsdRadix,
    /// Bentley and Sedgewick's three-way quicksort
    MultikeyQuicksort,
    /// A compacted trie
    Trie,
    /// A ternary search tree
    TernaryTree,
    /// A burst trie whose buckets point to the keys
    Burstsort,
    /// A burst trie whose buckets hold copies of the keys
    CopyBurstsort,
}

impl Algorithm {
    /// Whether it distributes keys into buckets. The others sort parts of the input, which are then merged.
    pub(crate) fn distributes(self) -> bool {
        matches!(self, Self::Auto | Self::Ps5)
    }
}

/// Who sorts a node's keys.
#[derive(Clone, Copy)]
pub(crate) enum Method<'a> {
    Builtin(Algorithm),
    Custom(&'a PartSorter<'a>),
}

/// Sorts all keys into `sink`.
pub(crate) fn sort(
    context: &Context<'_>,
    method: Method<'_>,
    splitter: AnySplitter<'_>,
    sink: &mut dyn Sink,
) -> Result<()> {
    if context.keys.len() == 0 {
        return Ok(());
    }
    let call = context.call;
    let (segments, relief) = choose_segments(context, method);
    call.report(|stats| {
        stats.segments = segments
            .iter()
            .map(|segment| (call.layout.groups[segment.group].node(), segment.range.len()))
            .collect()
    });

    let per_node = |sinks: Vec<&mut dyn Sink>, merged: Option<&mut dyn Sink>| {
        let sorter: &PartSorter<'_> = match method {
            Method::Builtin(Algorithm::Auto | Algorithm::Ps5) => {
                return ps5::sort(context, &segments, relief.as_deref(), sinks, merged);
            }
            Method::Builtin(other) => {
                &move |worker, recs, spare| sort_part(other, context, worker, recs, spare)
            }
            Method::Custom(sorter) => sorter,
        };
        parts::sort(context, &segments, sorter, part_keys(context, method), splitter, sinks)
    };
    if segments.len() == 1 {
        return per_node(vec![sink], None);
    }
    let mut runs = run_buffers(context, &segments)?;
    let mut sinks: Vec<RunSink<'_>> = runs.iter_mut().map(|run| RunSink::new(run)).collect();
    per_node(sinks.iter_mut().map(|sink| sink as &mut dyn Sink).collect(), Some(sink))?;
    let all = runs.iter().map(|run| CodedRun { recs: run, group: run.group }).collect();
    merge(context, splitter, vec![Merge { runs: all, sink, group: None }])?;
    call.release(runs);
    Ok(())
}

/// The segments that the nodes sort. If one node holds all keys and pS5 sorts them, also which groups relieve that node.
fn choose_segments(context: &Context<'_>, method: Method<'_>) -> (Vec<Segment>, Option<Vec<Segment>>) {
    let Context { call, keys, .. } = *context;
    let address = |index: usize| {
        // An empty key has no page, but its neighbours mostly lie on the same node.
        let mut nearby = (index..keys.len()).take(8).map(|index| keys.key_at(index));
        nearby.find(|key| !key.is_empty()).map(|key| key.as_ptr().addr())
    };
    let len = keys.len();
    let mut segments = if len <= context.tuning.inline_keys {
        vec![Segment { range: 0..len, group: 0 }]
    } else {
        call.locate(len, &address)
    };
    let mut relief = None;
    #[cfg(any(test, fuzzing))]
    if let Some(holder) = context.tuning.emulated_holder {
        segments = vec![Segment { range: 0..len, group: holder % call.layout.groups.len() }];
    }
    if len < context.tuning.node_keys * call.layout.shares.len() {
        segments = vec![Segment { range: 0..len, group: group_at(&segments, len / 2) }];
    } else if let [Segment { group, .. }] = segments[..] {
        relief = call.relief(len, group);
    }
    // pS5 spreads the scratch of one segment by itself. The others have scratch where their segments are.
    let is_ps5 = matches!(method, Method::Builtin(algorithm) if algorithm.distributes());
    if !is_ps5 {
        segments = relief.take().unwrap_or(segments);
    }
    // Without room for runs, all nodes sort the input as one segment, which takes what one node would.
    if is_ps5 && segments.len() > 1 && !has_room_for_runs(context) {
        segments = vec![Segment { range: 0..len, group: group_at(&segments, len / 2) }];
    }
    (segments, relief)
}

/// The most keys that one call of a sequential sorter gets.
fn part_keys(context: &Context<'_>, method: Method<'_>) -> usize {
    let len = context.keys.len();
    let workers = context.call.workers();
    let bursts = matches!(method, Method::Builtin(Algorithm::Burstsort | Algorithm::CopyBurstsort));
    // A lone worker needs no parts to share, and burstsort none to stay in cache.
    let is_whole = workers == 1 && (bursts || len <= context.tuning.local_keys);
    let parts = if is_whole { 1 } else { workers * PARTS_PER_WORKER };
    len.div_ceil(if bursts { parts.max(len.div_ceil(BURST_PART_KEYS)) } else { parts })
}

/// A [`PartSorter`] for any algorithm but pS5.
fn sort_part(
    algorithm: Algorithm,
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    recs: &mut [Rec],
    spare: &mut [Rec],
) -> Result<()> {
    match algorithm {
        Algorithm::LcpMergesort => mergesort::sort(context, worker, recs, spare),
        Algorithm::Burstsort => burst::sort::<false>(context, worker, recs, spare),
        Algorithm::CopyBurstsort => burst::sort::<true>(context, worker, recs, spare),
        _ => classic::sort(algorithm, context, worker, recs, spare),
    }
}

/// Whether the free memory holds runs of all keys, beside what pS5 takes to make them.
fn has_room_for_runs(context: &Context<'_>) -> bool {
    let call = context.call;
    let tuning = context.tuning;
    let len = context.keys.len();
    let needed = size_of::<Rec>() * (len + len / 2 + call.workers() * 2 * tuning.local_keys.min(len));
    #[cfg(any(test, fuzzing))]
    if let Some(free) = tuning.emulated_free {
        return needed <= free;
    }
    len < tuning.probed_keys || topology::memory_free().is_none_or(|free| needed as u64 <= free)
}

/// Room for each segment's records, on its node.
fn run_buffers<'c>(context: &Context<'c>, segments: &[Segment]) -> Result<Vec<Scratch<'c, Rec>>> {
    segments.iter().map(|segment| context.call.scratch(segment.range.len(), segment.group)).collect()
}

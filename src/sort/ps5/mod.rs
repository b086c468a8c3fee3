//! pS5, the parallel super scalar string sample sort of Bingmann and Sanders, on cached words.
//!
//! A *step* draws a sample, builds a [`classifier`] from it, and [`distribute`]s the keys into
//! buckets in one pass. Buckets too large for one worker get another parallel step. Each other
//! bucket is a task, which idle workers steal: see [`bucket`].
//!
//! All parallel steps and all large allocations come before the first output.

mod bucket;
mod classifier;
mod distribute;
pub(crate) mod multikey;
mod sample;
mod words;

use std::ops::Range;
use std::sync::Mutex;

use crate::engine::{Engine, Piece, Sink};
use crate::keys::{Rec, Store};
use crate::runtime::{Scratch, Segment, cut, lock};
use crate::{Error, Result};
use bucket::BucketSorter;
use classifier::{Bucket, Classifier};
use distribute::{Chains, Input, Stripe};

/// A bucket with more than this part of a worker's share gets a parallel step.
const PARTS_PER_WORKER: usize = 16;
/// Only input made to defeat the sampling needs more rounds; its buckets are sorted as they are.
const MAX_ROUNDS: usize = 8;

/// The outcome of one parallel step.
struct Distribution<'c> {
    arena: Scratch<'c, Rec>,
    /// Each stripe's place in the arena, and its chains.
    stripes: Vec<(usize, Chains)>,
}

/// Keys that are contiguous in the output and not yet sorted.
struct Part {
    segment: usize,
    at: usize,
    len: usize,
    bucket: Bucket,
    origin: Origin,
}

#[derive(Clone)]
enum Origin {
    Input(Range<usize>),
    Chains { distribution: usize, bucket: usize, stripes: Range<usize> },
}

impl Part {
    fn input<'a>(&self, distributions: &'a [Distribution<'_>]) -> Input<'a> {
        match self.origin.clone() {
            Origin::Input(range) => Input::Keys(range),
            Origin::Chains { distribution, bucket, stripes } => {
                let Distribution { arena, stripes: all } = &distributions[distribution];
                Input::Blocks(
                    all[stripes]
                        .iter()
                        .flat_map(|(start, chains)| chains.blocks(&arena[*start..], bucket))
                        .collect(),
                )
            }
        }
    }
}

/// Sorts each segment into its sink.
pub(super) fn sort(engine: &Engine<'_>, segments: &[Segment], sinks: &[&dyn Sink]) -> Result<()> {
    let (call, tuning) = (engine.call, engine.tuning);
    let whole = |(segment, Segment { range, .. }): (usize, &Segment)| Part {
        segment,
        at: 0,
        len: range.len(),
        bucket: Bucket::default(),
        origin: Origin::Input(range.clone()),
    };
    let mut parts: Vec<Part> = segments.iter().enumerate().map(whole).collect();
    let mut distributions = Vec::new();
    let alone = (engine.keys.len() / (call.workers() * PARTS_PER_WORKER))
        .min(tuning.sequential_keys)
        .max(tuning.local_keys);
    for round in 0..MAX_ROUNDS {
        let most = if round == 0 && call.workers() > 1 { tuning.inline_keys } else { alone };
        let large: Vec<Part> = parts.extract_if(.., |part| part.len > most && !part.bucket.equal).collect();
        if large.is_empty() {
            break;
        }
        parallel_steps(engine, segments, &large, &mut distributions, &mut parts)?;
    }
    parts.sort_unstable_by_key(|part| (part.segment, part.at));

    let largest = parts.iter().filter(|part| !part.bucket.equal).map(|part| part.len).max().unwrap_or(0);
    if largest > tuning.position_limit {
        return Err(Error::Input(format!(
            "sampling left {largest} keys in one bucket; the limit is {}",
            tuning.position_limit
        )));
    }
    let mut workspaces = call.workspaces(BucketSorter::workspace_len(tuning, largest))?;
    let sorters: Vec<_> = workspaces
        .per_worker()
        .into_iter()
        .map(|space| Mutex::new(BucketSorter::new(crate::runtime::unwrap(space), largest)))
        .collect();
    // A segment too small for a step makes its handles in its task, which must not fail.
    for part in &parts {
        if let Origin::Input(range) = &part.origin {
            range.clone().for_each(|index| _ = engine.keys.handle(index));
        }
    }
    sinks.iter().try_for_each(|&sink| engine.open(sink))?;

    let tasks = parts.iter().map(|part| (segments[part.segment].group, part));
    let pieces = call.map("sort", engine.keys.len(), tasks, |worker, part| {
        // SAFETY: the parts of a segment are disjoint stretches of its output.
        let mut piece = unsafe { Piece::new(sinks[part.segment], part.at, part.len) };
        lock(&sorters[worker.id]).sort(
            engine,
            worker,
            &part.input(&distributions),
            part.bucket,
            &mut piece,
        )?;
        Ok(piece)
    })?;
    engine.mend_borders("sort", pieces)?;
    call.release(distributions.into_iter().map(|distribution| distribution.arena).collect());
    Ok(())
}

/// Does one step on each of `large`, all at once, and adds their buckets to `parts`.
fn parallel_steps<'c>(
    engine: &Engine<'c>,
    segments: &[Segment],
    large: &[Part],
    distributions: &mut Vec<Distribution<'c>>,
    parts: &mut Vec<Part>,
) -> Result<()> {
    let (call, tuning) = (engine.call, engine.tuning);
    let total: usize = large.iter().map(|part| part.len).sum();
    let group = |part: &Part| segments[part.segment].group;
    let workers =
        |part: &Part| (call.workers() as f64 * part.len as f64 / total as f64).round().max(1.0) as usize;

    let steps = call.map("sample", 0, large.iter().map(|part| (group(part), part)), |worker, part| {
        worker.count(|counters| counters.parallel_steps += 1);
        let input = part.input(distributions);
        let classifier = Classifier::new(engine, &input, part.bucket.depth, workers(part));
        let stripes = part
            .len
            .div_ceil(tuning.stripe_keys)
            .next_multiple_of(workers(part))
            .min(part.len.div_ceil(tuning.bucket_keys));
        let stripes: Vec<Stripe> = cut(0..input.units(), stripes)
            .map(|units| Stripe::new(tuning, &input, units, &classifier))
            .collect();
        Ok((input, classifier, stripes))
    })?;
    engine.check_handles()?;

    let room = |stripes: &[Stripe]| stripes.iter().map(Stripe::arena_len).sum();
    let mut arenas = large
        .iter()
        .zip(&steps)
        .map(|(part, step)| call.scratch(room(&step.2), group(part)))
        .collect::<Result<Vec<_>>>()?;
    let mut tasks = Vec::new();
    for (arena, (input, classifier, stripes)) in arenas.iter_mut().zip(&steps) {
        let (group, mut free) = (arena.group, &mut arena[..]);
        for stripe in stripes {
            tasks.push((
                group,
                (
                    input,
                    classifier,
                    stripe,
                    free.split_off_mut(..stripe.arena_len()).expect("room for each stripe"),
                ),
            ));
        }
    }
    let chains = call.map("distribute", total, tasks, |worker, (input, classifier, stripe, arena)| {
        stripe.distribute(engine, input, classifier, arena, &|done| {
            worker.advance(done);
            worker.check().and_then(|()| engine.check_handles())
        })
    })?;

    let mut chains = chains.into_iter();
    let mut finished = Vec::new();
    for ((part, arena), (_, classifier, stripes)) in large.iter().zip(arenas).zip(steps) {
        let starts =
            stripes.iter().scan(0, |next, stripe| Some(std::mem::replace(next, *next + stripe.arena_len())));
        let stripes: Vec<_> = starts.zip(chains.by_ref()).collect();
        let distribution = distributions.len() + finished.len();
        let mut at = part.at;
        for (index, &bucket) in classifier.buckets.iter().enumerate() {
            // Equal keys need only be copied, so any task can take any stripes of them.
            let (mut first, mut len) = (0, 0);
            for (stripe, (_, chains)) in stripes.iter().enumerate() {
                len += chains.len(index);
                if len > 0 && (stripe + 1 == stripes.len() || bucket.equal && len >= tuning.local_keys) {
                    let origin = Origin::Chains { distribution, bucket: index, stripes: first..stripe + 1 };
                    parts.push(Part { segment: part.segment, at, len, bucket, origin });
                    (at, first, len) = (at + len, stripe + 1, 0);
                }
            }
        }
        finished.push(Distribution { arena, stripes });
    }
    distributions.extend(finished);
    Ok(())
}

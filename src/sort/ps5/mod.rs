//! pS5, the parallel super scalar string sample sort of Bingmann and Sanders, on cached words.
//!
//! A *step* draws a sample, builds a [`classifier`] from it, and [`distribute`]s the keys into
//! buckets in one pass. Buckets too large for one worker get another parallel step. Each other
//! bucket is a task, which idle workers steal: see [`bucket`].
//!
//! If the output can hold records, the first step writes its blocks there, and the sort needs no
//! second array: see [`relocate`]. With several segments the sinks are runs, and the final output is
//! free until their merge. A segment whose stretch of it is on its own node writes its blocks there,
//! and need not move them.

mod batch;
mod bucket;
mod classifier;
mod distribute;
mod distribution;
mod relocate;
mod repeats;
mod sample;
mod writer;

use std::sync::Mutex;

use crate::engine::{Engine, Piece, Sink};
use crate::keys::{Rec, Store};
use crate::memory::Shared;
use crate::runtime::{self, Segment, Workspaces, lock};
use crate::{Error, Result};
use bucket::BucketSorter;
use classifier::Bucket;
use distribute::{Input, Step};
use distribution::{Distribution, Part};
use relocate::{Relocation, relocate};

/// A bucket with more than this part of a worker's share gets a parallel step.
const PARTS_PER_WORKER: usize = 16;
/// Only input made to defeat the sampling needs more rounds; its buckets are sorted as they are.
const MAX_ROUNDS: usize = 8;

struct Sort<'c> {
    engine: &'c Engine<'c>,
    segments: &'c [Segment],
    sinks: &'c [&'c dyn Sink],
    output: &'c dyn Sink,
    /// The distributions whose slots are in `output`, and the positions where those start.
    in_output: Vec<(usize, usize)>,
    parts: Vec<Part>,
    distributions: Vec<Distribution<'c>>,
    /// For each distribution whose slots are its own sink.
    relocations: Vec<Option<Relocation<'c>>>,
}

/// Sorts each segment into its sink. `output` is the only sink, or what they will be merged into.
///
/// If `output` overwrites the input, memory for the usual case is taken before it is touched. Should
/// more be needed and refused, the input gets all its keys back, with equal ones in their order.
pub(super) fn sort(
    engine: &Engine<'_>,
    segments: &[Segment],
    sinks: &[&dyn Sink],
    output: &dyn Sink,
) -> Result<()> {
    let (call, tuning, len) = (engine.call, engine.tuning, engine.keys.len());
    let whole = |(segment, Segment { range, .. }): (usize, &Segment)| Part {
        segment,
        at: 0,
        len: range.len(),
        bucket: Bucket::default(),
        origin: None,
    };
    let parts = segments.iter().enumerate().map(whole).collect();
    let mut sort = Sort {
        engine,
        segments,
        sinks,
        output,
        in_output: Vec::new(),
        parts,
        distributions: Vec::new(),
        relocations: Vec::new(),
    };

    let alone =
        (len / (call.workers() * PARTS_PER_WORKER)).min(tuning.sequential_keys).max(tuning.local_keys);
    let mut room = alone.max(tuning.block_keys).min(len);
    let mut workspaces = call.workspaces(BucketSorter::workspace_len(tuning, room))?;
    sort.parallel_steps(if call.workers() > 1 { tuning.inline_keys } else { alone })?;
    let deeper = (1..MAX_ROUNDS).try_for_each(|_| sort.parallel_steps(alone)).and_then(|()| {
        let largest = sort.parts.iter().map(|part| part.len).max().unwrap_or(0);
        if largest > tuning.position_limit {
            return Err(Error::Input(format!(
                "sampling left {largest} keys in one bucket; the limit is {}",
                tuning.position_limit
            )));
        } else if largest > room {
            (workspaces, room) = (call.workspaces(BucketSorter::workspace_len(tuning, largest))?, largest);
        }
        Ok(())
    });
    if deeper.is_err() {
        for &(distribution, start) in &sort.in_output {
            // SAFETY: no task is running.
            sort.distributions[distribution].scatter_back(|at, recs| unsafe { output.put(start + at, recs) });
        }
    }
    deeper?;
    sort.sort_parts(&mut workspaces, room)?;
    call.release(sort.distributions.into_iter().filter_map(|distribution| distribution.arena).collect());
    Ok(())
}

impl<'c> Sort<'c> {
    /// A part's keys, before or after [`relocate`].
    ///
    /// # Safety
    /// No block moves, and the part's output is not written, while the result is in use.
    unsafe fn input(&self, part: &Part, relocated: bool) -> Input<'_> {
        let Some(origin) = &part.origin else {
            return Input::Keys(self.segments[part.segment].range.clone());
        };
        let distribution = &self.distributions[origin.distribution];
        let relocation = self.relocations[origin.distribution].as_ref().filter(|_| relocated);
        // SAFETY: the caller's promise.
        Input::Blocks(distribution.blocks(origin, |number, slot| unsafe {
            relocation.map_or_else(
                || distribution.slot(slot),
                |relocation| relocation.block(distribution, part, number),
            )
        }))
    }

    /// A segment's stretch of the output, if that can hold its records and is near its workers.
    fn stretch_of_output(&self, Segment { range, group }: &Segment) -> Option<*mut [Rec]> {
        let start = self.output.storage()?.cast::<Rec>().wrapping_add(range.start);
        let addresses = start.addr()..start.wrapping_add(range.len()).addr();
        (self.segments.len() == 1 || self.engine.call.is_near(addresses, *group))
            .then(|| std::ptr::slice_from_raw_parts_mut(start, range.len()))
    }

    /// Does one step, all at once, on each part of more than `most` keys.
    fn parallel_steps(&mut self, most: usize) -> Result<()> {
        let large: Vec<Part> =
            self.parts.extract_if(.., |part| part.len > most && !part.bucket.equal).collect();
        if large.is_empty() {
            return Ok(());
        }
        let Self { engine, segments, sinks, output, .. } = *self;
        let (call, tuning) = (engine.call, engine.tuning);
        let total: usize = large.iter().map(|part| part.len).sum();
        let group = |part: &Part| segments[part.segment].group;

        let steps = call.map("sample", 0, large.iter().map(|part| (group(part), part)), |worker, part| {
            worker.count(|counters| counters.parallel_steps += 1);
            let workers = (call.workers() as f64 * part.len as f64 / total as f64).round().max(1.0) as usize;
            let stripes = part
                .len
                .div_ceil(tuning.stripe_keys)
                .next_multiple_of(workers)
                .min(part.len.div_ceil(tuning.bucket_keys));
            // SAFETY: until the last step has ended, only new slots are written.
            let input = unsafe { self.input(part, false) };
            Ok((Step::new(engine, &input, part.bucket.depth, workers, stripes), input))
        })?;

        let (mut fresh, mut relocations, mut in_output) = (Vec::new(), Vec::new(), Vec::new());
        for (part, (step, _)) in large.iter().zip(&steps) {
            let (block, buckets) = (step.block, step.classifier.buckets.len());
            let buffers = call.scratch(step.stripes.len() * step.buffers_len(), group(part))?;
            let (mut arena, mut relocation) = (None, None);
            let (segment, whole) = (&segments[part.segment], part.origin.is_none());
            let stretch = whole.then(|| self.stretch_of_output(segment)).flatten();
            if stretch.is_some() {
                in_output.push((self.distributions.len() + fresh.len(), segment.range.start));
            }
            let storage = match (stretch, sinks[part.segment].storage().filter(|_| whole)) {
                (Some(stretch), _) if segments.len() > 1 => stretch,
                (_, Some(storage)) => {
                    let parts = Distribution::parts_bound(buckets, part.len, tuning.local_keys);
                    relocation = Some(Relocation::new(call, group(part), part.len, block, parts)?);
                    storage
                }
                _ => std::ptr::from_mut(&mut **arena.insert(call.scratch::<Rec>(part.len, group(part))?)),
            };
            // SAFETY: a sink lends its storage; an arena's elements stay put when it is moved.
            let slots = unsafe { Shared::from_raw(storage) };
            fresh.push(Distribution { slots, arena, buffers, stripes: Vec::new(), block, buckets });
            relocations.push(relocation);
        }
        if !in_output.is_empty() {
            engine.open(output)?;
        }

        let tasks =
            fresh.iter_mut().zip(&steps).flat_map(|(Distribution { slots, buffers, .. }, (step, input))| {
                let (group, slots) = (buffers.group, &*slots);
                step.stripes
                    .iter()
                    .zip(buffers.chunks_mut(step.buffers_len()))
                    .map(move |(stripe, buffers)| (group, (step, input, stripe, slots, buffers)))
            });
        let chains =
            call.map("distribute", total, tasks, |worker, (step, input, stripe, slots, buffers)| {
                let report = |done| {
                    worker.advance(done);
                    worker.check()
                };
                // SAFETY: the slots are as many as the keys, and each stripe has its own.
                unsafe { step.distribute(engine, input, stripe, slots, buffers, &report) }
            })?;

        let steps: Vec<Step<'_>> = steps.into_iter().map(|(step, _)| step).collect();
        let mut chains = chains.into_iter();
        for ((mut distribution, step), part) in fresh.into_iter().zip(steps).zip(&large) {
            distribution.stripes.extend(chains.by_ref().take(step.stripes.len()));
            distribution.add_parts(
                self.distributions.len(),
                part,
                &step.classifier.buckets,
                tuning.local_keys,
                &mut self.parts,
            );
            self.distributions.push(distribution);
        }
        self.relocations.extend(relocations);
        self.in_output.extend(in_output);
        Ok(())
    }

    fn sort_parts(&mut self, workspaces: &mut Workspaces<'_, Rec>, room: usize) -> Result<()> {
        let Self { engine, segments, sinks, .. } = *self;
        self.parts.sort_unstable_by_key(|part| (part.segment, part.at));
        sinks.iter().try_for_each(|&sink| engine.open(sink))?;
        relocate(engine.call, &self.distributions, &mut self.relocations, &self.parts)?;

        let sorter = |space| Mutex::new(BucketSorter::new(runtime::unwrap(space), room));
        let sorters: Vec<_> = workspaces.per_worker().into_iter().map(sorter).collect();
        let tasks = self.parts.iter().map(|part| (segments[part.segment].group, part));
        let pieces = engine.call.map("sort", engine.keys.len(), tasks, |worker, part| {
            // SAFETY: the parts of a segment are disjoint stretches of its output, and the sorter
            // is done with its input before it writes.
            let (mut piece, input) =
                unsafe { (Piece::new(sinks[part.segment], part.at, part.len), self.input(part, true)) };
            lock(&sorters[worker.id]).sort(engine, worker, input, part.bucket, &mut piece)?;
            Ok(piece)
        })?;
        engine.mend_borders("sort", pieces)
    }
}

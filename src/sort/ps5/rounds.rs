//! The course of a sort: rounds of parallel steps, and then a task for each bucket.

#![allow(unsafe_code)]

use std::sync::Mutex;

use super::bucket::BucketSorter;
use super::classifier::Bucket;
use super::distribute::Step;
use super::distribution::{Distribution, Part};
use super::finish::Finish;
use super::home::{Home, Way};
use super::input::Input;
use super::relief;
use super::relocate::relocate;
use crate::context::{Context, Piece, Sink};
use crate::keys::{Rec, Store};
use crate::memory::Shared;
use crate::runtime::{self, Reservation, Segment, Workspaces, group_at, share};
use crate::tuning::{LARGE_BUCKET_MEANS, LARGE_BUCKETS_PER_WORKER, MOST_AIMED_BUCKETS, MOST_PARALLEL_ROUNDS};
use crate::{Error, Result};

struct Sort<'c> {
    context: &'c Context<'c>,
    /// One for each segment.
    ways: Vec<Way<'c>>,
    parts: Vec<Part>,
    distributions: Vec<Distribution<'c>>,
    /// For each distribution: the number of its segment, and where its slots are.
    homes: Vec<(usize, Home<'c>)>,
    mirrored: Option<Reservation<'c>>,
}

/// Sorts each segment into its sink. `output` is the only sink, or what they will be merged into.
///
/// If `output` overwrites the input, memory for the usual case is taken before it is touched. Should
/// more be needed and refused, the input gets all its keys back, with equal ones in their order.
pub(crate) fn sort(
    context: &Context<'_>,
    segments: &[Segment],
    relief: Option<&[Segment]>,
    sinks: &[&dyn Sink],
    output: &dyn Sink,
) -> Result<()> {
    let (call, tuning, len) = (context.call, context.tuning, context.keys.len());
    let whole = |(segment, Segment { range, .. }): (usize, &Segment)| Part {
        segment,
        at: 0,
        len: range.len(),
        bucket: Bucket::default(),
        origin: None,
    };
    let parts = segments.iter().enumerate().map(whole).collect();
    let merged = (segments.len() > 1).then_some(output);
    let ways =
        segments.iter().zip(sinks).map(|(segment, &sink)| Way { segment, sink, merged, relief }).collect();
    let mut sort =
        Sort { context, ways, parts, distributions: Vec::new(), homes: Vec::new(), mirrored: None };

    let alone = (len
        / (call.workers() * LARGE_BUCKETS_PER_WORKER)
            .min(segments.len() * MOST_AIMED_BUCKETS / LARGE_BUCKET_MEANS))
    .min(tuning.sequential_keys)
    .max(tuning.local_keys);
    let mut room = alone.max(tuning.block_keys).min(len);
    let mut workspaces = call.workspaces(BucketSorter::workspace_len(tuning, room))?;
    sort.parallel_steps(if call.workers() > 1 { tuning.inline_keys } else { alone })?;
    let deeper = (1..MOST_PARALLEL_ROUNDS).try_for_each(|_| sort.parallel_steps(alone)).and_then(|()| {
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
        for (distribution, (segment, home)) in sort.distributions.iter().zip(&sort.homes) {
            let way = &sort.ways[*segment];
            if let Some(input) = home.overwritten(way).filter(|sink| sink.overwrites_input()) {
                // SAFETY: no task is running.
                distribution
                    .scatter_back(|at, recs| unsafe { input.put(way.segment.range.start + at, recs) });
            }
        }
    }
    deeper?;
    sort.sort_parts(&mut workspaces, room)?;
    let arena = |(_, home)| if let Home::Arena(arena) = home { Some(arena) } else { None };
    call.release(sort.homes.into_iter().filter_map(arena).collect());
    Ok(())
}

impl<'c> Sort<'c> {
    /// A part's keys, before or after [`relocate`].
    ///
    /// # Safety
    /// No block moves, and the part's output is not written, while the result is in use.
    unsafe fn input(&self, part: &Part, relocated: bool) -> Input<'_> {
        let Some(origin) = &part.origin else {
            return Input::Keys(self.ways[part.segment].segment.range.clone());
        };
        let distribution = &self.distributions[origin.distribution];
        let relocation = self.homes[origin.distribution].1.relocation().filter(|_| relocated);
        // SAFETY: the caller's promise.
        Input::Blocks(distribution.blocks(origin, |number, slot| unsafe {
            relocation.map_or_else(
                || distribution.slot(slot),
                |relocation| relocation.block(distribution, part, number),
            )
        }))
    }

    /// Does one step, all at once, on each part of more than `most` keys.
    fn parallel_steps(&mut self, most: usize) -> Result<()> {
        let large: Vec<Part> =
            self.parts.extract_if(.., |part| part.len > most && !part.bucket.equal).collect();
        if large.is_empty() {
            return Ok(());
        }
        let context = self.context;
        let (call, tuning) = (context.call, context.tuning);
        let total: usize = large.iter().map(|part| part.len).sum();
        let group = |part: &Part| self.ways[part.segment].group_of(part);

        // Each part gets a whole number of workers. With one stripe more than workers, the phase would take twice as long.
        let mut before = 0;
        let staffed = large.iter().map(|part| {
            before += part.len;
            let workers =
                share(call.workers(), before, total) - share(call.workers(), before - part.len, total);
            (group(part), (part, workers.max(1)))
        });
        let steps = call.map("sample", 0, staffed, |worker, (part, workers)| {
            worker.count(|counters| counters.parallel_steps += 1);
            let stripes = part
                .len
                .div_ceil(tuning.stripe_keys)
                .next_multiple_of(workers)
                .min(part.len.div_ceil(tuning.bucket_keys));
            // SAFETY: until the last step has ended, only new slots are written.
            let input = unsafe { self.input(part, false) };
            Ok((Step::new(context, &input, part.bucket.depth, workers, stripes), input))
        })?;

        let (mut fresh, mut homes, mut crews) = (Vec::new(), Vec::new(), Vec::new());
        let (mut windows, mut mirrored) = (Vec::new(), None);
        for (part, (step, _)) in large.iter().zip(&steps) {
            let (block, buckets) = (step.block, step.classifier.buckets().len());
            let (way, stripes) = (&self.ways[part.segment], step.stripes.len());
            let relieved = way
                .relief
                .filter(|_| part.origin.is_none())
                .and_then(|_| call.relief(stripes, way.segment.group));
            if let Some((opened, counted)) =
                relieved.as_ref().and_then(|crew| relief::mirror(context, step, crew))
            {
                (windows, mirrored) = (opened, Some(counted));
            }
            let crew = relieved.unwrap_or_else(|| vec![Segment { range: 0..stripes, group: group(part) }]);
            let buffers = call.spread_scratch(&crew, step.buffers_len())?;
            crews.push(crew);
            let (home, slots) = Home::choose(context, way, part, step)?;
            // SAFETY: the home owns the slots or has them on loan, and lives as long as the distribution.
            let slots = unsafe { Shared::from_raw(slots) };
            fresh.push(Distribution { slots, buffers, stripes: Vec::new(), block, buckets });
            homes.push((part.segment, home));
        }
        for (segment, home) in &homes {
            home.overwritten(&self.ways[*segment]).map_or(Ok(()), |sink| context.open(sink))?;
        }

        let (mut tasks, mut windows) = (Vec::new(), windows.into_iter());
        for ((Distribution { slots, buffers, .. }, (step, input)), crew) in
            fresh.iter_mut().zip(&steps).zip(&crews)
        {
            for (index, (stripe, buffers)) in
                step.stripes.iter().zip(buffers.chunks_mut(step.buffers_len())).enumerate()
            {
                tasks
                    .push((group_at(crew, index), (step, input, (stripe, windows.next()), &*slots, buffers)));
            }
        }
        let chains =
            call.map("distribute", total, tasks, |worker, (step, input, stripe, slots, buffers)| {
                let report = |done| {
                    worker.advance(done);
                    worker.check()
                };
                // SAFETY: the slots are as many as the keys, and each stripe has its own.
                unsafe { step.distribute(context, input, stripe, slots, buffers, &report) }
            })?;

        let steps: Vec<Step<'_>> = steps.into_iter().map(|(step, _)| step).collect();
        let mut chains = chains.into_iter();
        for ((mut distribution, step), part) in fresh.into_iter().zip(steps).zip(&large) {
            distribution.stripes.extend(chains.by_ref().take(step.stripes.len()));
            distribution.add_parts(
                context,
                self.distributions.len(),
                part,
                step.classifier.buckets(),
                &mut self.parts,
            )?;
            self.distributions.push(distribution);
        }
        self.homes.extend(homes);
        self.mirrored = self.mirrored.take().or(mirrored);
        Ok(())
    }

    fn sort_parts(&mut self, workspaces: &mut Workspaces<'_, Rec>, room: usize) -> Result<()> {
        let (context, ways) = (self.context, &self.ways);
        self.parts.sort_unstable_by_key(|part| (part.segment, part.at));
        ways.iter().try_for_each(|way| context.open(way.sink))?;
        let relocations = self
            .homes
            .iter_mut()
            .map(|(_, home)| if let Home::Sink(moves) = home { Some(moves) } else { None });
        relocate(context.call, &self.distributions, relocations.collect(), &self.parts)?;

        let sorter = |space| Mutex::new(BucketSorter::new(runtime::unwrap(space), room));
        let sorters: Vec<_> = workspaces.per_worker().into_iter().map(sorter).collect();
        // SAFETY: the parts of a segment are disjoint ranges of its output, each is written through one piece, and
        // the sorter is done with a part's input before it writes.
        let (piece, input) = unsafe {
            (
                |part: &Part| Piece::new(ways[part.segment].sink, part.at, part.len),
                |part: &Part| self.input(part, true),
            )
        };
        let pieces =
            Finish { context, ways, parts: &self.parts, sorters: &sorters, input: &input, piece: &piece }
                .sort()?;
        context.mend_borders("sort", pieces)
    }
}

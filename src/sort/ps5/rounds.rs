//! The course of a sort: rounds of parallel steps, and then a task for each bucket.
//!
//! The slots of a step may be the input or the output. Only the order of the phases keeps their uses apart, so every
//! access to a slot starts here.

#![allow(unsafe_code)]

use std::sync::Mutex;

use super::bucket::BucketSorter;
use super::classifier::Bucket;
use super::distribute::{Chains, Step};
use super::distribution::{Distribution, Part};
use super::finish::Finish;
use super::home::{Home, Way};
use super::input::Input;
use super::relief;
use super::relocate::{self, Place, Source};
use crate::context::{Context, Piece, Sink};
use crate::keys::{MirrorWindow, Rec, Store, code};
use crate::memory::Shared;
use crate::runtime::{self, Reservation, Segment, Workspaces, cut, group_at, share};
use crate::tuning::{
    LARGE_BUCKET_MEANS, LARGE_BUCKETS_PER_WORKER, MOST_AIMED_BUCKETS, MOST_PARALLEL_ROUNDS,
    RELOCATED_SLOTS_PER_TASK,
};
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

/// The memory of one round's steps.
#[derive(Default)]
struct Round<'c> {
    /// These three have one entry for each step. A crew gives the group of each stripe.
    distributions: Vec<Distribution<'c>>,
    homes: Vec<(usize, Home<'c>)>,
    crews: Vec<Vec<Segment>>,
    /// One for each stripe, if the keys are mirrored.
    windows: Vec<MirrorWindow<'c>>,
    mirrored: Option<Reservation<'c>>,
}

/// Sorts each segment into its sink. Several sinks will be `merged` into one, whose memory is free until then.
///
/// If the final output overwrites the input, memory for the usual case is taken before it is touched. Should
/// more be needed and refused, the input gets all its keys back, with equal ones in their order.
pub(crate) fn sort(
    context: &Context<'_>,
    segments: &[Segment],
    relief: Option<&[Segment]>,
    sinks: Vec<&mut dyn Sink>,
    merged: Option<&mut dyn Sink>,
) -> Result<()> {
    let call = context.call;
    let tuning = context.tuning;
    let len = context.keys.len();
    let whole = |(segment, Segment { range, .. }): (usize, &Segment)| Part {
        segment,
        at: 0,
        len: range.len(),
        bucket: Bucket::default(),
        origin: None,
    };
    let parts = segments.iter().enumerate().map(whole).collect();
    let merged = merged.map(|merged| &*merged as &dyn Sink);
    let ways =
        segments.iter().zip(sinks).map(|(segment, sink)| Way { segment, sink, merged, relief }).collect();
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
        sort.restore_input();
    }
    deeper?;
    sort.sort_parts(&mut workspaces, room)?;
    let arena = |(_, home)| if let Home::Arena(arena) = home { Some(arena) } else { None };
    call.release(sort.homes.into_iter().filter_map(arena).collect());
    Ok(())
}

impl<'c> Sort<'c> {
    /// A part's keys, before or after [`relocate`](Self::relocate).
    ///
    /// # Safety
    /// No block moves, and the part's output is not written, while the result is in use.
    unsafe fn input(&self, part: &Part, relocated: bool) -> Input<'_> {
        let Some(origin) = &part.origin else {
            return Input::Keys(self.ways[part.segment].segment.range.clone());
        };
        let distribution = &self.distributions[origin.distribution];
        let relocation = self.homes[origin.distribution].1.relocation().filter(|_| relocated);
        Input::Blocks(distribution.blocks(origin, |number, slot| {
            match relocation.map_or(Place::Slot(slot), |moved| moved.place(part, number, distribution.block))
            {
                // SAFETY: the caller's promise. A block that has moved lies in the part's output.
                Place::Slot(slot) => unsafe { block_in(distribution, slot) },
                Place::Spare(block) => block,
            }
        }))
    }

    /// Gives the caller's input its keys back, wherever a step has overwritten them.
    fn restore_input(&mut self) {
        for (distribution, (segment, home)) in self.distributions.iter().zip(&self.homes) {
            let way = &self.ways[*segment];
            if let Some(input) = home.overwritten(way).filter(|sink| sink.overwrites_input()) {
                // SAFETY: no task is running, and blocks move only in `sort_parts`.
                unsafe { put_back(distribution, input, way.segment.range.start) };
            }
        }
    }

    /// Does one step, all at once, on each part of more than `most` keys.
    fn parallel_steps(&mut self, most: usize) -> Result<()> {
        let large: Vec<Part> =
            self.parts.extract_if(.., |part| part.len > most && !part.bucket.equal).collect();
        if large.is_empty() {
            return Ok(());
        }
        let total = large.iter().map(|part| part.len).sum();
        let steps = self.plan_steps(&large, total)?;
        let mut round = self.take_memory(&large, &steps)?;
        let mut chains = self.distribute(&mut round, &steps, total)?.into_iter();

        let steps: Vec<Step<'_>> = steps.into_iter().map(|(step, _)| step).collect();
        for ((mut distribution, step), part) in round.distributions.into_iter().zip(steps).zip(&large) {
            distribution.stripes.extend(chains.by_ref().take(step.stripes.len()));
            let index = self.distributions.len();
            distribution.add_parts(self.context, index, part, step.classifier.buckets(), &mut self.parts)?;
            self.distributions.push(distribution);
        }
        self.homes.extend(round.homes);
        self.mirrored = self.mirrored.take().or(round.mirrored);
        Ok(())
    }

    /// Samples each of the `parts`, which have a `total` of keys, and gives its step and its input.
    fn plan_steps(&self, parts: &[Part], total: usize) -> Result<Vec<(Step<'c>, Input<'_>)>> {
        let context = self.context;
        let Context { call, tuning, .. } = *context;
        // Each part gets a whole number of workers. With one stripe more than workers, the phase would take twice as
        // long.
        let mut before = 0;
        let staffed = parts.iter().map(|part| {
            before += part.len;
            let workers =
                share(call.workers(), before, total) - share(call.workers(), before - part.len, total);
            (self.ways[part.segment].group_of(part), (part, workers.max(1)))
        });
        call.map("sample", 0, staffed, |worker, (part, workers)| {
            worker.count(|counters| counters.parallel_steps += 1);
            let stripes = part
                .len
                .div_ceil(tuning.stripe_keys)
                .next_multiple_of(workers)
                .min(part.len.div_ceil(tuning.bucket_keys));
            // SAFETY: until the last step has ended, only new slots are written.
            let input = unsafe { self.input(part, false) };
            Ok((Step::new(context, &input, part.bucket.depth, workers, stripes), input))
        })
    }

    /// Finds the buffers and the slots for the `steps` on some `parts`.
    fn take_memory(&self, parts: &[Part], steps: &[(Step<'c>, Input<'_>)]) -> Result<Round<'c>> {
        let context = self.context;
        let mut round = Round::default();
        for (part, (step, _)) in parts.iter().zip(steps) {
            let way = &self.ways[part.segment];
            let stripes = step.stripes.len();
            let relieved = way
                .relief
                .filter(|_| part.origin.is_none())
                .and_then(|_| context.call.relief(stripes, way.segment.group));
            if let Some((windows, counted)) =
                relieved.as_ref().and_then(|crew| relief::mirror(context, step, crew))
            {
                round.windows = windows;
                round.mirrored = Some(counted);
            }
            let crew =
                relieved.unwrap_or_else(|| vec![Segment { range: 0..stripes, group: way.group_of(part) }]);
            let buffers = context.call.spread_scratch(&crew, step.buffers_len())?;
            let (home, slots) = Home::choose(context, way, part, step)?;
            debug_assert!(slots.len() >= part.len);
            // SAFETY: the home owns the slots or has them on loan, and lives as long as the distribution.
            let slots = unsafe { Shared::from_raw(slots) };
            let buckets = step.classifier.buckets().len();
            round.distributions.push(Distribution {
                slots,
                buffers,
                stripes: Vec::new(),
                block: step.block,
                buckets,
            });
            round.homes.push((part.segment, home));
            round.crews.push(crew);
        }
        Ok(round)
    }

    /// Distributes all stripes of a round's `steps`, which have a `total` of keys.
    fn distribute(
        &self,
        round: &mut Round<'c>,
        steps: &[(Step<'c>, Input<'_>)],
        total: usize,
    ) -> Result<Vec<Chains>> {
        let context = self.context;
        for (segment, home) in &round.homes {
            home.overwritten(&self.ways[*segment]).map_or(Ok(()), |sink| context.open(sink))?;
        }
        let mut windows = round.windows.drain(..);
        let mut tasks = Vec::new();
        for ((Distribution { slots, buffers, .. }, (step, input)), crew) in
            round.distributions.iter_mut().zip(steps).zip(&round.crews)
        {
            debug_assert!(step.stripes.is_sorted_by(|one, next| one.records.end <= next.records.start));
            for (index, (stripe, buffers)) in
                step.stripes.iter().zip(buffers.chunks_mut(step.buffers_len())).enumerate()
            {
                // SAFETY: each stripe has its own slots. If they are the input, the store reads them only for that
                // stripe, which has read a slot's keys before it writes the slot.
                let slots = unsafe { slots.appender(stripe.records.clone()) };
                tasks.push((group_at(crew, index), (step, input, (stripe, windows.next()), slots, buffers)));
            }
        }
        context.call.map("distribute", total, tasks, |worker, (step, input, stripe, slots, buffers)| {
            let report = |done| {
                worker.advance(done);
                worker.check()
            };
            step.distribute(context, input, stripe, slots, buffers, &report)
        })
    }

    /// Where slots are the output, moves each part's blocks into the part's own range. The parts are in order.
    fn relocate(&mut self) -> Result<()> {
        let call = self.context.call;
        debug_assert!(
            self.parts.is_sorted_by(|one, next| one.segment < next.segment || one.at + one.len <= next.at)
        );
        let sources = self.distributions.iter().zip(&mut self.homes).map(|(distribution, (_, home))| {
            let relocation = home.relocation_mut()?;
            // SAFETY: no other task is running, and planning writes no slot.
            let slots = unsafe { distribution.slots.view(0..distribution.slots.as_ptr().len()) };
            Some(Source { distribution, slots, relocation })
        });
        relocate::plan(call, sources, &self.parts)?;

        let planned =
            self.distributions.iter().zip(&mut self.homes).filter_map(|(distribution, (_, home))| {
                let relocation = home.relocation_mut()?;
                Some((relocation.group(), relocation.chains(distribution)))
            });
        let planned: Vec<_> = planned.collect();
        let moves = planned.iter().flat_map(|(group, chains)| {
            cut(0..chains.slots(), chains.slots().div_ceil(RELOCATED_SLOTS_PER_TASK))
                .map(move |slots| (*group, (chains, slots)))
        });
        let total = planned.iter().map(|(_, chains)| chains.slots()).sum();
        let moved = call.map("relocate", total, moves, |worker, (chains, slots)| {
            worker.advance(slots.len());
            // SAFETY: only these tasks use the slots now. Each block has a target of its own in its part's range, and
            // the parts are disjoint.
            unsafe { chains.empty(slots) };
            Ok(())
        });
        moved.map(drop)
    }

    fn sort_parts(&mut self, workspaces: &mut Workspaces<'_, Rec>, room: usize) -> Result<()> {
        let context = self.context;
        self.parts.sort_unstable_by_key(|part| (part.segment, part.at));
        self.ways.iter().try_for_each(|way| context.open(way.sink))?;
        self.relocate()?;

        let ways = &self.ways;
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

/// # Safety
/// Nothing writes the slot while the result is in use.
unsafe fn block_in<'a>(distribution: &'a Distribution<'_>, slot: usize) -> &'a [Rec] {
    // SAFETY: the caller's promise.
    unsafe { distribution.slots.view(slot * distribution.block..(slot + 1) * distribution.block) }
}

/// Fills `input` again from position `first` on, with equal keys in their old order.
///
/// # Safety
/// No block has moved, and nothing else uses the slots or the sink.
unsafe fn put_back(distribution: &Distribution<'_>, input: &dyn Sink, first: usize) {
    let mut copy = Vec::new();
    // The sink takes these for codes, so the words are cleared: one might look like the code of a long LCP.
    let coded = |rec: &Rec| Rec::coded(code::from_chars(0, 0, 0, 0), rec.handle);
    // SAFETY: the caller's promise.
    let put = |at: usize, recs: &[Rec]| unsafe { input.put(first + at, recs) };
    for (stripe, chains) in distribution.stripes.iter().enumerate() {
        let slots = chains.first_slot..chains.first_slot + chains.slots.len();
        for slot in slots.clone() {
            copy.clear();
            // SAFETY: the block is copied before `put` overwrites it.
            copy.extend(unsafe { block_in(distribution, slot) }.iter().map(coded));
            put(slot * distribution.block, &copy);
        }
        let mut at = slots.end * distribution.block;
        let buffers = distribution.stripe_buffers(stripe);
        for rest in (0..distribution.buckets).map(|bucket| chains.rest(buffers, bucket)) {
            copy.clear();
            copy.extend(rest.iter().map(coded));
            put(at, &copy);
            at += rest.len();
        }
    }
}

//! Merges runs with all workers, in rounds.
//!
//! A round holds a window of each run. All rows before the least of the windows' last sections are safe to
//! merge. The splitters cut those into jobs, by the first key of each section, and each job decodes its own
//! sections. Runs that are in memory take one round. From slow storage, the readers fetch
//! the next round's blocks meanwhile.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

use super::fetch::{ReadAhead, fetch};
use super::front_merge::{Border, merge};
use super::window::{Supply, Window};
use crate::keys::simd::{Simd, with_simd};
use crate::keys::{AnyStore, Indexed, Rec, Store};
use crate::merge::{self, plan_jobs};
use crate::runtime::{Call, Worker};
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::RowSink;
use crate::stream::runs::storage::{BlockHome, Storage};
use crate::tuning::JOBS_PER_WORKER;
use crate::{Result, Runtime};

pub(crate) struct Rounds {
    storage: Arc<Storage>,
    pub plan: MemoryPlan,
    windows: Vec<Window>,
    /// For each window, how many sections start before the last border.
    cut: Vec<usize>,
    /// The borders of this round's jobs.
    borders: Vec<Border>,
    /// The buffers of spent blocks.
    spare: Vec<Bytes>,
    ahead: ReadAhead,
}

impl Rounds {
    pub fn new(storage: &Arc<Storage>, plan: MemoryPlan, supplies: &[Box<dyn Supply>]) -> Self {
        let mut windows: Vec<Window> = supplies.iter().map(|_| Window::default()).collect();
        windows.iter_mut().zip(supplies).for_each(|(window, supply)| window.group = supply.group());
        Self {
            storage: Arc::clone(storage),
            plan,
            cut: vec![0; windows.len()],
            windows,
            borders: Vec::new(),
            spare: Vec::new(),
            ahead: ReadAhead::default(),
        }
    }

    /// Plans the next round, and says whether there is one.
    pub fn advance(
        &mut self,
        runtime: &Runtime,
        call: &Call<'_>,
        supplies: &mut [Box<dyn Supply>],
    ) -> Result<bool> {
        self.borders.clear();
        for (supply, (_, blocks)) in supplies.iter_mut().zip(self.ahead.finish()?) {
            supply.take_back(blocks);
        }
        loop {
            self.refill(runtime, call, supplies)?;
            let end = self.safe_cut(supplies);
            if end != self.cut {
                self.read_ahead(call, supplies)?;
                self.borders = self.split(runtime, call, &end)?;
                self.cut = end;
                return Ok(true);
            } else if supplies.iter().all(|supply| supply.is_exhausted()) {
                return Ok(false);
            }
        }
    }

    /// Drops the blocks that are merged, and reads more in their place.
    fn refill(&mut self, runtime: &Runtime, call: &Call<'_>, supplies: &mut [Box<dyn Supply>]) -> Result<()> {
        let share = self.window_bytes(call);
        for ((window, cut), supply) in self.windows.iter_mut().zip(&mut self.cut).zip(supplies) {
            // The section before the cut may go on past the border.
            let (spent, sections) = window.block_of(cut.saturating_sub(1));
            let starves = *cut + 1 >= window.sections();
            self.spare.extend(window.blocks.drain(..spent).filter_map(|block| {
                if let BlockHome::Own(buffer) = block.home { Some(buffer) } else { None }
            }));
            *cut -= sections;
            let room = share.saturating_sub(window.cost());
            if !supply.is_exhausted() && (starves || room > share / 4) {
                window.blocks.extend(supply.more(call, room)?);
            }
            window.renumber();
        }
        // The spent buffers go to whoever reads most blocks.
        let spare = match self.storage.readers.running() {
            Some(_) => Vec::new(),
            None => std::mem::take(&mut self.spare),
        };
        let blocks = self.windows.iter_mut().map(|window| (window.group, &mut window.blocks[..]));
        let waited = fetch(call, &self.storage, &self.plan, blocks, spare)?;
        self.storage.readers.start_if_slow(runtime, &waited);
        Ok(())
    }

    /// The stored bytes that a round takes from each run. Blocks that are read ahead need as much room again.
    fn window_bytes(&self, call: &Call<'_>) -> usize {
        let rounds = if self.storage.readers.running().is_some() { 2 } else { 1 };
        self.plan
            .window(self.windows.len(), call.workers())
            .min(self.plan.round / rounds / self.windows.len().max(1))
    }

    /// Has the readers, if they run, start on each run's next blocks, as far as the round's memory allows.
    fn read_ahead(&mut self, call: &Call<'_>, supplies: &mut [Box<dyn Supply>]) -> Result<()> {
        let Some(readers) = self.storage.readers.running() else { return Ok(()) };
        let held: usize = self.windows.iter().map(Window::cost).sum();
        let room = self.plan.round.saturating_sub(held) / self.windows.len();
        // A block may pass its planned size by a section.
        let bytes = room.min(self.window_bytes(call).max(2 * self.plan.block));
        let runs = supplies.iter_mut().map(|supply| (supply.group(), supply.lend(bytes))).collect();
        self.ahead =
            ReadAhead::start(readers, &self.storage, self.plan, runs, std::mem::take(&mut self.spare))?;
        Ok(())
    }

    /// For each window, how many sections start before a row that has yet to be read could.
    fn safe_cut(&self, supplies: &[Box<dyn Supply>]) -> Vec<usize> {
        let windows = &self.windows;
        let unfinished = || (0..windows.len()).filter(|&run| !supplies[run].is_exhausted());
        if unfinished().any(|run| windows[run].sections() == 0) {
            return self.cut.clone();
        }
        let bound = unfinished().map(|run| (windows[run].key(windows[run].sections() - 1), run)).min();
        let end = |(run, window): (usize, &Window)| match bound {
            None => window.sections(),
            Some((_, owner)) if owner == run => window.sections() - 1,
            Some(bound) => {
                let mut unknown = self.cut[run]..window.sections();
                while !unknown.is_empty() {
                    let middle = unknown.start.midpoint(unknown.end);
                    if (window.key(middle), run) < bound {
                        unknown.start = middle + 1
                    } else {
                        unknown.end = middle
                    }
                }
                unknown.start
            }
        };
        windows.iter().enumerate().map(end).collect()
    }

    /// The borders of jobs from the current cut to `end`.
    fn split(&self, runtime: &Runtime, call: &Call<'_>, end: &[usize]) -> Result<Vec<Border>> {
        let (windows, cut) = (&self.windows, &self.cut);
        // The splitters see a record for each section, numbered run by run.
        let mut firsts = vec![0];
        (0..windows.len()).for_each(|run| firsts.push(firsts[run] + end[run] - cut[run]));
        let key = |index: usize| {
            let run = firsts.partition_point(|&first| first <= index) - 1;
            windows[run].key(cut[run] + index - firsts[run])
        };
        let function = (key, PhantomData);
        let store = Indexed::of_function(&function, firsts[windows.len()]);
        let context = runtime.context(call, AnyStore::Indexed(&store));
        let splitter = runtime.splitter();
        let recs = call.tabulate("split", store.len(), |index| {
            let (previous, handle) =
                (index.checked_sub(1).map(|before| store.handle(before)), store.handle(index));
            Rec::coded(if splitter.reads_codes() { context.code_after(previous, handle) } else { 0 }, handle)
        })?;
        let runs: Vec<_> = windows
            .iter()
            .zip(firsts.windows(2))
            .map(|(window, ends)| merge::CodedRun { recs: &recs[ends[0]..ends[1]], group: window.group })
            .collect();

        let weight = |intervals: &[Range<usize>]| -> u64 {
            let of_run = |(run, interval): (usize, &Range<usize>)| {
                windows[run].weight_before(cut[run] + interval.end)
                    - windows[run].weight_before(cut[run] + interval.start)
            };
            intervals.iter().enumerate().filter(|(_, interval)| !interval.is_empty()).map(of_run).sum()
        };
        let total = weight(&runs.iter().map(|run| 0..run.recs.len()).collect::<Vec<_>>());
        let for_workers = usize::try_from(total).unwrap_or(usize::MAX) / (call.workers() * JOBS_PER_WORKER);
        let most = self.plan.merge_job(windows.len(), for_workers) as u64;
        // Splitters are not exact, so aim lower than the size at which a job is split again.
        let parts = |intervals: &[Range<usize>]| {
            Some(weight(intervals))
                .filter(|&weight| weight > most)
                .map_or(1, |weight| (3 * weight).div_ceil(2 * most) as usize)
        };
        let mut starts = plan_jobs(&context, splitter, &runs, &parts)?;
        starts.push(runs.iter().map(|run| run.recs.len()).collect());

        let tasks =
            call.pieces(starts.len(), starts.len().div_ceil(call.workers()).min(1 + 256 / windows.len()));
        let borders = call.map("split", 0, tasks, |_, range| {
            let border = |start: &Vec<usize>| {
                Border::new(
                    windows,
                    &start.iter().zip(cut).map(|(taken, before)| before + taken).collect::<Vec<_>>(),
                )
            };
            Ok(starts[range].iter().map(border).collect::<Vec<_>>())
        })?;
        Ok(borders.into_iter().flatten().collect())
    }

    /// The weight of each of this round's jobs.
    pub fn weights(&self) -> Vec<u64> {
        self.borders.windows(2).map(|pair| pair[1].weight - pair[0].weight).collect()
    }

    pub fn produce(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        job: usize,
        sink: &mut impl RowSink,
    ) -> Result<()> {
        let (borders, width) = ([&self.borders[job], &self.borders[job + 1]], runtime.settings.cache_chars);
        with_simd!(runtime.settings.backend, |simd| simd.enter(
            #[inline(always)]
            || merge(simd, worker, &self.windows, borders, width, sink)
        ))
    }
}

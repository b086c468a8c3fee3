//! Merges runs with all workers, in rounds.
//!
//! A *round* holds a window of each run. Take the first row of each window's last section, in the runs that have more
//! to read: all rows before the least of these rows are safe to merge, since no unread row can precede them. The
//! splitters cut the safe rows into jobs, by the first key of each section, and each job decodes its own sections.
//!
//! Runs that are in memory take one round. On slow storage, the readers fetch the next round's blocks meanwhile.

use std::marker::PhantomData;
use std::ops::Range;
use std::sync::Arc;

use super::fetch::{ReadAhead, RunBlocks, fetch};
use super::front_merge::{Border, merge};
use super::window::{SectionHome, Supply, Window};
use crate::keys::simd::{Simd, with_simd};
use crate::keys::{AnyStore, Indexed, Rec, Store};
use crate::merge::{self, plan_jobs};
use crate::runtime::{Call, Worker};
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::row::RowSink;
use crate::stream::runs::storage::{BlockHome, Storage};
use crate::tuning::JOBS_PER_WORKER;
use crate::tuning::stream::{BORDER_SEARCHES_PER_TASK, REFILL_PARTS};
use crate::{Result, Runtime};

pub(crate) struct Rounds {
    storage: Arc<Storage>,
    pub plan: MemoryPlan,
    windows: Vec<Window>,
    /// For each window, how many of its sections start before the last border so far.
    cut: Vec<usize>,
    /// The borders of this round's jobs.
    borders: Vec<Border>,
    /// The buffers of blocks that have been merged, for the next blocks to be read into.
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
        for (supply, fetched) in supplies.iter_mut().zip(self.ahead.finish()?) {
            supply.take_back(fetched.blocks);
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
        let window_bytes = self.window_bytes(call);
        for ((window, cut), supply) in self.windows.iter_mut().zip(&mut self.cut).zip(supplies) {
            // The section before the cut may go on past the border, so its block stays.
            let SectionHome { block: first_kept, first_section } = window.home_of(cut.saturating_sub(1));
            // Without a further section, this run would hold the next cut where it is.
            let starves = *cut + 1 >= window.sections();
            self.spare.extend(window.blocks.drain(..first_kept).filter_map(|block| {
                if let BlockHome::Own(buffer) = block.home { Some(buffer) } else { None }
            }));
            *cut -= first_section;
            let room = window_bytes.saturating_sub(window.cost());
            if !supply.is_exhausted() && (starves || room > window_bytes / REFILL_PARTS) {
                window.blocks.extend(supply.more(call, room)?);
            }
            window.renumber();
        }
        // If the readers run, they read most blocks, and so the spare buffers are kept for them.
        let spare = match self.storage.readers.running() {
            Some(_) => Vec::new(),
            None => std::mem::take(&mut self.spare),
        };
        let blocks = self
            .windows
            .iter_mut()
            .map(|window| RunBlocks { group: window.group, blocks: &mut window.blocks[..] });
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
        // A block may pass its planned size by a section, so allow for twice that size.
        let bytes = room.min(self.window_bytes(call).max(2 * self.plan.block));
        let runs = supplies
            .iter_mut()
            .map(|supply| RunBlocks { group: supply.group(), blocks: supply.lend(bytes) })
            .collect();
        self.ahead =
            ReadAhead::start(readers, &self.storage, self.plan, runs, std::mem::take(&mut self.spare))?;
        Ok(())
    }

    /// The furthest cut that no unread row can precede: for each window, how many sections start before that cut.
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

    /// The borders of the jobs from the current cut to the cut `end`.
    fn split(&self, runtime: &Runtime, call: &Call<'_>, end: &[usize]) -> Result<Vec<Border>> {
        let cuts = self.plan_cuts(runtime, call, end)?;
        self.find_borders(call, &cuts)
    }

    /// Has a splitter cut the sections from the current cut to `end` into jobs. Returns each job's first cut, and the
    /// last job's end. These cuts count sections from the current cut on.
    fn plan_cuts(&self, runtime: &Runtime, call: &Call<'_>, end: &[usize]) -> Result<Vec<Vec<usize>>> {
        let Self { windows, cut, .. } = self;
        // The splitters see one record for each section, with the section's first key. The records are numbered run by
        // run, and `firsts` has each run's first number.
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
            let previous = index.checked_sub(1).map(|before| store.handle(before));
            let handle = store.handle(index);
            Rec::coded(if splitter.reads_codes() { context.code_after(previous, handle) } else { 0 }, handle)
        })?;
        let runs: Vec<_> = windows
            .iter()
            .zip(firsts.windows(2))
            .map(|(window, ends)| merge::CodedRun { recs: &recs[ends[0]..ends[1]], group: window.group })
            .collect();

        let total = weight_of(windows, cut, &runs.iter().map(|run| 0..run.recs.len()).collect::<Vec<_>>());
        let for_workers = usize::try_from(total).unwrap_or(usize::MAX) / (call.workers() * JOBS_PER_WORKER);
        let most_weight = self.plan.merge_job(windows.len(), for_workers) as u64;
        // Splitters are not exact, so aim at two thirds of the weight at which a job would be split again.
        let jobs_in = |sections: &[Range<usize>]| {
            let weight = weight_of(windows, cut, sections);
            if weight > most_weight { (3 * weight).div_ceil(2 * most_weight) as usize } else { 1 }
        };
        let mut cuts = plan_jobs(&context, splitter, &runs, &jobs_in)?;
        cuts.push(runs.iter().map(|run| run.recs.len()).collect());
        Ok(cuts)
    }

    /// Has the workers find the border at each of `cuts`, which count sections from the current cut on.
    fn find_borders(&self, call: &Call<'_>, cuts: &[Vec<usize>]) -> Result<Vec<Border>> {
        let Self { windows, cut: current, .. } = self;
        let border = |cut: &Vec<usize>| {
            let in_windows: Vec<usize> =
                cut.iter().zip(current).map(|(taken, before)| before + taken).collect();
            Border::new(windows, &in_windows)
        };
        let per_task = cuts.len().div_ceil(call.workers()).min(1 + BORDER_SEARCHES_PER_TASK / windows.len());
        let borders = call.map("split", 0, call.pieces(cuts.len(), per_task), |_, range| {
            Ok(cuts[range].iter().map(border).collect::<Vec<_>>())
        })?;
        Ok(borders.into_iter().flatten().collect())
    }

    /// The weight of each of this round's jobs.
    pub fn weights(&self) -> Vec<u64> {
        self.borders.windows(2).map(|pair| pair[1].weight - pair[0].weight).collect()
    }

    /// Merges job number `job` of this round into `sink`.
    pub fn produce(
        &self,
        runtime: &Runtime,
        worker: &Worker<'_, '_>,
        job: usize,
        sink: &mut impl RowSink,
    ) -> Result<()> {
        let borders = [&self.borders[job], &self.borders[job + 1]];
        let width = runtime.settings.cache_chars;
        with_simd!(runtime.settings.backend, |simd| simd.enter(
            #[inline(always)]
            || merge(simd, worker, &self.windows, borders, width, sink)
        ))
    }
}

/// The weight of a range of `sections` of each window. The ranges count from `cut` on.
fn weight_of(windows: &[Window], cut: &[usize], sections: &[Range<usize>]) -> u64 {
    let of_run = |(run, range): (usize, &Range<usize>)| {
        windows[run].weight_before(cut[run] + range.end) - windows[run].weight_before(cut[run] + range.start)
    };
    sections.iter().enumerate().filter(|(_, range)| !range.is_empty()).map(of_run).sum()
}

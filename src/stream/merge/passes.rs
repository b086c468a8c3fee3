//! Which runs are merged at once, and how, so that a merge keeps to the budget whatever the rows' lengths.
//!
//! The parallel merge holds two or three blocks of each run, and a heap on one thread holds one. A block is as long as
//! its longest row, at least. Where nearly all bytes are in long rows, the heap is the better one: it takes more runs
//! at once, and its time goes into copying either way.

use crate::stream::memory::plan::MemoryPlan;
use crate::stream::runs::run::StoredRun;
use crate::stream::runs::storage::Block;
use crate::tuning::stream::{LONG_ROW_BYTES, LONG_RUNS_PER_WORKER};

/// What a merge holds of one run at once, in bytes.
#[derive(Clone, Copy, Default)]
struct Demand {
    /// The most that the run's window must hold.
    in_rounds: usize,
    /// The most that a heap's cursor must hold.
    largest_block: usize,
}

/// A run that waits for its merge.
pub(crate) struct Waiting {
    pub run: StoredRun,
    demand: Demand,
}

impl Waiting {
    pub fn new(run: StoredRun) -> Self {
        // The bytes that reading a block adds to the memory.
        let held = |index: usize| {
            run.blocks.get(index).filter(|block| block.is_on_disk()).map_or(0, |block| block.shape.len)
        };
        let mut demand = Demand::default();
        for index in 0..run.blocks.len() {
            // A window has three sections at least, so it may reach across a block that has only one section.
            let spans_next = run.blocks.get(index + 1).is_some_and(|next| next.shape.sections == 1);
            let window = held(index) + held(index + 1) + if spans_next { held(index + 2) } else { 0 };
            demand.in_rounds = demand.in_rounds.max(window);
            demand.largest_block = demand.largest_block.max(held(index));
        }
        Self { run, demand }
    }
}

pub(crate) struct Passes {
    plan: MemoryPlan,
    /// The most runs in one merge, whatever their sizes.
    fan_in: usize,
    /// Whether a merge takes as many runs as fit a heap, which is more than fit a round.
    for_heap: bool,
    /// Up to this many runs are merged in rounds, if they fit.
    most_in_rounds: usize,
}

impl Passes {
    /// For merging `runs`, at most `fan_in` at once. With `heap_only`, never in rounds.
    pub fn new(plan: MemoryPlan, runs: &[StoredRun], fan_in: usize, workers: usize, heap_only: bool) -> Self {
        let bytes = |counts: &dyn Fn(&Block) -> bool| -> u64 {
            let blocks = runs.iter().flat_map(|run| &run.blocks);
            blocks.filter(|block| counts(block)).map(|block| block.shape.len as u64).sum()
        };
        let has_long_row =
            |block: &Block| block.is_on_disk() && block.shape.len > LONG_ROW_BYTES * block.shape.sections;
        let mostly_long = 2 * bytes(&has_long_row) > bytes(&|_| true);
        // In rounds a long row is a job by itself, and each job compares its first row with a row of each run.
        let most_in_rounds = if mostly_long { LONG_RUNS_PER_WORKER * workers } else { usize::MAX };
        Self {
            plan,
            fan_in,
            for_heap: heap_only || mostly_long,
            most_in_rounds: if heap_only { 0 } else { most_in_rounds },
        }
    }

    /// How many of `runs`, from the first on, fit `room` bytes, if each takes `held` bytes. The largest block of all is
    /// not counted: a row that is longer than the budget must be held somehow.
    fn fitting<'r>(runs: impl Iterator<Item = &'r Waiting>, room: usize, held: fn(Demand) -> usize) -> usize {
        let mut sum = 0;
        let mut largest = 0;
        let fits = |waiting: &&Waiting| {
            sum += held(waiting.demand);
            largest = largest.max(waiting.demand.largest_block);
            sum - largest <= room
        };
        runs.take_while(fits).count()
    }

    /// How many of `runs`, from the first on, one merge takes. It is at least two.
    fn width<'r>(&self, runs: impl Iterator<Item = &'r Waiting>) -> usize {
        let runs = runs.take(self.fan_in);
        let fitting = match self.for_heap {
            true => Self::fitting(runs, self.plan.merging(), |demand| demand.largest_block),
            false => Self::fitting(runs, self.plan.round, |demand| demand.in_rounds),
        };
        fitting.max(2)
    }

    /// Whether `runs` are merged by all workers, in rounds.
    pub fn suit_rounds(&self, runs: &[Waiting]) -> bool {
        runs.len() <= self.most_in_rounds
            && Self::fitting(runs.iter(), self.plan.round, |demand| demand.in_rounds) == runs.len()
    }

    /// Has `merge` make one run of some neighbours, again and again, until one last merge can take all runs. Only
    /// neighbours are merged, so equal keys keep their order.
    pub fn reduce<E>(
        &self,
        mut runs: Vec<Waiting>,
        mut merge: impl FnMut(Vec<Waiting>) -> Result<StoredRun, E>,
    ) -> Result<Vec<Waiting>, E> {
        while runs.len() > self.width(runs.iter()) {
            // One pass. `runs` collects what the pass has made, and `rest` is what it has yet to look at.
            let mut rest = std::mem::take(&mut runs).into_iter();
            while rest.len() > 1 {
                let last_width = self.width(runs.iter().chain(rest.as_slice()));
                let surplus = (runs.len() + rest.len()).saturating_sub(last_width);
                if surplus == 0 {
                    break;
                }
                // Merge no more than it takes to let the rest into the last merge.
                let count = (surplus + 1).min(self.width(rest.as_slice().iter()));
                runs.push(Waiting::new(merge(rest.by_ref().take(count).collect())?));
            }
            runs.extend(rest);
        }
        Ok(runs)
    }
}

//! How a memory budget is divided. Every size that follows from the budget is decided here, and is in bytes.
//!
//! ```text
//! making runs:  | threads | workspaces | load: the records, and runs that stay in memory |
//! merging:      | threads | workspaces | runs that stayed in memory | round              |
//! ```
//!
//! A task whose rows are too long for its workspace takes the *excess* from the *overdraft*, which lies on top of the
//! budget. So long rows get fewer workers at once, and cost nothing where there are none.

use crate::tuning::stream::*;
use crate::tuning::{Caches, READ_BYTES_PER_TASK};

#[derive(Clone, Copy, Debug)]
pub(crate) struct MemoryPlan {
    /// What one worker has for a stripe, a bucket or its pieces of output.
    pub workspace: usize,
    /// What all tasks together may hold beyond their workspaces.
    pub overdraft: usize,
    /// The size of one worker's own cache.
    pub cache: usize,
    /// A bucket with a larger footprint than this is refined.
    pub coarse: usize,
    /// The size of a load.
    pub load: usize,
    /// What tries or a heap may hold in place of a load. That is more, since they need no workspaces.
    pub run_maker: usize,
    /// The blocks of all runs that a merge holds at once.
    pub round: usize,
    /// What a merge leaves for runs in memory, and for mapped output.
    pub beside_round: usize,
    /// A block of a run.
    pub block: usize,
    /// A piece of output.
    pub piece: usize,
}

/// Limits on the decoders that are open at once.
#[cfg(feature = "cli")]
#[derive(Clone, Copy)]
pub(crate) struct Decoders {
    pub count: usize,
    /// Their memory together.
    pub bytes: usize,
}

impl MemoryPlan {
    pub fn new(budget: usize, workers: usize, caches: Caches) -> Self {
        let [least, most] = WORKSPACE_PARTS.map(|parts| budget / (parts * workers));
        let workspace = GOOD_WORKSPACE.clamp(least, most).clamp(LEAST_WORKSPACE, MOST_WORKSPACE);
        let held = workers.saturating_mul(workspace / 4 * HELD_QUARTERS + THREAD_BYTES);
        // Under a tiny budget the workers would leave nothing. Loads then still get a half or a quarter of the budget.
        let left = budget.saturating_sub(held).max(budget / if workers > FREE_WORKERS { 4 } else { 2 });
        // The tables that find a bucket's fragments take up to a sixteenth of a load.
        let load = left - left / 16;
        // In a merge, workers hold only their pieces of output.
        let merging = budget.saturating_sub(workers.saturating_mul(workspace + THREAD_BYTES)).max(load);
        let round = (merging / 3).min(load / 4 * 3);
        // A run maker gets a load but for the eighth that passes through. It also gets the workspaces, as long as that
        // makes no more than two thirds of the budget.
        let beside_passing = load / 8 * 7;
        let with_workspaces = beside_passing.saturating_add(workers.saturating_mul(workspace));
        Self {
            workspace,
            overdraft: budget / OVERDRAFT_PARTS,
            cache: caches.near,
            coarse: caches.all.max(LEAST_COARSE_CACHES * caches.near).min(workspace),
            load,
            run_maker: with_workspaces.min(budget / 3 * 2).max(beside_passing),
            round,
            beside_round: merging - round,
            block: (round / (MOST_RUNS / 2)).clamp(BLOCK_BYTES[0], BLOCK_BYTES[1]),
            piece: (workspace / (2 * PIECES_PER_WORKER)).min(caches.near / 4).max(SECTION_WEIGHT),
        }
    }

    /// The most workers that a budget has room for.
    #[cfg(feature = "cli")]
    pub fn most_workers(budget: usize, strategy: crate::stream::Strategy) -> usize {
        use crate::stream::Strategy::{Pattrie, TrieStringMerging};

        let each = if matches!(strategy, Pattrie | TrieStringMerging) {
            TRIE_WORKER_BYTES
        } else {
            2 * (LEAST_WORKSPACE + THREAD_BYTES)
        };
        (budget / each).max(FREE_WORKERS)
    }

    /// The footprint that a mean bucket should have.
    pub fn bucket(&self) -> usize {
        self.cache.min(self.workspace / BUCKETS_PER_WORKSPACE)
    }

    /// What a worker has for a stripe.
    pub fn stripe(&self) -> usize {
        self.workspace / 2
    }

    /// The bytes that move to another node together: a power of two that a worker can copy aside.
    pub fn granule(&self) -> usize {
        1 << self.stripe().min(READ_BYTES_PER_TASK).ilog2()
    }

    /// How much of the `bytes` that a task needs must come from the overdraft.
    pub fn excess(&self, bytes: usize) -> usize {
        bytes.saturating_sub(self.workspace)
    }

    /// The largest buffer for rows that a worker keeps for its next task.
    pub fn kept_buffer(&self) -> usize {
        self.workspace / 2
    }

    /// What a merge has for its inputs, if it needs no rounds.
    pub fn merging(&self) -> usize {
        self.round + self.beside_round
    }

    /// The encoded rows that a relay collects for one wave.
    pub fn relayed(&self, workers: usize) -> usize {
        workers * (self.workspace / 4).min(ROUND_BYTES)
    }

    /// The stored bytes that a round takes from each of `runs` runs.
    pub fn window(&self, runs: usize, workers: usize) -> usize {
        self.round.min(ROUND_BYTES * workers) / runs.max(1)
    }

    /// The most weight of one job in a merge of `runs` runs. Jobs of the weight `for_workers` would
    /// keep all workers busy.
    pub fn merge_job(&self, runs: usize, for_workers: usize) -> usize {
        let for_runs = SECTION_WEIGHT + JOB_SECTIONS_PER_RUN * SECTION_BYTES * runs;
        for_workers.min(self.piece).max(for_runs).min(self.largest_piece())
    }

    /// The largest piece of output that a workspace has room for, if no row is long.
    pub fn largest_piece(&self) -> usize {
        self.piece.max(self.workspace / (2 * PIECES_PER_WORKER))
    }

    /// The size of a load beside `other` bytes for decoders and for the list of the runs' blocks.
    pub fn load_beside(&self, other: usize) -> usize {
        self.load.saturating_sub(other).max(self.load / 2)
    }

    /// The size of a load whose rows only pass through to tries or a heap.
    pub fn passing_load(&self) -> usize {
        self.load / 8
    }

    /// The most sorted inputs that are merged at once. A round holds two blocks of each.
    #[cfg(feature = "cli")]
    pub fn inputs(&self) -> usize {
        (self.round / (2 * self.block)).clamp(2, MOST_RUNS)
    }

    /// What is read at once of each of `inputs` sorted inputs that are merged line by line.
    #[cfg(feature = "cli")]
    pub fn stream(&self, inputs: usize) -> usize {
        (self.round.min(ROUND_BYTES) / inputs.max(1)).clamp(LEAST_STREAM_BYTES, STREAM_BYTES)
    }

    /// How many compressed inputs are decoded at once, and the memory for their decoders.
    #[cfg(feature = "cli")]
    pub fn decoders(&self, workers: usize) -> Decoders {
        Decoders { count: (self.load / DECODER_BYTES).clamp(2, 2 * workers), bytes: self.load / 4 }
    }
}

#[cfg(test)]
#[test]
fn the_parts_fit_the_budget() {
    for (budget, workers) in [(16 << 20, 2), (512 << 20, 256), (2 << 30, 512), (1 << 30, 1300), (3 << 30, 1)]
    {
        let plan = MemoryPlan::new(budget, workers, Caches::USUAL);
        assert!(
            plan.load + workers * (plan.workspace + THREAD_BYTES) <= budget && plan.load > budget / 5,
            "{plan:?}"
        );
        assert!(plan.block * MOST_RUNS / 2 <= plan.round && PIECES_PER_WORKER * plan.piece <= plan.workspace);
    }
}

#[cfg(test)]
#[test]
fn merge_jobs_grow_with_the_runs() {
    let plan = MemoryPlan::new(16 << 30, 64, Caches::USUAL);
    let jobs = [2, 100, 400].map(|runs| plan.merge_job(runs, 1 << 16));
    assert!(jobs[0] < jobs[1] && 3 * jobs[1] < jobs[2] && jobs[2] <= plan.largest_piece(), "{jobs:?}");
}

//! Classical splitting: all cuts at once, at keys sampled evenly from every run.

use super::{Cut, Runs, Split};
use crate::tuning::MOST_JOBS_PER_SPLIT;

pub(super) struct Classical;

impl Split for Classical {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Cut> {
        let jobs = jobs.min(MOST_JOBS_PER_SPLIT);
        // Runs over the same keys put their samples at the same places, so each needs a full set.
        let mean = runs.total().div_ceil(runs.count());
        runs.cuts_at_samples(jobs, |len| 2 * jobs * len.div_ceil(mean))
    }
}

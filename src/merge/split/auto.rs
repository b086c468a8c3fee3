//! Picks a splitter for each job. `docs/splitters.md` has the reasons for the rule.

use super::classical::Classical;
use super::{Binary, Cut, Runs, Split};
use crate::tuning::MANY_RUNS;

pub(super) struct Auto;

impl Split for Auto {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Cut> {
        if jobs > 2 && runs.count() < MANY_RUNS {
            Classical.cuts(runs, jobs)
        } else {
            Binary.cuts(runs, jobs)
        }
    }
}

//! Picks a splitter for each job. `docs/splitters.md` has the reasons for the rule.

use super::classical::Classical;
use super::merge_path::MergePath;
use super::{Binary, Cut, Runs, Split};
use crate::tuning::{FEW_RUNS, MANY_RUNS};

pub(super) struct Auto;

impl Split for Auto {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Cut> {
        match runs.count() {
            ..=FEW_RUNS => MergePath.cuts(runs, jobs),
            count if count < MANY_RUNS && jobs > 2 => Classical.cuts(runs, jobs),
            _ => Binary.cuts(runs, jobs),
        }
    }
}

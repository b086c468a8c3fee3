//! Picks a splitter for each job. `docs/splitters.md` has the reasons for the rule.

use super::classical::Classical;
use super::{Binary, Cut, Split};
use crate::context::Context;
use crate::merge::Run;
use crate::tuning::MANY_RUNS;

pub(super) struct Auto;

impl Split for Auto {
    fn cuts(&self, context: &Context<'_>, runs: &[Run<'_>], parts: usize) -> Vec<Cut> {
        if parts > 2 && runs.len() < MANY_RUNS {
            Classical.cuts(context, runs, parts)
        } else {
            Binary.cuts(context, runs, parts)
        }
    }
}

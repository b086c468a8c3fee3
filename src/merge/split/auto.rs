//! Picks a splitter for each job. `docs/splitters.md` has the reasons for the rule.

use super::classical::Classical;
use super::{Binary, Cut, Split};
use crate::engine::Engine;
use crate::merge::Run;

/// From this many runs on, one classical split delays the other workers more than it saves.
const MANY_RUNS: usize = 16;

pub(super) struct Auto;

impl Split for Auto {
    fn cuts(&self, engine: &Engine<'_>, runs: &[Run<'_>], parts: usize) -> Vec<Cut> {
        if parts > 2 && runs.len() < MANY_RUNS {
            Classical.cuts(engine, runs, parts)
        } else {
            Binary.cuts(engine, runs, parts)
        }
    }
}

//! Classical splitting: all cuts at once, at keys sampled evenly from every run.

use super::search::cuts_at_samples;
use super::{Cut, Split, total};
use crate::context::Context;
use crate::merge::Run;

pub(super) struct Classical;

impl Split for Classical {
    fn cuts(&self, context: &Context<'_>, runs: &[Run<'_>], parts: usize) -> Vec<Cut> {
        // Runs over the same keys put their samples at the same places, so each needs a full set.
        let mean = total(runs).div_ceil(runs.len());
        cuts_at_samples(context, runs, parts, |len| 2 * parts * len.div_ceil(mean))
    }
}

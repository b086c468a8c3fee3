//! Cutting a merge into independent jobs.
//!
//! Records are totally ordered by key, then run, then position. A *cut* takes a prefix of that
//! order, so it can fall inside a stretch of equal keys and the merge stays stable.

mod auto;
mod binary;
mod classical;
mod lcp_level;
mod search;

pub(super) use binary::Binary;

use super::Run;
use crate::context::Context;

/// How the parallel merge is cut into jobs. The result is the same with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum, serde::Serialize), serde(rename_all = "kebab-case"))]
#[non_exhaustive]
pub enum Splitter {
    /// Chooses for each job, by its runs
    #[default]
    Auto,
    /// Halves a job at one key, found in each run by binary search
    Binary,
    /// Cuts a job at many sampled keys, found in each run by binary search
    Classical,
    /// Scans the LCPs for the places where a prefix ends
    LcpLevel,
}

/// For each run, how many of its records lie before the cut.
pub(super) type Cut = Vec<usize>;

pub(super) trait Split: Sync {
    /// Ascending cuts that aim at `parts` equal jobs. No run is empty.
    fn cuts(&self, context: &Context<'_>, runs: &[Run<'_>], parts: usize) -> Vec<Cut>;
}

impl Splitter {
    /// `share` is one worker's share of all records.
    pub(super) fn build(self, share: usize) -> Box<dyn Split> {
        match self {
            Self::Auto => Box::new(auto::Auto),
            Self::Binary => Box::new(Binary),
            Self::Classical => Box::new(classical::Classical),
            Self::LcpLevel => Box::new(lcp_level::LcpLevel { longest_scan: share + share / 2 }),
        }
    }
}

pub(super) fn total(runs: &[Run<'_>]) -> usize {
    runs.iter().map(|run| run.recs.len()).sum()
}

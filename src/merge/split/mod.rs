//! Cutting a merge into independent jobs.
//!
//! Records are totally ordered by key, then run, then position. A *cut* takes a prefix of that
//! order, so it can fall among equal keys and the merge stays stable.

mod auto;
mod binary;
mod classical;
mod exact;
mod lcp_level;
mod merge_path;
mod runs;
mod search;

pub(super) use merge_path::SharedCuts;
pub use runs::Runs;

use super::CodedRun;
use crate::Result;
use crate::context::Context;
use crate::runtime::Worker;
use binary::Binary;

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
    /// Cuts a job at an exact rank, by multi-sequence selection
    Exact,
    /// Makes equal jobs, whose workers each find their own end
    MergePath,
}

/// For each run, how many of its records lie before the cut.
pub(super) type Cut = Vec<usize>;

/// A splitter of your own, for [`Builder::custom_splitter`](crate::Builder::custom_splitter).
///
/// ```
/// use numasort::{Runs, Runtime, Split};
///
/// /// Cuts at the middle of the first run.
/// struct Middle;
///
/// impl Split for Middle {
///     fn cuts(&self, runs: &Runs<'_>, _jobs: usize) -> Vec<Vec<usize>> {
///         vec![runs.cut_before(0, runs.len(0) / 2)]
///     }
/// }
///
/// let runtime = Runtime::builder().custom_splitter(Middle).build()?;
/// # Ok::<(), numasort::Error>(())
/// ```
pub trait Split: Send + Sync {
    /// Cuts `runs` into about `jobs` jobs of equal size. Fewer will do: a job that is too large comes back.
    ///
    /// A cut says, for each run, how many of its keys lie before the cut. Those must all come before the other keys,
    /// in the order of key, then run. Cuts must ascend. Any other answer fails the call with an error.
    ///
    /// If the cuts leave all keys in one job, or seven eighths of them, that job is halved by binary splitting.
    /// So a splitter that makes no progress cannot hang a merge.
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Vec<usize>>;
}

/// The splitter that a call uses.
#[derive(Clone, Copy)]
pub(crate) enum AnySplitter<'a> {
    Builtin(Splitter),
    Custom(&'a dyn Split),
}

impl AnySplitter<'_> {
    /// Whether it looks at the runs' codes, and not only at their keys.
    #[cfg(feature = "external")]
    pub fn reads_codes(self) -> bool {
        matches!(self, Self::Custom(_) | Self::Builtin(Splitter::LcpLevel))
    }
}

/// A splitter with the guards that keep it from being slow, for one merge.
pub(super) struct Guarded<'a> {
    context: &'a Context<'a>,
    splitter: AnySplitter<'a>,
    /// One worker's share of all records.
    share: usize,
}

impl<'a> Guarded<'a> {
    pub fn new(context: &'a Context<'a>, splitter: AnySplitter<'a>, share: usize) -> Self {
        Self { context, splitter, share }
    }

    /// Whether a split of `whole` records that left `part` of them in one job must be followed by a halving.
    pub fn is_lopsided(&self, part: usize, whole: usize) -> bool {
        self.context.tuning.merge.lopsided_halving && part > whole - whole / 8
    }

    /// Ascending cuts that aim at `jobs` equal jobs. No run may be empty.
    pub fn cuts(
        &self,
        worker: &Worker<'_, '_>,
        runs: &[CodedRun<'_>],
        jobs: usize,
        lopsided: bool,
    ) -> Result<Vec<Cut>> {
        Runs::booked(self.context, worker, runs, |runs| {
            let cuts = if lopsided { Vec::new() } else { self.unguarded(runs, jobs)? };
            let inside = 1..runs.total();
            let progresses = cuts.iter().any(|cut| inside.contains(&cut.iter().sum::<usize>()));
            // Halving always leaves a quarter on each side, which bounds the depth of splitting.
            Ok(if progresses { cuts } else { Binary.cuts(runs, jobs) })
        })
    }

    fn unguarded(&self, runs: &Runs<'_>, jobs: usize) -> Result<Vec<Cut>> {
        // No worker should scan much more than its share.
        let is_long_scan =
            self.context.tuning.merge.scan_halving && runs.total() > self.share + self.share / 2;
        let builtin: &dyn Split = match self.splitter {
            AnySplitter::Builtin(Splitter::Auto) => &auto::Auto,
            AnySplitter::Builtin(Splitter::Binary) => &Binary,
            AnySplitter::Builtin(Splitter::Classical) => &classical::Classical,
            AnySplitter::Builtin(Splitter::LcpLevel) if is_long_scan => &Binary,
            AnySplitter::Builtin(Splitter::LcpLevel) => &lcp_level::LcpLevel,
            AnySplitter::Builtin(Splitter::Exact) => &exact::Exact,
            AnySplitter::Builtin(Splitter::MergePath) => &merge_path::MergePath,
            AnySplitter::Custom(custom) => {
                let cuts = custom.cuts(runs, jobs);
                return runs.check(&cuts).map(|()| cuts);
            }
        };
        Ok(builtin.cuts(runs, jobs))
    }
}

pub(super) fn total(runs: &[CodedRun<'_>]) -> usize {
    runs.iter().map(|run| run.recs.len()).sum()
}

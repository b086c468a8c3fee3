//! What a splitter sees of a job. Reads of keys and comparisons are counted, for the lab.

use std::cell::Cell;
use std::cmp::Ordering;
use std::fmt;

use super::Cut;
use crate::context::Context;
use crate::keys::{Rec, code};
use crate::merge::CodedRun;
use crate::runtime::Worker;
use crate::{Error, Result};

/// The sorted runs of one merge job, as a [`Split`](crate::Split) sees them. There is at least one, and none is empty.
///
/// Methods panic if a run or a position is out of range.
pub struct Runs<'a> {
    context: &'a Context<'a>,
    runs: &'a [CodedRun<'a>],
    key_reads: Cell<u64>,
    compared_chars: Cell<u64>,
}

impl<'a> Runs<'a> {
    /// The number of runs.
    pub fn count(&self) -> usize {
        self.runs.len()
    }

    /// The number of keys in a run.
    pub fn len(&self, run: usize) -> usize {
        self.records(run).len()
    }

    /// The number of keys in all runs.
    pub fn total(&self) -> usize {
        super::total(self.runs)
    }

    /// A key. This counts as a read, since it mostly misses the cache.
    pub fn key(&self, run: usize, position: usize) -> &'a [u8] {
        self.key_of(&self.records(run)[position])
    }

    /// The length of the prefix that a key shares with the one before it, or 0 for a run's first. No key is read.
    pub fn lcp(&self, run: usize, position: usize) -> usize {
        self.code(run, position).map_or(0, code::lcp)
    }

    /// The bytes of a key that follow its LCP, as far as they are cached. No key is read.
    ///
    /// There are at most [`cache_chars`](crate::Builder::cache_chars), often fewer, and none for a run's first key.
    pub fn cached_chars(&self, run: usize, position: usize) -> impl Iterator<Item = u8> + use<> {
        self.code(run, position).into_iter().flat_map(code::cached_chars)
    }

    /// The length of two keys' common prefix, and their order. The characters that this compares are counted.
    pub fn compare(&self, a: &[u8], b: &[u8]) -> (usize, Ordering) {
        let (lcp, above) = self.context.compare(a, b);
        self.compared_chars.set(self.compared_chars.get() + lcp as u64 + 1);
        (
            lcp,
            if above {
                Ordering::Greater
            } else if lcp == b.len() {
                Ordering::Equal
            } else {
                Ordering::Less
            },
        )
    }

    pub(super) fn new(context: &'a Context<'a>, runs: &'a [CodedRun<'a>]) -> Self {
        Self { context, runs, key_reads: Cell::new(0), compared_chars: Cell::new(0) }
    }

    /// Runs `split` on a view of `runs`, and books its time and its counts to `worker`.
    pub(in crate::merge) fn booked<R>(
        context: &'a Context<'a>,
        worker: &Worker<'_, '_>,
        runs: &'a [CodedRun<'a>],
        split: impl FnOnce(&Self) -> R,
    ) -> R {
        let view = Self::new(context, runs);
        let result = worker.splitting(|| split(&view));
        worker.count(|counters| {
            counters.split_key_reads += view.key_reads.get();
            counters.split_chars += view.compared_chars.get();
        });
        result
    }

    pub(super) fn records(&self, run: usize) -> &'a [Rec] {
        self.runs[run].recs
    }

    pub(super) fn key_of(&self, rec: &Rec) -> &'a [u8] {
        self.key_reads.set(self.key_reads.get() + 1);
        self.context.key(rec.handle)
    }

    /// The cut after all records.
    pub(super) fn end(&self) -> Cut {
        self.runs.iter().map(|run| run.recs.len()).collect()
    }

    /// A run's first code refers to a key outside the job, so it is hidden.
    fn code(&self, run: usize, position: usize) -> Option<u64> {
        let rec = &self.records(run)[position];
        (position > 0).then(|| rec.code())
    }

    /// Fails unless each of a caller's `cuts` takes a prefix of the merged order. These reads are not counted.
    pub(super) fn check(&self, cuts: &[Cut]) -> Result<()> {
        let (start, end) = (vec![0; self.count()], self.end());
        let entry = |run: usize, position: usize| {
            Some((self.context.key(self.records(run).get(position)?.handle), run))
        };
        for (index, (cut, previous)) in cuts.iter().zip([&start].into_iter().chain(cuts)).enumerate() {
            let invalid = |cause: String| Err(Error::Input(format!("the splitter's cut {index} {cause}")));
            if cut.len() != self.count() {
                return invalid(format!("has {} positions for {} runs", cut.len(), self.count()));
            }
            for (run, &taken) in cut.iter().enumerate() {
                if taken > end[run] {
                    return invalid(format!("takes {taken} keys of run {run}, which has {}", end[run]));
                } else if taken < previous[run] {
                    return invalid(format!("lies before the previous cut in run {run}"));
                }
            }
            let last_taken = (0..cut.len()).filter_map(|run| entry(run, cut[run].checked_sub(1)?)).max();
            let first_left = (0..cut.len()).filter_map(|run| entry(run, cut[run])).min();
            if let Some(((_, taken), (_, left))) =
                last_taken.zip(first_left).filter(|(taken, left)| taken > left)
            {
                return invalid(format!(
                    "takes a key of run {taken} that comes after one which it leaves in run {left}"
                ));
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Runs<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runs").field("lengths", &self.end()).finish_non_exhaustive()
    }
}

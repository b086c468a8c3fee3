//! The K-way merge path, as in DuckDB's sort. Jobs have equal sizes, which are known beforehand, and the worker
//! that takes a job finds its ends.
//!
//! To move a cut on by *n* records, look ⌈*n* / K⌉ records ahead in each of the K runs. The run with the least key
//! there can safely give up all those records. Repeat with what is left of *n*.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::{Cut, Runs, Split};
use crate::runtime::{lock, share};

/// The search alone, which cuts after half of the jobs. `auto` uses it, and so do merges that plan all jobs first.
pub(super) struct MergePath;

impl Split for MergePath {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Cut> {
        vec![advance(runs, vec![0; runs.count()], &runs.end(), share(runs.total(), jobs / 2, jobs))]
    }
}

/// Moves `cut` on by `records`, which must lie before `limit`.
fn advance(runs: &Runs<'_>, mut cut: Cut, limit: &Cut, mut records: usize) -> Cut {
    while records > 0 {
        let open = || (0..runs.count()).filter(|&run| cut[run] < limit[run]);
        let reach = records.div_ceil(open().count());
        let probes = open().map(|run| {
            let step = reach.min(limit[run] - cut[run]);
            (runs.key(run, cut[run] + step - 1), run, step)
        });
        // Of equal keys, this gives the earliest run's.
        let (_, run, step) = probes.min_by(|a, b| runs.compare(a.0, b.0).1).expect("a run with records");
        cut[run] += step;
        records -= step;
    }
    cut
}

/// The cuts of one merge that its workers have found so far, by their ranks.
pub(in crate::merge) struct SharedCuts(Mutex<BTreeMap<usize, Cut>>);

impl SharedCuts {
    /// `end` has the runs' lengths.
    pub fn new(end: Cut) -> Self {
        Self(Mutex::new(BTreeMap::from([(0, vec![0; end.len()]), (end.iter().sum(), end)])))
    }

    /// The cut with `rank` records before it. The search starts from the nearest known cut, outside the lock.
    pub fn find(&self, runs: &Runs<'_>, rank: usize) -> Cut {
        let mut found: Option<Cut> = None;
        loop {
            let mut known = lock(&self.0);
            let (&lower_rank, lower) = known.range(..=rank).next_back().expect("the start");
            let (_, upper) = known.range(rank..).next().expect("the end");
            if lower_rank == rank {
                return lower.clone();
            }
            // A key function whose answers vary could make two workers' cuts cross, and then records would be lost.
            let fits = |cut: &Cut| (0..cut.len()).all(|run| (lower[run]..=upper[run]).contains(&cut[run]));
            if let Some(cut) = found.filter(fits) {
                known.insert(rank, cut.clone());
                return cut;
            }
            let (lower, upper) = (lower.clone(), upper.clone());
            drop(known);
            found = Some(advance(runs, lower, &upper, rank - lower_rank));
        }
    }
}

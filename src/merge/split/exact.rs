//! Exact splitting: multi-sequence selection finds the cut that has a given number of records before it.
//!
//! Each run has a *window* in which the cut must lie. A round takes the weighted median of the windows' middle
//! keys as the pivot, finds it in every window, and drops the side that cannot hold the cut: a quarter of the
//! records or more. All keys that are left lie between two pivots, so the prefix that those share is skipped.

use super::{Cut, Runs, Split};
use crate::keys::tail;
use crate::runtime::share;

pub(super) struct Exact;

impl Split for Exact {
    /// One cut, after half of the jobs. The two sides split again in parallel.
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Cut> {
        vec![select(runs, share(runs.total(), jobs / 2, jobs))]
    }
}

fn select(runs: &Runs<'_>, rank: usize) -> Cut {
    let (mut low, mut high) = (vec![0; runs.count()], runs.end());
    let (mut lower_pivot, mut upper_pivot) = (None, None);
    let mut shared = 0;
    while low.iter().sum::<usize>() < rank && rank < high.iter().sum::<usize>() {
        let window = |run: usize| low[run]..high[run];
        let open = (0..runs.count()).filter(|&run| !window(run).is_empty());
        let mut middles: Vec<_> = open.map(|run| runs.middle(run, window(run))).collect();
        runs.sort(&mut middles, shared);
        let mut to_median = middles.iter().map(|middle| middle.weight).sum::<usize>() / 2;
        let mut median = 0;
        while middles[median].weight <= to_median {
            to_median -= middles[median].weight;
            median += 1;
        }
        let pivot = middles[median];
        let mut cut = runs.cut_within(pivot, window, shared);
        if cut.iter().sum::<usize>() < rank {
            cut[pivot.run] += 1;
            (low, lower_pivot) = (cut, Some(pivot.key));
        } else {
            (high, upper_pivot) = (cut, Some(pivot.key));
        }
        if let Some((lower, upper)) = lower_pivot.zip(upper_pivot) {
            shared += runs.compare(tail(lower, shared), tail(upper, shared)).0;
        }
    }
    if low.iter().sum::<usize>() == rank { low } else { high }
}

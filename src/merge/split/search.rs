//! Finding one record's place in every run.

use std::cmp::Ordering;
use std::ops::Range;

use super::{Cut, Runs};
use crate::keys::tail;
use crate::runtime::cut;

/// A record whose key has been read, and that stands for `weight` records around it.
#[derive(Clone, Copy)]
pub(super) struct SampledRecord<'a> {
    pub key: &'a [u8],
    pub run: usize,
    pub position: usize,
    pub weight: usize,
}

impl<'a> Runs<'a> {
    /// The cut just before one key, found in each other run by an LCP-aware binary search.
    pub fn cut_before(&self, run: usize, position: usize) -> Vec<usize> {
        self.cut_within(self.middle(run, position..position + 1), |run| 0..self.len(run), 0)
    }

    /// The middle record of some positions, standing for all of them.
    pub(super) fn middle(&self, run: usize, positions: Range<usize>) -> SampledRecord<'a> {
        let position = positions.start + positions.len() / 2;
        SampledRecord { key: self.key(run, position), run, position, weight: positions.len() }
    }

    /// Sorts samples that came in the order of their runs and positions, and whose keys have `shared` bytes in common.
    pub(super) fn sort(&self, samples: &mut [SampledRecord<'a>], shared: usize) {
        samples.sort_by(|a, b| self.compare(tail(a.key, shared), tail(b.key, shared)).1);
    }

    /// The cut before `sample`, which is known to lie within each run's `window`. All keys in the windows have
    /// `shared` bytes in common.
    pub(super) fn cut_within(
        &self,
        sample: SampledRecord<'_>,
        window: impl Fn(usize) -> Range<usize>,
        shared: usize,
    ) -> Cut {
        let place = |run: usize| match run.cmp(&sample.run) {
            Ordering::Equal => sample.position.max(window(run).start),
            // Equal keys of earlier runs come first.
            side => self.rank(run, window(run), sample.key, shared, side == Ordering::Less),
        };
        (0..self.count()).map(place).collect()
    }

    /// Cuts at `jobs - 1` evenly spaced samples. `samples` says how many a run of some length gives.
    pub(super) fn cuts_at_samples(&self, jobs: usize, samples: impl Fn(usize) -> usize) -> Vec<Cut> {
        let of_run = |run| {
            cut(0..self.len(run), samples(self.len(run))).map(move |positions| self.middle(run, positions))
        };
        let mut sampled: Vec<_> = (0..self.count()).flat_map(of_run).collect();
        self.sort(&mut sampled, 0);

        let job_keys = self.total().div_ceil(jobs);
        let mut cuts: Vec<Cut> = Vec::new();
        let mut passed = 0;
        for sample in sampled {
            passed += sample.weight;
            if passed > (cuts.len() + 1) * job_keys && cuts.len() + 1 < jobs {
                let after_last_cut = |run: usize| cuts.last().map_or(0, |cut| cut[run])..self.len(run);
                cuts.push(self.cut_within(sample, after_last_cut, 0));
            }
        }
        cuts
    }

    /// The position in `window` of the first key that is above `key`, or that equals it unless `or_equal`.
    ///
    /// The search is LCP-aware: whatever prefix both bounds share with `key`, all keys between them share too, so
    /// it is not compared again.
    fn rank(&self, run: usize, window: Range<usize>, key: &[u8], shared: usize, or_equal: bool) -> usize {
        let Range { start: mut low, end: mut high } = window;
        let (mut low_lcp, mut high_lcp) = (shared, shared);
        while low < high {
            let middle = low.midpoint(high);
            let known = usize::min(low_lcp, high_lcp);
            let (more, order) = self.compare(tail(self.key(run, middle), known), tail(key, known));
            if order.is_gt() || (order.is_eq() && !or_equal) {
                (high, high_lcp) = (middle, known + more);
            } else {
                (low, low_lcp) = (middle + 1, known + more);
            }
        }
        low
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::{Rec, Store};
    use crate::merge::CodedRun;
    use crate::testing::oracle::with_context;

    /// Figure 15 of Eberle's thesis, "Parallel Multiway LCP-Mergesort".
    #[test]
    fn the_papers_classical_split() {
        let text = "aa ab bad c cad cdd da  bad bba cab cc cda daa db  aaa ab aba ac add dba dc";
        let keys: Vec<&[u8]> = text.split_whitespace().map(str::as_bytes).collect();
        with_context(&keys, |context| {
            let recs: Vec<Rec> =
                (0..keys.len()).map(|index| Rec::coded(0, context.keys.handle(index))).collect();
            let runs: Vec<_> = recs.chunks(7).map(|recs| CodedRun { recs, group: 0 }).collect();
            let runs = Runs::new(context, &runs);
            // Before "ac", "bba" and "cdd".
            assert_eq!(
                [runs.cut_before(2, 3), runs.cut_before(1, 1), runs.cut_before(0, 5)],
                [[2, 0, 3], [3, 1, 5], [5, 5, 5]]
            );
            // Between the two "ab".
            assert_eq!(runs.cut_before(2, 1), [2, 0, 1]);
        });
    }
}

//! Finding a sampled record in every run.

use std::cmp::Ordering;

use super::{Cut, total};
use crate::context::Context;
use crate::keys::{Rec, tail};
use crate::merge::Run;
use crate::runtime::cut;

/// Cuts at `parts - 1` evenly spaced samples. `samples` says how many a run of some length gives.
pub(super) fn cuts_at_samples(
    context: &Context<'_>,
    runs: &[Run<'_>],
    parts: usize,
    samples: impl Fn(usize) -> usize,
) -> Vec<Cut> {
    // Each sample is the middle of the stretch that it stands for.
    let mut sampled = Vec::new();
    for (index, run) in runs.iter().enumerate() {
        for stretch in cut(0..run.recs.len(), samples(run.recs.len())) {
            let position = stretch.start + stretch.len() / 2;
            sampled.push((context.key(run.recs[position].handle), index, position, stretch.len()));
        }
    }
    sampled.sort();

    let step = total(runs).div_ceil(parts);
    let (mut cuts, mut passed): (Vec<Cut>, _) = (Vec::new(), 0);
    for (key, own, position, weight) in sampled {
        passed += weight;
        if passed > (cuts.len() + 1) * step && cuts.len() + 1 < parts {
            let place = |(index, run): (usize, &Run<'_>)| {
                let floor = cuts.last().map_or(0, |cut| cut[index]);
                match index.cmp(&own) {
                    Ordering::Equal => position.max(floor),
                    side => floor + rank(context, &run.recs[floor..], key, side == Ordering::Less),
                }
            };
            cuts.push(runs.iter().enumerate().map(place).collect());
        }
    }
    cuts
}

/// How many keys of `run` are below `key`, counting equal ones if `or_equal`.
///
/// The search is LCP-aware: whatever prefix both bounds share with `key`, all between them share.
pub(crate) fn rank(context: &Context<'_>, run: &[Rec], key: &[u8], or_equal: bool) -> usize {
    let (mut low, mut high, mut low_lcp, mut high_lcp) = (0, run.len(), 0, 0);
    while low < high {
        let (middle, known) = (low.midpoint(high), usize::min(low_lcp, high_lcp));
        let (probe, key) = (tail(context.key(run[middle].handle), known), tail(key, known));
        let (more, above) = context.compare(probe, key);
        if above || (!or_equal && more == key.len()) {
            (high, high_lcp) = (middle, known + more);
        } else {
            (low, low_lcp) = (middle + 1, known + more);
        }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::Store;
    use crate::testing::oracle::with_context;

    /// Figure 15 of Eberle's thesis, "Parallel Multiway LCP-Mergesort".
    #[test]
    fn the_papers_classical_split() {
        let text = "aa ab bad c cad cdd da  bad bba cab cc cda daa db  aaa ab aba ac add dba dc";
        let keys: Vec<&[u8]> = text.split_whitespace().map(str::as_bytes).collect();
        with_context(&keys, |context| {
            let recs: Vec<Rec> =
                (0..keys.len()).map(|index| Rec::coded(0, context.keys.handle(index))).collect();
            let cut = |splitter: &str, or_equal| -> Cut {
                recs.chunks(7).map(|run| rank(context, run, splitter.as_bytes(), or_equal)).collect()
            };
            assert_eq!(
                [cut("ac", false), cut("bba", false), cut("cdd", false)],
                [[2, 0, 3], [3, 1, 5], [5, 5, 5]]
            );
            assert_eq!(cut("ab", true), [2, 0, 2]);
        });
    }
}

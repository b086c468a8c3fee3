//! Merging runs by their codes. On equal keys the earlier run wins, so merges are stable.

mod binary;
#[cfg(feature = "external")]
mod jobs;
pub(crate) mod loser_tree;
mod parallel;
mod policy;
mod split;

pub(crate) use binary::BinaryMerge;
#[cfg(feature = "external")]
pub(crate) use jobs::plan_jobs;
pub(crate) use parallel::{Merge, merge};
pub(crate) use split::AnySplitter;
pub use split::{Runs, Split, Splitter};

use crate::context::{Context, specialised};
use crate::keys::{Rec, code, prefetch_keys};
use crate::tuning::{FETCHED_PER_RUN, MATCHES_PER_KEY_READ};
use loser_tree::LoserTree;

/// Sorted records with their codes. The first code may refer to a key that is not in the run.
#[derive(Clone, Copy)]
pub(crate) struct CodedRun<'a> {
    pub recs: &'a [Rec],
    /// The group whose node holds the keys.
    pub group: usize,
}

/// The code of a run's first record, or [`code::EXHAUSTED`].
#[inline(always)]
fn head_code(recs: &[Rec]) -> u64 {
    recs.first().map_or(code::EXHAUSTED, |rec| rec.code())
}

/// The cheapest way to merge some runs.
pub(crate) enum MergeKind<'a> {
    Copy(&'a [Rec]),
    Binary(BinaryMerge<'a>),
    Multiway(LoserTree<'a>),
}

/// A sequential merge that can stop after any record.
pub(crate) struct Merger<'a> {
    pub method: MergeKind<'a>,
    /// For each run, how many records at its end have not had their keys prefetched.
    unfetched: Vec<usize>,
    /// The keys that matches have read so far.
    reads: u64,
    /// The last chunk of output read so many keys that the next prefetches them.
    eager: bool,
}

impl<'a> Merger<'a> {
    pub fn new(context: &Context<'_>, runs: &[&'a [Rec]]) -> Self {
        let fresh =
            |run: &[Rec]| run.first().map_or(code::EXHAUSTED, |rec| context.code_after(None, rec.handle));
        let method = match *runs {
            [run] => MergeKind::Copy(run),
            [a, b] => MergeKind::Binary(BinaryMerge::new([a, b], [fresh(a), fresh(b)])),
            _ => MergeKind::Multiway(LoserTree::new(context, runs, runs.iter().map(|run| fresh(run)))),
        };
        Self { method, unfetched: runs.iter().map(|run| run.len()).collect(), reads: 0, eager: false }
    }

    /// Fills `out` with the next records; there must be that many. The first code of the whole
    /// merge is against the empty key, unless this is a copy.
    pub fn fill(&mut self, context: &Context<'_>, out: &mut [Rec]) {
        let most = if self.eager { FETCHED_PER_RUN * self.unfetched.len() } else { usize::MAX };
        out.chunks_mut(most).for_each(|out| self.fill_at_once(context, out));
    }

    /// If matches often read keys, first prefetches those that each run will probably give to `out`. Then merges.
    fn fill_at_once(&mut self, context: &Context<'_>, out: &mut [Rec]) {
        let runs = self.unfetched.len();
        for index in 0..if self.eager { runs } else { 0 } {
            let rest = self.progress(index).0;
            let end = rest.len().min(3 * out.len() / (2 * runs) + 4);
            let coming = &rest[rest.len().saturating_sub(self.unfetched[index]).min(end)..end];
            for coming in coming.chunks(2 * FETCHED_PER_RUN) {
                let mut open = [Rec::default(); 2 * FETCHED_PER_RUN];
                let mut count = 0;
                for &rec in coming {
                    open[count] = rec;
                    count += usize::from(code::is_open(rec.code()));
                }
                specialised!(context, |keys, simd| prefetch_keys(
                    keys,
                    simd,
                    open[..count].iter().map(|rec| (rec.handle, code::lcp(rec.code())))
                ));
            }
            self.unfetched[index] = rest.len() - end;
        }
        match &mut self.method {
            MergeKind::Copy(run) => out.copy_from_slice(run.split_off(..out.len()).expect("enough records")),
            MergeKind::Binary(merge) => {
                specialised!(context, |keys, simd| merge.fill(keys, simd, context.width, out))
            }
            MergeKind::Multiway(tree) => specialised!(context, |keys, simd| tree.fill(keys, simd, out)),
        }
        let reads = (0..runs).map(|index| self.progress(index).1).sum();
        // Each such match reads two keys.
        self.eager =
            (reads - std::mem::replace(&mut self.reads, reads)) * MATCHES_PER_KEY_READ > 2 * out.len() as u64;
    }

    /// How many characters of keys the merge has compared.
    pub fn compared(&self) -> u64 {
        match &self.method {
            MergeKind::Copy(_) => 0,
            MergeKind::Binary(merge) => merge.compared,
            MergeKind::Multiway(tree) => tree.compared(),
        }
    }

    /// What is left of run `index`, and how many of its keys the merge has read.
    pub fn progress(&self, index: usize) -> (&'a [Rec], u64) {
        match &self.method {
            MergeKind::Copy(run) => (run, 0),
            MergeKind::Binary(merge) => (merge.runs[index], merge.reads),
            MergeKind::Multiway(tree) => tree.progress(index),
        }
    }
}

//! Merging runs by their codes. On equal keys the earlier run wins, so merges are stable.

mod binary;
pub(crate) mod loser_tree;
mod parallel;
mod split;

pub(crate) use binary::BinaryMerge;
pub(crate) use parallel::{Merge, merge};
pub use split::Splitter;

use crate::engine::{Engine, specialised};
use crate::keys::{Rec, code};
use loser_tree::LoserTree;

/// Sorted records with their codes. The first code may refer to a key that is not in the run.
#[derive(Clone, Copy)]
pub(crate) struct Run<'a> {
    pub recs: &'a [Rec],
    /// The group whose node holds the keys.
    pub group: usize,
}

/// The code of a run's first record, or [`code::EXHAUSTED`].
#[inline(always)]
fn head_code(recs: &[Rec]) -> u64 {
    recs.first().map_or(code::EXHAUSTED, |rec| rec.word)
}

/// A sequential merge that can stop after any record, by the cheapest method for its runs.
pub(crate) enum Merger<'a> {
    Copy(&'a [Rec]),
    Binary(BinaryMerge<'a>),
    Multiway(LoserTree<'a>),
}

impl<'a> Merger<'a> {
    pub fn new(engine: &Engine<'_>, runs: &[&'a [Rec]]) -> Self {
        let fresh =
            |run: &[Rec]| run.first().map_or(code::EXHAUSTED, |rec| engine.code_after(None, rec.handle));
        match *runs {
            [run] => Self::Copy(run),
            [a, b] => Self::Binary(BinaryMerge::new([a, b], [fresh(a), fresh(b)])),
            _ => Self::Multiway(LoserTree::new(engine, runs, runs.iter().map(|run| fresh(run)))),
        }
    }

    /// Fills `out` with the next records; there must be that many. The first code of the whole
    /// merge is against the empty key, unless this is a copy.
    pub fn fill(&mut self, engine: &Engine<'_>, out: &mut [Rec]) {
        match self {
            Self::Copy(run) => out.copy_from_slice(run.split_off(..out.len()).expect("enough records")),
            Self::Binary(merge) => {
                specialised!(engine, |keys, simd| merge.fill(keys, simd, engine.width, out))
            }
            Self::Multiway(tree) => specialised!(engine, |keys, simd| tree.fill(keys, simd, out)),
        }
    }

    /// What is left of run `index`, and how many of its keys the merge has read.
    pub fn progress(&self, index: usize) -> (&'a [Rec], u64) {
        match self {
            Self::Copy(run) => (run, 0),
            Self::Binary(merge) => (merge.runs[index], merge.reads),
            Self::Multiway(tree) => tree.progress(index),
        }
    }
}

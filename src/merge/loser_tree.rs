//! The K-way LCP loser tree of Eberle and Bingmann, on codes.
//!
//! Each inner node holds the loser of its match, coded against that match's winner. So all nodes
//! on the last winner's path are coded against it, and so is its successor in its run: replaying
//! the path compares codes with the same base.

use std::hint::select_unpredictable;

use super::head_code;
use crate::context::Context;
use crate::keys::simd::{Portable, Simd};
use crate::keys::{Rec, Store, code, prefetch};
use crate::tuning::RECS_AHEAD;

/// The head of one run, in a match.
#[derive(Clone, Copy)]
pub(crate) struct Player {
    pub code: u64,
    pub run: usize,
}

/// The matches alone. Where the keys come from is up to the `keys` callback, which returns the
/// heads of two runs.
pub(crate) struct Tournament {
    /// Node 0 is the winner; node `v` has children `2v` and `2v + 1`; run `r` is leaf `len + r`.
    nodes: Vec<Player>,
    width: usize,
    /// Characters of keys that matches have compared.
    compared: u64,
}

impl Tournament {
    /// Plays the first round. The codes are against the empty key.
    #[inline(always)]
    pub fn new<'k>(
        simd: impl Simd,
        width: usize,
        codes: impl Iterator<Item = u64>,
        mut keys: impl FnMut(usize, usize) -> (&'k [u8], &'k [u8]),
    ) -> Self {
        let leaves: Vec<Player> = codes.enumerate().map(|(run, code)| Player { code, run }).collect();
        let mut winners = [&leaves[..], &leaves[..]].concat();
        let mut nodes = leaves;
        let mut compared = 0;
        for node in (1..nodes.len()).rev() {
            (winners[node], nodes[node]) =
                play(simd, width, winners[2 * node], winners[2 * node + 1], &mut compared, &mut keys);
        }
        if let Some(top) = nodes.first_mut() {
            *top = winners[1];
        }
        Self { nodes, width, compared }
    }

    #[inline(always)]
    pub fn winner(&self) -> Player {
        self.nodes[0]
    }

    /// Replaces the winner by its successor, which has `code` against it.
    #[inline(always)]
    pub fn replay<'k>(
        &mut self,
        simd: impl Simd,
        code: u64,
        mut keys: impl FnMut(usize, usize) -> (&'k [u8], &'k [u8]),
    ) {
        let mut contender = Player { code, run: self.nodes[0].run };
        // A repeat wins as its twin did: all equal keys that are left lie in later runs.
        if !code::is_repeat(code) {
            let mut node = (self.nodes.len() + contender.run) / 2;
            while node > 0 {
                let holder = &mut self.nodes[node];
                (contender, *holder) =
                    play(simd, self.width, contender, *holder, &mut self.compared, &mut keys);
                node /= 2;
            }
        }
        self.nodes[0] = contender;
    }
}

/// One match: the winner, and the loser coded against it.
#[inline(always)]
fn play<'k>(
    simd: impl Simd,
    width: usize,
    a: Player,
    b: Player,
    compared: &mut u64,
    keys: &mut impl FnMut(usize, usize) -> (&'k [u8], &'k [u8]),
) -> (Player, Player) {
    #[inline(always)]
    fn ordered(keep: bool, a: Player, b: Player) -> (Player, Player) {
        let run = select_unpredictable(keep, a.run, b.run);
        let code = select_unpredictable(keep, a.code, b.code);
        (Player { code, run }, Player { code: a.code ^ b.code ^ code, run: a.run ^ b.run ^ run })
    }
    if code::decisive(a.code, b.code) {
        return ordered(a.code < b.code, a, b);
    }
    let (early, late) = ordered(a.run < b.run, a, b);
    let verdict = code::settle(
        simd,
        early.code,
        late.code,
        width,
        compared,
        #[inline(always)]
        || keys(early.run, late.run),
    );
    let (winner, loser) = ordered(verdict.first_wins, early, late);
    (winner, Player { code: verdict.loser, run: loser.run })
}

struct RunCursor<'a> {
    rest: &'a [Rec],
    /// Keys that matches had to read.
    reads: u64,
}

#[inline(always)]
fn heads<'k>(
    keys: &'k impl Store,
    cursors: &mut [RunCursor<'_>],
    a: usize,
    b: usize,
) -> (&'k [u8], &'k [u8]) {
    cursors[a].reads += 1;
    cursors[b].reads += 1;
    (keys.key(cursors[a].rest[0].handle), keys.key(cursors[b].rest[0].handle))
}

/// A tournament over runs in memory.
pub(crate) struct LoserTree<'a> {
    tournament: Tournament,
    cursors: Vec<RunCursor<'a>>,
}

impl<'a> LoserTree<'a> {
    pub fn new(context: &Context<'_>, runs: &[&'a [Rec]], codes: impl Iterator<Item = u64>) -> Self {
        let mut cursors: Vec<_> = runs.iter().map(|&rest| RunCursor { rest, reads: 0 }).collect();
        let tournament =
            Tournament::new(Portable, context.width, codes, |a, b| heads(&context.keys, &mut cursors, a, b));
        Self { tournament, cursors }
    }

    /// Fills `out` with the next records; there must be that many. Each is the tournament's winner, whose run's next
    /// record then replays the matches on the way to the root.
    #[inline(always)]
    pub fn fill(&mut self, keys: &impl Store, simd: impl Simd, out: &mut [Rec]) {
        for slot in out {
            let Player { code, run } = self.tournament.winner();
            let (head, rest) = self.cursors[run].rest.split_first().expect("enough records");
            *slot = Rec::coded(code, head.handle);
            self.cursors[run].rest = rest;
            prefetch(rest.as_ptr().wrapping_add(RECS_AHEAD));
            self.tournament.replay(
                simd,
                head_code(rest),
                #[inline(always)]
                |a, b| heads(keys, &mut self.cursors, a, b),
            );
        }
    }

    pub fn compared(&self) -> u64 {
        self.tournament.compared
    }

    pub fn progress(&self, run: usize) -> (&'a [Rec], u64) {
        (self.cursors[run].rest, self.cursors[run].reads)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Figures 8 to 14 of Eberle's thesis, "Parallel Multiway LCP-Mergesort".
    #[test]
    fn the_papers_tournament() {
        for width in 0..=code::MAX_CHARS {
            let mut heads = ["aab", "aac", "bca", "aaa"].map(str::as_bytes);
            let state = |tree: &Tournament, heads: &[&[u8]]| -> Vec<(usize, String)> {
                tree.nodes
                    .iter()
                    .map(|node| (code::lcp(node.code), String::from_utf8_lossy(heads[node.run]).into()))
                    .collect()
            };
            let shown = |nodes: &[(usize, &str)]| {
                nodes.iter().map(|&(lcp, key)| (lcp, key.to_owned())).collect::<Vec<_>>()
            };
            let start = |count: usize| {
                let codes = heads[..count].iter().map(|key| code::read(Portable, key, 0, width));
                Tournament::new(Portable, width, codes, |a, b| (heads[a], heads[b]))
            };
            assert_eq!(state(&start(0), &heads), [], "figure 8");
            assert_eq!(state(&start(1), &heads), shown(&[(0, "aab")]), "figure 9");
            assert_eq!(state(&start(2), &heads), shown(&[(0, "aab"), (2, "aac")]), "figure 10");
            assert_eq!(state(&start(3), &heads), shown(&[(0, "aab"), (2, "aac"), (0, "bca")]), "figure 11");
            let mut tree = start(4);
            assert_eq!(
                state(&tree, &heads),
                shown(&[(0, "aaa"), (2, "aab"), (2, "aac"), (0, "bca")]),
                "figure 12"
            );

            heads[3] = b"acb";
            let successor = code::read(Portable, b"acb", Portable.compare(b"aaa", b"acb").0, width);
            assert_eq!(code::lcp(successor), 1, "figure 13");
            tree.replay(Portable, successor, |_, _| unreachable!("the LCPs decide both matches"));
            assert_eq!(
                state(&tree, &heads),
                shown(&[(2, "aab"), (1, "acb"), (2, "aac"), (0, "bca")]),
                "figure 14"
            );
        }
    }
}

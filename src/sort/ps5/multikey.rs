//! The multikey sort on cached words, for records that fit in cache.
//!
//! It sorts by the words that the records bring. Records whose words are equal and go on form a
//! *tie*. A tie gets new, pivoted words and is sorted by those, which may leave smaller ties. Keys
//! are read only for ties. A *round* lists ties, so that their keys can be prefetched far ahead;
//! after a batch of them, the ties that they left come first, while their keys are in cache.
//! There is no recursion, and every step is stable.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::words::WordSorter;
use crate::keys::simd::Simd;
use crate::keys::word::{Form, Pivoted, Plain};
use crate::keys::{Rec, Store, code, prefetch_keys};

/// Keys that are prefetched at once.
const BURST: usize = 16;
/// How many keys before its use a burst starts.
const LEAD: usize = 24;
/// The keys of one batch: few enough that their pages stay in the TLB.
const BATCH_KEYS: usize = 384;
/// The most unfinished rounds. The last goes on without batches.
const OPEN_ROUNDS: usize = 3;

#[derive(Clone, Copy)]
struct Tie {
    start: u32,
    end: u32,
    depth: usize,
}

#[derive(Default)]
struct Round {
    ties: Vec<Tie>,
    /// The positions of all tied records in order; `members[..len]` are valid.
    members: Vec<u32>,
    len: usize,
    /// How many ties and members are done, and how many members are prefetched.
    done: (usize, usize, usize),
}

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct Multikey {
    words: WordSorter,
    rounds: [Round; OPEN_ROUNDS + 1],
    edges: Vec<u32>,
}

impl Multikey {
    /// Makes the records of some input positions, with their words at depth 0.
    pub fn load(keys: &impl Store, simd: impl Simd, positions: Range<usize>, recs: &mut [Rec]) {
        recs.iter_mut().zip(positions).for_each(|(rec, index)| rec.handle = keys.handle(index));
        Self::read_words(keys, simd, recs, 0, recs.len() > BATCH_KEYS);
    }

    /// Gives each record its plain word at `depth`. Keys that may be `scattered` are prefetched.
    pub fn read_words(keys: &impl Store, simd: impl Simd, recs: &mut [Rec], depth: usize, scattered: bool) {
        simd.enter(
            #[inline(always)]
            || {
                for burst in recs.chunks_mut(4 * BURST) {
                    if scattered {
                        prefetch_keys(keys, simd, burst.iter().map(|rec| (rec.handle, depth)));
                    }
                    for rec in burst {
                        rec.word = Plain::read(simd, keys.key(rec.handle), depth);
                    }
                }
            },
        );
    }

    /// Sorts records that hold plain words at `depth`, fewer than 2^32 of them. With a `width`,
    /// all but the first get their codes.
    pub fn sort(
        &mut self,
        keys: &impl Store,
        simd: impl Simd,
        recs: &mut [Rec],
        spare: &mut [Rec],
        depth: usize,
        width: Option<usize>,
    ) {
        if recs.len() < 2 {
            return;
        }
        let Self { words, rounds, edges } = self;
        edges.resize(edges.len().max(recs.len() + 1), 0);
        words.sort(simd, recs, spare);
        simd.enter(
            #[inline(always)]
            || {
                rounds[0].clear();
                let untied = untied_start(recs);
                rounds[0].find_ties::<Plain>(&recs[untied..], untied as u32, depth, edges);
                if let Some(width) = width {
                    let mut previous = recs[0].word;
                    for rec in &mut recs[1..] {
                        (previous, rec.word) = (rec.word, code::from_words(previous, rec.word, depth, width));
                    }
                }
                let mut open = 1;
                while open > 0 {
                    let [now, next] = &mut rounds[open - 1..=open] else { unreachable!() };
                    next.clear();
                    let batch = if open < OPEN_ROUNDS { BATCH_KEYS } else { usize::MAX };
                    let (mut index, used, fetched) = now.done;
                    let mut ahead = Lookahead { keys, members: &now.members[..now.len], used, fetched };
                    while let Some(tie) = now.ties.get(index).filter(|_| ahead.used - used < batch) {
                        index += 1;
                        let range = tie.start as usize..tie.end as usize;
                        // The first code is about the tie as a whole, so it stays in place.
                        let first_code = recs[range.start].word;
                        if range.len() == 2 {
                            ahead.take(simd, recs, 2, tie.depth);
                            order_pair(keys, simd, &mut recs[range.clone()], tie.depth, width);
                        } else {
                            let varies = refill(simd, recs, range.clone(), tie.depth, &mut ahead);
                            let tied = &mut recs[range.clone()];
                            if varies {
                                words.sort(simd, tied, &mut spare[..range.len()]);
                            }
                            if varies || Pivoted::goes_on(tied[0].word) {
                                next.find_ties::<Pivoted>(tied, tie.start, tie.depth, edges);
                            }
                            if let Some(width) = width {
                                read_codes(keys, simd, tied, tie.depth, width);
                            }
                        }
                        recs[range.start].word = first_code;
                    }
                    now.done = (index, ahead.used, ahead.fetched);
                    if index == now.ties.len() {
                        std::mem::swap(now, next);
                        open -= usize::from(now.ties.is_empty());
                    } else {
                        open += usize::from(!next.ties.is_empty());
                    }
                }
            },
        );
    }
}

/// How many leading records are surely in no tie. With short or random keys that is nearly all.
#[inline(always)]
fn untied_start(recs: &[Rec]) -> usize {
    let mut at = 0;
    while let Some(window) = recs[at..].first_chunk::<33>() {
        // No early exit, so that it vectorises.
        if (0..32).fold(false, |any, i| {
            any | (window[i].word == window[i + 1].word) & Plain::goes_on(window[i].word)
        }) {
            break;
        }
        at += 32;
    }
    at
}

impl Round {
    fn clear(&mut self) {
        self.ties.clear();
        (self.len, self.done) = (0, (0, 0, 0));
    }

    /// Adds the ties among sorted `recs`, which start at position `offset`.
    #[inline(always)]
    fn find_ties<F: Form>(&mut self, recs: &[Rec], offset: u32, depth: usize, edges: &mut [u32]) {
        if self.members.len() < self.len + recs.len() {
            self.members.resize(self.len + recs.len(), 0);
        }
        let members = &mut self.members[self.len..];
        // Without branches: `edges` gets each tie's first position, then its last.
        let (mut count, mut found, mut was_tied) = (0, 0, false);
        for (index, pair) in recs.windows(2).enumerate() {
            let tied = (pair[0].word == pair[1].word) & F::goes_on(pair[0].word);
            (edges[count], members[found]) = (index as u32, offset + index as u32);
            count += usize::from(tied != was_tied);
            found += usize::from(tied | was_tied);
            was_tied = tied;
        }
        let last = recs.len() as u32 - 1;
        (edges[count], members[found]) = (last, offset + last);
        count += usize::from(was_tied);
        self.len += found + usize::from(was_tied);
        for &[first, last] in edges[..count].as_chunks().0 {
            let word = recs[first as usize].word;
            self.ties.push(Tie {
                start: offset + first,
                end: offset + last + 1,
                depth: depth + F::shared(word, word),
            });
        }
    }
}

/// Prefetches the keys that a round will need next.
struct Lookahead<'a, K> {
    keys: &'a K,
    members: &'a [u32],
    used: usize,
    fetched: usize,
}

impl<K: Store> Lookahead<'_, K> {
    /// Announces the use of the next `count` members, at most [`BURST`]. The current tie's
    /// `depth` stands in for those of the ties ahead.
    #[inline(always)]
    fn take(&mut self, simd: impl Simd, recs: &[Rec], count: usize, depth: usize) {
        self.used += count;
        // The last keys of a burst need time to arrive.
        while self.fetched < self.members.len().min(self.used + LEAD) {
            let burst = &self.members[self.fetched..self.members.len().min(self.fetched + BURST)];
            let keys = self.keys;
            simd.enter(
                #[inline(always)]
                || {
                    prefetch_keys(
                        keys,
                        simd,
                        burst.iter().map(|&position| (recs[position as usize].handle, depth)),
                    )
                },
            );
            self.fetched += burst.len();
        }
    }
}

/// Gives a tie pivoted words at `depth`, and returns whether they differ.
#[inline(always)]
fn refill<K: Store>(
    simd: impl Simd,
    recs: &mut [Rec],
    tie: Range<usize>,
    depth: usize,
    ahead: &mut Lookahead<'_, K>,
) -> bool {
    let keys = ahead.keys;
    let pivot = Pivoted::pivot(keys.key(recs[tie.start + tie.len() / 2].handle), depth);
    let (mut any, mut all, mut start) = (0, u64::MAX, tie.start);
    while start < tie.end {
        let count = BURST.min(tie.end - start);
        ahead.take(simd, recs, count, depth);
        for rec in &mut recs[start..start + count] {
            rec.word = Pivoted::read(simd, keys.key(rec.handle), depth, pivot);
            (any, all) = (any | rec.word, all & rec.word);
        }
        start += count;
    }
    any != all
}

#[inline(always)]
fn order_pair(keys: &impl Store, simd: impl Simd, pair: &mut [Rec], depth: usize, width: Option<usize>) {
    let (a, b) = (pair[0].handle, pair[1].handle);
    let (more, above) = simd.compare_at(keys.key(a), keys.key(b), depth);
    (pair[0].handle, pair[1].handle) = (select_unpredictable(above, b, a), select_unpredictable(above, a, b));
    if let Some(width) = width {
        pair[1].word = code::read(simd, keys.key(pair[1].handle), depth + more, width);
    }
}

/// Turns sorted pivoted words into codes, from keys that are still in cache.
#[inline(always)]
fn read_codes(keys: &impl Store, simd: impl Simd, recs: &mut [Rec], depth: usize, width: usize) {
    let mut previous = recs[0].word;
    for rec in &mut recs[1..] {
        let shared = Pivoted::shared(previous, rec.word);
        // Another key of the same tie may end up here, so only what the word covers is cached.
        let width = width.min(Pivoted::shared(rec.word, rec.word) - shared);
        (previous, rec.word) = (rec.word, code::read(simd, keys.key(rec.handle), depth + shared, width));
    }
}

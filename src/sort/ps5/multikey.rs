//! The multikey sort on cached words, for records that fit in cache.
//!
//! It sorts by the words that the records bring. Records whose words are equal and go on form a
//! *tie*. Each round gives every tie new, pivoted words and sorts it by those, until no tie is
//! left. Keys are read only for ties, and since a round knows all its ties beforehand, it can
//! prefetch them far ahead. There is no recursion, and every step is stable.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::words::WordSorter;
use crate::keys::simd::Simd;
use crate::keys::word::{Form, Pivoted, Plain};
use crate::keys::{Handle, Rec, Store, code, prefetch_far, tail};

/// How many keys ahead of their use keys are prefetched. Their entries go twice as far.
const KEYS_AHEAD: usize = 24;
/// The same for the first key of each tie, in ties.
const TIES_AHEAD: usize = 8;

#[derive(Clone, Copy)]
struct Tie {
    start: u32,
    end: u32,
    depth: usize,
}

/// The ties of one round.
#[derive(Default)]
struct Round {
    ties: Vec<Tie>,
    /// The positions of all tied records but each tie's first; `followers[..len]` are valid.
    followers: Vec<u32>,
    len: usize,
}

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct Multikey {
    words: WordSorter,
    rounds: [Round; 2],
    edges: Vec<u32>,
}

impl Multikey {
    /// Makes the records of some input positions, with their words at depth 0.
    pub fn load(keys: &impl Store, simd: impl Simd, positions: Range<usize>, recs: &mut [Rec]) {
        recs.iter_mut().zip(positions).for_each(|(rec, index)| rec.handle = keys.handle(index));
        Self::read_words(keys, simd, recs, 0);
    }

    /// Gives each record its plain word at `depth`.
    pub fn read_words(keys: &impl Store, simd: impl Simd, recs: &mut [Rec], depth: usize) {
        simd.enter(
            #[inline(always)]
            || {
                for rec in recs {
                    rec.word = Plain::read(simd, keys.key(rec.handle), depth);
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
        let Self { words, rounds: [now, next], edges } = self;
        for positions in [&mut now.followers, &mut next.followers, &mut *edges] {
            positions.resize(positions.len().max(recs.len() + 1), 0);
        }
        next.ties.clear();
        next.len = 0;
        words.sort(simd, recs, spare);
        simd.enter(
            #[inline(always)]
            || {
                next.find_ties::<Plain>(recs, 0, depth, edges);
                if let Some(width) = width {
                    let mut previous = recs[0].word;
                    for rec in &mut recs[1..] {
                        (previous, rec.word) = (rec.word, code::from_words(previous, rec.word, depth, width));
                    }
                }
                while !next.ties.is_empty() {
                    std::mem::swap(now, next);
                    next.ties.clear();
                    next.len = 0;
                    let mut ahead = Lookahead { keys, round: now, follower: 0 };
                    for (index, tie) in now.ties.iter().enumerate() {
                        ahead.next_tie(recs, index);
                        let range = tie.start as usize..tie.end as usize;
                        // The first code is about the tie as a whole, so it stays in place.
                        let first_code = recs[range.start].word;
                        if range.len() == 2 {
                            ahead.next_follower(recs, tie.depth);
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
                }
            },
        );
    }
}

impl Round {
    /// Adds the ties among sorted `recs`, which start at position `offset`.
    #[inline(always)]
    fn find_ties<F: Form>(&mut self, recs: &[Rec], offset: u32, depth: usize, edges: &mut [u32]) {
        // Without branches: `edges` gets each tie's first position, then its last.
        let (mut count, mut followers, mut was_tied) = (0, self.len, false);
        for (index, pair) in recs.windows(2).enumerate() {
            let tied = (pair[0].word == pair[1].word) & F::goes_on(pair[0].word);
            edges[count] = index as u32;
            count += usize::from(tied != was_tied);
            self.followers[followers] = offset + index as u32 + 1;
            followers += usize::from(tied);
            was_tied = tied;
        }
        edges[count] = recs.len() as u32 - 1;
        count += usize::from(was_tied);
        self.len = followers;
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
    round: &'a Round,
    follower: usize,
}

impl<K: Store> Lookahead<'_, K> {
    #[inline(always)]
    fn fetch(&self, handle: Handle, depth: usize) {
        let rest = tail(self.keys.key(handle), depth);
        prefetch_far(rest.as_ptr());
        prefetch_far(rest.as_ptr().wrapping_add(rest.len().saturating_sub(1).min(63)));
    }

    #[inline(always)]
    fn next_tie(&self, recs: &[Rec], index: usize) {
        if let Some(tie) = self.round.ties.get(index + 2 * TIES_AHEAD) {
            self.keys.prefetch_entry(recs[tie.start as usize].handle);
        }
        if let Some(tie) = self.round.ties.get(index + TIES_AHEAD) {
            self.fetch(recs[tie.start as usize].handle, tie.depth);
        }
    }

    /// The current tie's `depth` stands in for that of the tie ahead.
    #[inline(always)]
    fn next_follower(&mut self, recs: &[Rec], depth: usize) {
        let followers = &self.round.followers[..self.round.len];
        if K::INDIRECT
            && let Some(&position) = followers.get(self.follower + 2 * KEYS_AHEAD)
        {
            self.keys.prefetch_entry(recs[position as usize].handle);
        }
        if let Some(&position) = followers.get(self.follower + KEYS_AHEAD) {
            self.fetch(recs[position as usize].handle, depth);
        }
        self.follower += 1;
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
    // The first key has been prefetched; in a large tie, the middle one splits better.
    let pivot = recs[tie.start + if tie.len() > 4 * KEYS_AHEAD { tie.len() / 2 } else { 0 }].handle;
    let pivot = Pivoted::pivot(keys.key(pivot), depth);
    let first = Pivoted::read(simd, keys.key(recs[tie.start].handle), depth, pivot);
    recs[tie.start].word = first;
    let mut differences = 0;
    for position in tie.start + 1..tie.end {
        ahead.next_follower(recs, depth);
        let word = Pivoted::read(simd, keys.key(recs[position].handle), depth, pivot);
        recs[position].word = word;
        differences |= word ^ first;
    }
    differences != 0
}

#[inline(always)]
fn order_pair(keys: &impl Store, simd: impl Simd, pair: &mut [Rec], depth: usize, width: Option<usize>) {
    let (a, b) = (pair[0].handle, pair[1].handle);
    let (more, above) = simd.compare(tail(keys.key(a), depth), tail(keys.key(b), depth));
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

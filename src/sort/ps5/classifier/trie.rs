//! The trie itself, and how a batch of keys goes down it.

use crate::keys::simd::{Simd, SplitterWords, signed};
use crate::keys::word::{MANY, Pivoted};
use crate::sort::ps5::batch::{BATCH, BatchKeys, each_marked, marks};

/// Where a key goes next: to a bucket or to a node.
///
/// ```text
/// kind (2 bits; 0 for a bucket) | the bucket's or node's number (14 bits)
/// ```
pub(crate) type Target = u16;
/// A node reads a plain word, or a pivoted one, or takes the same word as its parent.
pub(super) const PLAIN: u8 = 1;
pub(super) const PIVOTED: u8 = 2;
pub(super) const SAME: u8 = 3;
pub(super) const KIND_SHIFT: u32 = 14;
pub(super) const NUMBER: Target = (1 << KIND_SHIFT) - 1;

/// Nodes stop being added at this many buckets and pending branches, safely below `NUMBER`.
pub(crate) const MAX_BUCKETS: usize = 12_000;
pub(super) const TABLE_SHIFT: u32 = 48;

#[derive(Clone, Copy, Default)]
pub(crate) struct Bucket {
    /// All its keys share this many bytes.
    pub depth: usize,
    /// The keys have no more bytes than that, so they are equal.
    pub equal: bool,
    /// Its records may hold links: see [`crate::sort::ps5::repeats`]. All of a step's buckets agree.
    pub linked: bool,
}

/// How a node reads a key's word: at this depth, and against this pivot if it has one.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading<'k> {
    pub(super) depth: usize,
    pub(super) pivot: Option<&'k [u8]>,
}

#[derive(Clone, Default)]
#[repr(C, align(64))]
pub(super) struct Node<'k> {
    pub(super) splitters: SplitterWords,
    pub(super) branches: [Target; 16],
    pub(super) reading: Reading<'k>,
}

pub(crate) struct Classifier<'k> {
    pub depth: usize,
    /// The deepest byte of a typical key that a step reads, for the trie or for the record's word. It is prefetched.
    pub reach: usize,
    pub(super) table: Box<[Target; 1 << 16]>,
    /// Padded to a power of two, so that a mask takes a target's number and no index needs a check.
    pub(super) nodes: Vec<Node<'k>>,
    /// In the order of their keys.
    pub(super) buckets: Vec<Bucket>,
    /// Whether many long keys of the sample are copies of one another.
    pub long_keys_recur: bool,
    /// Whether the sample suggests that many keys will tie on their first word, and be read again.
    pub many_ties: bool,
}

impl Classifier<'_> {
    /// The buckets, in the order of their keys.
    pub fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    /// Notes that the buckets will hold links to repeats.
    pub fn link_repeats(&mut self) {
        self.buckets.iter_mut().for_each(|bucket| bucket.linked = true);
    }

    /// The bucket of each of the first `len` keys, and then zeros. Keys marked as `repeats` get
    /// bucket 0.
    ///
    /// A table on the first two bytes sends each key to a bucket or a node. Then, until no key is at a node, those
    /// that are read the word that their node asks for, and a vector search among its splitter keys picks a branch.
    #[inline(always)]
    pub fn classify<'r, 'b>(
        &self,
        simd: impl Simd,
        keys: impl BatchKeys<'b>,
        len: usize,
        repeats: Option<&[u8; BATCH]>,
        routes: &'r mut Routes,
    ) -> &'r mut [Target; BATCH] {
        simd.enter(
            #[inline(always)]
            || {
                if self.depth == 0 {
                    self.look_up(
                        len,
                        routes,
                        #[inline(always)]
                        |index| keys.first_word(simd, index),
                    );
                } else {
                    self.look_up(
                        len,
                        routes,
                        #[inline(always)]
                        |index| keys.word(simd, index, self.depth),
                    );
                }
                if let Some(repeats) = repeats {
                    routes
                        .targets
                        .iter_mut()
                        .zip(repeats)
                        .for_each(|(target, &repeat)| *target *= Target::from(repeat == 0));
                }
                let mut kinds = [0; BATCH];
                // The keys go down level by level, and each kind of node has its own loop.
                loop {
                    kinds
                        .iter_mut()
                        .zip(&routes.targets)
                        .for_each(|(kind, target)| *kind = (target >> KIND_SHIFT) as u8);
                    if kinds.iter().fold(0, |any, kind| any | kind) == 0 {
                        return;
                    }
                    self.descend(simd, keys, &kinds, routes);
                }
            },
        );
        &mut routes.targets
    }

    #[inline(always)]
    fn look_up(&self, len: usize, routes: &mut Routes, word: impl Fn(usize) -> u64) {
        let table = &*self.table;
        for index in 0..len.min(BATCH) {
            let word = word(index);
            (routes.targets[index], routes.words[index]) =
                (table[(word >> TABLE_SHIFT) as usize], signed(word));
        }
        routes.targets[len..].fill(0);
    }

    /// Takes each key that is at a node through it.
    #[inline(always)]
    fn descend<'b>(
        &self,
        simd: impl Simd,
        keys: impl BatchKeys<'b>,
        kinds: &[u8; BATCH],
        routes: &mut Routes,
    ) {
        let Routes { targets, words, listed } = routes;
        let mask = self.nodes.len() - 1;
        let nodes = &self.nodes[..=mask];
        let node = |target: Target| {
            debug_assert_eq!(usize::from(target) & mask, usize::from(target & NUMBER));
            &nodes[usize::from(target) & mask]
        };
        let mut count = 0;
        each_marked(
            marks(simd, kinds, PIVOTED),
            #[inline(always)]
            |index| {
                listed[count % BATCH] = index as u8;
                count += 1;
            },
        );
        for listed in listed[..count].chunks(MANY) {
            <Pivoted>::read_many(
                simd,
                listed.len(),
                #[inline(always)]
                |at| {
                    let Reading { depth, pivot } = node(targets[usize::from(listed[at])]).reading;
                    (keys.key(listed[at].into()), pivot.unwrap_or_default(), depth)
                },
                #[inline(always)]
                |at, word| words[usize::from(listed[at])] = signed(word),
            );
        }
        each_marked(
            marks(simd, kinds, PLAIN),
            #[inline(always)]
            |index| {
                words[index] = signed(keys.word(simd, index, node(targets[index]).reading.depth));
            },
        );
        each_marked(
            marks(simd, kinds, 0).map(|leaves| !leaves),
            #[inline(always)]
            |index| {
                let node = node(targets[index]);
                targets[index] = node.branches[simd.search(&node.splitters, words[index]) % 16];
            },
        );
    }
}

/// The space that a batch is classified in.
pub(crate) struct Routes {
    targets: [Target; BATCH],
    /// The word that each key was last compared by, made [`signed`] for the vector compares.
    words: [i64; BATCH],
    listed: [u8; BATCH],
}

impl Default for Routes {
    fn default() -> Self {
        Self { targets: [0; _], words: [0; _], listed: [0; _] }
    }
}

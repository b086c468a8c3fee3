//! Maps a key to its bucket: a table on two bytes, above a trie of 16-way splitter nodes.
//!
//! A word that is frequent in the sample gets an *equality* branch of its own, and the trie goes
//! on below it at a greater depth. So one step balances keys however long their shared prefixes.
//! Each bucket knows how long a prefix all its keys share.

use std::ops::Range;

use super::batch::{BATCH, Batch, Marks, each_marked, marks};
use super::distribute::Input;
use super::sample::sorted_sample;
use crate::engine::Engine;
use crate::keys::simd::{Portable, Simd, Splitters};
use crate::keys::word::{Form, Pivoted, Plain};

/// A bucket's number, or a node's with one of the two flags.
pub(super) type Target = u16;
const PLAIN: Target = 1 << KIND_SHIFT;
const PIVOTED: Target = 2 << KIND_SHIFT;
const KIND_SHIFT: u32 = 14;
const NUMBER: Target = PLAIN - 1;

/// Nodes stop being added at this many buckets and pending branches, safely below `NUMBER`.
pub(super) const MAX_BUCKETS: usize = 12_000;
/// With many workers, a step aims at this many buckets each, up to `MAX_AIM` in all.
const BUCKETS_PER_WORKER: usize = 16;
const MAX_AIM: usize = 4096;
const TABLE_SHIFT: u32 = 48;

#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// All its keys share this many bytes.
    pub depth: usize,
    /// And that is all of them.
    pub equal: bool,
}

#[repr(C, align(64))]
struct Node<'k> {
    splitters: Splitters,
    branches: [Target; 16],
    depth: usize,
    /// Empty in a plain node.
    pivot: &'k [u8],
}

pub(super) struct Classifier<'k> {
    pub depth: usize,
    /// How far into a typical key the trie and the bucket's word read.
    pub reach: usize,
    table: Box<[Target; 1 << 16]>,
    nodes: Vec<Node<'k>>,
    /// In the order of their keys.
    pub buckets: Vec<Bucket>,
}

/// A range of keys that still needs its target.
struct Branch {
    samples: Range<usize>,
    bucket: Bucket,
    slot: Slot,
}

enum Slot {
    Table(Range<usize>),
    Node(usize, usize),
}

impl<'k> Classifier<'k> {
    /// For `input`, whose keys share `depth` bytes, and which `workers` will sort.
    pub fn new(engine: &Engine<'k>, input: &Input<'_>, depth: usize, workers: usize) -> Self {
        let (tuning, len) = (engine.tuning, input.len());
        let for_workers = (workers * BUCKETS_PER_WORKER).min(MAX_AIM).min(tuning.buckets * 4);
        let aim = (len / tuning.bucket_keys)
            .min(tuning.buckets)
            .max(for_workers.min(len / tuning.oversampling / 4))
            .max(2);
        let sample = sorted_sample(engine, input, depth, aim * tuning.oversampling);
        let quota = sample.len().div_ceil(aim);

        let table = vec![0; 1 << 16].try_into().expect("the table's length");
        let mut classifier = Self { depth, reach: 0, table, nodes: Vec::new(), buckets: Vec::new() };
        let mut words: Vec<u64> = Vec::new();
        read_words(&sample, depth, None, &mut words);
        let mut pending = table_branches(&words, depth, quota);
        pending.reverse();
        while let Some(Branch { samples, bucket, slot }) = pending.pop() {
            let full = classifier.buckets.len() + pending.len() >= MAX_BUCKETS
                || classifier.nodes.len() >= MAX_BUCKETS;
            let target = if bucket.equal || samples.len() <= 2 * quota || full {
                classifier.buckets.push(bucket);
                classifier.reach += samples.len() * bucket.depth;
                classifier.buckets.len() as Target - 1
            } else {
                let (keys, depth) = (&sample[samples.clone()], bucket.depth);
                // A pivot pays where half the keys would need another plain node anyway.
                let (low, high) = (keys[keys.len() / 4], keys[keys.len() * 3 / 4]);
                let long = Portable.compare_at(low, Pivoted::pivot(high, depth), depth).0 > Plain::CHARS;
                let pivot = long.then(|| Pivoted::pivot(keys[keys.len() / 2], depth));
                read_words(keys, depth, pivot, &mut words);
                classifier.add_node(&words, samples.start, depth, pivot, quota, &mut pending)
            };
            match slot {
                Slot::Table(prefixes) => classifier.table[prefixes].fill(target),
                Slot::Node(node, branch) => classifier.nodes[node].branches[branch] = target,
            }
        }
        classifier.reach = classifier.reach / sample.len() + 16;
        classifier
    }

    /// Adds a node for the samples from `first` on, which have `words`, and queues its branches.
    fn add_node(
        &mut self,
        words: &[u64],
        first: usize,
        depth: usize,
        pivot: Option<&'k [u8]>,
        quota: usize,
        pending: &mut Vec<Branch>,
    ) -> Target {
        let ways = words.len().div_ceil(quota).clamp(2, 16);
        let chosen = (2..=ways)
            .rev()
            .map(|ways| choose_splitters(words, ways))
            .find(|chosen| chosen.len() < 16)
            .unwrap_or_default();
        let mut end = words.len();
        for branch in (0..=chosen.len()).rev() {
            let low = branch.checked_sub(1).map_or(0, |before| chosen[before]);
            let high = chosen.get(branch).map_or(u64::MAX, |next| next - 1);
            let start = words[..end].partition_point(|&word| word < low);
            let bucket = if pivot.is_some() {
                between::<Pivoted>(low, high, depth)
            } else {
                between::<Plain>(low, high, depth)
            };
            pending.push(Branch {
                samples: first + start..first + end,
                bucket,
                slot: Slot::Node(self.nodes.len(), branch),
            });
            end = start;
        }
        // No word is `u64::MAX`, so the unused branches are never taken.
        let splitters = std::array::from_fn(|index| chosen.get(index).copied().unwrap_or(u64::MAX));
        self.nodes.push(Node { splitters, branches: [0; 16], depth, pivot: pivot.unwrap_or_default() });
        (self.nodes.len() as Target - 1) | if pivot.is_some() { PIVOTED } else { PLAIN }
    }

    /// Writes the bucket of each of the first `len` keys to `targets`.
    #[inline(always)]
    pub fn classify(&self, simd: impl Simd, batch: &Batch<'_>, len: usize, targets: &mut [Target; BATCH]) {
        for (index, target) in targets[..len].iter_mut().enumerate() {
            *target = self.table[(batch.word(simd, index, self.depth) >> TABLE_SHIFT) as usize];
        }
        targets[len..].fill(0);
        let mut kinds = [0; BATCH];
        // The keys go down level by level, and each kind of node has its own loop.
        loop {
            kinds.iter_mut().zip(&*targets).for_each(|(kind, target)| *kind = (target >> KIND_SHIFT) as u8);
            let plain = marks(simd, &kinds, (PLAIN >> KIND_SHIFT) as u8);
            let pivoted = marks(simd, &kinds, (PIVOTED >> KIND_SHIFT) as u8);
            if plain.iter().chain(&pivoted).fold(0, |any, bits| any | bits) == 0 {
                return;
            }
            self.descend::<true>(simd, batch, pivoted, targets);
            self.descend::<false>(simd, batch, plain, targets);
        }
    }

    /// Takes each marked key through its node.
    #[inline(always)]
    fn descend<const PIVOT: bool>(
        &self,
        simd: impl Simd,
        batch: &Batch<'_>,
        marks: Marks,
        targets: &mut [Target; BATCH],
    ) {
        let nodes = &self.nodes[..];
        each_marked(
            marks,
            #[inline(always)]
            |index| {
                let node = &nodes[usize::from(targets[index] & NUMBER)];
                let word = if PIVOT {
                    Pivoted::read(simd, batch.keys[index], node.depth, node.pivot)
                } else {
                    batch.word(simd, index, node.depth)
                };
                targets[index] = node.branches[simd.search(&node.splitters, word) % 16];
            },
        );
    }
}

fn read_words(keys: &[&[u8]], depth: usize, pivot: Option<&[u8]>, words: &mut Vec<u64>) {
    words.clear();
    words.extend(keys.iter().map(|key| match pivot {
        Some(pivot) => Pivoted::read(Portable, key, depth, pivot),
        None => Plain::read(Portable, key, depth),
    }));
}

fn between<F: Form>(low: u64, high: u64, depth: usize) -> Bucket {
    Bucket { depth: depth + F::shared(low, high), equal: low == high && !F::goes_on(low) }
}

/// Ascending, non-zero splitters that cut sorted `words` about `ways` ways. A frequent word is
/// fenced in by itself and its successor.
fn choose_splitters(words: &[u64], ways: usize) -> Vec<u64> {
    let mut splitters: Vec<u64> = Vec::new();
    for way in 1..ways {
        let word = words[way * words.len() / ways];
        let copies = words
            .partition_point(|&other| other <= word)
            .saturating_sub(words.partition_point(|&other| other < word));
        let frequent = copies > 1 && 2 * copies * ways >= words.len();
        for splitter in word..=word + u64::from(frequent) {
            if splitter > splitters.last().copied().unwrap_or(0) {
                splitters.push(splitter);
            }
        }
    }
    splitters
}

/// Cuts the two-byte prefixes into ranges: a frequent prefix alone, rare ones up to the quota.
fn table_branches(words: &[u64], depth: usize, quota: usize) -> Vec<Branch> {
    let mut branches = Vec::new();
    let (mut prefix, mut sample) = (0, 0);
    let mut close = |end_prefix: usize, end_sample: usize| {
        if end_prefix > prefix {
            // The least word in the range is that of the prefix without its trailing zeros.
            let bytes = (prefix as u16).to_be_bytes();
            let low = Plain::read(
                Portable,
                &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)],
                0,
            );
            let bucket = between::<Plain>(low, ((end_prefix as u64) << TABLE_SHIFT).wrapping_sub(1), depth);
            branches.push(Branch {
                samples: sample..end_sample,
                bucket,
                slot: Slot::Table(prefix..end_prefix),
            });
            (prefix, sample) = (end_prefix, end_sample);
        }
    };
    let (mut seen, mut gathered) = (0, 0);
    for same in words.chunk_by(|a, b| a >> TABLE_SHIFT == b >> TABLE_SHIFT) {
        let (own, frequent) = ((same[0] >> TABLE_SHIFT) as usize, same.len() >= quota);
        if frequent || gathered + same.len() / 2 >= quota {
            close(own, seen);
            gathered = 0;
        }
        (seen, gathered) = (seen + same.len(), gathered + same.len());
        if frequent {
            close(own + 1, seen);
            gathered = 0;
        }
    }
    close(1 << 16, seen);
    branches
}

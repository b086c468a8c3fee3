//! Shapes a classifier after a sorted sample, so that its buckets come out about equally large.

use std::ops::Range;

use super::trie::{
    Bucket, Classifier, KIND_SHIFT, MAX_BUCKETS, Node, PIVOTED, PLAIN, Reading, SAME, TABLE_SHIFT, Target,
};
use crate::keys::simd::{Portable, Simd, signed};
use crate::keys::word::{Form, Pivoted, Plain};
use crate::tuning::{KEYS_PER_TIE, SHORTEST_REPEAT};

impl<'k> Reading<'k> {
    /// How to tell apart sorted `keys` that share `depth` bytes.
    fn for_keys(keys: &[&'k [u8]], depth: usize) -> Self {
        // A pivoted word costs more than a plain one, so it pays only where half the keys would need two plain ones.
        let [low, middle, high] = [1, 2, 3].map(|quarters| keys[keys.len() * quarters / 4]);
        let is_long = Portable.compare_at(low, <Pivoted>::pivot(high, depth), depth).0 > Plain::CHARS;
        Self { depth, pivot: is_long.then(|| <Pivoted>::pivot(middle, depth)) }
    }

    fn words(self, keys: &[&[u8]], words: &mut [u64]) {
        for (word, key) in words.iter_mut().zip(keys) {
            *word = match self.pivot {
                Some(pivot) => <Pivoted>::read(Portable, key, self.depth, pivot),
                None => Plain::read(Portable, key, self.depth),
            };
        }
    }

    fn goes_on(self, word: u64) -> bool {
        if self.pivot.is_some() { <Pivoted>::goes_on(word) } else { Plain::goes_on(word) }
    }

    /// How many bytes are shared by all keys whose words lie from `low` to `high`.
    fn bucket(self, [low, high]: [u64; 2]) -> Bucket {
        let shared =
            if self.pivot.is_some() { <Pivoted>::shared(low, high) } else { Plain::shared(low, high) };
        Bucket { depth: self.depth + shared, equal: low == high && !self.goes_on(low), linked: false }
    }
}

/// A branch of the trie that is still to become a bucket or a node.
struct Branch<'k> {
    samples: Range<usize>,
    /// The words that its keys arrive with, and the least and the greatest of them.
    reading: Reading<'k>,
    bounds: [u64; 2],
    parent: Parent,
}

enum Parent {
    Table(Range<usize>),
    Node(usize, usize),
}

impl<'k> Classifier<'k> {
    /// Aims at `aim` buckets, for keys that share `depth` bytes and of which `sample` is a sorted sample.
    pub fn new(sample: &[&'k [u8]], depth: usize, aim: usize) -> Self {
        let quota = sample.len().div_ceil(aim);

        let table = vec![0; 1 << 16].try_into().expect("the table's length");
        let mut classifier = Self {
            depth,
            reach: 0,
            table,
            nodes: Vec::new(),
            buckets: Vec::new(),
            long_keys_recur: false,
            many_ties: false,
        };
        let mut words = vec![0; sample.len()];
        let reading = Reading { depth, pivot: None };
        reading.words(sample, &mut words);
        let mut pending = table_branches(&words, reading, quota);
        pending.reverse();
        let (mut recurring, mut tying) = (0, 0);
        while let Some(Branch { samples, mut reading, mut bounds, parent }) = pending.pop() {
            let bucket = reading.bucket(bounds);
            let full = classifier.buckets.len() + pending.len() >= MAX_BUCKETS
                || classifier.nodes.len() >= MAX_BUCKETS;
            let target = if bucket.equal || samples.len() <= 2 * quota || full {
                if !bucket.equal {
                    let pairs = sample[samples.clone()].windows(2);
                    tying += pairs.clone().filter(|pair| suggests_ties(pair, bucket.depth)).count();
                    recurring +=
                        pairs.filter(|pair| pair[0].len() >= SHORTEST_REPEAT && pair[0] == pair[1]).count();
                }
                classifier.buckets.push(bucket);
                classifier.reach += samples.len() * bucket.depth;
                classifier.buckets.len() as Target - 1
            } else {
                let keys = &sample[samples.clone()];
                let words = &mut words[samples.clone()];
                let middle = words[words.len() / 2];
                let mut kind = SAME;
                if reading.goes_on(middle) && 2 * copies(words, middle) > words.len() {
                    reading = Reading::for_keys(keys, bucket.depth);
                    reading.words(keys, words);
                    kind = if reading.pivot.is_some() { PIVOTED } else { PLAIN };
                    bounds = [0, u64::MAX];
                }
                classifier.add_node(words, samples.start, reading, bounds, quota, &mut pending)
                    | Target::from(kind) << KIND_SHIFT
            };
            match parent {
                Parent::Table(prefixes) => classifier.table[prefixes].fill(target),
                Parent::Node(node, branch) => classifier.nodes[node].branches[branch] = target,
            }
        }
        classifier.nodes.resize(classifier.nodes.len().next_power_of_two(), Node::default());
        classifier.many_ties = KEYS_PER_TIE * tying > sample.len();
        classifier.long_keys_recur = 16 * recurring > sample.len();
        classifier.reach = classifier.reach / sample.len() + 8;
        classifier
    }

    /// Adds a node for the samples from `first` on, which have `words`, and queues its branches.
    fn add_node(
        &mut self,
        words: &[u64],
        first: usize,
        reading: Reading<'k>,
        [least, greatest]: [u64; 2],
        quota: usize,
        pending: &mut Vec<Branch<'k>>,
    ) -> Target {
        let ways = words.len().div_ceil(quota).clamp(2, 16);
        let chosen = (2..=ways)
            .rev()
            .map(|ways| choose_splitters(words, ways, [least, greatest]))
            .find(|chosen| chosen.len() < 16)
            .unwrap_or_default();
        let mut end = words.len();
        for branch in (0..=chosen.len()).rev() {
            let low = branch.checked_sub(1).map_or(least, |before| chosen[before]);
            let high = chosen.get(branch).map_or(greatest, |next| next - 1);
            let start = words[..end].partition_point(|&word| word < low);
            pending.push(Branch {
                samples: first + start..first + end,
                reading,
                bounds: [low, high],
                parent: Parent::Node(self.nodes.len(), branch),
            });
            end = start;
        }
        // A node holds each branch's greatest word.
        let splitters =
            std::array::from_fn(|index| signed(chosen.get(index).map_or(u64::MAX, |next| next - 1)));
        self.nodes.push(Node { splitters, branches: [0; 16], reading });
        self.nodes.len() as Target - 1
    }
}

/// The input is far denser than the sample. So if a `pair` of sampled neighbours shares two bytes of the word at `depth`,
/// the real neighbours probably share the whole word.
fn suggests_ties(pair: &[&[u8]], depth: usize) -> bool {
    pair[1].len() > depth + Plain::CHARS && Portable.compare_at(pair[0], pair[1], depth).0 >= 2
}

fn copies(sorted: &[u64], word: u64) -> usize {
    sorted
        .partition_point(|&other| other <= word)
        .saturating_sub(sorted.partition_point(|&other| other < word))
}

/// Ascending splitters that cut sorted `words` about `ways` ways, and leave no branch outside the
/// bounds. A frequent word gets a branch of its own, between itself and the next integer.
fn choose_splitters(words: &[u64], ways: usize, [least, greatest]: [u64; 2]) -> Vec<u64> {
    let mut splitters: Vec<u64> = Vec::new();
    for way in 1..ways {
        let word = words[way * words.len() / ways];
        let copies = copies(words, word);
        let frequent = copies > 1 && 2 * copies * ways >= words.len();
        for splitter in word..=word + u64::from(frequent) {
            if splitter > splitters.last().copied().unwrap_or(least) && splitter <= greatest {
                splitters.push(splitter);
            }
        }
    }
    splitters
}

/// Cuts the two-byte prefixes into ranges: a frequent prefix alone, rare ones up to the quota.
fn table_branches<'k>(words: &[u64], reading: Reading<'k>, quota: usize) -> Vec<Branch<'k>> {
    let mut branches = Vec::new();
    let mut prefix = 0;
    let mut sample = 0;
    let mut close = |end_prefix: usize, end_sample: usize| {
        if end_prefix > prefix {
            // The least word in the range is that of the prefix without its trailing zeros.
            let bytes = (prefix as u16).to_be_bytes();
            let low = Plain::read(
                Portable,
                &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)],
                0,
            );
            branches.push(Branch {
                samples: sample..end_sample,
                reading,
                bounds: [low, ((end_prefix as u64) << TABLE_SHIFT).wrapping_sub(1)],
                parent: Parent::Table(prefix..end_prefix),
            });
            (prefix, sample) = (end_prefix, end_sample);
        }
    };
    let mut seen = 0;
    let mut gathered = 0;
    for same in words.chunk_by(|a, b| a >> TABLE_SHIFT == b >> TABLE_SHIFT) {
        let own = (same[0] >> TABLE_SHIFT) as usize;
        let frequent = same.len() >= quota;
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

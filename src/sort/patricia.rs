//! A compacted (Patricia) trie with a number at each node. Labels are copied in, so a shared
//! prefix takes memory once and a search never leaves the trie.

use crate::keys::simd::{Portable, Simd};
use crate::{Error, Result};

/// The value of a node at which no key ends.
pub(crate) const NONE: u32 = u32::MAX;
/// One insertion adds at most this many edge slots.
const MOST_NEW_EDGES: usize = 256 + 2;

#[derive(Clone, Copy)]
struct Node {
    /// In `labels`: the edge that leads here.
    label: usize,
    label_len: usize,
    /// In `firsts` and `children`: room for the next power of two from `degree`, in order.
    edges: u32,
    degree: u32,
    value: u32,
}

const LEAF: Node = Node { label: 0, label_len: 0, edges: 0, degree: 0, value: NONE };

pub(crate) struct Patricia {
    nodes: Vec<Node>,
    /// Each edge's first byte, and its node.
    firsts: Vec<u8>,
    children: Vec<u32>,
    labels: Vec<u8>,
    /// The most edge slots; nodes are fewer.
    limit: usize,
}

impl Patricia {
    /// `limit` is at most `u32::MAX`.
    pub fn new(limit: usize) -> Self {
        Self { nodes: vec![LEAF], firsts: Vec::new(), children: Vec::new(), labels: Vec::new(), limit }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.nodes) + 5 * self.firsts.len() + self.labels.len()
    }

    fn label(&self, node: &Node) -> &[u8] {
        &self.labels[node.label..][..node.label_len]
    }

    /// Adds `child` as edge number `place` of `parent`, and returns its number.
    fn attach(&mut self, parent: usize, place: usize, child: Node) -> usize {
        fn insert<T: Copy>(slots: &mut Vec<T>, start: usize, degree: usize, place: usize, new: T) -> usize {
            let mut start = start;
            if degree == 0 || degree >= 2 && degree.is_power_of_two() {
                slots.extend_from_within(start..start + degree);
                start = slots.len() - degree;
                slots.resize(start + (2 * degree).max(2), new);
            }
            slots.copy_within(start + place..start + degree, start + place + 1);
            slots[start + place] = new;
            start
        }
        let (start, degree) = (self.nodes[parent].edges as usize, self.nodes[parent].degree as usize);
        insert(&mut self.firsts, start, degree, place, self.labels[child.label]);
        self.nodes[parent].edges =
            insert(&mut self.children, start, degree, place, self.nodes.len() as u32) as u32;
        self.nodes[parent].degree += 1;
        self.nodes.push(child);
        self.nodes.len() - 1
    }

    /// The value at `key`'s node, which is made if need be.
    pub fn entry(&mut self, mut key: &[u8]) -> Result<&mut u32> {
        if self.firsts.len() + MOST_NEW_EDGES > self.limit {
            return Err(Error::Input(format!("a trie has at most {} edges", self.limit)));
        }
        let room = self
            .nodes
            .try_reserve(2)
            .and(self.firsts.try_reserve(MOST_NEW_EDGES))
            .and(self.children.try_reserve(MOST_NEW_EDGES));
        room.and(self.labels.try_reserve(key.len()))
            .map_err(|_| Error::OutOfMemory { bytes: self.bytes() + key.len() })?;
        let mut at = 0;
        while let Some(&first) = key.first() {
            let start = self.nodes[at].edges as usize;
            let firsts = &self.firsts[start..][..self.nodes[at].degree as usize];
            let place = firsts.partition_point(|&byte| byte < first);
            if firsts.get(place) != Some(&first) {
                self.labels.extend_from_slice(key);
                at = self.attach(
                    at,
                    place,
                    Node { label: self.labels.len() - key.len(), label_len: key.len(), ..LEAF },
                );
                break;
            }
            at = self.children[start + place] as usize;
            let node = self.nodes[at];
            let shared = if node.label_len == 1 { 1 } else { Portable.compare(self.label(&node), key).0 };
            if shared < node.label_len {
                self.nodes[at] = Node { label: node.label, label_len: shared, ..LEAF };
                self.attach(
                    at,
                    0,
                    Node { label: node.label + shared, label_len: node.label_len - shared, ..node },
                );
            }
            key = &key[shared..];
        }
        Ok(&mut self.nodes[at].value)
    }

    /// The nodes in pre-order: each one's parent's depth, its label and its value.
    pub fn walk(&self) -> impl Iterator<Item = (usize, &[u8], u32)> {
        let mut pending = vec![(0, 0)];
        std::iter::from_fn(move || {
            let (node, depth) = pending.pop()?;
            let node = &self.nodes[node as usize];
            let children = &self.children[node.edges as usize..][..node.degree as usize];
            children.iter().for_each(|&child| crate::keys::prefetch(&self.nodes[child as usize]));
            pending.extend(children.iter().rev().map(|&child| (child, depth + node.label_len)));
            Some((depth, self.label(node), node.value))
        })
    }
}

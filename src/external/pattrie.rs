//! The run maker of Groppe's PatTrieSort: a Patricia trie in which shared prefixes and duplicates
//! take memory once. A full trie is written in pre-order, each node as its parent's depth, its
//! label and its count.

use super::rows::{Row, body_len, reserve};
use super::spill::{RunMaker, Spill};
use crate::keys::simd::{Portable, Simd};
use crate::{Error, Result};

/// Positions in the trie's arrays have 32 bits, so a trie is full at this size whatever the budget.
const MOST_BYTES: usize = 1 << 31;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Node {
    /// In `bytes`: the label of the edge that leads here.
    label: u32,
    label_len: u32,
    /// In `edges`: room for the next power of two above `degree`, in order of first byte.
    edges: u32,
    degree: u32,
    /// The last of a circular list of values.
    values: u32,
}

/// `count` rows in a row with the same payload.
#[derive(Clone, Copy)]
struct Value {
    count: u64,
    payload: u32,
    payload_len: u32,
    next: u32,
}

pub(super) struct PatTrie {
    nodes: Vec<Node>,
    /// A label's first byte, and its node.
    edges: Vec<(u8, u32)>,
    values: Vec<Value>,
    bytes: Vec<u8>,
    budget: usize,
    unique: bool,
}

const LEAF: Node = Node { label: 0, label_len: 0, edges: 0, degree: 0, values: NONE };

impl PatTrie {
    pub fn new(budget: usize, unique: bool) -> Self {
        Self {
            nodes: vec![LEAF],
            edges: Vec::new(),
            values: Vec::new(),
            bytes: Vec::new(),
            budget: budget.min(MOST_BYTES),
            unique,
        }
    }

    fn size(&self) -> usize {
        size_of_val(&*self.nodes) + size_of_val(&*self.edges) + size_of_val(&*self.values) + self.bytes.len()
    }

    fn store(&mut self, bytes: &[u8]) -> (u32, u32) {
        self.bytes.extend_from_slice(bytes);
        ((self.bytes.len() - bytes.len()) as u32, bytes.len() as u32)
    }

    fn slice(&self, start: u32, len: u32) -> &[u8] {
        &self.bytes[start as usize..][..len as usize]
    }

    fn edges_of(&self, node: Node) -> &[(u8, u32)] {
        &self.edges[node.edges as usize..][..node.degree as usize]
    }

    /// Adds `child` as edge number `place` of `parent`, and returns its number.
    fn attach(&mut self, parent: usize, place: usize, child: Node) -> usize {
        let node = &mut self.nodes[parent];
        let (mut start, degree) = (node.edges as usize, node.degree as usize);
        if degree == 0 || degree >= 2 && degree.is_power_of_two() {
            self.edges.extend_from_within(start..start + degree);
            start = self.edges.len() - degree;
            self.edges.resize(start + (2 * degree).max(2), (0, 0));
        }
        (node.edges, node.degree) = (start as u32, degree as u32 + 1);
        self.edges.copy_within(start + place..start + degree, start + place + 1);
        self.edges[start + place] = (self.bytes[child.label as usize], self.nodes.len() as u32);
        self.nodes.push(child);
        self.nodes.len() - 1
    }

    /// The node of `key`, made if need be.
    fn insert(&mut self, mut key: &[u8]) -> usize {
        let mut at = 0;
        while let Some(&first) = key.first() {
            let edges = self.edges_of(self.nodes[at]);
            let place = edges.partition_point(|&(byte, _)| byte < first);
            let Some(&(_, child)) = edges.get(place).filter(|&&(byte, _)| byte == first) else {
                let (label, label_len) = self.store(key);
                return self.attach(at, place, Node { label, label_len, ..LEAF });
            };
            at = child as usize;
            let node = self.nodes[at];
            let shared = if node.label_len == 1 {
                1
            } else {
                Portable.compare(self.slice(node.label, node.label_len), key).0 as u32
            };
            if shared < node.label_len {
                self.nodes[at] = Node { label: node.label, label_len: shared, ..LEAF };
                self.attach(
                    at,
                    0,
                    Node { label: node.label + shared, label_len: node.label_len - shared, ..node },
                );
            }
            key = &key[shared as usize..];
        }
        at
    }
}

impl RunMaker for PatTrie {
    fn push(&mut self, spill: &Spill, row: Row<'_>) -> Result<()> {
        let len = body_len(row.key.len() + row.payload.len(), MOST_BYTES as u32 - 1)? as usize;
        if self.size() + len > self.budget {
            self.flush(spill)?;
        }
        reserve(&mut self.bytes, len)?;
        let room = self.nodes.try_reserve(2).and(self.edges.try_reserve(512)).and(self.values.try_reserve(1));
        room.map_err(|_| Error::OutOfMemory { bytes: self.size() })?;
        let node = self.insert(row.key);
        let (last, new) = (self.nodes[node].values, self.values.len() as u32);
        let mut next = new;
        if let Some(&value) = self.values.get(last as usize) {
            if self.unique || self.slice(value.payload, value.payload_len) == row.payload {
                self.values[last as usize].count += row.count;
                return Ok(());
            }
            next = std::mem::replace(&mut self.values[last as usize].next, new);
        }
        let (payload, payload_len) = self.store(row.payload);
        self.values.push(Value { count: row.count, payload, payload_len, next });
        self.nodes[node].values = new;
        Ok(())
    }

    fn flush(&mut self, spill: &Spill) -> Result<()> {
        if self.values.is_empty() {
            return Ok(());
        }
        let mut writer = spill.writer()?;
        writer.write_entries(|put| {
            let (mut path, mut pending) = (Vec::new(), vec![(0, 0)]);
            while let Some((node, mut depth)) = pending.pop() {
                let node = self.nodes[node as usize];
                path.truncate(depth);
                path.extend_from_slice(self.slice(node.label, node.label_len));
                match self.values.get(node.values as usize) {
                    None => put(depth, Row { key: &path, payload: &[], count: 0 })?,
                    Some(last) => {
                        let after = |&at: &u32| (at != node.values).then(|| self.values[at as usize].next);
                        for value in
                            std::iter::successors(Some(last.next), after).map(|at| self.values[at as usize])
                        {
                            put(
                                depth,
                                Row {
                                    key: &path,
                                    payload: self.slice(value.payload, value.payload_len),
                                    count: value.count,
                                },
                            )?;
                            depth = path.len();
                        }
                    }
                }
                pending.extend(self.edges_of(node).iter().rev().map(|&(_, child)| (child, path.len())));
            }
            Ok(())
        })?;
        *self = Self::new(self.budget, self.unique);
        spill.add(None, writer)
    }
}

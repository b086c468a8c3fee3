//! The run maker of Groppe's PatTrieSort: a Patricia trie in which shared prefixes and duplicates
//! take memory once. A full trie is written in pre-order, each node as its parent's depth, its
//! label and its count.

use super::bytes::Bytes;
use super::row::{Row, body_len};
use super::runs::{RunMaker, Runs};
use crate::sort::patricia::Patricia;
use crate::{Error, Result};

/// Positions in the arrays have 32 bits, so a trie is full at this size whatever the budget.
const MOST_BYTES: usize = 1 << 31;

/// `count` rows in a row with the same payload.
#[derive(Clone, Copy)]
struct Value {
    count: u64,
    payload: u32,
    payload_len: u32,
    line_start: u32,
    next: u32,
}

pub(super) struct PatTrie {
    /// A node's value is the last of a circular list in `values`.
    trie: Patricia,
    values: Vec<Value>,
    payloads: Bytes,
    budget: usize,
    unique: bool,
}

impl PatTrie {
    pub fn new(budget: usize, unique: bool) -> Self {
        Self {
            trie: Patricia::new(u32::MAX as usize),
            values: Vec::new(),
            payloads: Bytes::default(),
            budget: budget.min(MOST_BYTES),
            unique,
        }
    }
}

impl Value {
    fn payload<'p>(&self, payloads: &'p [u8]) -> &'p [u8] {
        &payloads[self.payload as usize..][..self.payload_len as usize]
    }
}

impl RunMaker for PatTrie {
    fn push(&mut self, runs: &Runs, row: Row<'_>) -> Result<()> {
        let len = body_len(row.len, u32::MAX)? as usize;
        if self.trie.bytes() + size_of_val(&*self.values) + self.payloads.len() + len > self.budget {
            self.flush(runs)?;
        }
        self.values.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes: size_of_val(&*self.values) })?;
        let (last, new) = (self.trie.entry(row.key())?, self.values.len() as u32);
        let mut next = new;
        if let Some(value) = self.values.get_mut(*last as usize) {
            if self.unique || row.carries(value.payload(&self.payloads)) {
                value.count += row.count;
                return Ok(());
            }
            next = std::mem::replace(&mut value.next, new);
        }
        self.values.push(Value {
            count: row.count,
            payload: self.payloads.len() as u32,
            payload_len: row.payload().len() as u32,
            line_start: row.line_start as u32,
            next,
        });
        self.payloads.push(row.payload())?;
        *last = new;
        Ok(())
    }

    fn flush(&mut self, runs: &Runs) -> Result<()> {
        if self.values.is_empty() {
            return Ok(());
        }
        let (mut writer, mut path) = (runs.writer(), Vec::new());
        for (mut depth, label, last) in self.trie.walk() {
            path.truncate(depth);
            path.extend_from_slice(label);
            let key_len = path.len();
            let Some(first) = self.values.get(last as usize).map(|last| last.next) else {
                writer.push(depth, Row { count: 0, ..Row::bare(&path, key_len) })?;
                continue;
            };
            let after = |&at: &u32| (at != last).then(|| self.values[at as usize].next);
            for value in std::iter::successors(Some(first), after).map(|at| self.values[at as usize]) {
                path.truncate(key_len);
                path.extend_from_slice(value.payload(&self.payloads));
                let row = Row {
                    bytes: &path,
                    key_len,
                    line_start: value.line_start as usize,
                    len: path.len(),
                    count: value.count,
                };
                writer.push(std::mem::replace(&mut depth, key_len), row)?;
            }
        }
        *self = Self::new(self.budget, self.unique);
        runs.add(writer)
    }
}

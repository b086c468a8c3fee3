//! The run maker of Groppe's PatTrieSort: a Patricia trie in which shared prefixes and duplicates
//! take memory once. A full trie is written in pre-order, each node as its parent's depth, its
//! label and its count.

use super::rows::{Row, body_len, reserve, same_payload};
use super::spill::{RunMaker, Spill};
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
    next: u32,
}

pub(super) struct PatTrie {
    /// A node's value is the last of a circular list in `values`.
    trie: Patricia,
    values: Vec<Value>,
    payloads: Vec<u8>,
    budget: usize,
    unique: bool,
}

impl PatTrie {
    pub fn new(budget: usize, unique: bool) -> Self {
        Self {
            trie: Patricia::new(u32::MAX as usize),
            values: Vec::new(),
            payloads: Vec::new(),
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
    fn push(&mut self, spill: &Spill, row: Row<'_>) -> Result<()> {
        let len = body_len(row.key.len() + row.payload.len(), u32::MAX)? as usize;
        if self.trie.bytes() + size_of_val(&*self.values) + self.payloads.len() + len > self.budget {
            self.flush(spill)?;
        }
        reserve(&mut self.payloads, row.payload.len())?;
        self.values.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes: size_of_val(&*self.values) })?;
        let (last, new) = (self.trie.entry(row.key)?, self.values.len() as u32);
        let mut next = new;
        if let Some(value) = self.values.get_mut(*last as usize) {
            if self.unique || same_payload(value.payload(&self.payloads), row.payload) {
                value.count += row.count;
                return Ok(());
            }
            next = std::mem::replace(&mut value.next, new);
        }
        self.values.push(Value {
            count: row.count,
            payload: self.payloads.len() as u32,
            payload_len: row.payload.len() as u32,
            next,
        });
        self.payloads.extend_from_slice(row.payload);
        *last = new;
        Ok(())
    }

    fn flush(&mut self, spill: &Spill) -> Result<()> {
        if self.values.is_empty() {
            return Ok(());
        }
        let (mut writer, mut path) = (spill.writer()?, Vec::new());
        writer.write_entries(|put| {
            for (mut depth, label, last) in self.trie.walk() {
                path.truncate(depth);
                path.extend_from_slice(label);
                let Some(first) = self.values.get(last as usize).map(|last| last.next) else {
                    put(depth, Row { key: &path, payload: &[], count: 0 })?;
                    continue;
                };
                let after = |&at: &u32| (at != last).then(|| self.values[at as usize].next);
                for value in std::iter::successors(Some(first), after).map(|at| self.values[at as usize]) {
                    put(
                        std::mem::replace(&mut depth, path.len()),
                        Row { key: &path, payload: value.payload(&self.payloads), count: value.count },
                    )?;
                }
            }
            Ok(())
        })?;
        *self = Self::new(self.budget, self.unique);
        spill.add(None, writer)
    }
}

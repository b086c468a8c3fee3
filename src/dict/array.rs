//! Builds one double array (Aoe's BASE, CHECK and TAIL) from sorted keys and their LCPs.
//!
//! The LCPs give each node's children at once, so a node is placed once and never moved. Free
//! units are sought only near the end, which keeps a subtree's units together. As in a Patricia
//! trie, a node skips the bytes that all its keys share; a search compares them in the tail.

use std::ops::Range;

use super::format::{BIAS, CODE_BITS, LEAF, NO_CODE};
use super::partition::code_at;
use crate::keys::prefetch_far;
use crate::tuning::DICT_WINDOW;
use crate::{Error, Result};

const BURST: usize = 64;
/// Nodes are placed in layers, by the least keys under them, so that those which many searches
/// pass share their cache lines.
const LAYERS: [usize; 3] = [1024, 32, 1];
/// A longer shared range gets nodes with one child.
const LONGEST_SKIP: usize = (u32::MAX >> CODE_BITS) as usize;

/// A set of numbers.
#[derive(Default)]
struct Bits(Vec<u64>);

impl Bits {
    /// Which of the 64 numbers from `at` on are not in the set.
    #[inline]
    fn free_from(&self, at: usize) -> u64 {
        let word = |index: usize| u128::from(self.0.get(index).copied().unwrap_or(0));
        !((word(at / 64) | word(at / 64 + 1) << 64) >> (at % 64)) as u64
    }

    #[inline]
    fn insert(&mut self, number: usize) {
        self.0.resize(self.0.len().max(number / 64 + 1), 0);
        self.0[number / 64] |= 1 << (number % 64);
    }
}

pub(super) struct ArrayBuilder {
    /// Base and check.
    pub units: Vec<[u32; 2]>,
    /// For each key: its rank, the length in LEB128 of what follows its partition's prefix, and that.
    pub tail: Vec<u8>,
    used: Bits,
    /// No two nodes share a base, so a code is all that a check needs.
    bases: Bits,
    /// No free unit before this one will be used.
    first_free: usize,
    /// The most units, and the most tail bytes.
    limit: usize,
}

impl ArrayBuilder {
    pub fn new(limit: usize) -> Self {
        Self {
            units: Vec::new(),
            tail: Vec::new(),
            used: Bits::default(),
            bases: Bits::default(),
            first_free: 0,
            limit,
        }
    }

    fn too_large(&self) -> Error {
        Error::Input(format!(
            "one partition of a dictionary holds at most {} units and as many tail bytes; use more partitions",
            self.limit
        ))
    }

    /// Takes units for the children of `parent`, which have ascending `codes`, and has it skip
    /// `skip` bytes. Returns the first child's unit.
    #[inline]
    fn place(
        &mut self,
        parent: Option<usize>,
        skip: usize,
        codes: impl Iterator<Item = usize> + Clone,
    ) -> Result<usize> {
        self.first_free = self.first_free.max(self.units.len().saturating_sub(DICT_WINDOW));
        while self.used.free_from(self.first_free) == 0 {
            self.first_free += 64;
        }
        self.first_free += self.used.free_from(self.first_free).trailing_zeros() as usize;
        let lowest = codes.clone().next().unwrap_or(0);
        let base = |first: usize| first + BIAS as usize - lowest;
        let fits = |at: usize| {
            codes.clone().try_fold(self.bases.free_from(base(at)), |fits, code| {
                Some(fits & self.used.free_from(at + code - lowest)).filter(|&fits| fits != 0)
            })
        };
        let first = (self.first_free..)
            .step_by(64)
            .find_map(|at| Some(at + fits(at)?.trailing_zeros() as usize))
            .expect("all past the end is free");
        for code in codes {
            let unit = first + code - lowest;
            if unit >= self.units.len() {
                if unit + 2 * BIAS as usize >= self.limit {
                    return Err(self.too_large());
                }
                self.units
                    .try_reserve(unit + 1 - self.units.len())
                    .map_err(|_| Error::OutOfMemory { bytes: 8 * unit })?;
                self.units.resize(unit + 1, [0, NO_CODE]);
            }
            self.used.insert(unit);
            self.units[unit][1] = if parent.is_some() { code as u32 } else { NO_CODE };
        }
        if let Some(parent) = parent {
            self.bases.insert(base(first));
            self.units[parent] = [base(first) as u32, self.units[parent][1] | (skip as u32) << CODE_BITS];
        }
        Ok(first)
    }

    /// Adds a trie of the keys at `ranks`, past their first `prefix` bytes, and returns its root.
    /// `leaves` gets each key's place in the tail.
    pub fn add(
        &mut self,
        keys: &[&[u8]],
        lcps: &[u32],
        ranks: Range<usize>,
        prefix: usize,
        leaves: &mut [[u8; 4]],
    ) -> Result<u32> {
        let root = self.place(None, 0, [0].into_iter())?;
        let mut later = vec![(root, ranks.clone(), prefix)];
        let mut children = Vec::new();
        for least in LAYERS {
            let mut pending = std::mem::take(&mut later);
            let mut fetched = ranks.start;
            pending.reverse();
            while let Some((mut unit, Range { start, end }, mut depth)) = pending.pop() {
                if end - start < least {
                    later.push((unit, start..end, depth));
                    continue;
                }
                let key = keys[start];
                if least == 1 && start + BURST / 2 >= fetched {
                    keys[fetched..ranks.end]
                        .iter()
                        .take(BURST)
                        .for_each(|key| prefetch_far(key.as_ptr().wrapping_add(depth)));
                    fetched = ranks.end.min(fetched + BURST);
                }
                if end - start == 1 {
                    let offset = self.add_tail(start, &key[prefix..])?;
                    (self.units[unit][0], leaves[start - ranks.start]) =
                        (LEAF | offset, offset.to_le_bytes());
                    continue;
                }
                let shared = lcps[start + 1..end].iter().copied().min().unwrap_or(0) as usize;
                while shared - depth > LONGEST_SKIP {
                    unit = self.place(
                        Some(unit),
                        LONGEST_SKIP,
                        [code_at(key, depth + LONGEST_SKIP)].into_iter(),
                    )?;
                    depth += LONGEST_SKIP + 1;
                }
                children.clear();
                children.push((code_at(key, shared), start));
                children.extend(
                    (start + 1..end)
                        .filter(|&rank| lcps[rank] as usize == shared)
                        .map(|rank| (code_at(keys[rank], shared), rank)),
                );
                let first = self.place(Some(unit), shared - depth, children.iter().map(|&(code, _)| code))?;
                let mut end = end;
                for &(code, start) in children.iter().rev() {
                    pending.push((first + code - children[0].0, start..end, shared + 1));
                    end = start;
                }
            }
        }
        Ok(root as u32)
    }

    fn add_tail(&mut self, rank: usize, rest: &[u8]) -> Result<u32> {
        let offset = self.tail.len();
        if offset + rest.len() + 16 >= self.limit {
            return Err(self.too_large());
        }
        self.tail
            .try_reserve(rest.len() + 16)
            .map_err(|_| Error::OutOfMemory { bytes: offset + rest.len() })?;
        self.tail.extend((rank as u32).to_le_bytes());
        crate::leb128::put(&mut self.tail, rest.len() as u64);
        self.tail.extend_from_slice(rest);
        Ok(offset as u32)
    }
}

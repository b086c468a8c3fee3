//! Builds one double array (Aoe's BASE, CHECK and TAIL) from sorted keys and their LCPs.
//!
//! The LCPs give each node's children at once, so a node is placed once and never moved. Free
//! units are sought only near the end, which keeps a subtree's units together.

use std::ops::Range;

use super::format::{BIAS, LEAF, NO_PARENT};
use super::partition::code_at;
use crate::keys::prefetch_far;
use crate::{Error, Result};

/// How far from the end free units are still used.
const WINDOW: usize = 384;
const BURST: usize = 64;

pub(super) struct ArrayBuilder {
    /// Base and check.
    pub units: Vec<[u32; 2]>,
    /// For each leaf: its rank, the length of the rest of its key in LEB128, and that rest.
    pub tail: Vec<u8>,
    /// A bit for each unit in use, and zeros for some way past the end.
    used: Vec<u64>,
    /// No free unit before this one will be used.
    first_free: usize,
    /// The most units, and the most tail bytes.
    limit: usize,
}

impl ArrayBuilder {
    pub fn new(limit: usize) -> Self {
        Self { units: Vec::new(), tail: Vec::new(), used: vec![0; 8], first_free: 0, limit }
    }

    fn too_large(&self) -> Error {
        Error::Input(format!(
            "one partition of a dictionary holds at most {} units and as many tail bytes; use more partitions",
            self.limit
        ))
    }

    /// Which of the 64 units from `at` on are free.
    #[inline]
    fn free_from(&self, at: usize) -> u64 {
        !((u128::from(self.used[at / 64]) | u128::from(self.used[at / 64 + 1]) << 64) >> (at % 64)) as u64
    }

    /// Takes units for the children of `parent`, which have ascending `codes`. Returns the first's.
    #[inline]
    fn place(&mut self, parent: u32, codes: impl Iterator<Item = usize> + Clone) -> Result<usize> {
        self.first_free = self.first_free.max(self.units.len().saturating_sub(WINDOW));
        while self.free_from(self.first_free) == 0 {
            self.first_free += 64;
        }
        self.first_free += self.free_from(self.first_free).trailing_zeros() as usize;
        let lowest = codes.clone().next().unwrap_or(0);
        let fits = |at: usize| {
            codes.clone().try_fold(u64::MAX, |fits, code| {
                Some(fits & self.free_from(at + code - lowest)).filter(|&fits| fits != 0)
            })
        };
        let first = (self.first_free..)
            .step_by(64)
            .find_map(|at| Some(at + fits(at)?.trailing_zeros() as usize))
            .expect("all past the end is free");
        for unit in codes.map(|code| first + code - lowest) {
            if unit >= self.units.len() {
                if unit + 2 * BIAS as usize >= self.limit {
                    return Err(self.too_large());
                }
                self.units
                    .try_reserve(unit + 1 - self.units.len())
                    .map_err(|_| Error::OutOfMemory { bytes: 8 * unit })?;
                self.units.resize(unit + 1, [0, NO_PARENT]);
                self.used.resize(unit / 64 + 8, 0);
            }
            self.used[unit / 64] |= 1 << (unit % 64);
            self.units[unit][1] = parent;
        }
        if let Some(parent) = self.units.get_mut(parent as usize) {
            parent[0] = (first + BIAS as usize - lowest) as u32;
        }
        Ok(first)
    }

    /// Adds a trie of the keys at `ranks`, past their first `depth` bytes, and returns its root.
    /// `leaves` gets each key's unit.
    pub fn add(
        &mut self,
        keys: &[&[u8]],
        lcps: &[u32],
        ranks: Range<usize>,
        depth: usize,
        leaves: &mut [[u8; 4]],
    ) -> Result<u32> {
        let root = self.place(NO_PARENT, [0].into_iter())?;
        let (mut pending, mut children, mut fetched) =
            (vec![(root, ranks.clone(), depth)], Vec::new(), ranks.start);
        while let Some((mut unit, Range { start, end }, mut depth)) = pending.pop() {
            let key = keys[start];
            if start + BURST / 2 >= fetched {
                keys[fetched..ranks.end]
                    .iter()
                    .take(BURST)
                    .for_each(|key| prefetch_far(key.as_ptr().wrapping_add(depth)));
                fetched = ranks.end.min(fetched + BURST);
            }
            if end - start == 1 {
                self.add_leaf(unit, start, &key[depth..])?;
                leaves[start - ranks.start] = (unit as u32).to_le_bytes();
                continue;
            }
            let shared = lcps[start + 1..end].iter().copied().min().unwrap_or(0);
            while depth < shared as usize {
                unit = self.place(unit as u32, [code_at(key, depth)].into_iter())?;
                depth += 1;
            }
            children.clear();
            children.push((code_at(key, depth), start));
            children.extend(
                (start + 1..end)
                    .filter(|&rank| lcps[rank] == shared)
                    .map(|rank| (code_at(keys[rank], depth), rank)),
            );
            let first = self.place(unit as u32, children.iter().map(|&(code, _)| code))?;
            let mut end = end;
            for &(code, start) in children.iter().rev() {
                pending.push((first + code - children[0].0, start..end, depth + usize::from(code > 0)));
                end = start;
            }
        }
        Ok(root as u32)
    }

    fn add_leaf(&mut self, unit: usize, rank: usize, rest: &[u8]) -> Result<()> {
        if self.tail.len() + rest.len() + 16 >= self.limit {
            return Err(self.too_large());
        }
        self.tail
            .try_reserve(rest.len() + 16)
            .map_err(|_| Error::OutOfMemory { bytes: self.tail.len() + rest.len() })?;
        self.units[unit][0] = LEAF | self.tail.len() as u32;
        self.tail.extend((rank as u32).to_le_bytes());
        crate::leb128::put(&mut self.tail, rest.len() as u64);
        self.tail.extend_from_slice(rest);
        Ok(())
    }
}

//! Queries. Whatever the arrays hold, each ends and reads only inside them.

use std::ops::Range;

use super::Dictionary;
use super::format::{BIAS, LEAF, NO_PARENT, Part, TABLE};
use super::partition::code_at;
use crate::keys::Store;
use crate::keys::simd::{Portable, Simd};
use crate::{Keys, Result, Runtime, leb128};

/// One double array.
struct Trie<'d> {
    units: &'d [[u8; 8]],
    tail: &'d [u8],
    keys: usize,
}

/// A unit's number and its base.
type Node = (u32, u32);

impl<'d> Trie<'d> {
    /// The base and the check.
    #[inline(always)]
    fn unit(&self, number: u32) -> Option<(u32, u32)> {
        let unit = u64::from_le_bytes(*self.units.get(number as usize)?);
        Some((unit as u32, (unit >> 32) as u32))
    }

    #[inline(always)]
    fn child(&self, (parent, base): Node, code: usize) -> Option<Node> {
        let number = base.wrapping_add(code as u32).wrapping_sub(BIAS);
        self.unit(number).filter(|&(_, check)| check == parent).map(|(base, _)| (number, base))
    }

    /// A leaf's rank, and the rest of its key.
    #[inline(always)]
    fn leaf(&self, base: u32) -> Option<(usize, &'d [u8])> {
        let (rank, mut rest) = self.tail.get(base.checked_sub(LEAF)? as usize..)?.split_first_chunk()?;
        let (rank, len) =
            (u32::from_le_bytes(*rank) as usize, usize::try_from(leb128::take(&mut rest)?).ok()?);
        Some((rank, rest.get(..len)?)).filter(|_| rank < self.keys)
    }
}

impl Dictionary {
    #[inline(always)]
    fn trie(&self, part: &Part) -> Trie<'_> {
        let (bytes, array) = (self.as_bytes(), &self.directory.arrays[part.array as usize]);
        Trie {
            units: bytes[array.units.clone()].as_chunks().0,
            tail: &bytes[array.tail.clone()],
            keys: self.len(),
        }
    }

    /// The rank of the key that a table's entry for the end of a key stands for.
    fn rank_at_table(&self, entry: u32) -> Option<usize> {
        Some(self.directory.parts.get((entry as usize).checked_sub(1)?)?.first_rank as usize)
    }

    /// Follows `query` down to a leaf, and returns its rank, the rest of its key, and the rest of
    /// `query`. With `ALL`, `shorter` gets the length and rank of each key that ends on the way.
    #[inline(always)]
    fn walk<'q, const ALL: bool>(
        &self,
        query: &'q [u8],
        mut shorter: impl FnMut(usize, usize),
    ) -> Option<(usize, &[u8], &'q [u8])> {
        let (mut entry, mut rest) = (TABLE, query);
        while entry >= TABLE {
            let table = &self.directory.tables[(entry - TABLE) as usize];
            if !table.skip.is_empty() {
                rest = rest.strip_prefix(&table.skip[..])?;
            }
            if ALL
                && !rest.is_empty()
                && let Some(rank) = self.rank_at_table(table.entries[0])
            {
                shorter(query.len() - rest.len(), rank);
            }
            entry = table.entries[code_at(rest, 0)];
            rest = rest.get(1..).unwrap_or_default();
        }
        let part = &self.directory.parts[entry.checked_sub(1)? as usize];
        let trie = self.trie(part);
        let mut node = (part.root, trie.unit(part.root)?.0);
        while node.1 < LEAF {
            let Some((&byte, after)) = rest.split_first() else {
                node = trie.child(node, 0)?;
                break;
            };
            if ALL && let Some((rank, _)) = trie.child(node, 0).and_then(|(_, base)| trie.leaf(base)) {
                shorter(query.len() - rest.len(), rank);
            }
            (node, rest) = (trie.child(node, usize::from(byte) + 1)?, after);
        }
        trie.leaf(node.1).map(|(rank, tail)| (rank, tail, rest))
    }

    /// The rank of `key`, if it is in the dictionary.
    #[inline]
    pub fn rank(&self, key: &[u8]) -> Option<usize> {
        let (rank, tail, rest) = self.walk::<false>(key, |_, _| ())?;
        // The query alone says how much to compare, so no hard branch waits for the tail to load.
        let same = tail.get(..rest.len()).is_some_and(|start| Portable.compare(start, rest).0 == rest.len());
        (same & (tail.len() == rest.len())).then_some(rank)
    }

    /// The ranks of many keys, looked up in parallel.
    pub fn ranks<'a>(&self, runtime: &Runtime, keys: impl Into<Keys<'a>>) -> Result<Vec<Option<usize>>> {
        let keys = keys.into();
        let look_up = |call: &crate::runtime::Call<'_>| {
            keys.with_store(call, |store| {
                call.tabulate("lookup", store.len(), |index| self.rank(store.key_at(index)))
            })
        };
        Ok(runtime.run(keys.len(), look_up)?.0)
    }

    /// The length and the rank of each key that is a prefix of `query`, shortest first.
    pub fn prefixes_of(&self, query: &[u8]) -> Vec<(usize, usize)> {
        let mut found = Vec::new();
        let longest = self.walk::<true>(query, |len, rank| found.push((len, rank)));
        let longest = longest.filter(|(_, tail, rest)| rest.starts_with(tail));
        found.extend(longest.map(|(rank, tail, rest)| (query.len() - rest.len() + tail.len(), rank)));
        found
    }

    /// The key with this rank.
    pub fn key(&self, rank: usize) -> Option<Vec<u8>> {
        let (directory, mut key) = (&self.directory, Vec::new());
        let mut unit =
            u32::from_le_bytes(*self.as_bytes()[directory.leaves.clone()].as_chunks().0.get(rank)?);
        let part = &directory.parts
            [directory.parts.partition_point(|part| part.first_rank as usize <= rank).checked_sub(1)?];
        let trie = self.trie(part);
        let (base, mut parent) = trie.unit(unit)?;
        let push_code = |key: &mut Vec<u8>, code: u32| key.extend(code.checked_sub(1).map(|byte| byte as u8));
        // Upwards, and so backwards. No path is longer than the array.
        for _ in 0..trie.units.len() {
            if parent == NO_PARENT {
                break;
            }
            let (base, grandparent) = trie.unit(parent)?;
            push_code(&mut key, unit.wrapping_add(BIAS).wrapping_sub(base));
            (unit, parent) = (parent, grandparent);
        }
        let mut link = Some(part.parent);
        while let Some((number, code)) = link {
            let table = &directory.tables[number as usize];
            push_code(&mut key, code);
            key.extend(table.skip.iter().rev());
            link = (number > 0).then_some(table.parent);
        }
        key.reverse();
        key.extend_from_slice(trie.leaf(base)?.1);
        Some(key)
    }

    /// The keys with some ranks, in order.
    pub fn keys(&self, ranks: Range<usize>) -> impl Iterator<Item = Vec<u8>> {
        ranks.map_while(|rank| self.key(rank))
    }

    /// The ranks of all keys that start with `prefix`.
    pub fn ranks_with_prefix(&self, prefix: &[u8]) -> Range<usize> {
        let first_after = |mut ranks: Range<usize>, before: &dyn Fn(&[u8]) -> bool| {
            while !ranks.is_empty() {
                let middle = ranks.start.midpoint(ranks.end);
                if self.key(middle).is_some_and(|key| before(&key)) {
                    ranks.start = middle + 1
                } else {
                    ranks.end = middle
                }
            }
            ranks.start
        };
        let start = first_after(0..self.len(), &|key| key < prefix);
        start..first_after(start..self.len(), &|key| key.starts_with(prefix))
    }
}

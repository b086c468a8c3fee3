//! Queries. Whatever the arrays hold, each ends and reads only inside them.

use std::ops::Range;

use super::dictionary::Dictionary;
use super::format::{BIAS, CODE_BITS, LEAF, NO_CODE, Start, TABLE};
use super::partition::code_at;
use crate::keys::simd::{Portable, Simd};
use crate::keys::{Store, prefetch};
use crate::{Keys, Result, Runtime, leb128};

/// One double array.
struct Trie<'d> {
    units: &'d [[u8; 8]],
    tail: &'d [u8],
    root: Unit,
    keys: usize,
}

/// A unit's base and check.
type Unit = (u32, u32);

#[inline(always)]
fn unit(bytes: [u8; 8]) -> Unit {
    let both = u64::from_le_bytes(bytes);
    (both as u32, (both >> 32) as u32)
}

/// A search goes on near where it is, so these cache lines around each unit load with it.
const NEARBY_LINES: [isize; 6] = [-1, 1, 2, 3, 4, 5];

impl<'d> Trie<'d> {
    #[inline(always)]
    fn child(&self, base: u32, code: usize) -> Option<Unit> {
        let bytes = self.units.get(base.wrapping_add(code as u32).wrapping_sub(BIAS) as usize)?;
        NEARBY_LINES.into_iter().for_each(|line| prefetch(bytes.as_ptr().wrapping_offset(64 * line)));
        Some(unit(*bytes)).filter(|&(_, check)| check & NO_CODE == code as u32)
    }

    /// The rank of the key at `offset` of the tail, and what follows its partition's prefix.
    #[inline(always)]
    fn entry(&self, offset: u32) -> Option<(usize, &'d [u8])> {
        let (rank, mut rest) = self.tail.get(offset as usize..)?.split_first_chunk()?;
        let rank = u32::from_le_bytes(*rank) as usize;
        let len = usize::try_from(leb128::take(&mut rest)?).ok()?;
        Some((rank, rest.get(..len)?)).filter(|_| rank < self.keys)
    }

    /// Follows `query` to the one entry that may equal it. `visit` gets the base of each inner
    /// node at which the query goes on.
    #[inline(always)]
    fn search(&self, query: &[u8], mut visit: impl FnMut(u32)) -> Option<(usize, &'d [u8])> {
        let (mut base, mut check) = self.root;
        let mut at = 0;
        while base < LEAF {
            at += (check >> CODE_BITS) as usize;
            if at >= query.len() {
                base = self.child(base, 0).filter(|_| at == query.len())?.0;
                break;
            }
            visit(base);
            (base, check) = self.child(base, usize::from(query[at]) + 1)?;
            at += 1;
        }
        self.entry(base.checked_sub(LEAF)?)
    }
}

impl Dictionary {
    #[inline(always)]
    fn trie(&self, part: usize) -> Trie<'_> {
        let bytes = self.as_bytes();
        let Start { array, root } = &self.directory.starts[part];
        Trie {
            root: unit(*root),
            units: bytes[array.units.clone()].as_chunks().0,
            tail: &bytes[array.tail.clone()],
            keys: self.len(),
        }
    }

    /// The rank of the key that a table's entry for the end of a key stands for.
    fn rank_at_table(&self, entry: u32) -> Option<usize> {
        Some(self.directory.parts.get((entry as usize).checked_sub(1)?)?.first_rank as usize)
    }

    /// The trie of the partition of `query`, and what follows its prefix. With `ALL`, `shorter` gets the
    /// length and rank of each key that ends on the way.
    #[inline(always)]
    fn part_of<'q, const ALL: bool>(
        &self,
        query: &'q [u8],
        mut shorter: impl FnMut(usize, usize),
    ) -> Option<(Trie<'_>, &'q [u8])> {
        let mut entry = TABLE;
        let mut rest = query;
        while entry >= TABLE {
            let table = &self.directory.tables[(entry - TABLE) as usize];
            if !table.skip.is_empty() {
                let skipped;
                (skipped, rest) = rest.split_at_checked(table.skip.len())?;
                (Portable.compare(skipped, &table.skip).0 == skipped.len()).then_some(())?;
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
        Some((self.trie(entry.checked_sub(1)? as usize), rest))
    }

    /// The rank of `key`, if it is in the dictionary.
    #[inline]
    pub fn rank(&self, key: &[u8]) -> Option<usize> {
        let (trie, rest) = self.part_of::<false>(key, |_, _| ())?;
        let (rank, tail) = trie.search(rest, |_| ())?;
        // The query alone says how much to compare, so no hard branch waits for the tail to load.
        let same = Portable.compare(tail.get(..rest.len())?, rest).0 == rest.len();
        (same && tail.len() == rest.len()).then_some(rank)
    }

    /// The ranks of many keys, looked up in parallel.
    ///
    /// # Errors
    /// If memory or a thread is refused, or the call is cancelled.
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
        let Some((trie, rest)) = self.part_of::<true>(query, |len, rank| found.push((len, rank))) else {
            return found;
        };
        let mut ending = Vec::new();
        let longest = trie.search(rest, |base| {
            ending.extend(trie.child(base, 0).and_then(|(base, _)| trie.entry(base.checked_sub(LEAF)?)));
        });
        // Each of these is a prefix of the next, so no byte is compared twice.
        let mut matched = 0;
        for (rank, tail) in ending.into_iter().chain(longest) {
            if rest.get(matched..tail.len()).is_none_or(|more| *more != tail[matched..]) {
                break;
            }
            matched = tail.len();
            found.push((query.len() - rest.len() + matched, rank));
        }
        found
    }

    /// The key with this rank.
    pub fn key(&self, rank: usize) -> Option<Vec<u8>> {
        let directory = &self.directory;
        let mut key = Vec::new();
        let offset = u32::from_le_bytes(*self.as_bytes()[directory.leaves.clone()].as_chunks().0.get(rank)?);
        let part = directory.parts.partition_point(|part| part.first_rank as usize <= rank).checked_sub(1)?;
        // Up the tables, and so backwards.
        let mut link = Some(directory.parts[part].parent);
        while let Some((number, code)) = link {
            let table = &directory.tables[number as usize];
            key.extend(code.checked_sub(1).map(|byte| byte as u8));
            key.extend(table.skip.iter().rev());
            link = (number > 0).then_some(table.parent);
        }
        key.reverse();
        key.extend_from_slice(self.trie(part).entry(offset)?.1);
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

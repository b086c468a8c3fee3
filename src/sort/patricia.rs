//! A compacted (Patricia) trie with a number at each node, in one array of bytes. Labels are copied in, so a shared
//! prefix takes memory once and a search never leaves the trie.
//!
//! ```text
//! node:  label | label length (1) | degree (1) | value (4) | each child's first byte (1) | each child's node (4)
//!              ^ the node's number is this position
//! ```
//!
//! A label leaves out its first byte, which the parent has. It lies before its node, so that cutting off its start
//! moves nothing. Children are in order of arrival, with room up to a power of two. A node with many has a table of
//! 256 instead. A *link* is the position at which a node's number is stored.

use crate::keys::prefetch;
use crate::keys::simd::{Portable, Simd};
use crate::tuning::{TRIE_BATCH, TRIE_LISTED_CHILDREN};
use crate::{Error, Result};

const HEADER: usize = 6;
/// A longer label takes a chain of nodes.
const LONGEST_LABEL: usize = 255;
/// The degree of a node that has a table.
const TABLE: usize = 255;
const LARGEST_NODE: usize = LONGEST_LABEL + HEADER + 4 * 256;
/// The array starts with the root's link, so no node is number 0.
const ROOT_LINK: usize = 0;
/// A search reads first bytes eight at a time, and so past the last node.
const PADDING: usize = 8;

pub(crate) struct Patricia {
    bytes: Vec<u8>,
    used: usize,
    /// By size: the first free block, or 0. Each holds the position of the next.
    free: Vec<u32>,
    /// For each key of the batch being inserted, the link of the node that it visits next.
    links: [u32; TRIE_BATCH],
}

/// How many children a node of some degree has room to list.
fn capacity(degree: usize) -> usize {
    if degree == 0 { 0 } else { degree.next_power_of_two().max(2) }
}

/// The bytes of a node without its label.
fn size(degree: usize) -> usize {
    HEADER + if degree == TABLE { 4 * 256 } else { 5 * capacity(degree) }
}

impl Patricia {
    pub fn new() -> Self {
        let mut bytes = vec![0; 4 + HEADER + PADDING];
        bytes[..4].copy_from_slice(&4u32.to_le_bytes());
        Self { bytes, used: 4 + HEADER, free: Vec::new(), links: [0; TRIE_BATCH] }
    }

    pub fn bytes(&self) -> usize {
        self.used
    }

    /// The most that inserting `keys` can add to [`bytes`](Self::bytes).
    pub fn growth(keys: &[&[u8]]) -> usize {
        keys.iter().map(|key| key.len() + key.len() / 8 + 2 * LARGEST_NODE).sum()
    }

    #[inline(always)]
    fn read(&self, at: usize) -> usize {
        u32::from_le_bytes(self.bytes[at..at + 4].try_into().expect("four bytes")) as usize
    }

    #[inline(always)]
    fn write(&mut self, at: usize, number: usize) {
        self.bytes[at..at + 4].copy_from_slice(&(number as u32).to_le_bytes());
    }

    #[inline(always)]
    fn label(&self, node: usize) -> &[u8] {
        &self.bytes[node - usize::from(self.bytes[node])..node]
    }

    #[inline(always)]
    fn degree(&self, node: usize) -> usize {
        self.bytes[node + 1].into()
    }

    /// The link of the child that starts with `byte`.
    #[inline(always)]
    fn child_link(&self, node: usize, byte: u8) -> Option<usize> {
        const ONES: u64 = u64::MAX / 255;
        let degree = self.degree(node);
        let firsts = node + HEADER;
        if degree == TABLE {
            return Some(firsts + 4 * usize::from(byte)).filter(|&link| self.read(link) != 0);
        }
        let mut passed = 0;
        while passed < degree {
            let eight =
                u64::from_le_bytes(self.bytes[firsts + passed..][..8].try_into().expect("eight bytes"));
            // The lowest byte that is zero after the XOR gets its top bit set.
            let unequal = eight ^ (ONES * u64::from(byte));
            let equal = unequal.wrapping_sub(ONES) & !unequal & ONES << 7;
            if equal != 0 {
                let child = passed + equal.trailing_zeros() as usize / 8;
                return (child < degree).then(|| firsts + capacity(degree) + 4 * child);
            }
            passed += 8;
        }
        None
    }

    /// Makes a node with no value and with room for its children. The caller fills in its label.
    fn allocate(&mut self, label_len: usize, degree: usize) -> usize {
        let len = label_len + size(degree);
        let mut start = self.free.get(len).map_or(0, |&start| start as usize);
        if start == 0 {
            (start, self.used) = (self.used, self.used + len);
            if self.used + PADDING > self.bytes.len() {
                // `insert` has reserved the room. Only what is about to be used is touched.
                self.bytes.resize((self.used + LARGEST_NODE).min(self.bytes.capacity()), 0);
            }
        } else {
            self.free[len] = self.read(start) as u32;
        }
        let node = start + label_len;
        self.bytes[node..node + HEADER].copy_from_slice(&[label_len as u8, degree as u8, 0, 0, 0, 0]);
        node
    }

    fn release(&mut self, start: usize, len: usize) {
        if len >= HEADER {
            self.free.resize(self.free.len().max(len + 1), 0);
            self.write(start, self.free[len] as usize);
            self.free[len] = start as u32;
        }
    }

    /// Sets child number `index` of a node that has room for it.
    fn set_child(&mut self, node: usize, index: usize, byte: u8, child: usize) -> usize {
        let degree = self.degree(node);
        let firsts = node + HEADER;
        let link = if degree == TABLE {
            firsts + 4 * usize::from(byte)
        } else {
            self.bytes[firsts + index] = byte;
            firsts + capacity(degree) + 4 * index
        };
        self.write(link, child);
        link
    }

    /// Puts a new node with the first `shared` bytes of the label above the node at `link`.
    fn split(&mut self, link: usize, shared: usize) {
        let lower = self.read(link);
        let start = lower - self.label(lower).len();
        let label_len = self.label(lower).len();
        let upper = self.allocate(shared, 1);
        self.bytes.copy_within(start..start + shared, upper - shared);
        self.set_child(upper, 0, self.bytes[start + shared], lower);
        self.bytes[lower] = (label_len - shared - 1) as u8;
        self.release(start, shared + 1);
        self.write(link, upper);
    }

    /// Gives the node at `link` a leaf for as much of `rest` as a label takes. Returns the leaf's link.
    fn attach(&mut self, link: usize, rest: &[u8]) -> usize {
        let degree = self.degree(self.read(link));
        if degree != TABLE && degree == capacity(degree) {
            self.enlarge(link);
        } else if degree != TABLE {
            let node = self.read(link);
            self.bytes[node + 1] += 1;
        }
        let label = &rest[1..rest.len().min(1 + LONGEST_LABEL)];
        let leaf = self.allocate(label.len(), 0);
        self.bytes[leaf - label.len()..leaf].copy_from_slice(label);
        self.set_child(self.read(link), degree, rest[0], leaf)
    }

    /// Moves the full node at `link` to a place with room for one more child, and counts that child.
    fn enlarge(&mut self, link: usize) {
        let old = self.read(link);
        let label_len = self.label(old).len();
        let degree = self.degree(old);
        let new = self.allocate(label_len, if degree == TRIE_LISTED_CHILDREN { TABLE } else { degree + 1 });
        self.bytes.copy_within(old - label_len..old, new - label_len);
        self.write(new + 2, self.read(old + 2));
        if degree == TRIE_LISTED_CHILDREN {
            self.bytes[new + HEADER..new + size(TABLE)].fill(0);
        }
        for index in 0..degree {
            let from = old + HEADER + degree + 4 * index;
            let to = self.set_child(new, index, self.bytes[old + HEADER + index], self.read(from));
            // Other keys of the batch may be about to follow this link.
            self.links
                .iter_mut()
                .for_each(|link| *link = if *link == from as u32 { to as u32 } else { *link });
        }
        self.release(old - label_len, label_len + size(degree));
        self.write(link, new);
    }

    /// Inserts up to [`TRIE_BATCH`] keys, and has `update` change each one's value, which starts as 0. Equal keys
    /// are updated in their order. The trie must stay under 4 GiB: see [`growth`](Self::growth).
    ///
    /// The keys go down together, one node each in turn, and each prefetches its next node. So their cache misses
    /// overlap.
    #[inline]
    pub fn insert(
        &mut self,
        keys: &[&[u8]],
        mut update: impl FnMut(usize, u32) -> Result<u32>,
    ) -> Result<()> {
        let needed = self.used + Self::growth(keys) + PADDING;
        assert!(u32::try_from(needed).is_ok());
        let more = needed.saturating_sub(self.bytes.len());
        self.bytes.try_reserve(more).map_err(|_| Error::OutOfMemory { bytes: needed })?;
        // The keys that are still on their way: each one's index, and its bytes from its next node's label on.
        let mut walking = [(0, &[][..]); TRIE_BATCH];
        walking
            .iter_mut()
            .zip(keys.iter().enumerate())
            .for_each(|(walker, (index, key))| *walker = (index, key));
        self.links = [ROOT_LINK as u32; TRIE_BATCH];
        let mut count = keys.len();
        while count > 0 {
            let mut kept = 0;
            for turn in 0..count {
                let (index, rest) = walking[turn];
                match self.step(self.links[index] as usize, rest) {
                    Visit::On(link, rest) => {
                        let node = self.bytes.as_ptr().wrapping_add(self.read(link));
                        prefetch(node.wrapping_sub(16));
                        prefetch(node.wrapping_add(40));
                        (self.links[index], walking[kept]) = (link as u32, (index, rest));
                        kept += 1;
                    }
                    Visit::Ends(node) => {
                        self.write(node + 2, update(index, self.read(node + 2) as u32)? as usize)
                    }
                }
            }
            count = kept;
        }
        Ok(())
    }

    /// Takes a key past the node at `link`, and makes the nodes that it needs there.
    #[inline(always)]
    fn step<'k>(&mut self, link: usize, mut rest: &'k [u8]) -> Visit<'k> {
        let label = self.label(self.read(link));
        if !label.is_empty() {
            let shared = Portable.compare(label, rest).0;
            if shared < label.len() {
                self.split(link, shared);
            }
            rest = &rest[shared..];
        }
        let node = self.read(link);
        let Some(&byte) = rest.first() else { return Visit::Ends(node) };
        if let Some(child) = self.child_link(node, byte) {
            return Visit::On(child, &rest[1..]);
        }
        let leaf = self.attach(link, rest);
        if rest.len() <= 1 + LONGEST_LABEL {
            Visit::Ends(self.read(leaf))
        } else {
            Visit::On(leaf, &rest[1..])
        }
    }

    /// Calls `visit` for each value but 0, in the order of the keys: with the key's LCP, the key, and the value.
    /// `visit` may append to the key.
    pub fn walk(&self, mut visit: impl FnMut(usize, &mut Vec<u8>, u32) -> Result<()>) -> Result<()> {
        // The nodes still to visit, last first: each one's parent's depth, its first byte, and its number.
        let mut pending = vec![(0, None, self.read(ROOT_LINK))];
        let mut key = Vec::new();
        let mut lcp = 0;
        while let Some((parent_depth, first, node)) = pending.pop() {
            // A key's LCP is the least depth that the walk has climbed to since the key before.
            lcp = lcp.min(parent_depth);
            key.truncate(parent_depth);
            key.try_reserve(1 + LONGEST_LABEL).map_err(|_| Error::OutOfMemory { bytes: parent_depth })?;
            key.extend(first);
            key.extend_from_slice(self.label(node));
            let depth = key.len();
            let degree = self.degree(node);
            let siblings = pending.len();
            if degree == TABLE {
                let table = (0..=255)
                    .rev()
                    .map(|byte| (depth, Some(byte), self.read(node + HEADER + 4 * usize::from(byte))));
                pending.extend(table.filter(|&(_, _, child)| child != 0));
            } else if degree > 0 {
                let links = node + HEADER + capacity(degree);
                let child =
                    |index| (depth, Some(self.bytes[node + HEADER + index]), self.read(links + 4 * index));
                pending.extend((0..degree).rev().map(child));
                pending[siblings..].sort_unstable_by_key(|&(_, first, _)| std::cmp::Reverse(first));
            }
            pending[siblings..]
                .iter()
                .for_each(|&(_, _, child)| prefetch(self.bytes.as_ptr().wrapping_add(child)));
            if let value @ 1.. = self.read(node + 2) as u32 {
                visit(std::mem::replace(&mut lcp, depth), &mut key, value)?;
            }
        }
        Ok(())
    }
}

enum Visit<'k> {
    /// The key goes on at this link, with these bytes.
    On(usize, &'k [u8]),
    /// The key ends at this node.
    Ends(usize),
}

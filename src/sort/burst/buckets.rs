//! The burst trie's nodes, and the buckets that hang from their entries.
//!
//! Buckets lie in one arena of eight-byte *units*. A bucket is one array that doubles, or a chain of sub-buckets that
//! never move. An entry is 0, a child's number, or its bucket's *insertion point*: the unit where the next item goes.
//!
//! ```text
//! array:  | the array before: its start, its end | its size, the units of all before | items … | fields | free … |
//! ```
//!
//! The *fields* are the array's start and its free units. They lie either beside the entry or, as moving fields, at
//! the insertion point, which cuts a node to a third.

use crate::Result;
use crate::keys::prefetch;
use crate::memory::{extend_huge, huge_vec};
use crate::tuning::{BURST_SUB_BUCKETS, BurstOptions};

pub(super) type Unit = [u8; 8];

/// Entries per node: one for keys that end here, and one for each byte.
pub(super) const ENTRIES: usize = 257;
pub(super) const CHILD: u32 = 1 << 31;
const HEADER: usize = 2;
/// The units of the smallest array. All sizes are powers of two.
const SMALLEST: usize = 8;

fn pack(low: usize, high: usize) -> Unit {
    ((high as u64) << 32 | low as u64).to_ne_bytes()
}

fn unpack(unit: Unit) -> (usize, usize) {
    let both = u64::from_ne_bytes(unit);
    (both as u32 as usize, (both >> 32) as usize)
}

pub(super) struct Buckets {
    /// `stride` numbers an entry.
    pub nodes: Vec<u32>,
    pub stride: usize,
    arena: Vec<u8>,
    /// Free arrays, by the logarithm of their size.
    free: [Vec<u32>; 32],
    /// The size to which sub-buckets grow, if there are any.
    sub_bucket: Option<usize>,
}

impl Buckets {
    /// For buckets that burst at `limit` units, and about `units` in all.
    pub fn new(options: BurstOptions, limit: usize, units: usize) -> Result<Self> {
        let mut buckets = Self {
            nodes: Vec::new(),
            stride: if options.moving_fields { 1 } else { 3 },
            arena: huge_vec(8 * (units + SMALLEST))?,
            free: Default::default(),
            sub_bucket: options.sub_buckets.then_some((limit / BURST_SUB_BUCKETS).max(SMALLEST)),
        };
        buckets.clear();
        buckets.add_node().map(|_| buckets)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.nodes) + self.arena.len()
    }

    /// Whether one more batch of keys might take positions past `limit`. An array may have to double.
    pub fn is_near(&self, limit: usize) -> bool {
        self.arena.len() / 8 >= limit.min(CHILD as usize) / if self.sub_bucket.is_some() { 2 } else { 4 }
    }

    pub fn add_node(&mut self) -> Result<usize> {
        Ok(extend_huge(&mut self.nodes, ENTRIES * self.stride)? / (ENTRIES * self.stride))
    }

    #[inline(always)]
    pub fn child(&self, entry: usize) -> Option<usize> {
        self.nodes[entry * self.stride].checked_sub(CHILD).map(|child| child as usize)
    }

    pub fn set_child(&mut self, entry: usize, child: usize) {
        self.nodes[entry * self.stride] = CHILD | child as u32;
    }

    #[inline(always)]
    fn units(&self) -> &[Unit] {
        self.arena.as_chunks().0
    }

    #[inline(always)]
    fn units_mut(&mut self) -> &mut [Unit] {
        self.arena.as_chunks_mut().0
    }

    /// Starts loading the insertion point of the entry's bucket.
    #[inline(always)]
    pub fn prefetch(&self, entry: usize) {
        let point = self.units().as_ptr().wrapping_add(self.nodes[entry * self.stride] as usize);
        prefetch(point);
        prefetch(point.wrapping_add(4));
    }

    /// The insertion point, and its array's start and free units. All are 0 if there is no bucket.
    #[inline(always)]
    fn fields(&self, entry: usize) -> (usize, usize, usize) {
        let at = entry * self.stride;
        let point = self.nodes[at] as usize;
        let (start, free) = match self.stride {
            1 => unpack(self.units()[point]),
            _ => (self.nodes[at + 1] as usize, self.nodes[at + 2] as usize),
        };
        (point, start, free)
    }

    /// Adds an item of `len` units. `fill` writes it, and may spoil one unit more. Returns the bucket's units if it
    /// had to grow, and else 0.
    #[inline(always)]
    pub fn append(&mut self, entry: usize, len: usize, fill: impl FnOnce(&mut [Unit])) -> Result<usize> {
        let (mut point, mut start, mut free) = self.fields(entry);
        let mut grown = 0;
        if free < len {
            (point, start, free) = self.make_room((point, start, free), len)?;
            grown = unpack(self.units()[start + 1]).1 + point - start - HEADER;
        }
        fill(&mut self.units_mut()[point..=point + len]);
        let at = entry * self.stride;
        self.nodes[at] = (point + len) as u32;
        if self.stride == 1 {
            self.units_mut()[point + len] = pack(start, free - len);
        } else {
            (self.nodes[at + 1], self.nodes[at + 2]) = (start as u32, (free - len) as u32);
        }
        Ok(grown)
    }

    /// Starts a new sub-bucket, or doubles the bucket's array. Takes and returns the bucket's [fields](Self::fields).
    #[cold]
    fn make_room(
        &mut self,
        (point, old, free): (usize, usize, usize),
        len: usize,
    ) -> Result<(usize, usize, usize)> {
        let (old_size, used) =
            if point == 0 { (0, 0) } else { (point + free + 1 - old, point - old - HEADER) };
        let moved = if self.sub_bucket.is_some() { 0 } else { used };
        let wanted = (2 * old_size).clamp(SMALLEST, self.sub_bucket.unwrap_or(usize::MAX));
        let size = wanted.max(HEADER + moved + len + 1).next_power_of_two();
        let start = match self.free[size.ilog2() as usize].pop() {
            Some(start) => start as usize,
            None => extend_huge(&mut self.arena, 8 * size)? / 8,
        };
        let header = if self.sub_bucket.is_some() && point > 0 {
            [pack(old, point), pack(old_size, unpack(self.units()[old + 1]).1 + used)]
        } else {
            self.units_mut().copy_within(point - used..point, start + HEADER);
            self.release(old, old_size);
            [pack(0, 0); 2]
        };
        self.units_mut()[start..start + HEADER].copy_from_slice(&header);
        Ok((start + HEADER + moved, start, size - HEADER - moved - 1))
    }

    fn release(&mut self, start: usize, size: usize) {
        if let Some(class) = size.checked_ilog2() {
            self.free[class as usize].push(start as u32);
        }
    }

    /// Empties the entry's bucket, if it has one, into `items`.
    pub fn take(&mut self, entry: usize, items: &mut Vec<u8>) -> Result<()> {
        let (mut end @ 1.., mut start, free) = self.fields(entry) else {
            items.clear();
            return Ok(());
        };
        let mut size = end + free + 1 - start;
        let bytes = 8 * (unpack(self.units()[start + 1]).1 + end - start - HEADER);
        extend_huge(items, bytes.saturating_sub(items.len()))?;
        items.truncate(bytes);
        while start > 0 {
            let previous = unpack(self.units()[start]);
            let (previous_size, before) = unpack(self.units()[start + 1]);
            prefetch(self.units().as_ptr().wrapping_add(previous.0));
            let own = self.units()[start + HEADER..end].as_flattened();
            items[8 * before..][..own.len()].copy_from_slice(own);
            self.release(start, size);
            ((start, end), size) = (previous, previous_size);
        }
        self.nodes[entry * self.stride..][..self.stride].fill(0);
        Ok(())
    }

    /// Drops all buckets, and keeps the nodes.
    pub fn clear(&mut self) {
        self.nodes.chunks_mut(self.stride).filter(|entry| entry[0] < CHILD).for_each(|entry| entry.fill(0));
        // Unit 0 is the insertion point of every entry without a bucket. It says that nothing is free.
        self.arena.clear();
        self.arena.resize(8 * SMALLEST, 0);
        self.free = Default::default();
    }
}

//! The burst trie's nodes, and the buckets that hang from their entries.
//!
//! An entry is 0, a child's number, or its bucket's *insertion point* in the arena. A bucket's
//! *fields*, its number and its free bytes, lie either beside the entry or, as moving fields, at
//! the insertion point itself, which halves the nodes.

use crate::tuning::{BURST_SUB_BUCKETS, BurstOptions};
use crate::{Error, Result};

/// Entries per node: one for keys that end here, and one for each byte.
pub(super) const ENTRIES: usize = 257;
pub(super) const CHILD: u64 = 1 << 63;
const FIELDS: usize = 8;
/// The smallest array, and the largest that doubles; sizes are powers of two.
const SMALLEST: usize = 16;
const LARGEST: usize = 1 << 30;

#[derive(Default)]
struct Bucket {
    /// The index of full sub-buckets: where each starts, its size and its used bytes.
    index: Vec<(usize, usize, usize)>,
    /// The used bytes of those.
    full: usize,
    /// The array being filled.
    start: usize,
    size: usize,
}

pub(super) struct Buckets {
    /// `stride` words an entry.
    pub nodes: Vec<u64>,
    pub stride: usize,
    buckets: Vec<Bucket>,
    arena: Vec<u8>,
    /// Free arrays, by the logarithm of their size.
    free: [Vec<usize>; 32],
    /// An array of this size is not doubled.
    largest: usize,
}

fn grow<T: Clone + Default>(vec: &mut Vec<T>, more: usize) -> Result<usize> {
    vec.try_reserve(more).map_err(|_| Error::OutOfMemory { bytes: (vec.len() + more) * size_of::<T>() })?;
    vec.resize(vec.len() + more, T::default());
    Ok(vec.len() - more)
}

impl Buckets {
    pub fn new(options: BurstOptions, limit: usize) -> Result<Self> {
        let largest = if options.sub_buckets { limit / BURST_SUB_BUCKETS } else { LARGEST };
        let stride = if options.moving_fields { 1 } else { 2 };
        // No insertion point is 0.
        let mut buckets = Self {
            nodes: Vec::new(),
            stride,
            buckets: Vec::new(),
            arena: vec![0],
            free: Default::default(),
            largest,
        };
        buckets.add_node().map(|_| buckets)
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.nodes) + size_of_val(&*self.buckets) + self.arena.len()
    }

    pub fn add_node(&mut self) -> Result<usize> {
        Ok(grow(&mut self.nodes, ENTRIES * self.stride)? / (ENTRIES * self.stride))
    }

    #[inline]
    pub fn child(&self, entry: usize) -> Option<usize> {
        self.nodes[entry * self.stride].checked_sub(CHILD).map(|child| child as usize)
    }

    pub fn set(&mut self, entry: usize, value: u64) {
        self.nodes[entry * self.stride] = value;
    }

    /// The insertion point, the bucket's number and its free bytes.
    #[inline]
    fn fields(&self, entry: usize) -> (usize, usize, usize) {
        let point = self.nodes[entry * self.stride] as usize;
        let fields = match self.arena[point..].first_chunk() {
            _ if point == 0 => 0,
            Some(&bytes) if self.stride == 1 => u64::from_ne_bytes(bytes),
            _ => self.nodes[entry * self.stride + 1],
        };
        (point, (fields >> 32) as usize, fields as u32 as usize)
    }

    /// Adds an item of `len` bytes, which `fill` writes. Returns the bucket's bytes if it had to
    /// grow, and else 0.
    #[inline]
    pub fn append(&mut self, entry: usize, len: usize, fill: impl FnOnce(&mut [u8])) -> Result<usize> {
        let (mut point, mut number, mut free) = self.fields(entry);
        let mut grown = 0;
        if free < len {
            (point, number) = self.make_room(point, number, len)?;
            let bucket = &self.buckets[number];
            (free, grown) = (bucket.start + bucket.size - point - self.reserved(), bucket.full + bucket.size);
        }
        fill(&mut self.arena[point..point + len]);
        let fields = (number as u64) << 32 | (free - len) as u64;
        self.nodes[entry * self.stride] = (point + len) as u64;
        if self.stride == 1 {
            self.arena[point + len..][..FIELDS].copy_from_slice(&fields.to_ne_bytes());
        } else {
            self.nodes[entry * self.stride + 1] = fields;
        }
        Ok(grown)
    }

    /// The end of each array that only moving fields may use.
    fn reserved(&self) -> usize {
        if self.stride == 1 { FIELDS } else { 0 }
    }

    /// Doubles the bucket's array, or starts a new sub-bucket. Returns the new insertion point.
    #[cold]
    fn make_room(&mut self, point: usize, mut number: usize, len: usize) -> Result<(usize, usize)> {
        if point == 0 {
            // A bucket holds at least one key, and a part has fewer than 2^32.
            number = self.buckets.len();
            self.buckets.push(Bucket::default());
        }
        let reserved = self.reserved();
        let bucket = &mut self.buckets[number];
        let (old, mut used) = (bucket.start, point - bucket.start);
        if bucket.size >= self.largest && used > 0 {
            bucket.index.push((old, bucket.size, used));
            (bucket.full, bucket.size, used) = (bucket.full + used, 0, 0);
        }
        let least = if bucket.index.is_empty() { SMALLEST } else { self.largest };
        let size = (used + len + reserved).max(2 * bucket.size).max(least).next_power_of_two();
        bucket.start =
            self.free[size.ilog2() as usize].pop().map_or_else(|| grow(&mut self.arena, size), Ok)?;
        self.arena.copy_within(old..old + used, bucket.start);
        if let Some(class) = std::mem::replace(&mut bucket.size, size).checked_ilog2() {
            self.free[class as usize].push(old);
        }
        Ok((bucket.start + used, number))
    }

    /// Empties the entry's bucket, if it has one, into `items`.
    pub fn take(&mut self, entry: usize, items: &mut Vec<u8>) -> Result<()> {
        items.clear();
        let (point @ 1.., number, _) = self.fields(entry) else { return Ok(()) };
        let Bucket { index, full, start, size } = std::mem::take(&mut self.buckets[number]);
        items.try_reserve(full + size).map_err(|_| Error::OutOfMemory { bytes: full + size })?;
        for (start, size, used) in index.into_iter().chain([(start, size, point - start)]) {
            items.extend_from_slice(&self.arena[start..start + used]);
            self.free[size.ilog2() as usize].push(start);
        }
        self.set(entry, 0);
        Ok(())
    }

    /// Drops all buckets, and keeps the nodes.
    pub fn clear(&mut self) {
        self.nodes
            .iter_mut()
            .step_by(self.stride)
            .filter(|entry| **entry < CHILD)
            .for_each(|entry| *entry = 0);
        (self.buckets, self.arena, self.free) = (Vec::new(), vec![0], Default::default());
    }
}

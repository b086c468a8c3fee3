//! The *space* of a load: one buffer, of which each node holds a segment.
//!
//! Invariant: [`PADDING`] bytes follow the space, so that a short copy or a vector may reach past the last record.

use std::ops::{Deref, DerefMut, Range};

use crate::Result;
use crate::memory::{Buffer, discard};
use crate::runtime::{Call, Segment, group_at};
use crate::stream::rows::bytes::PADDING;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::stream::{FIRST_SPACES, NODE_BYTES, REUSED_SPACE_PARTS, STRAY_PARTS};

pub(crate) struct Space {
    /// The space and its padding.
    buffer: Buffer<u8>,
    /// The bytes that the space grows to, unless one record needs more.
    limit: usize,
    /// Which group's memory holds which bytes.
    homes: Vec<Segment>,
    /// Whether some pages have left their homes.
    moved: bool,
}

/// A granule that lies on another node than the one that will work on it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Stray {
    /// The granule's index in the space.
    number: usize,
    /// The group that it should move to.
    group: usize,
}

/// Divides `len` bytes of records among the groups. A small load stays on one node.
pub(crate) fn segments(call: &Call<'_>, len: usize) -> Vec<Segment> {
    if len < NODE_BYTES * call.layout.shares.len() {
        vec![Segment { range: 0..len, group: 0 }]
    } else {
        call.spread(len)
    }
}

impl Space {
    /// An empty space, which may [`grow`](Self::grow) to `limit` bytes.
    pub fn new(limit: usize) -> Result<Self> {
        Ok(Self {
            buffer: Buffer::new(PADDING)?,
            limit,
            homes: vec![Segment { range: 0..0, group: 0 }],
            moved: false,
        })
    }

    /// Stops the space from growing.
    pub fn freeze(mut self) -> Self {
        self.limit = self.len();
        self
    }

    /// Whether this space can stand in for a new one of `limit` bytes, whose pages the kernel would have to clear.
    /// The limit sinks a little with each run, as the list of blocks grows, so the space may be a little larger.
    pub fn suits(&self, limit: usize) -> bool {
        let [below, above] = REUSED_SPACE_PARTS.map(|parts| limit / parts);
        !self.moved && (limit - below..=limit + above).contains(&self.len())
    }

    pub fn padded(&self) -> &[u8] {
        &self.buffer
    }

    #[cfg(feature = "cli")]
    pub fn homes(&self) -> &[Segment] {
        &self.homes
    }

    #[cfg(feature = "cli")]
    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Makes more room within the limit, keeping the first `used` bytes, and says whether it could. `expected` is the
    /// bytes of all input that is to come, if that is known.
    pub fn grow(&mut self, call: &Call<'_>, used: usize, expected: Option<usize>) -> Result<bool> {
        let next = FIRST_SPACES.into_iter().find(|&size| size > self.len()).unwrap_or(usize::MAX);
        let mut size =
            expected.filter(|&size| size > self.len() && used == 0).unwrap_or(next).min(self.limit);
        if size <= self.len() {
            return Ok(false);
        }
        // The system may refuse even addresses that nobody touches. Then ask for a quarter, which leaves some addresses
        // for the workers.
        while size / 4 > self.len().max(FIRST_SPACES[1]) && Buffer::<u8>::new(size).is_err() {
            size /= 4;
            self.limit = size;
        }
        self.resize(call, size, used).map(|()| true)
    }

    /// Gives the space `size` bytes, whatever its limit, and keeps the first `used`.
    pub fn resize(&mut self, call: &Call<'_>, size: usize, used: usize) -> Result<()> {
        let buffer = Buffer::new(size.saturating_add(PADDING))?;
        let mut old = std::mem::replace(&mut self.buffer, buffer);
        self.homes = segments(call, size);
        self.moved = false;
        for Segment { range, group } in &self.homes {
            call.place(&self.buffer, range.clone(), *group);
        }
        let copies =
            old[..used].chunks_mut(READ_BYTES_PER_TASK).zip(self.buffer.chunks_mut(READ_BYTES_PER_TASK));
        let tasks = (0..)
            .step_by(READ_BYTES_PER_TASK)
            .zip(copies)
            .map(|(at, copy)| (group_at(&self.homes, at), copy));
        call.map("read", 0, tasks, |_, (old, new)| {
            new[..old.len()].copy_from_slice(old);
            discard(old);
            Ok(())
        })?;
        Ok(())
    }

    /// Moves each page to the group that will work on it. `wanted` lists disjoint ranges of bytes, each with that
    /// group. Pages move a `granule` at a time, whose bytes are a power of two.
    ///
    /// A worker of the group copies the granule aside, drops its pages and copies it back. That also works where
    /// the kernel refuses to bind or move pages.
    pub fn move_pages(
        &mut self,
        call: &Call<'_>,
        wanted: impl Iterator<Item = (Range<usize>, usize)>,
        granule: usize,
    ) -> Result<()> {
        // The granules whose middles lie in a range.
        let granules =
            |range: Range<usize>| (range.start + granule / 2) / granule..(range.end + granule / 2) / granule;
        let mut wanted_bytes = 0;
        let mut strays: Vec<Stray> = wanted
            .inspect(|(range, _)| wanted_bytes += range.len())
            .flat_map(|(range, group)| granules(range).map(move |number| Stray { number, group }))
            .filter(|stray| group_at(&self.homes, stray.number * granule + granule / 2) != stray.group)
            .collect();
        // A few strays at the segments' ends cost less than a phase would.
        if strays.len() * granule * STRAY_PARTS < wanted_bytes {
            return Ok(());
        }
        strays.sort_unstable();
        self.moved |= !strays.is_empty();
        for adjacent in strays.chunk_by(|a, b| a.number + 1 == b.number && a.group == b.group) {
            let Stray { number, group } = adjacent[0];
            let end = ((number + adjacent.len()) * granule).min(self.len());
            call.place(&self.buffer, number * granule..end, group);
        }
        let mut all_granules = self.buffer.chunks_mut(granule);
        let mut next = 0;
        let tasks = strays.iter().filter_map(|&Stray { number, group }| {
            let skipped = number - std::mem::replace(&mut next, number + 1);
            Some((group, all_granules.nth(skipped)?))
        });
        let moved = call.map("move", strays.len(), tasks, |worker, bytes| {
            let copy = bytes.to_vec();
            discard(bytes);
            bytes.copy_from_slice(&copy);
            worker.advance(1);
            Ok(())
        });
        moved.map(drop)
    }

    /// Frees the first `used` bytes with all workers, and then the rest.
    pub fn release(mut self, call: &Call<'_>, used: usize) {
        let mut free = &mut self.buffer[..used];
        let homes = segments(call, used);
        call.free_pages(
            homes
                .iter()
                .filter_map(|home| Some((home.group, free.split_off_mut(..home.range.len())?)))
                .collect(),
        );
    }
}

impl Deref for Space {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.buffer.len() - PADDING]
    }
}

impl DerefMut for Space {
    fn deref_mut(&mut self) -> &mut [u8] {
        let len = self.len();
        &mut self.buffer[..len]
    }
}

//! The memory of a load: one buffer, whose ranges belong to the nodes.

use std::ops::{Deref, DerefMut, Range};

use crate::Result;
use crate::memory::{Buffer, discard};
use crate::runtime::{Call, Segment, group_at};
use crate::stream::rows::bytes::PADDING;
use crate::tuning::READ_BYTES_PER_TASK;
use crate::tuning::stream::{FIRST_SPACES, NODE_BYTES, STRAY_PARTS};

pub(crate) struct Space {
    /// It goes on for [`PADDING`] bytes.
    buffer: Buffer<u8>,
    /// The size that it grows to, unless one record needs more.
    limit: usize,
    /// Which group's memory holds which bytes.
    homes: Vec<Segment>,
    /// Some pages have left those homes.
    moved: bool,
}

/// Segments for `len` bytes of records. A small load stays on one node.
pub(crate) fn shares(call: &Call<'_>, len: usize) -> Vec<Segment> {
    if len < NODE_BYTES * call.layout.shares.len() {
        vec![Segment { range: 0..len, group: 0 }]
    } else {
        call.spread(len)
    }
}

impl Space {
    /// It takes no memory before it grows.
    pub fn new(limit: usize) -> Result<Self> {
        Ok(Self {
            buffer: Buffer::new(PADDING)?,
            limit,
            homes: vec![Segment { range: 0..0, group: 0 }],
            moved: false,
        })
    }

    /// Makes it stop growing.
    pub fn freeze(mut self) -> Self {
        self.limit = self.len();
        self
    }

    /// Whether it can stand in for a new space of `limit` bytes, whose pages would have to be cleared. The limit
    /// sinks a little with each run, so that may be passed a little.
    pub fn suits(&self, limit: usize) -> bool {
        !self.moved && (limit - limit / 8..=limit + limit / 32).contains(&self.len())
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

    /// Makes more room within its limit, keeping the first `used` bytes, and says whether it could. `expected` is the
    /// size of all that is to come, if that is known.
    pub fn grow(&mut self, call: &Call<'_>, used: usize, expected: Option<usize>) -> Result<bool> {
        let next = FIRST_SPACES.into_iter().find(|&size| size > self.len()).unwrap_or(usize::MAX);
        let mut size =
            expected.filter(|&size| size > self.len() && used == 0).unwrap_or(next).min(self.limit);
        if size <= self.len() {
            return Ok(false);
        }
        // The system may refuse even addresses that nobody touches. Then leave some for the workers.
        while size / 4 > self.len().max(FIRST_SPACES[1]) && Buffer::<u8>::new(size).is_err() {
            size /= 4;
            self.limit = size;
        }
        self.resize(call, size, used).map(|()| true)
    }

    /// Takes `size` bytes, whatever its limit, and keeps the first `used`.
    pub fn resize(&mut self, call: &Call<'_>, size: usize, used: usize) -> Result<()> {
        let buffer = Buffer::new(size.saturating_add(PADDING))?;
        let mut old = std::mem::replace(&mut self.buffer, buffer);
        (self.homes, self.moved) = (shares(call, size), false);
        for Segment { range, group } in &self.homes {
            call.place(&self.buffer, range.clone(), *group);
        }
        let pieces =
            old[..used].chunks_mut(READ_BYTES_PER_TASK).zip(self.buffer.chunks_mut(READ_BYTES_PER_TASK));
        let tasks = (0..)
            .step_by(READ_BYTES_PER_TASK)
            .zip(pieces)
            .map(|(at, piece)| (group_at(&self.homes, at), piece));
        call.map("read", 0, tasks, |_, (old, new)| {
            new[..old.len()].copy_from_slice(old);
            discard(old);
            Ok(())
        })?;
        Ok(())
    }

    /// Moves each page to the group that will work on it. `wanted` gives those for disjoint ranges. A page
    /// goes with the `granule` that it is in, which is a power of two.
    ///
    /// A worker of the group copies the granule aside, drops its pages and copies it back. That works where
    /// the kernel refuses to bind or move pages, too.
    pub fn settle(
        &mut self,
        call: &Call<'_>,
        wanted: impl Iterator<Item = (Range<usize>, usize)>,
        granule: usize,
    ) -> Result<()> {
        // The granules whose middles lie in a range.
        let granules =
            |range: Range<usize>| (range.start + granule / 2) / granule..(range.end + granule / 2) / granule;
        let mut wanted_bytes = 0;
        let mut strays: Vec<(usize, usize)> = wanted
            .inspect(|(range, _)| wanted_bytes += range.len())
            .flat_map(|(range, group)| granules(range).map(move |number| (number, group)))
            .filter(|&(number, group)| group_at(&self.homes, number * granule + granule / 2) != group)
            .collect();
        // A few at the borders cost less than a phase would.
        if strays.len() * granule * STRAY_PARTS < wanted_bytes {
            return Ok(());
        }
        strays.sort_unstable();
        self.moved |= !strays.is_empty();
        for same in strays.chunk_by(|a, b| (a.0 + 1, a.1) == *b) {
            call.place(
                &self.buffer,
                same[0].0 * granule..((same[0].0 + same.len()) * granule).min(self.len()),
                same[0].1,
            );
        }
        let (mut pieces, mut next) = (self.buffer.chunks_mut(granule), 0);
        let tasks = strays.iter().filter_map(|&(number, group)| {
            Some((group, pieces.nth(number - std::mem::replace(&mut next, number + 1))?))
        });
        let moved = call.map("move", strays.len(), tasks, |worker, piece| {
            let copy = piece.to_vec();
            discard(piece);
            piece.copy_from_slice(&copy);
            worker.advance(1);
            Ok(())
        });
        moved.map(drop)
    }

    /// Frees the first `used` bytes with all workers, and then the rest.
    pub fn release(mut self, call: &Call<'_>, used: usize) {
        let mut free = &mut self.buffer[..used];
        let homes = shares(call, used);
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

//! A call's scratch buffers: placed on a node, counted against the limit, released in parallel.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::{Call, Placement, Segment, Threads, lock};
use crate::memory::{Buffer, Zeroable, discard};
use crate::tuning::{MAPPED_BYTES, RELEASED_BYTES_PER_TASK};
use crate::{Error, Result};

/// Sees each placed buffer just before its release: its addresses, and its intended node.
pub(crate) type ScratchHook = dyn Fn(Range<usize>, usize) + Send + Sync;

/// Bytes counted as a call's scratch memory until this is dropped.
pub(crate) struct Reservation<'c> {
    call: &'c Call<'c>,
    bytes: usize,
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.call.scratch_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

/// A zeroed buffer on a group's node.
pub(crate) struct Scratch<'c, T> {
    buffer: Buffer<T>,
    pub group: usize,
    /// Its ranges and their groups, in bytes, until the hook has seen them.
    homes: Vec<Segment>,
    reservation: Reservation<'c>,
}

impl<T> Scratch<'_, T> {
    fn inspect(&mut self) {
        let call = self.reservation.call;
        let homes = std::mem::take(&mut self.homes);
        let start = self.buffer.as_ptr().addr();
        if let Some(hook) = call.scratch_hook.filter(|_| self.reservation.bytes >= MAPPED_BYTES) {
            for Segment { range, group } in homes {
                hook(start + range.start..start + range.end, call.layout.groups[group].memory_nodes[0]);
            }
        }
    }
}

impl<T> Drop for Scratch<'_, T> {
    fn drop(&mut self) {
        self.inspect();
    }
}

impl<T> Deref for Scratch<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.buffer
    }
}

impl<T> DerefMut for Scratch<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.buffer
    }
}

/// Equal private space for each worker, on its node.
pub(crate) struct Workspaces<'c, T> {
    /// Per group, with its number of workers.
    buffers: Vec<(Scratch<'c, T>, usize)>,
    len: usize,
}

impl<T> Workspaces<'_, T> {
    /// The spaces, by worker number.
    pub fn per_worker(&mut self) -> Vec<Mutex<&mut [T]>> {
        let mut spaces = Vec::new();
        for (buffer, workers) in &mut self.buffers {
            let mut free = &mut buffer[..];
            spaces.extend((0..*workers).filter_map(|_| free.split_off_mut(..self.len)).map(Mutex::new));
        }
        spaces
    }
}

impl Call<'_> {
    pub fn workspaces<T: Zeroable>(&self, len: usize) -> Result<Workspaces<'_, T>> {
        let staff = self
            .layout
            .groups
            .iter()
            .map(|group| group.workers.end.min(self.workers()).saturating_sub(group.workers.start));
        let buffer = |(group, workers): (usize, usize)| {
            Ok((self.scratch(len.saturating_mul(workers), group)?, workers))
        };
        Ok(Workspaces {
            buffers: staff
                .enumerate()
                .filter(|&(_, workers)| workers > 0)
                .map(buffer)
                .collect::<Result<_>>()?,
            len,
        })
    }

    /// Counts `bytes` that the caller allocates itself.
    pub fn reserve(&self, bytes: usize) -> Result<Reservation<'_>> {
        let needed = self.scratch_bytes.fetch_add(bytes, Relaxed).saturating_add(bytes);
        let reservation = Reservation { call: self, bytes };
        if let Some(limit) =
            self.control.and_then(|control| control.memory_limit).filter(|&limit| needed > limit)
        {
            return Err(Error::MemoryLimit { needed, limit });
        }
        self.report(|stats| stats.peak_scratch = stats.peak_scratch.max(needed));
        Ok(reservation)
    }

    pub fn scratch<T: Zeroable>(&self, len: usize, group: usize) -> Result<Scratch<'_, T>> {
        self.spread_scratch(&[Segment { range: 0..len, group }], 1)
    }

    /// One buffer whose ranges lie with the groups that `homes` name, in units of `unit` elements.
    pub fn spread_scratch<T: Zeroable>(&self, homes: &[Segment], unit: usize) -> Result<Scratch<'_, T>> {
        let len = homes.last().map_or(0, |home| home.range.end * unit);
        let reservation = self.reserve(len.saturating_mul(size_of::<T>()))?;
        let buffer = Buffer::new(len)?;
        for Segment { range, group } in homes {
            self.place(&buffer, range.start * unit..range.end * unit, *group);
        }
        let bytes = unit * size_of::<T>();
        let in_bytes =
            |home: &Segment| Segment { range: home.range.start * bytes..home.range.end * bytes, ..*home };
        let group = homes.first().map_or(0, |home| home.group);
        Ok(Scratch { buffer, group, homes: homes.iter().map(in_bytes).collect(), reservation })
    }

    /// Sends the untouched pages of part of a buffer to the memory of `group`, and notes a refusal.
    pub fn place<T: Zeroable>(&self, buffer: &Buffer<T>, range: Range<usize>, group: usize) {
        // The calling thread alone is on no known node: first touch does better.
        let alone = matches!(self.threads, Threads::Caller) && self.layout.placement == Placement::Local;
        if let Some(Err(error)) =
            self.layout.policy(group).filter(|_| !alone).map(|policy| buffer.bind(range, policy))
        {
            lock(&self.stats).refused.binding.get_or_insert_with(|| error.to_string());
        }
    }

    /// Drops buffers, with the workers sharing the cost of freeing their pages.
    pub fn release<T: Zeroable>(&self, mut buffers: Vec<Scratch<'_, T>>) {
        buffers.iter_mut().for_each(Scratch::inspect);
        self.free_pages(buffers.iter_mut().map(|buffer| (buffer.group, &mut buffer[..])).collect());
    }

    /// Has the workers free the pages of buffers that are about to be dropped, each part by its group.
    pub fn free_pages<T: Zeroable>(&self, parts: Vec<(usize, &mut [T])>) {
        let bytes: usize = parts.iter().map(|(_, part)| size_of_val(*part)).sum();
        if self.workers() == 1 || bytes < 4 * RELEASED_BYTES_PER_TASK {
            return;
        }
        let chunks = parts.into_iter().flat_map(|(group, part)| {
            part.chunks_mut(RELEASED_BYTES_PER_TASK / size_of::<T>()).map(move |chunk| (group, chunk))
        });
        // If this is cancelled, dropping the buffers frees the rest.
        let _ = self.map("release", 0, chunks, |_, chunk| {
            discard(chunk);
            Ok(())
        });
    }
}

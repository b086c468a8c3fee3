//! A call's scratch buffers: placed on a node, counted against the limit, released in parallel.

#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut, Range};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;

use super::{Call, Placement, Threads, lock};
use crate::memory::{Buffer, Zeroable};
use crate::os::{self, Policy};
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
    inspected: bool,
    reservation: Reservation<'c>,
}

impl<T> Scratch<'_, T> {
    fn inspect(&mut self) {
        let call = self.reservation.call;
        let due = !std::mem::replace(&mut self.inspected, true) && self.reservation.bytes >= MAPPED_BYTES;
        if let Some(hook) = call.scratch_hook.filter(|_| due) {
            let addresses = self.buffer.as_ptr_range();
            hook(addresses.start.addr()..addresses.end.addr(), call.layout.groups[self.group].memory_node);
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
        let reservation = self.reserve(len.saturating_mul(size_of::<T>()))?;
        let buffer = Buffer::new(len)?;
        self.place(group, |policy| buffer.bind(0..len, policy));
        Ok(Scratch { buffer, group, inspected: false, reservation })
    }

    /// Has `bind` place some memory for `group`, and notes a refusal.
    pub fn place(&self, group: usize, bind: impl FnOnce(Policy<'_>) -> std::io::Result<()>) {
        let layout = self.layout;
        let policy = match layout.placement {
            _ if !layout.is_real() => return,
            Placement::Interleaved => Policy::Interleave(&layout.memory_nodes),
            // Threads that are not ours are on no known node: first touch does better.
            Placement::Local if matches!(self.threads, Threads::Pool(_)) => {
                Policy::Prefer(layout.groups[group].memory_node)
            }
            _ => return,
        };
        if let Err(error) = bind(policy) {
            lock(&self.stats).refused.binding.get_or_insert_with(|| error.to_string());
        }
    }

    /// Drops buffers, with the workers sharing the cost of freeing their pages.
    pub fn release<T: Zeroable>(&self, mut buffers: Vec<Scratch<'_, T>>) {
        let bytes: usize = buffers.iter().map(|buffer| buffer.reservation.bytes).sum();
        if self.workers() == 1 || bytes < 4 * RELEASED_BYTES_PER_TASK {
            return;
        }
        buffers.iter_mut().for_each(Scratch::inspect);
        let chunks = buffers.iter_mut().flat_map(|buffer| {
            let group = buffer.group;
            buffer.chunks_mut(RELEASED_BYTES_PER_TASK / size_of::<T>()).map(move |chunk| (group, chunk))
        });
        // If this is cancelled, dropping the buffers frees the rest.
        let _ = self.map("release", 0, chunks, |_, chunk| {
            // SAFETY: the chunk is borrowed exclusively, and zeros are valid elements.
            unsafe { os::discard(chunk.as_mut_ptr().cast(), size_of_val(chunk)) };
            Ok(())
        });
    }
}

//! A byte buffer with padding, so that short copies and vector reads need not mind their length.
//!
//! A *padded* slice goes on for [`PADDING`] bytes after the bytes that matter. What the padding holds means nothing.

use crate::memory::copy_over;
use crate::tuning::stream::ZEROED_AHEAD;
use crate::{Error, Result};

/// Bytes after the end of a buffer that can be read and overwritten: the longest step of
/// [`gather`](super::records::gather).
pub(crate) const PADDING: usize = 192;

/// Copies `len` bytes, rounded up to one or more whole `BLOCK`s, and applies `change` to each. Both slices are padded.
#[cfg(feature = "cli")]
#[inline(always)]
pub(crate) fn copy_blocks<const BLOCK: usize>(
    to: &mut [u8],
    from: &[u8],
    len: usize,
    change: impl Fn(u8) -> u8,
) {
    let mut at = 0;
    loop {
        let mut block: [u8; BLOCK] = *from[at..].first_chunk().expect("padding");
        block.iter_mut().for_each(|byte| *byte = change(*byte));
        *to[at..].first_chunk_mut().expect("padding") = block;
        at += BLOCK;
        if at >= len {
            return;
        }
    }
}

/// Like a vector of bytes, but padded, and a refused allocation is an error. Its spare room holds earlier contents.
#[derive(Default)]
pub(crate) struct Bytes {
    /// Empty, or [`PADDING`] longer than `len` at least.
    data: Vec<u8>,
    len: usize,
}

impl std::ops::Deref for Bytes {
    type Target = [u8];

    #[inline(always)]
    fn deref(&self) -> &[u8] {
        &self.data[..self.len]
    }
}

impl Bytes {
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The contents and the padding.
    #[inline(always)]
    pub fn padded(&self) -> &[u8] {
        &self.data
    }

    #[cfg(feature = "cli")]
    #[inline(always)]
    pub fn padded_mut(&mut self) -> &mut [u8] {
        &mut self.data
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Empties the buffer, and frees it if it has grown past `most` bytes.
    pub fn recycle(&mut self, most: usize) {
        self.len = 0;
        if self.data.len() > most {
            self.data = Vec::new();
        }
    }

    /// Removes the first `count` bytes.
    #[cfg(feature = "cli")]
    pub fn drop_front(&mut self, count: usize) {
        self.data.copy_within(count..self.len, 0);
        self.len -= count;
    }

    /// Sets the length. It must lie within the contents, or within the [`room`](Self::room) that was last asked for.
    #[inline(always)]
    pub fn set_len(&mut self, len: usize) {
        debug_assert!(len == 0 || len + PADDING <= self.data.len());
        self.len = len;
    }

    /// What follows the contents: `more` bytes and the padding, at least.
    #[inline(always)]
    pub fn room(&mut self, more: usize) -> Result<&mut [u8]> {
        if self.data.len() < self.len + more + PADDING {
            self.grow(self.len + more + PADDING)?;
        }
        Ok(&mut self.data[self.len..])
    }

    #[cold]
    fn grow(&mut self, needed: usize) -> Result<()> {
        if needed > self.data.capacity() {
            let size = needed.max(self.data.capacity() + self.data.capacity() / 4);
            self.data
                .try_reserve_exact(size - self.data.len())
                .map_err(|_| Error::OutOfMemory { bytes: size })?;
        }
        // Only what is zeroed takes memory.
        self.data.resize(self.data.capacity().min(needed + ZEROED_AHEAD), 0);
        Ok(())
    }

    /// Appends the first `len` of `bytes`. That is fastest if the slice has at least 64 bytes.
    #[inline(always)]
    pub fn push_from(&mut self, bytes: &[u8], len: usize) -> Result<()> {
        copy_over::<32>(self.room(len)?, bytes, len);
        self.len += len;
        Ok(())
    }

    #[inline(always)]
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.room(bytes.len())?[..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
        Ok(())
    }

    /// Appends so many `copies` of the contents from byte `start` on.
    #[cfg(feature = "cli")]
    pub fn repeat(&mut self, start: usize, copies: usize) -> Result<()> {
        let more = (self.len - start).saturating_mul(copies);
        self.room(more)?;
        let len = self.len - start;
        let end = self.len + more;
        // A few short copies take one fixed-size store each. Otherwise each turn of the loop doubles the copies.
        if len <= 32 && copies <= 32 {
            let block: [u8; 32] = *self.data[start..].first_chunk().expect("padding");
            (0..copies).for_each(|copy| self.data[self.len + copy * len..][..32].copy_from_slice(&block));
            self.len = end;
        }
        while self.len < end {
            let step = (self.len - start).min(end - self.len);
            self.data.copy_within(start..start + step, self.len);
            self.len += step;
        }
        Ok(())
    }
}

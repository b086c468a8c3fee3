//! What a bucket holds of each key.
//!
//! ```text
//! burstsort:       | handle (8) |
//! copy-burstsort:  | handle (8) | length (1) | the key's bytes below the bucket … | up to a whole unit
//! ```

#![allow(unsafe_code)]

use super::buckets::{Buckets, Unit};
use crate::Result;
use crate::keys::Handle;
use crate::keys::simd::Simd;

/// At most this much of a key is copied. A copy of this length may be cut short.
const LONGEST_COPY: usize = 255;

/// The units of an item whose key has `len` bytes below its bucket.
#[inline(always)]
pub(super) fn units<const COPY: bool>(len: usize) -> usize {
    if COPY { 2 + len.min(LONGEST_COPY) / 8 } else { 1 }
}

/// Adds a key to the entry's bucket, below which it has the bytes `rest`. Returns what [`Buckets::append`] does.
#[inline(always)]
pub(super) fn append<const COPY: bool>(
    buckets: &mut Buckets,
    simd: impl Simd,
    entry: usize,
    handle: Handle,
    rest: &[u8],
) -> Result<usize> {
    let copy = &rest[..rest.len().min(LONGEST_COPY)];
    buckets.append(
        entry,
        units::<COPY>(copy.len()),
        #[inline(always)]
        |item| {
            item[0] = handle.to_bytes();
            if COPY {
                item[1][0] = copy.len() as u8;
                copy_short(simd, &mut item.as_flattened_mut()[9..], copy);
            }
        },
    )
}

/// Copies `from`, and may spoil eight bytes after it. A short string takes no call.
#[inline(always)]
pub(super) fn copy_short(simd: impl Simd, to: &mut [u8], from: &[u8]) {
    if from.len() > 24 {
        return to[..from.len()].copy_from_slice(from);
    }
    to[..8].copy_from_slice(&simd.eight_at(from, 0).to_be_bytes());
    for at in [8, 16].into_iter().take_while(|&at| at < from.len()) {
        to[at..at + 8].copy_from_slice(&simd.eight_at(from, at).to_be_bytes());
    }
}

/// The items of one bucket, taken out of the trie.
#[derive(Default)]
pub(super) struct Items<const COPY: bool>(Vec<u8>);

impl<const COPY: bool> Items<COPY> {
    /// Empties the entry's bucket into this. All its items must have come from [`append`] with the same `COPY`.
    pub fn take(&mut self, buckets: &mut Buckets, entry: usize) -> Result<()> {
        buckets.take(entry, &mut self.0)
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// Each key's handle, and its copy if it has a whole one.
    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = (Handle, Option<&[u8]>)> + Clone {
        let mut rest: &[Unit] = self.0.as_chunks().0;
        std::iter::from_fn(move || {
            // SAFETY: the units are whole items, and `append` began each with a handle's one integer.
            let handle = unsafe { std::mem::transmute::<Unit, Handle>(*rest.first()?) };
            let len = if COPY { usize::from(rest[1][0]) } else { 0 };
            let item = rest.split_off(..units::<COPY>(len))?;
            Some((handle, (COPY && len < LONGEST_COPY).then(|| &item.as_flattened()[9..9 + len])))
        })
    }
}

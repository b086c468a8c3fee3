//! LCPs and cached characters, as callers get them.

use crate::Result;
use crate::keys::simd::{Portable, Simd};
use crate::memory::zeroed_vec;

/// For each key of a sorted sequence, its longest common prefix (LCP) with the key before, and
/// the characters that follow that prefix.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lcps {
    pub(crate) lengths: Vec<usize>,
    /// `width` bytes a key.
    pub(crate) chars: Vec<u8>,
    pub(crate) width: usize,
}

impl Lcps {
    pub(crate) fn zeroed(len: usize, width: usize) -> Result<Self> {
        Ok(Self { lengths: zeroed_vec(len)?, chars: zeroed_vec(len.saturating_mul(width))?, width })
    }

    /// Fills in the values for `sorted`, the slow way.
    pub(super) fn recompute(&mut self, sorted: &[&[u8]]) {
        for (index, key) in sorted.iter().enumerate() {
            let length = index.checked_sub(1).map_or(0, |before| Portable.compare(sorted[before], key).0);
            self.lengths[index] = length;
            self.chars[index * self.width..][..self.width]
                .copy_from_slice(&Portable.first_eight(&key[length..]).to_be_bytes()[..self.width]);
        }
    }

    /// How many bytes each key shares with the one before. The first is 0.
    pub fn lengths(&self) -> &[usize] {
        &self.lengths
    }

    /// The [`cache_chars`](crate::Builder::cache_chars) bytes of key `index` that follow its LCP,
    /// with zeros past the key's end.
    ///
    /// # Panics
    /// If there is no key `index`.
    pub fn cached_chars(&self, index: usize) -> &[u8] {
        assert!(index < self.lengths.len(), "there is no key {index}");
        &self.chars[index * self.width..][..self.width]
    }
}

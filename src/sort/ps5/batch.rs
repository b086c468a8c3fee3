//! The keys that go through a step together, stage by stage, so that their work overlaps.

use std::hint::select_unpredictable;

use crate::keys::simd::Simd;
use crate::keys::word::Plain;

pub(super) const BATCH: usize = 256;

pub(super) struct Batch<'k> {
    pub keys: [&'k [u8]; BATCH],
    /// The keys of fewer than eight bytes, with zeros after them. Without masked loads those are
    /// slow to read, and a step reads a key several times.
    padded: [[u8; 8]; BATCH],
}

impl Batch<'_> {
    pub fn new() -> Self {
        Self { keys: [&[]; BATCH], padded: [[0; 8]; BATCH] }
    }

    /// Must come between a change of the first `len` keys and `word`.
    #[inline(always)]
    pub fn prepare<S: Simd>(&mut self, simd: S, len: usize) {
        if S::MASKS_LOADS {
            return;
        }
        let mut short = [0; BATCH];
        short.iter_mut().zip(&self.keys[..len]).for_each(|(short, key)| *short = u8::from(key.len() < 8));
        each_marked(
            marks(simd, &short, 1),
            #[inline(always)]
            |index| self.padded[index] = simd.first_eight(self.keys[index]).to_be_bytes(),
        );
    }

    /// The plain word of a key.
    #[inline(always)]
    pub fn word<S: Simd>(&self, simd: S, index: usize, depth: usize) -> u64 {
        let key = self.keys[index];
        let bytes = if S::MASKS_LOADS {
            key
        } else {
            select_unpredictable(key.len() < 8, &self.padded[index][..], key)
        };
        Plain::read_padded(simd, bytes, key.len(), depth)
    }
}

/// A bit for each key of a batch.
pub(super) type Marks = [u64; BATCH / 64];

/// Marks the keys whose kind is `wanted`.
#[inline(always)]
pub(super) fn marks(simd: impl Simd, kinds: &[u8; BATCH], wanted: u8) -> Marks {
    let mut marks = Marks::default();
    for (marks, kinds) in marks.iter_mut().zip(kinds.as_chunks().0) {
        *marks = simd.positions_of(kinds, wanted);
    }
    marks
}

/// Calls `body` with each marked key's place. Unlike a test for each key, this seldom mispredicts.
#[inline(always)]
pub(super) fn each_marked(marks: Marks, mut body: impl FnMut(usize)) {
    for (first, mut bits) in (0..).step_by(64).zip(marks) {
        while bits != 0 {
            body((first + bits.trailing_zeros() as usize) % BATCH);
            bits &= bits - 1;
        }
    }
}

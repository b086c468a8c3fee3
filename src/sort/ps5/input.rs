//! What a step distributes, or a worker sorts.

use std::ops::Range;

use super::batch::{BATCH, Batch};
use crate::keys::simd::Simd;
use crate::keys::{Rec, Store};

/// The keys of a step or a bucket. Its *units* are keys or blocks.
pub(super) enum Input<'a> {
    /// Positions in the caller's input.
    Keys(Range<usize>),
    /// A bucket of an earlier step. No block is empty.
    Blocks(Vec<&'a [Rec]>),
}

impl Input<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Keys(range) => range.len(),
            Self::Blocks(blocks) => blocks.iter().map(|block| block.len()).sum(),
        }
    }

    pub fn units(&self) -> usize {
        match self {
            Self::Keys(range) => range.len(),
            Self::Blocks(blocks) => blocks.len(),
        }
    }

    /// Moves as many of `units` as fit into `batch`.
    #[inline(always)]
    pub fn next_batch(&self, simd: impl Simd, units: &mut Range<usize>, batch: &mut Batch<'_, impl Store>) {
        match self {
            Self::Keys(range) => {
                batch.take_keys(simd, range.start + units.start, units.len().min(BATCH));
                units.start += batch.len();
            }
            Self::Blocks(blocks) => units.start += batch.take_blocks(&blocks[units.clone()]),
        }
    }
}

//! Unsorted records, which may lie in scattered blocks.

use crate::keys::{Rec, Rider, prefetch_far};
use crate::tuning::BLOCKS_AHEAD;

/// Where the unsorted records are.
#[derive(Clone, Copy)]
pub(crate) enum Unsorted<'a, H> {
    Spare,
    Blocks(&'a [&'a [Rec<H>]]),
}

impl<'a, H> Unsorted<'a, H> {
    #[inline(always)]
    pub(super) fn blocks(self, spare: &'a [&'a [Rec<H>]; 1]) -> &'a [&'a [Rec<H>]] {
        match self {
            Self::Spare => spare,
            Self::Blocks(blocks) => blocks,
        }
    }
}

/// Copies `blocks` into `recs`, end to end.
#[inline(always)]
pub(crate) fn concatenate<H: Rider>(blocks: &[&[Rec<H>]], mut recs: &mut [Rec<H>]) {
    for (index, block) in blocks.iter().enumerate() {
        prefetch_block(blocks, index);
        recs.split_off_mut(..block.len()).expect("room for the blocks").copy_from_slice(block);
    }
}

/// Prefetches a later block, as block `index` is read for the first time. Blocks may lie scattered, and are too
/// short for the hardware prefetcher.
#[inline(always)]
pub(crate) fn prefetch_block<H>(blocks: &[&[Rec<H>]], index: usize) {
    if let Some(soon) = blocks.get(index + BLOCKS_AHEAD) {
        soon.iter().step_by(4).for_each(|rec| prefetch_far(rec));
    }
}

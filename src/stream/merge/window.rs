//! The blocks of one run that a merge holds, seen as numbered sections.

use std::ops::Range;

use crate::Result;
use crate::runtime::Call;
use crate::stream::runs::format::{self, StoredRow};
use crate::stream::runs::run::StoredRun;
use crate::stream::runs::storage::{Block, BlockHome};

/// Where a merge gets a run's blocks from.
pub(crate) trait Supply: Send {
    /// The next blocks: about `bytes` of them, and at least one if any is left.
    fn more(&mut self, call: &Call<'_>, bytes: usize) -> Result<Vec<Block>>;

    /// Whether it is known that no block is left.
    fn is_exhausted(&self) -> bool;

    /// Lends out its next blocks, as many as fit `bytes`, to be read from disk ahead of their turn.
    fn lend(&mut self, _bytes: usize) -> Vec<Block> {
        Vec::new()
    }

    /// Takes back what it has lent.
    fn take_back(&mut self, _blocks: Vec<Block>) {}

    /// The group whose node holds its blocks, or should.
    fn group(&self) -> usize {
        0
    }
}

/// What a block adds to the memory of a round.
fn cost(block: &Block) -> usize {
    if matches!(block.home, BlockHome::Node(..)) { 0 } else { block.shape.len }
}

impl Supply for StoredRun {
    fn more(&mut self, _: &Call<'_>, bytes: usize) -> Result<Vec<Block>> {
        let mut blocks = self.lend(bytes);
        if blocks.is_empty() {
            blocks.extend(self.blocks.pop_front());
        }
        Ok(blocks)
    }

    fn lend(&mut self, bytes: usize) -> Vec<Block> {
        let mut taken = 0;
        let fits = |block: &&Block| {
            taken += cost(block);
            taken <= bytes
        };
        let count = self.blocks.iter().take_while(fits).count();
        self.blocks.drain(..count).collect()
    }

    fn take_back(&mut self, blocks: Vec<Block>) {
        blocks.into_iter().rev().for_each(|block| self.blocks.push_front(block));
    }

    fn is_exhausted(&self) -> bool {
        self.blocks.is_empty()
    }

    fn group(&self) -> usize {
        self.group
    }
}

#[derive(Default)]
pub(crate) struct Window {
    pub group: usize,
    pub blocks: Vec<Block>,
    /// For each block and for the end: the sections before it, and their weight.
    starts: Vec<(usize, u64)>,
}

/// A section's entries, at `range` of a padded block.
pub(crate) struct Section<'w> {
    pub block: &'w [u8],
    pub range: Range<usize>,
    /// That of the window's sections before it.
    pub weight_before: u64,
}

impl Window {
    /// Must follow any change of the blocks.
    pub fn renumber(&mut self) {
        self.starts.clear();
        self.starts.push((0, 0));
        for (index, Block { shape, .. }) in self.blocks.iter().enumerate() {
            self.starts.push((self.starts[index].0 + shape.sections, self.starts[index].1 + shape.weight));
        }
    }

    pub fn sections(&self) -> usize {
        self.starts.last().map_or(0, |&(sections, _)| sections)
    }

    pub fn cost(&self) -> usize {
        self.blocks.iter().map(cost).sum()
    }

    /// The number of the block that holds a section, and that block's first section.
    #[inline]
    pub fn block_of(&self, section: usize) -> (usize, usize) {
        let block = self.starts.partition_point(|&(first, _)| first <= section).saturating_sub(1);
        (block, self.starts.get(block).map_or(0, |&(first, _)| first))
    }

    /// Section `number` of block `block`, if there is such a block.
    #[inline]
    pub fn section_in(&self, block: usize, number: usize) -> Option<Section<'_>> {
        let (padded, shape) = self.blocks.get(block).map(|block| (block.padded(), &block.shape))?;
        let (range, weight) = format::section(padded, shape, number);
        Some(Section { block: padded, range, weight_before: self.starts[block].1 + weight })
    }

    #[inline]
    pub fn section(&self, section: usize) -> Option<Section<'_>> {
        let (block, first) = self.block_of(section);
        self.section_in(block, section - first)
    }

    /// The weight of the sections before `section`, which may be one past the last.
    pub fn weight_before(&self, section: usize) -> u64 {
        self.section(section)
            .map_or(self.starts.last().map_or(0, |&(_, weight)| weight), |section| section.weight_before)
    }

    /// The first key of a section.
    pub fn key(&self, section: usize) -> &[u8] {
        let Section { block, range, .. } = self.section(section).expect("a section of the window");
        entry(block, range.start).row(block).key()
    }
}

/// An entry of a block that this process wrote, and that has passed its checksum if it was on disk.
#[inline(always)]
pub(crate) fn entry(block: &[u8], at: usize) -> StoredRow {
    StoredRow::parse(block, at).expect("an intact block")
}

//! The blocks of one run that a merge holds, seen as numbered cells.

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
    /// For each block and for the end: the cells before it, and their weight.
    starts: Vec<(usize, u64)>,
}

/// A cell's entries, at `range` of a padded block.
pub(crate) struct Cell<'w> {
    pub block: &'w [u8],
    pub range: Range<usize>,
    /// That of the window's cells before it.
    pub weight_before: u64,
}

impl Window {
    /// Must follow any change of the blocks.
    pub fn renumber(&mut self) {
        self.starts.clear();
        self.starts.push((0, 0));
        for (index, Block { shape, .. }) in self.blocks.iter().enumerate() {
            self.starts.push((self.starts[index].0 + shape.cells, self.starts[index].1 + shape.weight));
        }
    }

    pub fn cells(&self) -> usize {
        self.starts.last().map_or(0, |&(cells, _)| cells)
    }

    pub fn cost(&self) -> usize {
        self.blocks.iter().map(cost).sum()
    }

    /// The number of the block that holds a cell, and that block's first cell.
    #[inline]
    pub fn block_of(&self, cell: usize) -> (usize, usize) {
        let block = self.starts.partition_point(|&(first, _)| first <= cell).saturating_sub(1);
        (block, self.starts.get(block).map_or(0, |&(first, _)| first))
    }

    /// Cell `number` of block `block`, if there is such a block.
    #[inline]
    pub fn cell_in(&self, block: usize, number: usize) -> Option<Cell<'_>> {
        let (padded, shape) = self.blocks.get(block).map(|block| (block.padded(), &block.shape))?;
        let (range, weight) = format::cell(padded, shape, number);
        Some(Cell { block: padded, range, weight_before: self.starts[block].1 + weight })
    }

    #[inline]
    pub fn cell(&self, cell: usize) -> Option<Cell<'_>> {
        let (block, first) = self.block_of(cell);
        self.cell_in(block, cell - first)
    }

    /// The weight of the cells before `cell`, which may be one past the last.
    pub fn weight_before(&self, cell: usize) -> u64 {
        self.cell(cell).map_or(self.starts.last().map_or(0, |&(_, weight)| weight), |cell| cell.weight_before)
    }

    /// The first key of a cell.
    pub fn key(&self, cell: usize) -> &[u8] {
        let Cell { block, range, .. } = self.cell(cell).expect("a cell of the window");
        entry(block, range.start).row(block).key()
    }
}

/// An entry of a block that this process wrote, and that has passed its checksum if it was on disk.
#[inline(always)]
pub(crate) fn entry(block: &[u8], at: usize) -> StoredRow {
    StoredRow::parse(block, at).expect("an intact block")
}

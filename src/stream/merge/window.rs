//! A *window*: the blocks of one run that a merge holds, seen as numbered sections.
//!
//! It relies on the [`format`](mod@format)'s invariant that each section starts with a whole key.

use std::ops::Range;

use crate::Result;
use crate::runtime::Call;
use crate::stream::runs::format::{self, IndexedSection, StoredRow};
use crate::stream::runs::run::StoredRun;
use crate::stream::runs::storage::{Block, BlockHome};

/// Where a merge gets a run's blocks from.
pub(crate) trait Supply: Send {
    /// The next blocks: about `bytes` of them, and at least one if any is left.
    fn more(&mut self, call: &Call<'_>, bytes: usize) -> Result<Vec<Block>>;

    /// Whether it is known that no block is left.
    fn is_exhausted(&self) -> bool;

    /// Lends out the next blocks, as many as fit `bytes`, to be read from disk ahead of their turn.
    fn lend(&mut self, _bytes: usize) -> Vec<Block> {
        Vec::new()
    }

    /// Takes back the blocks that were lent, which are again the next.
    fn take_back(&mut self, _blocks: Vec<Block>) {}

    /// The group whose node holds the run's blocks, or should.
    fn group(&self) -> usize {
        0
    }
}

/// The bytes that a block adds to the memory of a round. An arena is counted elsewhere.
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
    /// One for each block, and one for the end.
    starts: Vec<BlockStart>,
}

/// What a window has before a block.
#[derive(Clone, Copy, Default)]
struct BlockStart {
    sections: usize,
    weight: u64,
}

/// The block that holds a section.
pub(crate) struct SectionHome {
    /// The block's number in the window.
    pub block: usize,
    /// The number in the window of the block's first section.
    pub first_section: usize,
}

/// A section's entries, at `range` of a padded block.
pub(crate) struct Section<'w> {
    pub block: &'w [u8],
    pub range: Range<usize>,
    /// The weight of the window's sections before this one.
    pub weight_before: u64,
}

impl Window {
    /// Numbers the sections anew. This must follow any change of the blocks.
    pub fn renumber(&mut self) {
        let mut start = BlockStart::default();
        self.starts.clear();
        self.starts.push(start);
        for Block { shape, .. } in &self.blocks {
            start.sections += shape.sections;
            start.weight += shape.weight;
            self.starts.push(start);
        }
    }

    pub fn sections(&self) -> usize {
        self.starts.last().map_or(0, |end| end.sections)
    }

    /// The bytes that the window adds to the memory of a round.
    pub fn cost(&self) -> usize {
        self.blocks.iter().map(cost).sum()
    }

    /// For a section past the last, this is the block past the last.
    #[inline]
    pub fn home_of(&self, section: usize) -> SectionHome {
        let block = self.starts.partition_point(|start| start.sections <= section).saturating_sub(1);
        SectionHome { block, first_section: self.starts.get(block).map_or(0, |start| start.sections) }
    }

    /// Section `number` of block `block`, if there is such a block.
    #[inline]
    pub fn section_in(&self, block: usize, number: usize) -> Option<Section<'_>> {
        let stored = self.blocks.get(block)?;
        let padded = stored.padded();
        let IndexedSection { range, weight_before } = format::section(padded, &stored.shape, number);
        Some(Section { block: padded, range, weight_before: self.starts[block].weight + weight_before })
    }

    #[inline]
    pub fn section(&self, section: usize) -> Option<Section<'_>> {
        let SectionHome { block, first_section } = self.home_of(section);
        self.section_in(block, section - first_section)
    }

    /// The weight of the sections before `section`, which may be one past the last.
    pub fn weight_before(&self, section: usize) -> u64 {
        let all = self.starts.last().map_or(0, |end| end.weight);
        self.section(section).map_or(all, |section| section.weight_before)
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

//! The one pass of a step over its keys.
//!
//! The input is cut into *stripes*. Each writes records, with their words at their bucket's depth,
//! into chains of blocks that it takes from its own arena as they fill. There is no counting pass
//! and nothing shared. Reading the stripes' chains in turn gives a bucket in input order.

use std::ops::Range;

use super::classifier::{BATCH, Classifier, MAX_BUCKETS, Target};
use crate::Result;
use crate::engine::{Engine, Tuning, specialised};
use crate::keys::simd::Simd;
use crate::keys::word::Plain;
use crate::keys::{Handle, Rec, Store, prefetch};

/// Batches between two progress reports.
const REPORT_BATCHES: usize = 64;

/// The keys of a step or a bucket. Its *units* are keys or blocks.
pub(super) enum Input<'a> {
    /// Positions in the caller's input.
    Keys(Range<usize>),
    /// A bucket of an earlier step. No block is empty.
    Blocks(Vec<&'a [Rec]>),
}

impl Input<'_> {
    pub fn units(&self) -> usize {
        match self {
            Self::Keys(range) => range.len(),
            Self::Blocks(blocks) => blocks.len(),
        }
    }

    /// The number of keys in some units.
    pub fn len(&self, units: Range<usize>) -> usize {
        match self {
            Self::Keys(_) => units.len(),
            Self::Blocks(blocks) => blocks[units].iter().map(|block| block.len()).sum(),
        }
    }

    /// Takes the handles of as many of `units` as fit into a batch, and returns their number.
    #[inline(always)]
    fn next_batch(
        &self,
        keys: &impl Store,
        units: &mut Range<usize>,
        handles: &mut [Handle; BATCH],
    ) -> usize {
        let mut len = 0;
        match self {
            Self::Keys(range) => {
                len = units.len().min(BATCH);
                for (index, handle) in (range.start + units.start..).zip(&mut handles[..len]) {
                    *handle = keys.handle(index);
                }
                units.start += len;
            }
            Self::Blocks(blocks) => {
                while let Some(block) =
                    blocks[units.clone()].first().filter(|block| len + block.len() <= BATCH)
                {
                    for (handle, rec) in handles[len..].iter_mut().zip(*block) {
                        keys.prefetch_entry(rec.handle);
                        *handle = rec.handle;
                    }
                    len += block.len();
                    units.start += 1;
                }
            }
        }
        len
    }
}

/// One task's share of a step.
pub(super) struct Stripe {
    units: Range<usize>,
    /// Records per block: a power of two, at most [`BATCH`].
    block: usize,
    blocks: usize,
}

impl Stripe {
    pub fn new(tuning: &Tuning, input: &Input<'_>, units: Range<usize>, classifier: &Classifier<'_>) -> Self {
        let (len, buckets) = (input.len(units.clone()), classifier.buckets.len());
        // Each bucket may leave one block nearly empty; together, at most a quarter of the records.
        let block = 1 << (len / (4 * buckets)).clamp(1, tuning.block_keys.min(BATCH)).ilog2();
        Self { units, block, blocks: len / block + if block > 1 { buckets } else { 0 } }
    }

    pub fn arena_len(&self) -> usize {
        self.blocks * self.block
    }

    /// The most that `arena_len` can be for `len` keys.
    pub fn arena_bound(len: usize) -> usize {
        len + (len / 4).min((MAX_BUCKETS + 16) * BATCH)
    }

    /// `report` hears how many more keys are done, and may stop the pass.
    pub fn distribute(
        &self,
        engine: &Engine<'_>,
        input: &Input<'_>,
        classifier: &Classifier<'_>,
        arena: &mut [Rec],
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<Chains> {
        let mut cursors: Vec<Cursor> =
            classifier.buckets.iter().map(|bucket| Cursor { next: 0, depth: bucket.depth }).collect();
        let mut writer = Writer {
            arena,
            block: self.block,
            cursors: &mut cursors,
            owners: Vec::with_capacity(self.blocks),
        };
        specialised!(engine, |keys, simd| writer.write(
            keys,
            simd,
            input,
            self.units.clone(),
            classifier,
            report
        ))?;
        let (block, owners) = (self.block, writer.owners);

        // A counting sort of the blocks by bucket.
        let mut ends = vec![0u32; cursors.len() + 1];
        owners.iter().for_each(|&owner| ends[usize::from(owner) + 1] += 1);
        (1..ends.len()).for_each(|bucket| ends[bucket] += ends[bucket - 1]);
        let mut free = ends.clone();
        let mut blocks = vec![0; owners.len()];
        for (number, &owner) in (0..).zip(&owners) {
            blocks[free[usize::from(owner)] as usize] = number;
            free[usize::from(owner)] += 1;
        }
        let unused = cursors.iter().map(|cursor| (cursor.next.wrapping_neg() & (block - 1)) as u8).collect();
        Ok(Chains { block, blocks, starts: ends, unused })
    }
}

struct Cursor {
    /// Where the bucket's next record goes. At a block's border, it needs a new block.
    next: usize,
    depth: usize,
}

struct Writer<'a> {
    arena: &'a mut [Rec],
    block: usize,
    cursors: &'a mut [Cursor],
    /// The bucket of each block in use.
    owners: Vec<Target>,
}

impl Writer<'_> {
    #[inline(always)]
    fn write(
        &mut self,
        keys: &impl Store,
        simd: impl Simd,
        input: &Input<'_>,
        mut units: Range<usize>,
        classifier: &Classifier<'_>,
        report: &dyn Fn(usize) -> Result<()>,
    ) -> Result<()> {
        let (arena, block, cursors) = (&mut *self.arena, self.block, &mut *self.cursors);
        let (mut handles, mut coming) = (&mut [Handle::default(); BATCH], &mut [Handle::default(); BATCH]);
        let (mut batch, mut targets): ([&[u8]; BATCH], _) = ([&[]; BATCH], [0; BATCH]);
        let (mut len, mut unreported) = (0, 0);
        loop {
            let coming_len = input.next_batch(keys, &mut units, coming).min(BATCH);
            classifier.classify(simd, &batch, len, &mut targets);
            for index in 0..len.min(BATCH) {
                let cursor = &mut cursors[usize::from(targets[index])];
                let mut next = cursor.next;
                if next & (block - 1) == 0 {
                    next = self.owners.len() * block;
                    self.owners.push(targets[index]);
                }
                cursor.next = next + 1;
                arena[next] =
                    Rec { word: Plain::read(simd, batch[index], cursor.depth), handle: handles[index] };
                prefetch(arena.as_ptr().wrapping_add(next + 4));
                // The next batch's keys arrive while this one is stored.
                if index < coming_len {
                    batch[index] = keys.key(coming[index]);
                    prefetch(batch[index].as_ptr().wrapping_add(classifier.depth));
                }
            }
            for index in len..coming_len {
                batch[index] = keys.key(coming[index]);
            }
            unreported += len;
            if coming_len == 0 {
                return report(unreported);
            } else if unreported >= REPORT_BATCHES * BATCH {
                report(std::mem::take(&mut unreported))?;
            }
            std::mem::swap(&mut handles, &mut coming);
            len = coming_len;
        }
    }
}

/// Where in its arena a stripe put each bucket.
pub(super) struct Chains {
    block: usize,
    /// Block numbers, bucket by bucket.
    blocks: Vec<u32>,
    /// Each bucket's start in `blocks`, and the last one's end.
    starts: Vec<u32>,
    /// The free records in each bucket's last block.
    unused: Vec<u8>,
}

impl Chains {
    pub fn len(&self, bucket: usize) -> usize {
        (self.starts[bucket + 1] - self.starts[bucket]) as usize * self.block
            - usize::from(self.unused[bucket])
    }

    pub fn blocks<'a>(&self, arena: &'a [Rec], bucket: usize) -> impl Iterator<Item = &'a [Rec]> {
        let numbers = &self.blocks[self.starts[bucket] as usize..self.starts[bucket + 1] as usize];
        numbers.iter().enumerate().map(move |(index, &number)| {
            let unused = if index + 1 == numbers.len() { usize::from(self.unused[bucket]) } else { 0 };
            &arena[number as usize * self.block..][..self.block - unused]
        })
    }
}

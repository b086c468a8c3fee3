//! One node's share of a load, once its records are in buckets.

use std::ops::Range;

use super::sample::weight;
use super::tally::{CountedLine, Tallied};
use super::texts::Share;
use crate::memory::Buffer;
use crate::sort::fragments::FragmentTable;
use crate::sort::ps5::Bucket;
use crate::tuning::stream::{FRAGMENT_BYTES_AHEAD, TABLE_ROWS_AHEAD};

pub(crate) struct Stripe {
    pub range: Range<usize>,
    /// The group whose memory holds it.
    pub group: usize,
    pub crlf: bool,
    /// It is one record, of any length, and does not move.
    pub lone: bool,
}

pub(crate) struct Distribution {
    pub share: Share,
    pub stripes: Vec<Stripe>,
    pub buckets: Vec<Bucket>,
    /// Its positions count bytes, but records in a lone stripe, which may be too long for that.
    pub table: FragmentTable<Buffer<u32>>,
    /// The lines that workers counted instead of moving them.
    pub tallied: Vec<Tallied>,
    /// Each bucket's bytes and records.
    pub totals: Vec<[usize; 2]>,
    /// Bytes of frames for each byte of records, by the sample.
    pub growth: f64,
}

impl Distribution {
    /// The bytes of the load's space that some `positions` of a stripe stand for.
    #[inline(always)]
    pub fn locate(&self, stripe: usize, positions: Range<usize>) -> Range<usize> {
        let Stripe { range, lone, .. } = &self.stripes[stripe];
        let unit = if *lone { range.len() } else { 1 };
        range.start + positions.start * unit..range.start + positions.end * unit
    }

    /// Where a bucket's fragment of a stripe lies in the load's space.
    #[inline(always)]
    pub fn fragment(&self, stripe: usize, bucket: usize) -> Range<usize> {
        self.locate(stripe, self.table.fragment(stripe, bucket))
    }

    /// A bucket's fragment of each stripe.
    pub fn fragments(&self, bucket: usize) -> Vec<Range<usize>> {
        let fragment = |stripe| {
            self.table.prefetch(stripe + TABLE_ROWS_AHEAD, bucket);
            self.fragment(stripe, bucket)
        };
        (0..self.stripes.len()).map(fragment).collect()
    }

    pub fn counted(&self, bucket: usize) -> impl Iterator<Item = &CountedLine> {
        self.tallied.iter().flat_map(move |tallied| tallied.of(bucket))
    }

    /// The workspace that so many bytes and records take.
    pub fn weight(&self, [bytes, rows]: [usize; 2]) -> usize {
        weight(bytes, rows as f64, self.growth)
    }
}

/// How many fragments of `mean` bytes are prefetched ahead of the one being copied.
pub(crate) fn fragments_ahead(mean: usize) -> usize {
    (FRAGMENT_BYTES_AHEAD / (mean + 64)).max(4)
}

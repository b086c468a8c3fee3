//! One share of a load, once its records are in buckets.
//!
//! Invariant: a stripe's fragments lie inside the stripe, one after another. The unsafe code in
//! [`claims`](super::claims) rests on that. So the stripes, the buckets and the table are private, and only
//! [`TableRow::fill`], which checks the result, writes to the table.

use std::ops::Range;

use super::sample::footprint;
use super::tally::{CountedLine, Tallied};
use super::texts::Share;
use super::totals::Totals;
use crate::Result;
use crate::memory::Buffer;
use crate::runtime::Call;
use crate::sort::fragments::FragmentTable;
use crate::sort::ps5::Bucket;
use crate::tuning::stream::{FRAGMENT_BYTES_AHEAD, LEAST_FRAGMENTS_AHEAD, TABLE_ROWS_AHEAD};

pub(crate) struct Stripe {
    /// Where the stripe lies in the load's space.
    pub range: Range<usize>,
    /// The group whose memory holds the stripe.
    pub group: usize,
    pub crlf: bool,
    /// Whether the stripe is *lone*: one record that is longer than a stripe should be, and that never moves.
    pub lone: bool,
}

pub(crate) struct Distribution {
    pub share: Share,
    stripes: Vec<Stripe>,
    buckets: Vec<Bucket>,
    /// Positions count bytes. In a lone stripe, whose length may not fit 32 bits, they count records: 0 or 1.
    table: FragmentTable<Buffer<u32>>,
    /// The lines that workers counted instead of moving them: one list for each worker that did.
    pub tallied: Vec<Tallied>,
    /// One for each bucket.
    pub totals: Vec<Totals>,
    /// See [`Sample::growth`](super::sample::Sample::growth).
    pub growth: f64,
}

impl Distribution {
    /// A distribution whose fragments are all empty so far. Each row of its table lies on the node of the row's stripe.
    pub fn new(
        call: &Call<'_>,
        share: Share,
        stripes: Vec<Stripe>,
        buckets: Vec<Bucket>,
        growth: f64,
    ) -> Result<Self> {
        let row_len = buckets.len() + 1;
        let starts = Buffer::new(stripes.len() * row_len)?;
        let mut placed = 0;
        for of_group in stripes.chunk_by(|a, b| a.group == b.group) {
            let rows = placed..placed + of_group.len() * row_len;
            placed = rows.end;
            call.place(&starts, rows, of_group[0].group);
        }
        let table = FragmentTable::new(starts, buckets.len());
        Ok(Self { share, stripes, buckets, table, tallied: Vec::new(), totals: Vec::new(), growth })
    }

    /// In input order.
    #[inline]
    pub fn stripes(&self) -> &[Stripe] {
        &self.stripes
    }

    #[inline]
    pub fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    #[inline]
    pub fn table(&self) -> &FragmentTable<Buffer<u32>> {
        &self.table
    }

    /// Each stripe's row of the table, to be filled.
    pub fn table_rows(&mut self) -> impl Iterator<Item = TableRow<'_>> {
        self.stripes.iter().zip(self.table.rows_mut()).map(|(stripe, starts)| TableRow { stripe, starts })
    }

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
        // A higher number would reach into the table's next row, and yield another bucket's bytes.
        assert!(bucket < self.buckets.len());
        let fragment = |stripe| {
            self.table.prefetch(stripe + TABLE_ROWS_AHEAD, bucket);
            self.fragment(stripe, bucket)
        };
        (0..self.stripes.len()).map(fragment).collect()
    }

    /// A bucket's counted lines, from all workers.
    pub fn counted(&self, bucket: usize) -> impl Iterator<Item = &CountedLine> {
        self.tallied.iter().flat_map(move |tallied| tallied.of(bucket))
    }

    /// The [`footprint`] of some of this share's records.
    pub fn footprint(&self, Totals { bytes, rows }: Totals) -> usize {
        footprint(bytes, rows as f64, self.growth)
    }
}

/// A stripe's row of the table: where each bucket's fragment starts, and where the last one ends.
pub(crate) struct TableRow<'a> {
    stripe: &'a Stripe,
    starts: &'a mut [u32],
}

impl<'a> TableRow<'a> {
    pub fn stripe(&self) -> &'a Stripe {
        self.stripe
    }

    pub fn buckets(&self) -> usize {
        self.starts.len() - 1
    }

    /// Has `write` fill the row, which holds zeros.
    ///
    /// # Panics
    /// If the row then breaks the module's invariant.
    pub fn fill(self, write: impl FnOnce(&mut [u32]) -> Result<()>) -> Result<()> {
        let filling = CheckedOnDrop(self);
        write(filling.0.starts)
    }
}

/// Checks a row when it is dropped, so that not even a panic leaves a wrong row behind.
struct CheckedOnDrop<'a>(TableRow<'a>);

impl Drop for CheckedOnDrop<'_> {
    fn drop(&mut self) {
        let TableRow { stripe, starts } = &mut self.0;
        let stripe_end = if stripe.lone { 1 } else { stripe.range.len() };
        if !starts.is_sorted() || starts[starts.len() - 1] as usize > stripe_end {
            starts.fill(0);
            assert!(std::thread::panicking(), "a stripe's fragments lie inside it, one after another");
        }
    }
}

/// How many fragments of `mean` bytes are prefetched ahead of the one being copied.
pub(crate) fn fragments_ahead(mean: usize) -> usize {
    // A fragment seldom starts with a cache line, so it touches 64 bytes more than it has.
    (FRAGMENT_BYTES_AHEAD / (mean + 64)).max(LEAST_FRAGMENTS_AHEAD)
}

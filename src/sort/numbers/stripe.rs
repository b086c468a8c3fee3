//! One task's part of a step: its rows go into a block for each bucket, and full blocks overwrite the rows that have
//! been read.
//!
//! ```text
//! the stripe:   | block of 2 | block of 0 | block of 2 |  read, and now in buffers  |  not read yet …
//! ```

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use super::classifier::{Classifier, Stages};
use super::column::{Buffers, Column};
use super::{Report, RowSort};
use crate::Result;
use crate::keys::simd::{Simd, with_simd};
use crate::memory::Buffer;
use crate::tuning::numbers::{BATCH, BATCHES_PER_REPORT};

/// What all stripes of a step have in common.
#[derive(Clone, Copy)]
pub(super) struct Shape<'a> {
    pub columns: &'a [Column<'a>],
    /// The rows in a block: a power of two.
    pub block: usize,
    pub buckets: usize,
}

impl Shape<'_> {
    /// A stripe's memory: for each column and bucket, a buffer and a spare block.
    pub fn stripe_bytes(&self) -> usize {
        2 * self.buckets * self.block * self.columns.iter().map(|column| column.width()).sum::<usize>()
    }
}

pub(super) struct RowStripe {
    pub rows: Range<usize>,
    /// The blocks that it has written, from its first row on.
    pub written: usize,
    /// For each bucket: its full blocks.
    blocks: Vec<usize>,
    /// For each column and bucket: see [`Buffers`].
    cursors: Vec<u32>,
    start: *mut u8,
    _memory: Buffer<MaybeUninit<u8>>,
}

// SAFETY: `start` points into its own memory. Tasks that share a stripe use the blocks of different buckets.
unsafe impl Send for RowStripe {}
// SAFETY: the same.
unsafe impl Sync for RowStripe {}

impl RowStripe {
    pub fn new(shape: Shape<'_>, rows: Range<usize>) -> Result<Self> {
        let buckets = shape.buckets;
        let mut memory = Buffer::<MaybeUninit<u8>>::new(shape.stripe_bytes())?;
        let cursors =
            (0..shape.columns.len() * buckets).map(|at| (at % buckets * shape.block) as u32).collect();
        Ok(Self {
            rows,
            written: 0,
            blocks: vec![0; buckets],
            cursors,
            start: memory.as_mut_ptr().cast(),
            _memory: memory,
        })
    }

    /// The buffer of a column and a bucket. The numbers after the last bucket's are those of the spare blocks.
    fn buffer(&self, shape: Shape<'_>, column: usize, number: usize) -> *mut u8 {
        let before: usize = shape.columns[..column].iter().map(|column| column.width()).sum();
        self.start.wrapping_add(
            (2 * self.blocks.len() * before + number * shape.columns[column].width()) * shape.block,
        )
    }

    /// The rows of a bucket that are still in its buffer.
    fn left_over(&self, shape: Shape<'_>, bucket: usize) -> usize {
        self.cursors[bucket] as usize - bucket * shape.block
    }

    /// The rows of its fragment of a bucket.
    pub fn len(&self, shape: Shape<'_>, bucket: usize) -> usize {
        self.blocks[bucket] * shape.block + self.left_over(shape, bucket)
    }

    /// Distributes its rows until they end or the call is interrupted. `labels` gets the bucket of each written block.
    ///
    /// # Safety
    /// Its rows are this task's. They are not whole again before [`undo`](Self::undo), or the end of the step.
    pub unsafe fn distribute<const N: usize>(
        &mut self,
        sort: &RowSort<'_, N>,
        (shape, classifier): (Shape<'_>, &Classifier<N>),
        is_first_step: bool,
        labels: &mut [usize],
        report: Report<'_>,
    ) {
        let mut keys = [[0; N]; BATCH];
        let mut stages = Stages::EMPTY;
        let mut buckets = [0; BATCH];
        for (number, first) in self.rows.clone().step_by(BATCH).enumerate() {
            let len = BATCH.min(self.rows.end - first);
            let keys = &mut keys[..len];
            let buckets = &mut buckets[..len];
            // SAFETY: no block has been written beyond the rows that have been read.
            if unsafe { sort.rows.attempt_keys(sort.call, first, keys, is_first_step) }.is_none() {
                return;
            }
            sort.prefetch(first + len..self.rows.end.min(first + 2 * BATCH));
            with_simd!(sort.backend, |simd| simd.enter(
                #[inline(always)]
                || classifier.classify(keys, &mut stages, buckets)
            ));
            // SAFETY: the classifier's buckets are the shape's.
            unsafe { self.scatter(shape, first, buckets, labels) };
            if (number + 1) % BATCHES_PER_REPORT == 0 {
                report(BATCHES_PER_REPORT * BATCH);
            }
        }
    }

    /// Moves the rows from `first` on, which are the next, to their `buckets`. Each column fills the same blocks.
    ///
    /// # Safety
    /// The stripe's rows are this task's, and the buckets are the shape's.
    unsafe fn scatter(&mut self, shape: Shape<'_>, first: usize, buckets: &[u16], labels: &mut [usize]) {
        let written = self.written;
        let count = self.blocks.len();
        for (number, column) in shape.columns.iter().enumerate() {
            let start = self.buffer(shape, number, 0);
            let bytes = shape.block * column.width();
            self.written = written;
            let mut empty = |bucket: usize| {
                self.blocks[bucket] += usize::from(number == 0);
                let slot = column.at(self.rows.start + self.written * shape.block);
                debug_assert!(self.rows.start + (self.written + 1) * shape.block <= first + buckets.len());
                // SAFETY: at least as many rows have been read as are now written.
                unsafe { ptr::copy_nonoverlapping(start.add(bucket * bytes), slot, bytes) };
                labels[self.written] = bucket;
                self.written += 1;
            };
            let cursors = &mut self.cursors[number * count..][..count];
            // SAFETY: the caller's promise, and `new` has made the blocks and the cursors.
            unsafe {
                column.scatter(
                    first,
                    buckets,
                    Buffers { start, cursors, block: shape.block as u32 },
                    &mut empty,
                )
            };
        }
    }

    /// Copies `len` rows of block `number` of its memory to the columns, from `row` on.
    ///
    /// # Safety
    /// The block holds so many rows, and those that they replace are this task's.
    unsafe fn write(&self, shape: Shape<'_>, number: usize, len: usize, row: usize) {
        for (index, column) in shape.columns.iter().enumerate() {
            debug_assert!(number < 2 * shape.buckets && len <= shape.block && row + len <= column.len());
            // SAFETY: the caller's promise.
            unsafe {
                ptr::copy_nonoverlapping(
                    self.buffer(shape, index, number),
                    column.at(row),
                    len * column.width(),
                )
            };
        }
    }

    /// Gives the stripe all its rows back, in some order.
    ///
    /// # Safety
    /// Its rows are this task's, and none of its blocks has moved.
    pub unsafe fn undo(&self, shape: Shape<'_>) {
        let mut row = self.rows.start + self.written * shape.block;
        for bucket in 0..shape.buckets {
            // SAFETY: the buffers hold as many rows as were read and not overwritten.
            unsafe { self.write(shape, bucket, self.left_over(shape, bucket), row) };
            row += self.left_over(shape, bucket);
        }
    }

    /// Copies the block at `row` to the spare block of a bucket.
    ///
    /// # Safety
    /// The block's rows and the spare block are this task's.
    pub unsafe fn set_aside(&self, shape: Shape<'_>, bucket: usize, row: usize) {
        for (index, column) in shape.columns.iter().enumerate() {
            debug_assert!(bucket < shape.buckets && row + shape.block <= column.len());
            let spare = self.buffer(shape, index, self.blocks.len() + bucket);
            // SAFETY: the caller's promise.
            unsafe { ptr::copy_nonoverlapping(column.at(row), spare, shape.block * column.width()) };
        }
    }

    /// Writes its fragment of a bucket whose rows are all the same, as copies of the bucket's buffer.
    ///
    /// # Safety
    /// The fragment's `rows` are this task's, and their elements may be duplicated.
    pub unsafe fn fill(&self, shape: Shape<'_>, bucket: usize, rows: Range<usize>) {
        for row in rows.clone().step_by(shape.block) {
            // SAFETY: the caller's promise. The buffer has been full once, or else holds all the rows.
            unsafe { self.write(shape, bucket, shape.block.min(rows.end - row), row) };
        }
    }

    /// Joins its fragment of a bucket, in input order, from row `first` on.
    ///
    /// # Safety
    /// The fragment's rows are this task's. Its blocks lie in the `slots` among them, and one that did not fit has been
    /// set aside.
    pub unsafe fn assemble(&self, shape: Shape<'_>, bucket: usize, first: usize, slots: Range<usize>) {
        let mut row = first;
        if self.blocks[bucket] > 0 {
            let in_slots = slots.len().min(self.blocks[bucket] * shape.block);
            for column in shape.columns.iter().filter(|_| in_slots > 0) {
                debug_assert!(first <= slots.start && slots.start + in_slots <= column.len());
                // SAFETY: the caller's promise.
                unsafe { ptr::copy(column.at(slots.start), column.at(first), in_slots * column.width()) };
            }
            row += self.blocks[bucket] * shape.block;
            // SAFETY: the same.
            unsafe {
                self.write(shape, self.blocks.len() + bucket, row - first - in_slots, first + in_slots)
            };
        }
        // SAFETY: the same.
        unsafe { self.write(shape, bucket, self.left_over(shape, bucket), row) };
    }
}

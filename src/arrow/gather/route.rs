//! Moves a column's values into a new order without a cache miss for each.
//!
//! The input is cut into *stripes* and the output into *blocks*, both small enough for the cache. The rows that go
//! from one stripe to one block are a *fragment*. One pass orders each stripe by block, into a buffer. A second
//! collects each block's fragments and puts their values in place. Memory is only read and written in streams, and
//! the random accesses stay in cache. The route is worked out once, for all columns.

#![allow(unsafe_code)]

use std::ops::Range;

use arrow_array::OffsetSizeTrait;
use arrow_buffer::ArrowNativeType;

use crate::Result;
use crate::arrow::column::Column;
use crate::memory::{copy_over, huge_vec, zeroed_vec};
use crate::runtime::{Call, PerWorker, Scratch, group_at};
use crate::sort::fragments::{CallTable, in_stripes_of};
use crate::tuning::tables::{FRAGMENTS_AHEAD, LONG_STRING, MOVED_ROWS as ROWS};

/// Bytes after a buffer of strings that a short copy may overwrite.
const PADDING: usize = 64;

/// Writes the values of some rows of a column.
pub(super) type ReadValues<'l, T> = dyn Fn(Range<usize>, &mut [T]) + Sync + 'l;

fn cast<T: ArrowNativeType>(words: &mut [u128]) -> &mut [T] {
    assert!(align_of::<T>() <= align_of::<u128>());
    // SAFETY: Arrow's native types are plain numbers, for which any bits are valid.
    unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast(), size_of_val(words) / size_of::<T>()) }
}

/// What a worker keeps from one task to the next.
#[derive(Default)]
struct Bench {
    values: Vec<u128>,
    bytes: Vec<u8>,
}

impl Bench {
    /// Room for a stripe's values, and a buffer for bytes.
    fn split<T: ArrowNativeType>(&mut self) -> (&mut [T; ROWS], &mut Vec<u8>) {
        self.values.resize(self.values.len().max(ROWS * size_of::<T>() / 16), 0);
        (cast(&mut self.values).first_chunk_mut().expect("room"), &mut self.bytes)
    }
}

pub(super) struct Route<'c> {
    call: &'c Call<'c>,
    input_len: usize,
    stripes: usize,
    blocks: usize,
    /// For each stripe, [`ROWS`] entries: its rows in the order of their blocks.
    leaving: Scratch<'c, u16>,
    /// The fragments of that order, with the blocks as buckets.
    table: CallTable<'c, u16>,
    /// For each row of the output: its position among its block's fragments, end to end.
    arriving: Scratch<'c, u16>,
    /// The values between the two passes. Every column uses it.
    between: Option<Scratch<'c, u128>>,
    benches: PerWorker<Bench>,
}

/// Tasks for the pieces of `size` of a buffer that is spread over the groups, each with its number.
fn pieces<'b, T>(
    call: &Call<'_>,
    buffer: &'b mut [T],
    size: usize,
) -> impl Iterator<Item = (usize, (usize, &'b mut [T]))> + use<'b, T> {
    let homes = call.spread(buffer.len().div_ceil(size));
    buffer.chunks_mut(size).enumerate().map(move |piece| (group_at(&homes, piece.0), piece))
}

/// Copies `fragments` to `out`, end to end.
#[inline(always)]
fn collect<'f, T: Copy + 'f>(fragments: impl Iterator<Item = &'f [T]>, mut out: &mut [T]) {
    for fragment in fragments {
        out.split_off_mut(..fragment.len()).expect("room for the block").copy_from_slice(fragment);
    }
}

impl<'c> Route<'c> {
    /// The route that takes `rows`, which are different and below `input_len`, to the output in that order.
    pub fn new(call: &'c Call<'c>, rows: &[usize], input_len: usize) -> Result<Self> {
        let (stripes, blocks) = (input_len.div_ceil(ROWS), rows.len().div_ceil(ROWS));
        let new = |count: usize, size: usize| call.spread_scratch::<u16>(&call.spread(count), size);

        // Each block orders its rows by stripe, as a counting sort does.
        let mut arriving = new(rows.len(), 1)?;
        let mut by_block = new(blocks, ROWS)?;
        let mut by_stripe = CallTable::<u16>::spread(call, blocks, stripes)?;
        let tasks =
            pieces(call, &mut arriving, ROWS).zip(by_block.chunks_mut(ROWS).zip(by_stripe.rows_mut()));
        call.map(
            "route",
            0,
            tasks.map(|((group, block), rest)| (group, (block, rest))),
            |_, ((block, arriving), (sources, starts))| {
                let rows = &rows[block * ROWS..][..arriving.len()];
                rows.iter().for_each(|row| starts[row / ROWS + 1] += 1);
                (0..stripes).for_each(|stripe| starts[stripe + 1] += starts[stripe]);
                let mut next = starts.to_vec();
                for (position, row) in arriving.iter_mut().zip(rows) {
                    *position = next[row / ROWS];
                    next[row / ROWS] += 1;
                    sources[usize::from(*position)] = (row % ROWS) as u16;
                }
                Ok(())
            },
        )?;

        // Each stripe collects its fragments of those lists.
        let mut leaving = new(stripes, ROWS)?;
        let mut table = CallTable::<u16>::spread(call, stripes, blocks)?;
        let tasks = pieces(call, &mut leaving, ROWS).zip(table.rows_mut());
        call.map(
            "route",
            0,
            tasks.map(|((group, stripe), starts)| (group, (stripe, starts))),
            |_, ((stripe, leaving), starts)| {
                let fragments =
                    by_stripe.walk(stripe, 0..blocks, FRAGMENTS_AHEAD, &by_block, in_stripes_of(ROWS));
                for (block, fragment) in fragments.enumerate() {
                    let sources = &by_block[fragment];
                    leaving[starts[block].into()..][..sources.len()].copy_from_slice(sources);
                    starts[block + 1] = starts[block] + sources.len() as u16;
                }
                Ok(())
            },
        )?;
        Ok(Self {
            call,
            input_len,
            stripes,
            blocks,
            leaving,
            table,
            arriving,
            between: None,
            benches: PerWorker::new(call.workers()),
        })
    }

    fn rows_of(&self, stripe: usize) -> Range<usize> {
        stripe * ROWS..self.input_len.min((stripe + 1) * ROWS)
    }

    fn leaving(&self, stripe: usize) -> &[u16] {
        &self.leaving[stripe * ROWS..][..self.table.row(stripe)[self.blocks].into()]
    }

    fn arriving(&self, block: usize) -> &[u16] {
        &self.arriving[block * ROWS..self.arriving.len().min((block + 1) * ROWS)]
    }

    /// The buffer between the passes, with at least `bytes`. Give it back afterwards.
    fn take_between(&mut self, bytes: usize) -> Result<Scratch<'c, u128>> {
        let (call, words) = (self.call, bytes.div_ceil(16));
        self.between
            .take()
            .filter(|old| old.len() >= words)
            .map_or_else(|| call.spread_scratch(&call.spread(words), 1), Ok)
    }

    /// The fragments of `block` in `between`, which has [`ROWS`] values for each stripe.
    #[inline(always)]
    fn fragments<'b, T>(&'b self, between: &'b [T], block: usize) -> impl Iterator<Item = &'b [T]> {
        let ranges = self.table.walk(block, 0..self.stripes, FRAGMENTS_AHEAD, between, in_stripes_of(ROWS));
        ranges.map(|range| &between[range])
    }

    /// Moves values of a fixed width.
    pub fn values<T: ArrowNativeType>(&mut self, load: &ReadValues<'_, T>) -> Result<Vec<T>> {
        let mut words = self.take_between(self.stripes * ROWS * size_of::<T>())?;
        let (call, between) = (self.call, &mut cast::<T>(&mut words)[..self.stripes * ROWS]);
        call.map("gather", self.input_len, pieces(call, between, ROWS), |worker, (stripe, out)| {
            let mut bench = self.benches.of(worker);
            let (values, rows) = (bench.split::<T>().0, self.rows_of(stripe));
            load(rows.clone(), &mut values[..rows.len()]);
            out.iter_mut()
                .zip(self.leaving(stripe))
                .for_each(|(out, &row)| *out = values[usize::from(row) % ROWS]);
            worker.advance(rows.len());
            Ok(())
        })?;

        let (len, between) = (self.arriving.len(), &*between);
        let mut moved = huge_vec::<T>(len)?;
        call.map(
            "gather",
            len,
            pieces(call, &mut moved.spare_capacity_mut()[..len], ROWS),
            |worker, (block, out)| {
                let mut bench = self.benches.of(worker);
                let values = bench.split::<T>().0;
                collect(self.fragments(between, block), values);
                out.iter_mut()
                    .zip(self.arriving(block))
                    .for_each(|(out, &position)| _ = out.write(values[usize::from(position) % ROWS]));
                worker.advance(out.len());
                Ok(())
            },
        )?;
        // SAFETY: every task succeeded, and wrote all of its block.
        unsafe { moved.set_len(len) };
        self.between = Some(words);
        Ok(moved)
    }

    /// Moves strings, and gives their offsets and bytes. It declines if they are long, or too many for the offsets.
    /// `size` bounds the bytes of some rows.
    pub fn strings<O: OffsetSizeTrait>(
        &mut self,
        column: &Column<'_>,
        size: impl Fn(Range<usize>) -> usize,
    ) -> Result<Option<(Vec<O>, Vec<u8>)>> {
        let (call, blocks) = (self.call, self.blocks);
        let sizes: Vec<usize> = (0..self.stripes).map(|stripe| size(self.rows_of(stripe))).collect();
        let bound = sizes.iter().fold(0, |sum: usize, &size| sum.saturating_add(size));
        if bound > (LONG_STRING * self.input_len).min(O::MAX_OFFSET)
            || sizes.iter().any(|&size| size > 8 * LONG_STRING * ROWS)
        {
            return Ok(None);
        }
        // Between the passes lie all lengths, and then each stripe's bytes.
        let lens_bytes = 4 * self.stripes * ROWS;
        let mut words = self.take_between(lens_bytes + bound + self.stripes * PADDING)?;
        let (lens, bytes) = words.split_at_mut(lens_bytes / 16);
        let (lens, between) = (cast::<u32>(lens), cast::<u8>(bytes));
        let mut byte_table = CallTable::<u32>::spread(call, self.stripes, blocks)?;
        let mut free = &mut between[..];
        let tasks = pieces(call, lens, ROWS).zip(&sizes).zip(byte_table.rows_mut());
        let tasks = tasks.filter_map(|(((group, stripe), size), byte_starts)| {
            Some((group, (stripe, byte_starts, free.split_off_mut(..size + PADDING)?)))
        });
        call.map("gather", self.input_len, tasks, |worker, ((stripe, lens), byte_starts, out)| {
            let mut bench = self.benches.of(worker);
            // A string's start in the bench, above its length.
            let (spans, bytes) = bench.split::<u64>();
            bytes.resize(bytes.len().max(out.len()), 0);
            let (mut row, mut at) = (0, 0);
            column.each(self.rows_of(stripe), |rest, len| {
                // Only offsets that go backwards could pass the bound, and the column has noted those.
                let len = len.min(sizes[stripe] - at);
                copy_over::<32>(&mut bytes[at..], rest, len);
                spans[row % ROWS] = (at as u64) << 32 | len as u64;
                (row, at) = (row + 1, at + len);
            });
            let mut at = 0;
            for (ends, byte_end) in self.table.row(stripe).windows(2).zip(&mut byte_starts[1..]) {
                let fragment = usize::from(ends[0])..usize::from(ends[1]);
                for (len, &row) in lens[fragment.clone()].iter_mut().zip(&self.leaving(stripe)[fragment]) {
                    let span = spans[usize::from(row) % ROWS];
                    *len = span as u32;
                    copy_over::<32>(&mut out[at..], &bytes[(span >> 32) as usize..], *len as usize);
                    at += *len as usize;
                }
                *byte_end = at as u32;
            }
            worker.advance(row);
            Ok(())
        })?;
        column.check()?;

        let bases: Vec<usize> =
            sizes.iter().scan(0, |end, size| Some(std::mem::replace(end, *end + size + PADDING))).collect();
        let locate =
            |stripe: usize, range: Range<usize>| bases[stripe] + range.start..bases[stripe] + range.end;
        let between = &*between;
        let block_sizes = byte_table.sizes(call, "gather")?;
        if block_sizes.iter().any(|&size| size > 8 * LONG_STRING * ROWS) {
            return Ok(None);
        }
        let (len, total, lens) = (self.arriving.len(), block_sizes.iter().sum(), &*lens);
        let (mut offsets, mut moved) = (huge_vec::<O>(len + 1)?, zeroed_vec::<u8>(total)?);
        let mut free = &mut moved[..];
        let tasks = pieces(call, &mut offsets.spare_capacity_mut()[..len], ROWS).zip(block_sizes);
        let tasks = tasks.filter_map(|((group, block), size)| {
            Some((group, (block, total - free.len(), free.split_off_mut(..size)?)))
        });
        call.map("gather", len, tasks, |worker, ((block, offsets), base, out)| {
            let mut bench = self.benches.of(worker);
            let (spans, bytes) = bench.split::<u64>();
            bytes.resize(bytes.len().max(out.len() + PADDING), 0);
            let ranges = byte_table.walk(block, 0..self.stripes, FRAGMENTS_AHEAD, between, locate);
            collect(ranges.map(|range| &between[range]), bytes);
            let (mut row, mut at) = (0, 0);
            for fragment in self.fragments(lens, block) {
                for &len in fragment {
                    spans[row % ROWS] = at << 32 | u64::from(len);
                    (row, at) = (row + 1, at + u64::from(len));
                }
            }
            let mut at = 0;
            for (offset, &position) in offsets.iter_mut().zip(self.arriving(block)) {
                let span = spans[usize::from(position) % ROWS];
                offset.write(O::usize_as(base + at));
                copy_over::<32>(&mut out[at..], &bytes[(span >> 32) as usize..], span as u32 as usize);
                at += span as u32 as usize;
            }
            worker.advance(row);
            Ok(())
        })?;
        // SAFETY: every task succeeded, and wrote an offset for each row of its block.
        unsafe { offsets.set_len(len) };
        offsets.push(O::usize_as(total));
        self.between = Some(words);
        Ok(Some((offsets, moved)))
    }

    /// Frees its memory with all workers.
    pub fn release(self) -> Result<()> {
        self.call.release(Vec::from_iter(self.between));
        self.benches.release(self.call)
    }
}

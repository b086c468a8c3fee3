//! One column of numbers is sorted with no indices: its valid values are copied, and the copy is sorted in place.

use std::ops::Range;

use arrow_array::ArrayRef;
use arrow_buffer::{ArrowNativeType, Buffer, NullBuffer};
use arrow_schema::{DataType, IntervalUnit};

use super::chunks::{Chunks, Slice};
use super::gather::direct::bits;
use super::gather::primitive_array;
use super::keys::Key;
use super::{Convention, Sorter};
use crate::Result;
use crate::memory::zeroed_vec;
use crate::runtime::Call;
use crate::sort::numbers::{ArraySort, Bits, Coding, Kind};
use crate::tuning::VALUES_PER_TASK;

/// How many of some `rows` are not null.
fn count_valid(chunks: &Chunks<'_>, rows: Range<usize>) -> usize {
    let valid = |Slice { chunk, rows, .. }| match &chunks.nulls[chunk] {
        Some(nulls) => nulls.buffer().count_set_bits_offset(nulls.offset() + rows.start, rows.len()),
        None => rows.len(),
    };
    chunks.slices(rows).map(valid).sum()
}

/// Fills `target` with the values that are not null.
fn copy_valid<B: ArrowNativeType>(call: &Call<'_>, chunks: &Chunks<'_>, mut target: &mut [B]) -> Result<()> {
    let len = chunks.len();
    let buffers = chunks.first_buffers::<B>();
    let pieces = || call.pieces(len, VALUES_PER_TASK);
    let counts = call.map("scan", 0, pieces(), |_, rows| Ok(count_valid(chunks, rows)))?;
    let tasks = pieces()
        .zip(counts)
        .filter_map(|((group, rows), count)| Some((group, (rows, target.split_off_mut(..count)?))));
    let copied = call.map("gather", len, tasks, |worker, (rows, target)| {
        worker.advance(rows.len());
        let mut end = 0;
        for Slice { chunk, rows, .. } in chunks.slices(rows) {
            let values = &buffers[chunk][rows.clone()];
            let Some(nulls) = &chunks.nulls[chunk] else {
                target[end..][..values.len()].copy_from_slice(values);
                end += values.len();
                continue;
            };
            for row in nulls.inner().slice(rows.start, rows.len()).set_indices() {
                target[end] = values[row];
                end += 1;
            }
        }
        Ok(())
    });
    copied.map(drop)
}

impl Sorter<'_> {
    /// The first `limit` of the column's sorted values. None unless each is one number of up to 128 bits.
    pub(super) fn sort_values(
        &self,
        call: &Call<'_>,
        key: &Key<'_>,
        limit: usize,
    ) -> Result<Option<ArrayRef>> {
        let kind = key.0.data_type();
        let options = key.1;
        let has_parts = matches!(kind, DataType::Interval(unit) if *unit != IntervalUnit::YearMonth);
        let Some(width) = kind.primitive_width().filter(|_| !has_parts && key.0.len().min(limit) > 0) else {
            return Ok(None);
        };
        let nans_first = match self.convention {
            Convention::ArrowRs => None,
            Convention::Pyarrow => Some(options.nulls_first),
            Convention::Polars | Convention::DuckDb => Some(options.descending),
        };
        let (kind, missing_first) = match kind {
            _ if kind.is_floating() => (Kind::Float, nans_first),
            _ if kind.is_unsigned_integer() => (Kind::Unsigned, None),
            _ => (Kind::Signed, None),
        };
        let coding = Coding { kind, descending: options.descending, missing_first };
        let sort = ArraySort { limit, ..ArraySort::new(self.runtime.number_sorter(call), coding) };
        let sorted = match width {
            1 => sorted::<u8>,
            2 => sorted::<u16>,
            4 => sorted::<u32>,
            8 => sorted::<u64>,
            16 => sorted::<u128>,
            _ => return Ok(None),
        };
        sorted(sort, key).map(Some)
    }
}

fn sorted<B: Bits + ArrowNativeType>(sort: ArraySort<'_>, (chunks, options): &Key<'_>) -> Result<ArrayRef> {
    let call = sort.sorter.call;
    let len = chunks.len();
    let kept = chunks.len().min(sort.limit);
    let nulls: usize = chunks.nulls.iter().flatten().map(NullBuffer::null_count).sum();
    let valid = if options.nulls_first { nulls..len } else { 0..len - nulls };
    // All of a result is the caller's to count, but not what a limit cuts off.
    let _cut_off = call.reserve((len - kept) * size_of::<B>())?;
    let mut values = zeroed_vec::<B>(len)?;
    if valid.start < kept {
        copy_valid(call, chunks, &mut values[valid.clone()])?;
        ArraySort { limit: kept - valid.start, ..sort }.run(B::as_any(&mut values[valid.clone()]))?;
    }
    values.truncate(kept);
    values.shrink_to_fit();
    let validity = (nulls > 0).then(|| bits(call, kept, |row| valid.contains(&row))).transpose()?;
    Ok(primitive_array(chunks.data_type(), Buffer::from_vec(values), validity.map(Into::into)))
}

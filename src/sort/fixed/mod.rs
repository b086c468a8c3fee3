//! Sorts rows by keys of a fixed number of bits.
//!
//! A row's key and its number are packed into one *record* of a few 64-bit limbs, so nothing is ever looked up:
//!
//! ```text
//! record:  | key, from the top bit | zeros | row number |
//! ```
//!
//! Records are all different, and their order is the stable order of the rows. So splitters drawn from a sample make
//! even buckets of any input, however many keys are equal.
//!
//! A task packs a *stripe* of rows in cache and stores its records bucket by bucket. Another collects one bucket's
//! *fragment* of each stripe, [sorts](bucket) them in cache, and writes out the row numbers.

mod bucket;

use std::ops::Range;

use super::fragments::{CallTable, in_stripes_of};
use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::memory::zeroed_vec;
use crate::random::Random;
use crate::runtime::{Call, PerWorker, Scratch, Segment, cut, group_at};
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::Tuning;
use crate::tuning::tables::*;

/// The widest record, in limbs. It holds a key of 256 bits.
const MOST_LIMBS: usize = 5;

/// Keys of equal width.
pub(crate) trait FixedKeys: Sync {
    fn bits(&self) -> usize;

    /// Sets the bits of the keys of `rows` in `records`, which are zero.
    fn pack<const N: usize>(&self, rows: Range<usize>, records: &mut [[u64; N]]);
}

fn row_bits(len: usize) -> usize {
    (usize::BITS - len.leading_zeros()) as usize
}

/// Whether `len` keys of so many `bits` fit records.
pub(crate) fn fits(bits: usize, len: usize) -> bool {
    bits + row_bits(len) <= 64 * MOST_LIMBS
}

/// The first `limit` of `len` rows in stable order. The keys must [fit](fits).
pub(crate) fn sort(
    call: &Call<'_>,
    backend: Backend,
    tuning: &Tuning,
    keys: &impl FixedKeys,
    len: usize,
    limit: usize,
) -> Result<Vec<usize>> {
    match (keys.bits() + row_bits(len)).div_ceil(64) {
        _ if len.min(limit) == 0 => Ok(Vec::new()),
        1 => sort_records::<1>(call, backend, tuning, keys, len, limit),
        2 => sort_records::<2>(call, backend, tuning, keys, len, limit),
        3 => sort_records::<3>(call, backend, tuning, keys, len, limit),
        _ => sort_records::<MOST_LIMBS>(call, backend, tuning, keys, len, limit),
    }
}

/// Fills `records` with those of `rows`.
fn pack<const N: usize>(keys: &impl FixedKeys, rows: Range<usize>, records: &mut [[u64; N]]) {
    for (first, records) in rows.step_by(PACKED_ROWS).zip(records.chunks_mut(PACKED_ROWS)) {
        for (row, record) in (first as u64..).zip(&mut *records) {
            *record = [0; N];
            record[N - 1] = row;
        }
        keys.pack(first..first + records.len(), records);
    }
}

/// Finds a record's bucket: a table on the first limb gives the few splitters that it may lie between.
struct SplitterKeys<const N: usize> {
    /// Bucket `i` starts at splitter `i - 1`. One that no record reaches is added at the end.
    splitters: Vec<[u64; N]>,
    least: u64,
    shift: u32,
    /// For each range of first limbs, and one more: how many splitters lie below it.
    below: Vec<u16>,
}

impl<const N: usize> SplitterKeys<N> {
    fn draw(call: &Call<'_>, keys: &impl FixedKeys, len: usize, buckets: usize) -> Result<Self> {
        let intervals: Vec<_> = cut(0..len, if buckets > 1 { buckets * OVERSAMPLING } else { 1 }).collect();
        let drawn = call.map("sample", 0, call.pieces(intervals.len(), PACKED_ROWS), |_, piece| {
            let mut random = Random::new(piece.start as u64);
            let draw = |interval: &Range<usize>| {
                let (row, mut record) = (interval.start + random.below(interval.len()), [[0; N]]);
                pack(keys, row..row + 1, &mut record);
                record[0]
            };
            Ok(intervals[piece].iter().map(draw).collect::<Vec<_>>())
        })?;
        let mut sample = drawn.concat();
        bucket::Sorter::default().sort(&mut sample, (1 << row_bits(len)) - 1, usize::MAX);
        let mut splitters: Vec<_> =
            (1..buckets).map(|bucket| sample[bucket * sample.len() / buckets]).collect();

        let (least, most) = (sample[0][0], sample[sample.len() - 1][0]);
        let slots = (8 * buckets).next_power_of_two();
        let shift = (u64::BITS - (most - least).leading_zeros()).saturating_sub(slots.ilog2());
        let mut below = vec![0; slots + 1];
        splitters.iter().for_each(|splitter| below[((splitter[0] - least) >> shift) as usize + 1] += 1);
        (0..slots).for_each(|slot| below[slot + 1] += below[slot]);
        splitters.push([u64::MAX; N]);
        Ok(Self { splitters, least, shift, below })
    }

    #[inline(always)]
    fn bucket_of(&self, record: &[u64; N]) -> usize {
        let slot =
            (record[0].saturating_sub(self.least) >> self.shift).min(self.below.len() as u64 - 2) as usize;
        let [first, end] = [slot, slot + 1].map(|slot| usize::from(self.below[slot]));
        if end - first > 1 {
            return first
                + self.splitters[first..end].partition_point(|splitter| !bucket::is_less(record, splitter));
        }
        first + usize::from(!bucket::is_less(record, &self.splitters[first]))
    }

    /// Copies `records` to `stripe` bucket by bucket, in their order. `starts` gets where each bucket starts, and the end.
    #[inline(always)]
    fn scatter(
        &self,
        records: &[[u64; N]],
        buckets: &mut Vec<u16>,
        stripe: &mut [[u64; N]],
        starts: &mut [u32],
    ) {
        buckets.clear();
        buckets.extend(records.iter().map(|record| self.bucket_of(record) as u16));
        let mut next = [0u32; MOST_BUCKETS];
        buckets.iter().for_each(|&bucket| next[usize::from(bucket) % MOST_BUCKETS] += 1);
        for (bucket, next) in next[..starts.len() - 1].iter_mut().enumerate() {
            starts[bucket + 1] = starts[bucket] + std::mem::replace(next, starts[bucket]);
        }
        for (record, &bucket) in records.iter().zip(&*buckets) {
            let next = &mut next[usize::from(bucket) % MOST_BUCKETS];
            stripe[std::mem::replace(next, *next + 1) as usize] = *record;
        }
    }
}

/// What a worker keeps from one task to the next.
#[derive(Default)]
struct Bench<const N: usize> {
    records: Vec<[u64; N]>,
    ordered: Vec<[u64; N]>,
    buckets: Vec<u16>,
    sorter: bucket::Sorter<N>,
}

fn sort_records<const N: usize>(
    call: &Call<'_>,
    backend: Backend,
    tuning: &Tuning,
    keys: &impl FixedKeys,
    len: usize,
    limit: usize,
) -> Result<Vec<usize>> {
    let aim = tuning.packed_bytes;
    let for_workers =
        if call.workers() > 1 { (call.workers() * PARTS_PER_WORKER).min(len / LEAST_ROWS) } else { 1 };
    let buckets = (8 * N * len / aim).max(for_workers).clamp(1, MOST_BUCKETS);
    let stripe_rows = (STRIPE_BUCKETS * aim / (8 * N))
        .min(len.div_ceil(for_workers.max(1)))
        .max(buckets * FRAGMENT_BYTES / (8 * N));
    let splitters = SplitterKeys::<N>::draw(call, keys, len, buckets)?;
    let mut stripes = Stripes::new(call, backend, len, stripe_rows, buckets)?;
    stripes.distribute(keys, &splitters)?;
    let order = stripes.sort_buckets(limit, aim)?;
    stripes.release().map(|()| order)
}

/// All records, stripe by stripe.
struct Stripes<'c, const N: usize> {
    call: &'c Call<'c>,
    backend: Backend,
    stripe_rows: usize,
    records: Scratch<'c, [u64; N]>,
    /// Which group's memory holds which records.
    homes: Vec<Segment>,
    table: CallTable<'c, u32>,
    benches: PerWorker<Bench<N>>,
}

impl<'c, const N: usize> Stripes<'c, N> {
    fn new(
        call: &'c Call<'c>,
        backend: Backend,
        len: usize,
        stripe_rows: usize,
        buckets: usize,
    ) -> Result<Self> {
        let homes = call.spread(len);
        let records = call.spread_scratch(&homes, 1)?;
        let table = CallTable::spread(call, len.div_ceil(stripe_rows), buckets)?;
        Ok(Self {
            call,
            backend,
            stripe_rows,
            records,
            homes,
            table,
            benches: PerWorker::new(call.workers()),
        })
    }

    /// Packs each stripe, and stores its records bucket by bucket.
    fn distribute(&mut self, keys: &impl FixedKeys, splitters: &SplitterKeys<N>) -> Result<()> {
        let Self { call, backend, stripe_rows, records, homes, table, benches } = self;
        let len = records.len();
        let stripes = records.chunks_mut(*stripe_rows).zip(table.rows_mut());
        let tasks = (0..).step_by(*stripe_rows).zip(stripes).map(|task| (group_at(homes, task.0), task));
        let done = call.map("distribute", len, tasks, |worker, (first, (stripe, starts))| {
            let Bench { records, ordered, buckets, .. } = &mut *benches.of(worker);
            records.resize(stripe.len(), [0; N]);
            ordered.resize(stripe.len(), [0; N]);
            pack(keys, first..first + stripe.len(), records);
            with_simd!(*backend, |simd| simd.enter(
                #[inline(always)]
                || splitters.scatter(records, buckets, ordered, starts)
            ));
            stripe.copy_from_slice(ordered);
            worker.advance(stripe.len());
            Ok(())
        });
        done.map(drop)
    }

    /// Collects and sorts the buckets that hold the first `limit` rows, and returns those rows. A bucket should have `aim` bytes.
    fn sort_buckets(&self, limit: usize, aim: usize) -> Result<Vec<usize>> {
        let Self { call, backend, stripe_rows, records: ref all, ref homes, ref table, ref benches } = *self;
        let row_mask = (1 << row_bits(all.len())) - 1;
        let total = all.len().min(limit);
        let mut order = zeroed_vec::<usize>(total)?;
        let mut free = &mut order[..];
        let mut end = 0;
        let tasks = table.sizes(call, "count")?.into_iter().enumerate().filter_map(|(bucket, size)| {
            end += size;
            let rows = free.split_off_mut(..free.len().min(size))?;
            (!rows.is_empty()).then(|| (group_at(homes, end - 1), (bucket, rows)))
        });
        call.map("sort", total, tasks, |worker, (bucket, rows)| {
            let Bench { records, sorter, .. } = &mut *benches.of(worker);
            records.clear();
            let stripes = 0..all.len().div_ceil(stripe_rows);
            for fragment in
                table.walk(bucket, stripes, FRAGMENTS_AHEAD, all.as_ptr(), in_stripes_of(stripe_rows))
            {
                records.extend_from_slice(&all[fragment]);
            }
            with_simd!(backend, |simd| simd.enter(
                #[inline(always)]
                || {
                    let splits = sorter.sort(records, row_mask, aim);
                    worker.count(|counters| counters.sequential_steps += splits);
                    rows.iter_mut()
                        .zip(&*records)
                        .for_each(|(row, record)| *row = (record[N - 1] & row_mask) as usize);
                }
            ));
            worker.advance(rows.len());
            Ok(())
        })?;
        Ok(order)
    }

    /// Frees its memory with all workers.
    fn release(self) -> Result<()> {
        self.benches.release(self.call)?;
        self.call.release(vec![self.records]);
        Ok(())
    }
}

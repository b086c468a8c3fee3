//! The route by which a column's values reach a new order without a cache miss for each.
//!
//! The input is cut into *stripes* and the output into *blocks*, both small enough for the cache. The rows that go
//! from one stripe to one block are a *fragment*. One pass, a *hop*, orders each stripe by block, into a buffer. A last
//! one collects each block's fragments and puts their values in place. Memory is only read and written in streams, and
//! the random accesses stay in cache. The route is worked out once, for all columns.
//!
//! With very many rows, fragments would be too short. The output is then cut into *regions* of many blocks, and the
//! first hop orders each stripe by region. A region's fragments, end to end, are like an input of its own: a second hop
//! cuts that into stripes, and orders each by the region's blocks.

use std::ops::Range;

use super::staging::Staging;
use crate::Result;
use crate::memory::Pod;
use crate::runtime::{Call, PerWorker, Scratch, group_at};
use crate::sort::fragments::{CallTable, Position, in_stripes_of};
use crate::tuning::tables::{FRAGMENTS_AHEAD, MOST_REGIONS, MOVED_ROWS as ROWS, REGIONS_PER_WORKER};

/// A pass that orders each of its stripes by bucket: by block, or by region.
pub(super) struct Hop<'c> {
    pub stripes: usize,
    pub buckets: usize,
    /// For each stripe, [`ROWS`] entries: its rows in the order of their buckets.
    leaving: Scratch<'c, u16>,
    /// The fragments of that order.
    pub table: CallTable<'c, u16>,
}

/// Where the rows of a block, or of a second hop's stripe, come from: one bucket's fragments of some `stripes` of the
/// hop before, but for the `skipped` first rows of those.
#[derive(Clone)]
pub(super) struct Origin {
    pub stripes: Range<usize>,
    pub bucket: usize,
    pub skipped: usize,
}

pub(super) struct Route<'c> {
    pub input_len: usize,
    pub first: Hop<'c>,
    /// With regions: the second hop, and the origin of each of its stripes.
    pub second: Option<(Hop<'c>, Vec<Origin>)>,
    /// The origin of each block.
    pub blocks: Vec<Origin>,
    /// For each row of the output: its position among its block's fragments, end to end.
    pub arriving: Scratch<'c, u16>,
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

/// Room for `count` times `size` positions in a stripe.
fn positions<'c>(call: &'c Call<'c>, count: usize, size: usize) -> Result<Scratch<'c, u16>> {
    call.spread_scratch(&call.spread(count), size)
}

/// What each block or region asks of each stripe.
struct Requests<'c, P> {
    /// For each, `size` entries: the rows that it wants, stripe by stripe.
    rows: Scratch<'c, u16>,
    size: usize,
    /// The fragments of those lists, with the stripes as buckets.
    table: CallTable<'c, P>,
}

/// A counting sort by stripe of the rows that a block wants. `arriving` gets where each goes.
#[inline(always)]
fn request(rows: &[usize], arriving: &mut [u16], requested: &mut [u16], starts: &mut [u16]) {
    rows.iter().for_each(|row| starts[row / ROWS + 1] += 1);
    (1..starts.len()).for_each(|stripe| starts[stripe] += starts[stripe - 1]);
    let mut next = starts.to_vec();
    for (position, row) in arriving.iter_mut().zip(rows) {
        *position = next[row / ROWS];
        next[row / ROWS] += 1;
        requested[usize::from(*position)] = (row % ROWS) as u16;
    }
}

impl<'c> Hop<'c> {
    /// Each of the `stripes` collects its fragments of the `requests`. `askers` gives the numbers of those who ask of a
    /// stripe, which are `buckets` at most, and the number by which they know it.
    fn serve<P: Position>(
        call: &'c Call<'c>,
        requests: &Requests<'_, P>,
        [stripes, buckets]: [usize; 2],
        askers: impl Fn(usize) -> (Range<usize>, usize) + Sync,
    ) -> Result<Self> {
        let mut leaving = positions(call, stripes, ROWS)?;
        let mut table = CallTable::<u16>::spread(call, stripes, buckets)?;
        let tasks = pieces(call, &mut leaving, ROWS).zip(table.rows_mut());
        let tasks = tasks.map(|((group, stripe), starts)| (group, (stripe, starts)));
        call.map("route", 0, tasks, |_, ((stripe, leaving), starts)| {
            let (askers, known_as) = askers(stripe);
            let rows = &requests.rows[..];
            let count = askers.len();
            let locate = in_stripes_of(requests.size);
            let fragments = requests.table.walk(known_as, askers, FRAGMENTS_AHEAD, rows.as_ptr(), locate);
            for (bucket, fragment) in fragments.enumerate() {
                let len = fragment.len();
                leaving[starts[bucket].into()..][..len].copy_from_slice(&rows[fragment]);
                starts[bucket + 1] = starts[bucket] + len as u16;
            }
            let end = starts[count];
            starts[count..].fill(end);
            Ok(())
        })?;
        Ok(Self { stripes, buckets, leaving, table })
    }

    pub fn leaving(&self, stripe: usize) -> &[u16] {
        &self.leaving[stripe * ROWS..][..self.table.row(stripe)[self.buckets].into()]
    }

    /// An origin's fragments of the values that start each slot of `moved`.
    #[inline(always)]
    pub fn fragments<'b, T: Pod>(
        &'b self,
        moved: &'b Staging<'c>,
        origin: &Origin,
    ) -> impl Iterator<Item = &'b [T]> + use<'b, 'c, T> {
        let Origin { stripes, bucket, .. } = origin.clone();
        let values = moved.values::<T>();
        let locate = move |stripe: usize, range: Range<usize>| {
            let start = moved.start::<T>(stripe);
            start + range.start..start + range.end
        };
        self.table.walk(bucket, stripes, FRAGMENTS_AHEAD, values.as_ptr(), locate).map(|range| &values[range])
    }
}

impl<'c> Route<'c> {
    /// The route that takes `rows`, which are different and below `input_len`, to the output in that order.
    pub fn in_one_hop(call: &'c Call<'c>, rows: &[usize], input_len: usize) -> Result<Self> {
        let (stripes, blocks) = (input_len.div_ceil(ROWS), rows.len().div_ceil(ROWS));
        let mut arriving = positions(call, rows.len(), 1)?;
        let mut requests = Requests::<u16>::new(call, blocks, ROWS, stripes)?;
        let tasks = pieces(call, &mut arriving, ROWS).zip(requests.lists_mut());
        let tasks = tasks.map(|((group, block), list)| (group, (block, list)));
        call.map("route", 0, tasks, |_, ((block, arriving), (requested, starts))| {
            request(&rows[block * ROWS..][..arriving.len()], arriving, requested, starts);
            Ok(())
        })?;
        Ok(Self {
            input_len,
            first: Hop::serve(call, &requests, [stripes, blocks], |stripe| (0..blocks, stripe))?,
            second: None,
            blocks: (0..blocks).map(|bucket| Origin { stripes: 0..stripes, bucket, skipped: 0 }).collect(),
            arriving,
        })
    }

    /// The same by way of regions. There are about as many of those as each has blocks, so both hops' fragments are long.
    pub fn in_two_hops(call: &'c Call<'c>, rows: &[usize], input_len: usize) -> Result<Self> {
        let (stripes, blocks) = (input_len.div_ceil(ROWS), rows.len().div_ceil(ROWS));
        let aim = blocks.isqrt().max((REGIONS_PER_WORKER * call.workers()).min(MOST_REGIONS));
        let per_region = blocks.div_ceil(aim);
        let (regions, region_rows) = (blocks.div_ceil(per_region), per_region * ROWS);
        assert!(u32::try_from(region_rows).is_ok(), "a region's positions have 32 bits");
        let region_of =
            |block: usize| block - block % per_region..blocks.min(block - block % per_region + per_region);

        let mut arriving = positions(call, rows.len(), 1)?;
        let mut of_regions = Requests::<u32>::new(call, regions, region_rows, stripes)?;
        let mut of_blocks = Requests::<u16>::new(call, blocks, ROWS, per_region)?;
        let mut lists = of_blocks.lists_mut();
        let tasks = pieces(call, &mut arriving, region_rows).zip(of_regions.lists_mut());
        let tasks = tasks.map(|((group, region), own)| {
            (group, (region, own, Vec::from_iter(lists.by_ref().take(per_region))))
        });
        let benches = PerWorker::<Vec<usize>>::new(call.workers());
        let origins = call.map(
            "route regions",
            0,
            tasks,
            |worker, ((region, arriving), (requested, starts), lists)| {
                let rows = &rows[region * region_rows..][..arriving.len()];
                rows.iter().for_each(|row| starts[row / ROWS + 1] += 1);
                (1..starts.len()).for_each(|stripe| starts[stripe] += starts[stripe - 1]);
                // A block asks for its rows by the positions that they will have among the region's fragments.
                let mut next = starts.to_vec();
                let positions = &mut *benches.of(worker);
                for ((rows, arriving), (list, list_starts)) in
                    rows.chunks(ROWS).zip(arriving.chunks_mut(ROWS)).zip(lists)
                {
                    worker.check()?;
                    positions.clear();
                    positions.extend(rows.iter().map(|row| {
                        let position = next[row / ROWS] as usize;
                        next[row / ROWS] += 1;
                        requested[position] = (row % ROWS) as u16;
                        position
                    }));
                    request(positions, arriving, list, list_starts);
                }
                Ok(cut_region(region, starts))
            },
        )?;
        drop(lists);

        let origin = |block| Origin { stripes: region_of(block), bucket: block % per_region, skipped: 0 };
        let second = Hop::serve(call, &of_blocks, [blocks, per_region], |stripe| {
            (region_of(stripe), stripe % per_region)
        })?;
        drop(of_blocks);
        Ok(Self {
            input_len,
            first: Hop::serve(call, &of_regions, [stripes, regions], |stripe| (0..regions, stripe))?,
            second: Some((second, origins.concat())),
            blocks: (0..blocks).map(origin).collect(),
            arriving,
        })
    }

    /// The input's rows in a stripe of the first hop.
    pub fn rows_of(&self, stripe: usize) -> Range<usize> {
        stripe * ROWS..self.input_len.min((stripe + 1) * ROWS)
    }

    pub fn arriving(&self, block: usize) -> &[u16] {
        &self.arriving[block * ROWS..self.arriving.len().min((block + 1) * ROWS)]
    }

    /// The hop that the blocks collect from.
    pub fn last(&self) -> &Hop<'c> {
        self.second.as_ref().map_or(&self.first, |(hop, _)| hop)
    }
}

/// The origins of the stripes that a region is cut into. `starts` says where its fragments start, and the last ends.
fn cut_region(region: usize, starts: &[u32]) -> Vec<Origin> {
    let len = starts[starts.len() - 1] as usize;
    let holder = |position: usize| starts.partition_point(|&start| start as usize <= position) - 1;
    let origin = |first: usize| Origin {
        stripes: holder(first)..holder(len.min(first + ROWS) - 1) + 1,
        bucket: region,
        skipped: first - starts[holder(first)] as usize,
    };
    (0..len).step_by(ROWS).map(origin).collect()
}

impl<'c, P: Position> Requests<'c, P> {
    /// For so many `askers` of up to `size` rows each, from so many `stripes`.
    fn new(call: &'c Call<'c>, askers: usize, size: usize, stripes: usize) -> Result<Self> {
        Ok(Self {
            rows: positions(call, askers, size)?,
            size,
            table: CallTable::spread(call, askers, stripes)?,
        })
    }

    /// Each asker's list and its row of the table, to be filled.
    fn lists_mut(&mut self) -> impl Iterator<Item = (&mut [u16], &mut [P])> {
        self.rows.chunks_mut(self.size).zip(self.table.rows_mut())
    }
}

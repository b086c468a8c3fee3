//! Moves columns along a [route](super::route).

use std::ops::Range;

use arrow_array::OffsetSizeTrait;

use super::route::{Hop, Origin, Route};
use super::staging::Staging;
use crate::Result;
use crate::arrow::column::Column;
use crate::memory::{Pod, Room, cast_mut, copy_over, fill_vec, zeroed_vec};
use crate::runtime::{Call, PerWorker, group_at};
use crate::sort::fragments::CallTable;
use crate::tuning::SUMMED_BUCKETS_PER_TASK;
use crate::tuning::tables::{FRAGMENTS_AHEAD, LONG_STRING, MOVED_ROWS as ROWS};

/// Bytes after a buffer of strings that a short copy may overwrite.
const PADDING: usize = 64;
/// A slot of strings starts with their lengths, which take this many bytes.
const LENS_BYTES: usize = 4 * ROWS;
/// The most bytes of strings in a stripe or a block.
const MOST_BYTES: usize = 8 * LONG_STRING * ROWS;
/// The most rows in an origin's fragments: the first and the last may each reach nearly a stripe further.
const COLLECTED: usize = 3 * ROWS;

/// Writes the values of some rows of a column.
pub(super) type ReadValues<'l, T> = dyn Fn(Range<usize>, &mut [T]) + Sync + 'l;

/// Where a worker lays out one stripe or block in cache. It is kept from one task to the next.
#[derive(Default)]
struct Tray {
    values: Vec<u128>,
    bytes: Vec<u8>,
}

impl Tray {
    /// Room for the values of so many `rows`, and for so many `bytes` of strings.
    fn split<T: Pod>(&mut self, rows: usize, bytes: usize) -> (&mut [T], &mut [u8]) {
        self.values.resize(self.values.len().max(rows * size_of::<T>() / 16), 0);
        self.bytes.resize(self.bytes.len().max(bytes + PADDING), 0);
        (cast_mut::<u128, T>(&mut self.values), &mut self.bytes)
    }
}

/// A stripe's or a block's values, after some `skipped` ones. Its length saves a check for each index.
#[inline(always)]
fn window<T>(values: &[T], skipped: usize) -> &[T; ROWS] {
    values[skipped..].first_chunk().expect("room")
}

/// Copies `fragments` to `out`, end to end.
#[inline(always)]
fn collect<'f, T: Copy + 'f>(fragments: impl Iterator<Item = &'f [T]>, mut out: &mut [T]) {
    for fragment in fragments {
        out.split_off_mut(..fragment.len()).expect("room for the block").copy_from_slice(fragment);
    }
}

/// A task for each block of the output: its group, its number, and its part of the `room`.
fn blocks<'r, T>(
    call: &Call<'_>,
    mut room: Room<'r, T>,
) -> impl Iterator<Item = (usize, (usize, Room<'r, T>))> + use<'r, T> {
    let count = room.len().div_ceil(ROWS);
    let homes = call.spread(count);
    (0..count).map(move |block| (group_at(&homes, block), (block, room.split_off(ROWS.min(room.len())))))
}

pub(super) struct Mover<'c> {
    call: &'c Call<'c>,
    route: Route<'c>,
    /// Buffers for the values after a hop. Every column uses them.
    buffers: Vec<Staging<'c>>,
    trays: PerWorker<Tray>,
}

impl<'c> Mover<'c> {
    pub fn new(call: &'c Call<'c>, route: Route<'c>) -> Self {
        Self { call, route, buffers: Vec::new(), trays: PerWorker::new(call.workers()) }
    }

    /// A buffer with slots of these `sizes`. Give it back afterwards.
    fn take_buffer(&mut self, sizes: &[usize]) -> Result<Staging<'c>> {
        Staging::new(self.call, self.buffers.pop(), sizes)
    }

    /// Moves values of a fixed width.
    pub fn values<T: Pod>(&mut self, load: &ReadValues<'_, T>) -> Result<Vec<T>> {
        let slots = |hop: &Hop<'_>| vec![ROWS * size_of::<T>(); hop.stripes];
        let mut buffer = self.take_buffer(&slots(&self.route.first))?;
        let spare = self.route.second.as_ref().map(|(hop, _)| slots(hop));
        let mut spare = spare.map(|sizes| self.take_buffer(&sizes)).transpose()?;
        let route = &self.route;
        self.hop_values(&route.first, &mut buffer, ROWS, |stripe, values| {
            let rows = route.rows_of(stripe);
            load(rows.clone(), &mut values[..rows.len()]);
            0
        })?;
        if let Some(((hop, origins), spare)) = route.second.as_ref().zip(spare.as_mut()) {
            self.hop_values::<T>(hop, spare, COLLECTED, |stripe, values| {
                collect(route.first.fragments(&buffer, &origins[stripe]), values);
                origins[stripe].skipped
            })?;
        }
        let placed = self.place_values(spare.as_ref().unwrap_or(&buffer))?;
        self.buffers.extend(spare.into_iter().chain([buffer]));
        Ok(placed)
    }

    /// Writes each stripe of a hop to `out`. `fetch` gets room for so many `rows`, brings a stripe's values there, and
    /// says how many others come before them.
    fn hop_values<T: Pod>(
        &self,
        hop: &Hop<'_>,
        out: &mut Staging<'c>,
        rows: usize,
        fetch: impl Fn(usize, &mut [T]) -> usize + Sync,
    ) -> Result<()> {
        let tasks = out.slots_mut();
        let done = self.call.map("gather", self.route.arriving.len(), tasks, |worker, (stripe, out)| {
            let mut tray = self.trays.of(worker);
            let values = tray.split::<T>(rows, 0).0;
            let leaving = hop.leaving(stripe);
            let skipped = fetch(stripe, values);
            let values = window(values, skipped);
            cast_mut::<_, T>(out)
                .iter_mut()
                .zip(leaving)
                .for_each(|(out, &row)| *out = values[usize::from(row) % ROWS]);
            worker.advance(leaving.len());
            Ok(())
        });
        done.map(drop)
    }

    /// The output, from the values that the last hop has `moved`.
    fn place_values<T: Pod>(&self, moved: &Staging<'c>) -> Result<Vec<T>> {
        let route = &self.route;
        let len = route.arriving.len();
        fill_vec(len, 0, |room| {
            let placed = self.call.map("gather", len, blocks(self.call, room), |worker, (block, mut out)| {
                worker.advance(out.len());
                let mut tray = self.trays.of(worker);
                let values = tray.split::<T>(ROWS, 0).0;
                collect(route.last().fragments(moved, &route.blocks[block]), values);
                let values = window(values, 0);
                out.extend(route.arriving(block), |&position| values[usize::from(position) % ROWS]);
                Ok(())
            });
            placed.map(drop)
        })
    }

    /// Moves strings, and gives their offsets and bytes. It declines if they are long, or too many for the offsets.
    /// `size` bounds the bytes of some rows.
    pub fn strings<O: OffsetSizeTrait>(
        &mut self,
        column: &Column<'_>,
        size: impl Fn(Range<usize>) -> usize,
    ) -> Result<Option<(Vec<O>, Vec<u8>)>> {
        let sizes: Vec<usize> =
            (0..self.route.first.stripes).map(|stripe| size(self.route.rows_of(stripe))).collect();
        let bound = sizes.iter().fold(0, |sum: usize, &size| sum.saturating_add(size));
        if bound > (LONG_STRING * self.route.input_len).min(O::MAX_OFFSET) || are_long(&sizes) {
            return Ok(None);
        }
        let mut buffer = self.take_buffer(&MovedStrings::slots(&sizes))?;
        let mut spare = None;
        let mut moved =
            self.hop_strings(&self.route.first, &mut buffer, &sizes, ROWS, |stripe, spans, bytes| {
                let mut row = 0;
                let mut at = 0;
                column.each(self.route.rows_of(stripe), |rest, len| {
                    // Only offsets that go backwards could pass the bound, and the column has noted those.
                    let len = len.min(sizes[stripe] - at);
                    copy_over::<32>(&mut bytes[at..], rest, len);
                    spans[row] = (at as u64) << 32 | len as u64;
                    (row, at) = (row + 1, at + len);
                });
                0
            })?;
        column.check()?;

        if let Some((_, origins)) = &self.route.second {
            let sizes = moved.sizes(self.call, origins)?;
            if are_long(&sizes) {
                return Ok(None);
            }
            let spare = spare.insert(self.take_buffer(&MovedStrings::slots(&sizes))?);
            let (hop, origins) = self.route.second.as_ref().expect("a second hop");
            moved = self.hop_strings(hop, spare, &sizes, COLLECTED, |stripe, spans, bytes| {
                moved.collect(&self.route.first, &origins[stripe], spans, bytes);
                origins[stripe].skipped
            })?;
        }
        let placed = self.place_strings(moved)?;
        self.buffers.extend(spare.into_iter().chain([buffer]));
        Ok(placed)
    }

    /// Like [`hop_values`](Self::hop_values). `fetch` brings a stripe's strings, of its `sizes` at most, and a *span* for
    /// each: its start among them, above its length.
    fn hop_strings<'b>(
        &self,
        hop: &Hop<'_>,
        buffer: &'b mut Staging<'c>,
        sizes: &[usize],
        rows: usize,
        fetch: impl Fn(usize, &mut [u64], &mut [u8]) -> usize + Sync,
    ) -> Result<MovedStrings<'b, 'c>> {
        let mut table = CallTable::<u32>::spread(self.call, hop.stripes, hop.buckets)?;
        let tasks = buffer.slots_mut().zip(table.rows_mut());
        let tasks = tasks.map(|((group, stripe), byte_starts)| (group, (stripe, byte_starts)));
        self.call.map(
            "gather",
            self.route.arriving.len(),
            tasks,
            |worker, ((stripe, slot), byte_starts)| {
                let (lens, out) = slot.split_at_mut(LENS_BYTES / size_of::<u128>());
                let (lens, out) = (cast_mut::<_, u32>(lens), cast_mut::<_, u8>(out));
                let mut tray = self.trays.of(worker);
                let (spans, bytes) = tray.split::<u64>(rows, sizes[stripe]);
                let leaving = hop.leaving(stripe);
                let skipped = fetch(stripe, spans, bytes);
                let spans = window(spans, skipped);
                let mut at = 0;
                for (ends, byte_end) in hop.table.row(stripe).windows(2).zip(&mut byte_starts[1..]) {
                    let fragment = usize::from(ends[0])..usize::from(ends[1]);
                    for (len, &row) in lens[fragment.clone()].iter_mut().zip(&leaving[fragment]) {
                        let span = spans[usize::from(row) % ROWS];
                        *len = span as u32;
                        copy_over::<32>(&mut out[at..], &bytes[(span >> 32) as usize..], *len as usize);
                        at += *len as usize;
                    }
                    *byte_end = at as u32;
                }
                worker.advance(leaving.len());
                Ok(())
            },
        )?;
        Ok(MovedStrings { buffer, table })
    }

    /// The output's offsets and bytes, from the strings that the last hop has `moved`.
    fn place_strings<O: OffsetSizeTrait>(
        &self,
        moved: MovedStrings<'_, 'c>,
    ) -> Result<Option<(Vec<O>, Vec<u8>)>> {
        let route = &self.route;
        let sizes = moved.sizes(self.call, &self.route.blocks)?;
        if are_long(&sizes) {
            return Ok(None);
        }
        let len = route.arriving.len();
        let total = sizes.iter().sum();
        let mut placed = zeroed_vec::<u8>(total)?;
        let mut offsets = fill_vec(len, 1, |room| {
            let mut free = &mut placed[..];
            let tasks = blocks(self.call, room).zip(sizes).filter_map(|((group, block), size)| {
                Some((group, (block, total - free.len(), free.split_off_mut(..size)?)))
            });
            let done = self.call.map("gather", len, tasks, |worker, ((block, mut offsets), base, out)| {
                worker.advance(offsets.len());
                let mut tray = self.trays.of(worker);
                let (spans, bytes) = tray.split::<u64>(ROWS, out.len());
                moved.collect(route.last(), &route.blocks[block], spans, bytes);
                let spans = window(spans, 0);
                let mut at = 0;
                offsets.extend(route.arriving(block), |&position| {
                    let span = spans[usize::from(position) % ROWS];
                    let offset = O::usize_as(base + at);
                    copy_over::<32>(&mut out[at..], &bytes[(span >> 32) as usize..], span as u32 as usize);
                    at += span as u32 as usize;
                    offset
                });
                Ok(())
            });
            done.map(drop)
        })?;
        offsets.push(O::usize_as(total));
        Ok(Some((offsets, placed)))
    }

    /// Frees its memory with all workers.
    pub fn release(self) -> Result<()> {
        self.call.release(self.buffers.into_iter().map(|buffer| buffer.words).collect());
        self.trays.release(self.call)
    }
}

/// Whether one of some stripes or blocks, of these `sizes`, has too many bytes to be moved in cache.
fn are_long(sizes: &[usize]) -> bool {
    sizes.iter().any(|&size| size > MOST_BYTES)
}

/// Strings after a hop.
struct MovedStrings<'b, 'c> {
    /// Each stripe's slot has [`ROWS`] lengths, and then the bytes.
    buffer: &'b Staging<'c>,
    /// The fragments of those bytes.
    table: CallTable<'c, u32>,
}

impl<'c> MovedStrings<'_, 'c> {
    /// The sizes of the slots for stripes with so many bytes of strings.
    fn slots(sizes: &[usize]) -> Vec<usize> {
        sizes.iter().map(|size| LENS_BYTES + size + PADDING).collect()
    }

    /// The bytes in each origin's fragments.
    fn sizes(&self, call: &Call<'_>, origins: &[Origin]) -> Result<Vec<usize>> {
        let size = |Origin { stripes, bucket, .. }: &Origin| -> usize {
            stripes.clone().map(|stripe| self.table.fragment(stripe, *bucket).len()).sum()
        };
        let tasks = call.pieces(origins.len(), SUMMED_BUCKETS_PER_TASK);
        Ok(call
            .map("gather", 0, tasks, |_, piece| Ok(Vec::from_iter(origins[piece].iter().map(size))))?
            .concat())
    }

    /// Copies the strings in an origin's fragments to `bytes`, and makes their `spans`.
    #[inline(always)]
    fn collect(&self, hop: &Hop<'c>, origin: &Origin, spans: &mut [u64], bytes: &mut [u8]) {
        let moved = self.buffer.values::<u8>();
        let locate = |stripe: usize, range: Range<usize>| {
            let start = self.buffer.start::<u8>(stripe) + LENS_BYTES;
            start + range.start..start + range.end
        };
        let ranges =
            self.table.walk(origin.bucket, origin.stripes.clone(), FRAGMENTS_AHEAD, moved.as_ptr(), locate);
        collect(ranges.map(|range| &moved[range]), bytes);
        let mut row = 0;
        let mut at = 0;
        for fragment in hop.fragments::<u32>(self.buffer, origin) {
            for (span, &len) in spans[row..].iter_mut().zip(fragment) {
                *span = at << 32 | u64::from(len);
                at += u64::from(len);
            }
            row += fragment.len();
        }
    }
}

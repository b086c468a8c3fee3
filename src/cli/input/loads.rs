//! Cuts the inputs into loads that fit a memory budget, and sorts a load.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::sync::Arc;

use super::chunks::{Chunk, Inputs};
use crate::api::Lengths;
use crate::cli::order::Order;
use crate::external::rows::{Batch, Frames, Layout, framed_index};
use crate::keys::{AnyStore, Indexed};
use crate::load::lines::{self, Lines, Piece};
use crate::memory::huge_vec;
use crate::runtime::Call;
use crate::sort::select;
use crate::{Lcps, Result, Runtime};

/// The text of one task: enough that its frames fill huge pages.
const PIECE_BYTES: usize = 8 << 20;

pub(crate) struct Loader<'o> {
    pub inputs: Inputs,
    order: &'o Order,
    /// Memory that a line will take while it is sorted, beside its bytes.
    line_bytes: usize,
    /// Read, and not yet in a load. All are of one chunk.
    pending: VecDeque<(Arc<Chunk>, Piece)>,
}

/// Lines in memory: as they were read, or framed behind their encoded keys.
#[derive(Default)]
pub(crate) struct Load {
    plain: Vec<(Arc<Chunk>, Piece)>,
    framed: Vec<(usize, Frames)>,
}

fn lines_of<'c>((chunk, piece): &'c (Arc<Chunk>, Piece)) -> Lines<'c> {
    Lines { text: &chunk.text()[piece.bytes.clone()], end: chunk.end }
}

impl<'o> Loader<'o> {
    pub fn new(inputs: Inputs, order: &'o Order, line_bytes: usize) -> Self {
        Self { inputs, order, line_bytes, pending: VecDeque::new() }
    }

    pub fn is_exhausted(&self) -> bool {
        self.pending.is_empty() && self.inputs.are_exhausted()
    }

    /// The next lines: as many as fit `budget`, and at least one if any is left.
    pub fn next(&mut self, runtime: &Runtime, call: &Call<'_>, budget: usize) -> Result<Load> {
        let (mut load, plain) = (Load::default(), self.order.is_plain());
        // Text that gets encoded is dropped afterwards, so it is read a little at a time.
        let chunk_bytes =
            (budget / 16).clamp(1024, if plain { usize::MAX } else { 2 * PIECE_BYTES * call.workers() });
        // What the load holds, beside the chunk of the pending pieces.
        let mut used = 0;
        loop {
            let is_empty = load.plain.is_empty() && load.framed.is_empty();
            if self.pending.is_empty() {
                if !is_empty && used + 2 * chunk_bytes > budget {
                    return Ok(load);
                }
                let whole =
                    if plain { (budget / 4).min(budget.saturating_sub(used) / 2) } else { chunk_bytes };
                let Some(chunk) = self.inputs.next_chunk(call, chunk_bytes, whole)?.map(Arc::new) else {
                    return Ok(load);
                };
                let text = chunk.text();
                let piece_bytes = (text.len().div_ceil(if plain { 8 } else { 2 } * call.workers()))
                    .max(256 << 10)
                    .min(budget / 256)
                    .clamp(256, PIECE_BYTES + PIECE_BYTES / 8);
                let small = (text.len() <= piece_bytes).then(|| runtime.call(false)).transpose()?;
                let pieces = lines::count(small.as_ref().unwrap_or(call), text, chunk.end.byte, piece_bytes)?;
                self.pending.extend(pieces.into_iter().map(|piece| (Arc::clone(&chunk), piece)));
            }

            let chunk = self.pending[0].0.memory();
            let encoded = |piece: &Piece| self.order.estimate(piece.bytes.len(), piece.count);
            let mut planned = used + chunk;
            let fitting = self.pending.iter().take_while(|(_, piece)| {
                planned += piece.count * self.line_bytes + encoded(piece);
                planned <= budget
            });
            let wave: Vec<_> = match fitting.count() {
                0 if !is_empty => return Ok(load),
                count => self.pending.drain(..count.max(1)).collect(),
            };
            used += wave.iter().map(|(_, piece)| piece.count * self.line_bytes).sum::<usize>();
            if plain {
                used += if self.pending.is_empty() { chunk } else { 0 };
                load.plain.extend(wave);
                continue;
            }
            let total = wave.iter().map(|(_, piece)| piece.count).sum();
            let framed = call.map(
                "encode",
                total,
                wave.iter().map(|piece| (piece.1.group, piece)),
                |worker, piece| {
                    let mut frames = Frames { bytes: huge_vec(encoded(&piece.1))?, count: 0 };
                    let (Lines { text, end }, mut start, mut scratch) = (lines_of(piece), 0, Vec::new());
                    for stop in memchr::memchr_iter(end.byte, text) {
                        self.order.frame(&text[start..stop], end, &mut frames, &mut scratch)?;
                        start = stop + 1;
                    }
                    frames.bytes.shrink_to_fit();
                    worker.advance(frames.count);
                    Ok((worker.group, frames))
                },
            )?;
            used += framed.iter().map(|(_, frames)| frames.bytes.len()).sum::<usize>();
            load.framed.extend(framed);
        }
    }
}

/// Which lines a sort must deliver.
#[derive(Clone, Copy)]
pub(crate) struct Wanted {
    pub lcps: bool,
    /// At least this many from the start, or all.
    pub limit: Option<usize>,
    /// The limit counts distinct keys.
    pub distinct: bool,
}

/// A load's keys.
pub(crate) struct Index<'l> {
    keys: Vec<&'l [u8]>,
    lcps: Lcps,
    layout: Layout,
}

impl Load {
    /// The keys in input order.
    pub fn index(&self, runtime: &Runtime, call: &Call<'_>) -> Result<Index<'_>> {
        let keys = if self.plain.is_empty() {
            framed_index(
                call,
                &self
                    .framed
                    .iter()
                    .map(|(group, frames)| (*group, frames.count, &frames.bytes[..]))
                    .collect::<Vec<_>>(),
            )?
        } else {
            lines::collect(
                call,
                runtime.settings.backend,
                &self
                    .plain
                    .iter()
                    .map(|piece| (piece.1.group, piece.1.count, lines_of(piece)))
                    .collect::<Vec<_>>(),
            )?
        };
        call.report(|stats| stats.keys += keys.len());
        let layout = match () {
            () if self.plain.is_empty() => Layout::Framed,
            () if self.plain.iter().any(|(chunk, _)| chunk.end.crlf) => Layout::Crlf,
            () => Layout::Bare,
        };
        Ok(Index { keys, lcps: Lcps::default(), layout })
    }
}

impl Index<'_> {
    pub fn batch(&self) -> Batch<'_> {
        // SAFETY: the keys are those of a load, which is all framed or all lines with their ends.
        unsafe { Batch::new(&self.keys, Lengths::Packed(&self.lcps), false, self.layout) }
    }

    /// Sorts the keys, dropping some of those past the limit.
    pub fn sort(self, runtime: &Runtime, call: &Call<'_>, wanted: Wanted) -> Result<Self> {
        let mut tried = wanted.limit;
        while let Some(count) = tried {
            let store = Indexed::of_slices(&self.keys);
            let Some(least) =
                select::extremes(&runtime.context(call, AnyStore::Indexed(&store)), count, false)?
            else {
                break;
            };
            let keys = call.tabulate("select", least.len(), |at| self.keys[least[at]])?;
            let part = Self { keys, lcps: Lcps::default(), layout: self.layout }.sort_all(
                runtime,
                call,
                wanted.lcps,
            )?;
            if !wanted.distinct
                || (0..least.len()).filter(|&at| !part.batch().repeats(at)).count()
                    >= wanted.limit.unwrap_or(0)
            {
                return Ok(part);
            }
            tried = Some(8 * least.len());
        }
        self.sort_all(runtime, call, wanted.lcps)
    }

    fn sort_all(mut self, runtime: &Runtime, call: &Call<'_>, with_lcps: bool) -> Result<Self> {
        self.lcps = Lcps::zeroed(if with_lcps { self.keys.len() } else { 0 }, 0)?;
        runtime.sort_slices(call, &mut self.keys, with_lcps.then_some(&mut self.lcps), false)?;
        Ok(self)
    }
}

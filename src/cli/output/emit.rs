//! Writes a sorted sequence. The worker that sorts or merges a piece also makes its bytes, while they are in cache.
//!
//! If the pieces' sizes are known and the output is a regular file, that worker writes them too, at their
//! offset. Otherwise they go through a [ring](super::ring): in a piece's turn it is written to a pipe, or gets
//! its offset in a file.

use std::sync::Mutex;

use super::destination::Destination;
use super::mapping::Mapping;
use super::render::{Group, Groups, Lines, Seam, Style};
use super::ring::{self, Stages};
use crate::cli::encoding::Encoding;
use crate::external::bytes::Bytes;
use crate::external::sequence::{Sequence, Wave};
use crate::runtime::{Call, PerWorker, Worker, lock};
use crate::{Result, Runtime};

/// What only the piece whose turn it is may touch.
struct Tail {
    seam: Seam,
    /// Lines that the limit still allows.
    allowed: usize,
    is_empty: bool,
}

struct Emitter<'a> {
    runtime: &'a Runtime,
    destination: &'a Destination,
    style: Style,
    tail: Mutex<Tail>,
    /// For each group, buffers that are not in use.
    spare: Vec<Mutex<Vec<Bytes>>>,
}

/// Writes the byte-order mark, `header`, and then the rows of `sequence`.
pub(crate) fn emit(
    runtime: &Runtime,
    call: &Call<'_>,
    destination: &Destination,
    style: Style,
    header: &[u8],
    mut sequence: Sequence,
) -> Result<()> {
    let tail = Mutex::new(Tail { seam: Seam::default(), allowed: usize::MAX, is_empty: true });
    let emitter = Emitter {
        runtime,
        destination,
        style,
        tail,
        spare: call.layout.groups.iter().map(|_| Mutex::default()).collect(),
    };
    let mut lines = Bytes::default();
    lines.push(
        &[if style.encoding == Encoding::Bytes { "" } else { "\u{FEFF}" }.as_bytes(), header].concat(),
    )?;
    emitter.write_now(&mut lock(&emitter.tail), &mut lines, false)?;
    lock(&emitter.tail).allowed = style.limit.unwrap_or(usize::MAX);

    let buffers = PerWorker::new(call.workers());
    while lock(&emitter.tail).allowed > 0 && sequence.advance(runtime, call)? {
        let (wave, at_offsets) = (sequence.wave(), style.is_verbatim() && destination.has_offsets());
        let pieces = wave.pieces(call, !at_offsets);
        let total = pieces.iter().map(|piece| piece.weight).sum::<u64>();
        if at_offsets {
            let (mut offset, mut mapping) = destination.extend(total, call.workers(), sequence.spare);
            let mut slots = mapping.as_mut().map(Mapping::slots);
            let tasks = pieces.iter().enumerate().map(|(index, piece)| {
                offset += piece.weight;
                (
                    piece.group,
                    (index, offset - piece.weight, slots.as_mut().map(|next| next(piece.weight as usize))),
                )
            });
            call.map(wave.phase(), total as usize, tasks, |worker, (index, offset, slot)| {
                let out: &mut Bytes = &mut buffers.of(worker);
                out.clear();
                wave.produce(runtime, worker, index, &mut Lines { out, terminator: style.terminator })?;
                assert_eq!(out.len() as u64, pieces[index].weight, "a piece has the size that was counted");
                worker.advance(out.len());
                if slot.is_some_and(|slot| slot.write(out)) {
                    Ok(())
                } else {
                    destination.write_at(offset, out)
                }
            })?;
            drop(slots);
            mapping.map_or(Ok(()), |mapping| mapping.release(call))?;
        } else {
            let (groups, weights): (Vec<usize>, _) =
                pieces.iter().map(|piece| (piece.group, piece.weight as usize)).unzip();
            ring::run(
                call,
                wave.phase(),
                total as usize,
                &groups,
                &InTurn { emitter: &emitter, wave, weights },
            )?;
        }
    }
    buffers.release(call)?;
    sequence.release(call);

    let tail = &mut *lock(&emitter.tail);
    lines.clear();
    tail.seam.0.take().map_or(Ok(()), |last| last.write(&style, &mut lines))?;
    // An empty compressed file still has a header.
    let is_empty = tail.is_empty;
    emitter.write_now(tail, &mut lines, is_empty)
}

impl Emitter<'_> {
    /// Cuts lines down to the limit, and makes their final bytes, unless there are none and need be none.
    fn prepare(&self, tail: &mut Tail, lines: &mut Bytes, even_if_empty: bool) -> Result<()> {
        if tail.allowed != usize::MAX {
            let ends = memchr::memchr_iter(self.style.terminator, lines).take(tail.allowed);
            let (count, len) = ends.fold((0, 0), |(count, _), end| (count + 1, end + 1));
            lines.set_len(len);
            tail.allowed -= count;
        }
        if lines.is_empty() && !even_if_empty {
            Ok(())
        } else {
            self.style.finish(lines).map_err(self.destination.failed())
        }
    }

    fn write_now(&self, tail: &mut Tail, lines: &mut Bytes, even_if_empty: bool) -> Result<()> {
        self.prepare(tail, lines, even_if_empty)?;
        tail.is_empty &= lines.is_empty();
        self.destination.write(lines)
    }
}

struct InTurn<'a> {
    emitter: &'a Emitter<'a>,
    wave: &'a Wave,
    weights: Vec<usize>,
}

/// A piece's lines, but for its first and last group if the style looks back.
struct Made {
    group: usize,
    lines: Bytes,
    first: Option<Group>,
    last: Option<Group>,
    offset: u64,
}

impl Stages for InTurn<'_> {
    type Made = Made;

    fn make(&self, worker: &Worker<'_, '_>, piece: usize) -> Result<Made> {
        let Emitter { runtime, destination, style, ref spare, .. } = *self.emitter;
        let (mut lines, mut ends) = (lock(&spare[worker.group]).pop().unwrap_or_default(), (None, None));
        lines.clear();
        if style.looks_back() {
            let mut groups = Groups { style, out: &mut lines, first: None, last: None };
            self.wave.produce(runtime, worker, piece, &mut groups)?;
            ends = (groups.first, groups.last);
        } else {
            self.wave.produce(
                runtime,
                worker,
                piece,
                &mut Lines { out: &mut lines, terminator: style.terminator },
            )?;
        }
        // With a limit, it is known only in the piece's turn which lines are written.
        if style.limit.is_none() && !lines.is_empty() {
            style.finish(&mut lines).map_err(destination.failed())?;
        }
        worker.advance(self.weights[piece]);
        Ok(Made { group: worker.group, lines, first: ends.0, last: ends.1, offset: 0 })
    }

    fn in_turn(&self, made: &mut Made) -> Result<bool> {
        let Emitter { destination, style, .. } = self.emitter;
        let (tail, mut before) = (&mut *lock(&self.emitter.tail), Bytes::default());
        tail.seam.join(style, made.first.take(), made.last.take(), &mut before)?;
        self.emitter.write_now(tail, &mut before, false)?;
        if style.limit.is_some() {
            self.emitter.prepare(tail, &mut made.lines, false)?;
        }
        tail.is_empty &= made.lines.is_empty();
        if !destination.has_offsets() || made.lines.is_empty() {
            return destination.write(&made.lines).map(|()| false);
        }
        made.offset = destination.claim(made.lines.len() as u64);
        Ok(true)
    }

    fn finish(&self, made: &mut Made) -> Result<()> {
        self.emitter.destination.write_at(made.offset, &made.lines)
    }

    fn retire(&self, made: Made) -> bool {
        lock(&self.emitter.spare[made.group]).push(made.lines);
        self.emitter.style.limit.is_none() || lock(&self.emitter.tail).allowed > 0
    }
}

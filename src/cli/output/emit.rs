//! Writes a sorted sequence. The worker that sorts or merges a piece also makes its bytes, while they are in cache.
//!
//! If the pieces' sizes are known and the output is a file of our own, that worker writes them too, at their
//! offset. Otherwise they go through a [ring](super::ring): in a piece's turn it is written to a shared output, or
//! gets its offset in our own file.

use std::sync::Mutex;

use super::destination::Destination;
use super::mapping::Mapping;
use super::mend::{Collected, Edges, Family, Mender};
use super::render::{LineGroup, LineGroups, Lines, Seam, Style};
use super::ring::{self, Stages};
use crate::cli::order::framing::Order;
use crate::cli::progress;
use crate::runtime::{Call, PerWorker, Worker, lock};
use crate::stream::{Bytes, Engine, RowPiece, Sequence, Wave};
use crate::tuning::stream::LEAST_HELD_BYTES;
use crate::{Result, Runtime};

/// What only the piece whose turn it is may touch.
struct Tail {
    seam: Seam,
    held: Family,
    /// Lines that the limit still allows.
    allowed: usize,
    is_empty: bool,
}

struct Emitter<'a> {
    runtime: &'a Runtime,
    engine: &'a Engine,
    destination: &'a Destination,
    style: Style,
    order: &'a Order,
    /// Under a locale, unless the rows are known to be in its order.
    mender: Option<Mender<'a>>,
    tail: Mutex<Tail>,
    /// For each group, buffers that are not in use.
    spare: Vec<Mutex<Vec<Bytes>>>,
}

/// Writes the byte-order mark, `header`, and then the rows of `sequence`.
pub(crate) fn emit(
    runtime: &Runtime,
    call: &Call<'_>,
    engine: &Engine,
    destination: &Destination,
    (style, order): (Style, &Order),
    header: &[u8],
    mut sequence: Sequence,
) -> Result<()> {
    let tail = Mutex::new(Tail {
        seam: Seam::default(),
        held: Family::default(),
        allowed: style.limit.unwrap_or(usize::MAX),
        is_empty: true,
    });
    let emitter = Emitter {
        runtime,
        engine,
        destination,
        style,
        order,
        mender: order
            .rules
            .collation()
            .filter(|_| !order.rules.segments)
            .map(|_| Mender::new(order, style, (sequence.spare / 2).max(LEAST_HELD_BYTES))),
        tail,
        spare: call.layout.groups.iter().map(|_| Mutex::default()).collect(),
    };
    let mut lines = Bytes::default();
    lines.push(&[if style.encoding.is_marked() { "\u{FEFF}" } else { "" }.as_bytes(), header].concat())?;
    progress::note_writing();
    emitter.finish(&mut lines, false)?;
    destination.write(&lines)?;
    lock(&emitter.tail).is_empty = lines.is_empty();

    let buffers = PerWorker::new(call.workers());
    while lock(&emitter.tail).allowed > 0 && sequence.advance(runtime, call)? {
        if emitter.knows_sizes() && destination.has_offsets() {
            emitter.write_at_offsets(call, &sequence, &buffers)?;
        } else {
            emitter.write_in_turn(call, &sequence)?;
        }
        if let Some(kept) = engine.page_cache().kept_output() {
            destination.uncache(kept);
        }
    }
    buffers.release(call)?;
    sequence.release(call);

    let tail = &mut *lock(&emitter.tail);
    lines.clear();
    tail.seam.0.take().map_or(Ok(()), |last| last.write(&style, &mut lines))?;
    if let Some(mender) = &emitter.mender {
        mender.finish(std::mem::take(&mut tail.held), &mut lines)?;
    }
    emitter.write_now(tail, &mut lines)?;
    let Some(compression) = style.compression else { return Ok(()) };
    // An empty compressed file still has a header.
    if tail.is_empty {
        destination.write(&compression.compress(&[]).map_err(destination.failed())?)?;
    }
    destination.write(&compression.trailer())
}

impl Emitter<'_> {
    /// Whether each piece's weight is its size in the output.
    fn knows_sizes(&self) -> bool {
        self.style.is_verbatim() && self.mender.is_none()
    }

    /// Writes the current wave, whose pieces have known sizes, in any order.
    fn write_at_offsets(
        &self,
        call: &Call<'_>,
        sequence: &Sequence,
        buffers: &PerWorker<Bytes>,
    ) -> Result<()> {
        let Self { runtime, engine, destination, style, .. } = *self;
        let wave = sequence.wave();
        let pieces = wave.pieces(call, false);
        let total = pieces.iter().map(|piece| piece.weight).sum::<u64>();
        let (mut end, mut mapping) = destination.extend(total, call.workers(), sequence.spare);
        let mut slots = mapping.as_mut().map(Mapping::slots);
        let tasks = pieces.iter().enumerate().map(|(index, piece)| {
            let offset = end;
            end += piece.weight;
            (piece.group, (index, offset, slots.as_mut().map(|next| next(piece.weight as usize))))
        });
        call.map(wave.phase(), total as usize, tasks, |worker, (index, offset, slot)| {
            let _excess = engine.overdraft().take(pieces[index].excess);
            let out: &mut Bytes = &mut buffers.of(worker);
            wave.produce(runtime, worker, index, &mut Lines { out, terminator: style.terminator })?;
            assert_eq!(out.len() as u64, pieces[index].weight, "a piece has the size that was counted");
            worker.advance(out.len());
            progress::note_written(out.len());
            destination.write_at(offset, out, slot)?;
            out.recycle(engine.plan.kept_buffer());
            Ok(())
        })?;
        drop(slots);
        mapping.map_or(Ok(()), |mapping| mapping.release(call))
    }

    /// Writes the current wave through the ring.
    fn write_in_turn(&self, call: &Call<'_>, sequence: &Sequence) -> Result<()> {
        let wave = sequence.wave();
        let mut pieces = wave.pieces(call, true);
        if self.knows_sizes() {
            self.destination.expect(pieces.iter().map(|piece| piece.weight).sum());
        }
        if let Some(compression) = self.style.compression {
            for piece in &mut pieces {
                piece.excess += compression.memory(piece.weight as usize);
            }
        }
        // The other half of the spare memory is the mender's.
        let overdraft = self.engine.plan.overdraft + sequence.spare / 2;
        let stages = InTurn { emitter: self, wave, pieces: &pieces };
        ring::run(call, wave.phase(), &pieces, self.engine.plan.kept_buffer(), overdraft, &stages)
    }

    /// Replaces lines by their final bytes. Those of the header are not `sorted`.
    fn finish(&self, lines: &mut Bytes, sorted: bool) -> Result<()> {
        if self.style.debug && sorted {
            let mut underlined = Vec::new();
            for line in self.style.split(lines) {
                self.order.underline(self.style.without_cr(&line[..line.len() - 1]), &mut underlined);
            }
            lines.clear();
            lines.push(&underlined)?;
        }
        if lines.is_empty() { Ok(()) } else { self.style.finish(lines).map_err(self.destination.failed()) }
    }

    /// Cuts lines down to the limit, and makes their final bytes.
    fn prepare(&self, tail: &mut Tail, lines: &mut Bytes) -> Result<()> {
        if self.style.limit.is_some() {
            let kept = self.style.split(lines).take(tail.allowed);
            let (count, len) = kept.fold((0, 0), |(count, len), line| (count + 1, len + line.len()));
            lines.set_len(len);
            tail.allowed -= count;
        }
        self.finish(lines, true)
    }

    fn write_now(&self, tail: &mut Tail, lines: &mut Bytes) -> Result<()> {
        self.prepare(tail, lines)?;
        tail.is_empty &= lines.is_empty();
        self.destination.write(lines)
    }
}

struct InTurn<'a> {
    emitter: &'a Emitter<'a>,
    wave: &'a Wave,
    pieces: &'a [RowPiece],
}

/// A piece's lines, but for its first and last group if the style looks back.
struct Made {
    group: usize,
    lines: Bytes,
    first: Option<LineGroup>,
    last: Option<LineGroup>,
    edges: Option<Edges>,
    offset: u64,
}

impl Stages for InTurn<'_> {
    type Made = Made;

    fn make(&self, worker: &Worker<'_, '_>, piece: usize) -> Result<Made> {
        let Emitter { runtime, style, ref spare, .. } = *self.emitter;
        let (mut lines, mut ends) = (lock(&spare[worker.group]).pop().unwrap_or_default(), (None, None));
        let mut edges = None;
        if let Some(mender) = &self.emitter.mender {
            let mut collected = Collected::default();
            self.wave.produce(runtime, worker, piece, &mut collected)?;
            edges = mender.piece(collected, &mut lines)?;
        } else if style.looks_back() {
            let mut groups = LineGroups { style, out: &mut lines, first: None, last: None };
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
        if style.limit.is_none() {
            self.emitter.finish(&mut lines, true)?;
        }
        worker.advance(self.pieces[piece].weight as usize);
        progress::note_written(self.pieces[piece].weight as usize);
        Ok(Made { group: worker.group, lines, first: ends.0, last: ends.1, edges, offset: 0 })
    }

    fn in_turn(&self, made: &mut Made) -> Result<bool> {
        let Emitter { destination, style, .. } = self.emitter;
        let (tail, mut before) = (&mut *lock(&self.emitter.tail), Bytes::default());
        tail.seam.join(style, made.first.take(), made.last.take(), &mut before)?;
        if let Some((mender, edges)) = self.emitter.mender.as_ref().zip(made.edges.take()) {
            mender.join(&mut tail.held, edges, &mut before)?;
        }
        self.emitter.write_now(tail, &mut before)?;
        if style.limit.is_some() {
            self.emitter.prepare(tail, &mut made.lines)?;
        }
        tail.is_empty &= made.lines.is_empty();
        if !destination.has_offsets() || made.lines.is_empty() {
            return destination.write(&made.lines).map(|()| false);
        }
        made.offset = destination.claim(made.lines.len() as u64);
        Ok(true)
    }

    fn finish(&self, made: &mut Made) -> Result<()> {
        self.emitter.destination.write_at(made.offset, &made.lines, None)
    }

    fn retire(&self, mut made: Made) -> bool {
        made.lines.recycle(self.emitter.engine.plan.kept_buffer());
        lock(&self.emitter.spare[made.group]).push(made.lines);
        self.emitter.style.limit.is_none() || lock(&self.emitter.tail).allowed > 0
    }
}

//! Writes a sorted sequence. The worker that sorts or merges a piece also makes its bytes, while they are in cache.
//!
//! If the pieces' sizes are known and the output is a file of our own, that worker writes them too, at their
//! offset. Otherwise they go through a [ring](super::ring): in a piece's turn it is written to a shared output, or
//! gets its offset in our own file.

use std::sync::Mutex;

use super::destination::Destination;
use super::mapping::Mapping;
use super::mend::{Collected, Edges, Family, Mender};
use super::render::{LineGroup, LineGroups, PlainLines, Seam};
use super::ring::{self, Stages};
use super::style::Style;
use crate::cli::order::framing::Order;
use crate::cli::progress;
use crate::runtime::{Call, PerWorker, Worker, lock};
use crate::stream::{Bytes, Engine, RowPiece, Sequence, Wave};
use crate::tuning::stream::LEAST_HELD_BYTES;
use crate::{Result, Runtime};

/// What only the piece whose turn it is may touch.
struct Tail {
    seam: Seam,
    /// Under a locale, the last family so far, which may go on in the next piece.
    held: Family,
    /// Lines that the limit still allows.
    allowed: usize,
    /// Nothing has been written yet.
    is_empty: bool,
}

struct Emitter<'a> {
    runtime: &'a Runtime,
    engine: &'a Engine,
    destination: &'a Destination,
    style: Style,
    order: &'a Order,
    /// Only under a collation, and only if the rows were ordered by `strxfrm`, not by `strcoll`.
    mender: Option<Mender<'a>>,
    tail: Mutex<Tail>,
    /// For each group, buffers that are not in use.
    spare: Vec<Mutex<Vec<Bytes>>>,
}

/// What the output is to look like.
pub(crate) struct OutputLayout<'a> {
    pub style: Style,
    /// The order that the rows are in.
    pub order: &'a Order,
    /// The lines that go on top, with their ends.
    pub header: &'a [u8],
}

/// Writes any byte-order mark, the header, and then the rows of `sequence`.
pub(crate) fn emit(
    runtime: &Runtime,
    call: &Call<'_>,
    engine: &Engine,
    destination: &Destination,
    OutputLayout { style, order, header }: OutputLayout<'_>,
    sequence: Sequence,
) -> Result<()> {
    let tail = Mutex::new(Tail {
        seam: Seam::default(),
        held: Family::default(),
        allowed: style.limit.unwrap_or(usize::MAX),
        is_empty: true,
    });
    let needs_mending = order.rules.collation().is_some() && !order.rules.sections;
    let mender = needs_mending.then(|| Mender::new(order, style, (sequence.spare / 2).max(LEAST_HELD_BYTES)));
    let spare = call.layout.groups.iter().map(|_| Mutex::default()).collect();
    let emitter = Emitter { runtime, engine, destination, style, order, mender, tail, spare };
    emitter.write_header(header)?;
    emitter.write_rows(call, sequence)?;
    emitter.write_end()
}

impl Emitter<'_> {
    fn write_header(&self, header: &[u8]) -> Result<()> {
        let mark = if self.style.encoding.is_marked() { "\u{FEFF}" } else { "" };
        let mut lines = Bytes::default();
        lines.push(&[mark.as_bytes(), header].concat())?;
        progress::note_writing();
        self.finish(&mut lines, false)?;
        self.destination.write(&lines)?;
        lock(&self.tail).is_empty = lines.is_empty();
        Ok(())
    }

    /// Writes wave after wave, until the rows end or the limit is reached.
    fn write_rows(&self, call: &Call<'_>, mut sequence: Sequence) -> Result<()> {
        let buffers = PerWorker::new(call.workers());
        while lock(&self.tail).allowed > 0 && sequence.advance(self.runtime, call)? {
            if self.knows_sizes() && self.destination.has_offsets() {
                self.write_at_offsets(call, &sequence, &buffers)?;
            } else {
                self.write_in_turn(call, &sequence)?;
            }
            if let Some(kept) = self.engine.page_cache().kept_output() {
                self.destination.uncache(kept);
            }
        }
        buffers.release(call)?;
        sequence.release(call);
        Ok(())
    }

    /// Writes the lines that were held back for a next piece, and what ends a compressed file.
    fn write_end(&self) -> Result<()> {
        let Self { destination, style, .. } = *self;
        let tail = &mut *lock(&self.tail);
        let mut lines = Bytes::default();
        tail.seam.0.take().map_or(Ok(()), |last| last.write(&style, &mut lines))?;
        if let Some(mender) = &self.mender {
            mender.finish(std::mem::take(&mut tail.held), &mut lines)?;
        }
        self.write_now(tail, &mut lines)?;
        let Some(compression) = style.compression else { return Ok(()) };
        // An empty compressed file still has a header.
        if tail.is_empty {
            destination.write(&compression.compress(&[]).map_err(destination.failed())?)?;
        }
        destination.write(&compression.trailer())
    }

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
        let mut ranges = mapping.as_mut().map(Mapping::ranges);
        let tasks = pieces.iter().enumerate().map(|(index, piece)| {
            let offset = end;
            end += piece.weight;
            (piece.group, (index, offset, ranges.as_mut().map(|next| next(piece.weight as usize))))
        });
        call.map(wave.phase(), total as usize, tasks, |worker, (index, offset, range)| {
            let _excess = engine.overdraft().take(pieces[index].excess);
            let out: &mut Bytes = &mut buffers.of(worker);
            wave.produce(runtime, worker, index, &mut PlainLines { out, terminator: style.terminator })?;
            assert_eq!(out.len() as u64, pieces[index].weight, "a piece has the size that was counted");
            worker.advance(out.len());
            progress::note_written(out.len());
            destination.write_at(offset, out, range)?;
            out.recycle(engine.plan.kept_buffer());
            Ok(())
        })?;
        drop(ranges);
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

    /// Replaces `lines` by their final bytes. `--debug` underlines only `sorted` lines, which the header's are not.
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

/// What the ring does with the pieces of one wave.
struct InTurn<'a> {
    emitter: &'a Emitter<'a>,
    wave: &'a Wave,
    pieces: &'a [RowPiece],
}

/// A piece's lines. What may go on in a neighbouring piece is kept apart.
struct Made {
    /// The group of workers whose spare buffers `lines` goes back to.
    group: usize,
    lines: Bytes,
    /// The first and the last group of equal rows, if the style looks back.
    first: Option<LineGroup>,
    last: Option<LineGroup>,
    /// The first and the last family, if the lines are mended.
    edges: Option<Edges>,
    /// Where `lines` go in a staged file. It is set in the piece's turn.
    offset: u64,
}

impl Stages for InTurn<'_> {
    type Made = Made;

    fn make(&self, worker: &Worker<'_, '_>, piece: usize) -> Result<Made> {
        let Emitter { runtime, style, ref spare, .. } = *self.emitter;
        let mut lines = lock(&spare[worker.group]).pop().unwrap_or_default();
        let (mut first, mut last) = (None, None);
        let mut edges = None;
        if let Some(mender) = &self.emitter.mender {
            let mut collected = Collected::default();
            self.wave.produce(runtime, worker, piece, &mut collected)?;
            edges = mender.piece(collected, &mut lines)?;
        } else if style.looks_back() {
            let mut groups = LineGroups { style, out: &mut lines, first: None, last: None };
            self.wave.produce(runtime, worker, piece, &mut groups)?;
            (first, last) = (groups.first, groups.last);
        } else {
            self.wave.produce(
                runtime,
                worker,
                piece,
                &mut PlainLines { out: &mut lines, terminator: style.terminator },
            )?;
        }
        // With a limit, it is known only in the piece's turn which lines are written.
        if style.limit.is_none() {
            self.emitter.finish(&mut lines, true)?;
        }
        worker.advance(self.pieces[piece].weight as usize);
        progress::note_written(self.pieces[piece].weight as usize);
        Ok(Made { group: worker.group, lines, first, last, edges, offset: 0 })
    }

    fn in_turn(&self, made: &mut Made) -> Result<bool> {
        let Emitter { destination, style, .. } = self.emitter;
        let tail = &mut *lock(&self.emitter.tail);
        let mut before = Bytes::default();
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

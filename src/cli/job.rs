//! The three things that the command does: sort, merge and check.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::input::chunks::{Chunk, Format, Inputs};
use super::input::loads::{Load, Loader, Wanted};
use super::order::Order;
use super::output::destination::Destination;
use super::output::emit::{Emitter, Style};
use crate::external::budget;
use crate::external::heap_merge::HeapMerge;
use crate::external::rows::{Frames, Row};
use crate::external::spill::{Batches, Spill};
use crate::external::stream::{self, Cursor};
use crate::runtime::{self, Call, lock};
use crate::{Error, Result, Runtime};

/// The most that a streamed input holds at once, unless a line is longer.
const STREAM_CHUNK: usize = 256 << 10;

pub(crate) struct Job<'a> {
    pub runtime: &'a Runtime,
    pub call: &'a Call<'a>,
    pub order: Arc<Order>,
    pub format: Format,
    pub style: Style,
    pub header_lines: usize,
    pub spill: &'a Spill,
}

impl Job<'_> {
    /// `first` must have read its header.
    fn emitter<'d>(&self, destination: &'d mut Destination, first: &Inputs) -> Result<Emitter<'d>> {
        let (encoding, piece_bytes) =
            (first.encoding.unwrap_or_default(), self.spill.piece_bytes(self.call.workers()));
        Emitter::new(
            destination,
            self.style,
            self.format.terminator,
            !self.order.is_plain(),
            encoding,
            &first.header,
            piece_bytes,
        )
    }

    fn drain(&self, mut batches: Box<dyn Batches>, mut emitter: Emitter<'_>) -> Result<()> {
        while batches.advance(self.runtime, self.call)? && emitter.write(self.call, batches.batch())? {}
        emitter.finish()
    }

    pub fn sort(&self, paths: Vec<PathBuf>, destination: &mut Destination) -> Result<()> {
        let Self { runtime, call, spill, style, .. } = *self;
        let distinct = style.unique || style.count;
        let wanted = Wanted { lcps: distinct || style.lcp, limit: style.limit, distinct };
        let mut loader = Loader::new(
            Inputs::new(paths, self.format, self.header_lines),
            &self.order,
            Spill::bytes_per_key(runtime, true),
        );
        // A run maker holds the rows itself, so loads only pass through.
        let maker = spill.run_maker(spill.budget / 4 * 3);
        let first = loader.next(runtime, call, spill.budget / if maker.is_some() { 8 } else { 1 })?;
        if loader.is_exhausted() {
            let sorted = first.index(runtime, call)?.sort(runtime, call, wanted)?;
            let mut emitter = self.emitter(destination, &loader.inputs)?;
            emitter.write(call, sorted.batch())?;
            return emitter.finish();
        }

        let wanted = Wanted { lcps: true, ..wanted };
        let loader = match maker {
            None => {
                self.spill_load(0, &first, wanted)?;
                drop(first);
                self.spill_loads(loader, wanted)?
            }
            Some(mut maker) => {
                let mut first = Some(first);
                while first.is_some() || !loader.is_exhausted() {
                    let load =
                        first.take().map_or_else(|| loader.next(runtime, call, spill.budget / 8), Ok)?;
                    let index = load.index(runtime, call)?;
                    let batch = index.batch();
                    (0..batch.keys.len()).try_for_each(|at| maker.push(spill, batch.row(at)))?;
                }
                maker.flush(spill)?;
                loader
            }
        };
        self.drain(spill.merge(runtime, call)?, self.emitter(destination, &loader.inputs)?)
    }

    fn spill_load(&self, place: u64, load: &Load, wanted: Wanted) -> Result<()> {
        let sorted = load.index(self.runtime, self.call)?.sort(self.runtime, self.call, wanted)?;
        if sorted.batch().keys.is_empty() {
            return Ok(());
        }
        let mut writer = self.spill.writer()?;
        self.spill.write_batch(self.call, sorted.batch(), &mut writer)?;
        self.spill.add(Some(place), writer)
    }

    /// Two lanes, each with half the budget, take turns at reading; so one reads while the other
    /// sorts or writes.
    fn spill_loads<'o>(&self, loader: Loader<'o>, wanted: Wanted) -> Result<Loader<'o>> {
        let lanes = if self.runtime.may_start_threads() { 2 } else { 1 };
        let (shared, failed) = (Mutex::new((loader, 0)), AtomicBool::new(false));
        let lane = || {
            let work = || loop {
                let mut guard = lock(&shared);
                let (loader, place) = &mut *guard;
                if loader.is_exhausted() || failed.load(Relaxed) {
                    return Ok(());
                }
                *place += 1;
                let (place, load) =
                    (*place, loader.next(self.runtime, self.call, self.spill.budget / lanes)?);
                drop(guard);
                self.spill_load(place, &load, wanted)?;
            };
            work().inspect_err(|_: &Error| failed.store(true, Relaxed))
        };
        std::thread::scope(|scope| {
            let other = (lanes > 1)
                .then(|| std::thread::Builder::new().spawn_scoped(scope, lane))
                .transpose()
                .map_err(Error::Thread)?;
            lane().and(other.map_or(Ok(()), |other| {
                other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            }))
        })?;
        Ok(runtime::unwrap(shared).0)
    }

    /// Opens an input and reads its first chunk.
    fn stream(&self, path: PathBuf, header_lines: usize, chunk_bytes: usize) -> Result<LineStream> {
        let mut inputs = Inputs::new([path], self.format, header_lines);
        let chunk = inputs.next_chunk(&self.runtime.call(false)?, chunk_bytes, 0)?;
        let (runtime, order) = (self.runtime.clone(), Arc::clone(&self.order));
        Ok(LineStream {
            runtime,
            order,
            inputs,
            chunk_bytes,
            chunk,
            line: 0..0,
            frame: Frames::default(),
            scratch: Vec::new(),
        })
    }

    /// Merges sorted inputs as streams. If too many to be open at once, groups of them become runs.
    pub fn merge(&self, paths: Vec<PathBuf>, destination: &mut Destination) -> Result<()> {
        let spill = self.spill;
        let fan_in = spill.fan_in(0).min(budget::open_at_once(1));
        let chunk_bytes = (spill.budget / (4 * paths.len().clamp(1, fan_in)))
            .min((8 << 20) / paths.len().max(1))
            .clamp(1024, STREAM_CHUNK);
        let mut top = Inputs::new([], self.format, self.header_lines);
        for group in paths.chunks(fan_in) {
            let mut streams = Vec::new();
            for path in group {
                let mut stream = self.stream(path.clone(), top.header_lines, chunk_bytes)?;
                top.header.append(&mut stream.inputs.header);
                (top.header_lines, top.encoding) =
                    (stream.inputs.header_lines, top.encoding.or(stream.inputs.encoding));
                streams.push(stream);
            }
            let merge = HeapMerge::new(streams)?;
            if paths.len() <= fan_in {
                return self
                    .drain(stream::batches(merge, spill.budget / 8), self.emitter(destination, &top)?);
            }
            let mut writer = spill.writer()?;
            merge.write_to(&mut writer)?;
            spill.add(None, writer)?;
        }
        self.drain(spill.merge(self.runtime, self.call)?, self.emitter(destination, &top)?)
    }

    /// The number and the bytes of the first line that is out of order, if any.
    pub fn check(&self, path: PathBuf) -> Result<Option<(u64, Vec<u8>)>> {
        let mut stream = self.stream(path, self.header_lines, STREAM_CHUNK)?;
        let (mut previous, mut number) = (Vec::new(), 0);
        while stream.advance()? {
            let key = stream.row().key;
            number += 1;
            if number > 1 && if self.style.unique { *key <= *previous } else { *key < *previous } {
                return Ok(Some((number + self.header_lines as u64, stream.line().to_vec())));
            }
            key.clone_into(&mut previous);
        }
        Ok(None)
    }
}

/// One input, line by line, in constant memory.
struct LineStream {
    runtime: Runtime,
    order: Arc<Order>,
    inputs: Inputs,
    chunk_bytes: usize,
    chunk: Option<Chunk>,
    /// The current line in the chunk, without its last byte.
    line: std::ops::Range<usize>,
    frame: Frames,
    scratch: Vec<u8>,
}

impl LineStream {
    fn line(&self) -> &[u8] {
        self.chunk.as_ref().map_or(&[], |chunk| chunk.end.trim(chunk.bytes(self.line.clone())))
    }
}

impl Cursor for LineStream {
    fn advance(&mut self) -> Result<bool> {
        while let Some(chunk) = &mut self.chunk {
            if let Some(line) = chunk.take_line() {
                self.line = line.start..line.end - 1;
                if !self.order.is_plain() {
                    self.frame.clear();
                    self.order.frame(
                        chunk.bytes(self.line.clone()),
                        chunk.end,
                        &mut self.frame,
                        &mut self.scratch,
                    )?;
                }
                return Ok(true);
            }
            self.chunk = None;
            self.chunk = self.inputs.next_chunk(&self.runtime.call(false)?, self.chunk_bytes, 0)?;
        }
        Ok(false)
    }

    #[inline]
    fn row(&self) -> Row<'_> {
        self.frame.first().unwrap_or_else(|| {
            let key = self.line();
            Row { key, payload: &b"\r"[..self.line.len() - key.len()], count: 1 }
        })
    }
}

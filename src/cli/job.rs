//! One invocation of the command, and how it sorts. [`merge`](super::merge) and [`check`](super::check) do the rest.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::csv::format::CsvLoad;
use super::decompress::Codec;
use super::input::header::Headers;
use super::input::reader::Inputs;
use super::input::recognise::Reading;
use super::order::framing::Order;
use super::output::compression::Compression;
use super::output::destination::Destination;
use super::output::emit::emit;
use super::output::render::Style;
use super::progress;
use crate::external::load::Load;
use crate::external::parts::Wanted;
use crate::external::records::Format;
use crate::external::runs::RunMaker;
use crate::external::sequence::Sequence;
use crate::external::space::Space;
use crate::external::spill::Spill;
use crate::runtime::{Call, lock};
use crate::{Error, Result, Runtime};

pub(super) struct Invocation<'a> {
    pub runtime: &'a Runtime,
    pub call: &'a Call<'a>,
    /// As the flags give it.
    pub asked: Order,
    /// With what the first CSV input has settled.
    pub settled: OnceLock<Arc<Order>>,
    pub reading: Reading,
    pub style: Style,
    pub headers: Arc<Headers>,
    pub spill: &'a Spill,
}

/// The format of the load that `inputs` have just filled.
pub(super) fn format_of(order: Arc<Order>, inputs: &mut Inputs) -> Arc<dyn Format> {
    match order.separator.filter(|_| order.is_csv) {
        Some(delimiter) => Arc::new(CsvLoad::new(order, delimiter, std::mem::take(&mut inputs.landmarks))),
        None => order,
    }
}

impl Invocation<'_> {
    /// The same invocation in another order, with its inputs not yet looked at.
    pub fn anew(&self, asked: Order, reading: Reading) -> Self {
        Self { asked, settled: OnceLock::new(), reading, headers: Arc::new(self.headers.anew()), ..*self }
    }

    /// The order. For CSV, it is whole only once an input that is not empty has been opened.
    pub fn order(&self) -> Arc<Order> {
        let settle = || {
            let mut order = self.asked.clone();
            if let Some(sheet) = self.headers.sheet() {
                order.separator = Some(sheet.delimiter);
                order.keys.extend(&sheet.keys);
            }
            Arc::new(order)
        };
        if self.asked.is_csv && self.headers.sheet().is_none() {
            settle()
        } else {
            Arc::clone(self.settled.get_or_init(settle))
        }
    }

    /// Writes `sequence` in the encoding of `first`, which has read its header.
    pub fn emit(&self, destination: &Destination, first: &Inputs, sequence: Sequence) -> Result<()> {
        let (encoding, is_bgzf) = first.first.unwrap_or_default();
        let compression = match self.style.compression {
            Some(Compression::Plain(Codec::Gzip)) if is_bgzf => Some(Compression::Bgzf),
            other => other,
        };
        let style = Style {
            encoding,
            compression,
            csv: self.headers.sheet().map(|sheet| sheet.delimiter),
            ..self.style
        };
        let header = if first.header.is_empty() { self.headers.common() } else { &first.header };
        emit(self.runtime, self.call, self.spill, destination, (style, &self.order()), header, sequence)
    }

    /// The next lines of `inputs`, in `space`.
    pub fn load(&self, inputs: &mut Inputs, mut space: Space) -> Result<Load> {
        let texts = inputs.fill(self.call, &mut space)?;
        let load = Load { space, texts, format: format_of(self.order(), inputs) };
        progress::note_load(load.bytes(), inputs.are_exhausted());
        Ok(load)
    }

    pub fn sort(&self, paths: Vec<PathBuf>, destination: &Destination) -> Result<()> {
        let Self { runtime, call, spill, style, .. } = *self;
        // Mending may bring a line forward from past the limit.
        let limit = style.limit.filter(|_| self.asked.rules.collation().is_none());
        let wanted = Wanted { limit, distinct: style.unique || style.count };
        let mut inputs = Inputs::new(paths, self.reading, &self.headers);
        inputs.stable = self.asked.last_resort.is_none() || self.asked.rules.collation().is_some();
        // A run maker needs the rows in their order.
        let maker = spill.run_maker();
        if maker.is_none() {
            inputs.most_decoders = spill.plan.decoders(call.workers());
        }
        inputs.open_more()?;
        let limit = spill.first_load().min(spill.plan.lane(1, inputs.decoder_bytes));
        let first = self.load(&mut inputs, Space::new(limit)?)?;
        let sequence = if inputs.are_exhausted() {
            spill.sort_alone(runtime, call, first, wanted)?
        } else {
            match maker {
                Some(maker) => self.make_runs(&mut inputs, first, maker)?,
                None => {
                    self.spill_loads(&mut inputs, spill.spill(runtime, call, first, 0, wanted)?, wanted)?
                }
            }
            spill.merge(runtime, call)?
        };
        self.emit(destination, &inputs, sequence)
    }

    fn make_runs(&self, inputs: &mut Inputs, mut load: Load, mut maker: Box<dyn RunMaker>) -> Result<()> {
        while !load.texts.is_empty() {
            maker.take(self.runtime, self.call, &self.spill.runs, &load)?;
            load = self.load(inputs, load.space)?;
        }
        maker.flush(self.call, &self.spill.runs)
    }

    /// Spills all loads after the `first`. While only one thread can read, two lanes with half the memory
    /// each take turns at that, so that one reads while the other sorts.
    fn spill_loads(&self, inputs: &mut Inputs, first: Load, wanted: Wanted) -> Result<()> {
        let Self { runtime, call, spill, .. } = *self;
        let lanes = if runtime.may_start_threads() && inputs.is_streaming() { 2 } else { 1 };
        let (shared, failed) = (Mutex::new((inputs, 0)), AtomicBool::new(false));
        let lane = |mut load: Load| {
            let work = || loop {
                let mut guard = lock(&shared);
                let (inputs, number) = &mut *guard;
                if inputs.are_exhausted() || failed.load(Relaxed) {
                    load.release(call);
                    return Ok(());
                }
                *number += 1;
                let number = *number;
                let limit =
                    spill.plan.lane(lanes, spill.runs.index_bytes().saturating_add(inputs.decoder_bytes));
                let next = self.load(inputs, load.space.renew(limit)?)?;
                // While one lane holds a record that is longer than its share, the other must not read one too.
                let alone = (next.space.len() > limit).then_some(guard);
                load = spill.spill(runtime, call, next, number, wanted)?;
                if alone.is_some() {
                    load.texts.clear();
                    load.space = Space::new(0)?;
                }
            };
            work().inspect_err(|_: &Error| failed.store(true, Relaxed))
        };
        if lanes == 1 {
            return lane(first);
        }
        first.release(call);
        let idle =
            || Space::new(0).and_then(|space| lane(Load { space, texts: Vec::new(), format: self.order() }));
        std::thread::scope(|scope| {
            let other = std::thread::Builder::new().spawn_scoped(scope, idle).map_err(Error::Thread)?;
            idle().and(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

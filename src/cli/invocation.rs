//! One invocation of the command, and how it sorts. [`merge`](super::merge) and [`check`](super::check) do the rest.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::thread;

use super::census::Census;
use super::codec::compression::Compression;
use super::codec::decompress::Codec;
use super::input::header::Headers;
use super::input::reader::{Inputs, Storage};
use super::input::recognise::Reading;
use super::order::framing::Order;
use super::output::destination::Destination;
use super::output::emit::{OutputLayout, emit};
use super::output::style::Style;
use super::progress;
use super::records::RecordLoad;
use crate::runtime::Call;
use crate::stream::{Engine, Format, Intake, Load, NextLoad, Sequence, Space, Wanted};
use crate::{Result, Runtime};

pub(super) struct Invocation<'a> {
    pub runtime: &'a Runtime,
    pub call: &'a Call<'a>,
    /// The order as the flags give it.
    pub asked: Order,
    /// That order, with the dialect and the keys that the first CSV or JSON Lines input has settled.
    pub settled: OnceLock<Arc<Order>>,
    pub reading: Reading,
    pub style: Style,
    pub headers: Arc<Headers>,
    pub census: Arc<Census>,
    pub engine: &'a Engine,
}

/// The format of the load that `inputs` have just filled.
pub(super) fn format_of(order: Arc<Order>, inputs: &mut Inputs, census: &Census) -> Arc<dyn Format> {
    match order.syntax.dialect() {
        Some(dialect) => {
            Arc::new(RecordLoad::new(order, dialect, std::mem::take(&mut inputs.landmarks), census))
        }
        None => order,
    }
}

impl Invocation<'_> {
    /// The same invocation in another order, as if no input had been looked at yet.
    pub fn anew(&self, asked: Order, reading: Reading) -> Self {
        let headers = Arc::new(self.headers.anew());
        Self { asked, settled: OnceLock::new(), reading, headers, census: Arc::default(), ..*self }
    }

    /// The order to sort by. For CSV and JSON Lines, it is final only once an input that is not empty has been opened.
    pub fn order(&self) -> Arc<Order> {
        let settle = || {
            let mut order = self.asked.clone();
            if let Some(sheet) = self.headers.sheet() {
                order.syntax = sheet.syntax.clone();
                order.terminator = sheet.scanner.dialect.line_end;
                order.keys.extend(&sheet.keys);
            }
            Arc::new(order)
        };
        if self.asked.syntax.dialect().is_some() && self.headers.sheet().is_none() {
            settle()
        } else {
            Arc::clone(self.settled.get_or_init(settle))
        }
    }

    /// Writes the header that `first` has read, and then `sequence`, in the encoding of the first input.
    pub fn emit(&self, destination: &Destination, first: &Inputs, sequence: Sequence) -> Result<()> {
        let Storage { encoding, is_bgzf } = first.first.unwrap_or_default();
        let compression = match self.style.compression {
            Some(Compression::Plain(Codec::Gzip)) if is_bgzf => Some(Compression::Bgzf),
            other => other,
        };
        let order = self.order();
        let style = Style {
            encoding,
            compression,
            dialect: order.syntax.dialect(),
            terminator: order.terminator,
            ..self.style
        };
        let header = if first.header.is_empty() { self.headers.common() } else { &first.header };
        emit(
            self.runtime,
            self.call,
            self.engine,
            destination,
            OutputLayout { style, order: &order, header },
            sequence,
        )
    }

    /// The next lines of `inputs`, in `space`.
    pub fn load(&self, inputs: &mut Inputs, space: Space) -> Result<Load> {
        self.load_by(self.call, inputs, space)
    }

    /// Like [`load`](Self::load), but the threads of `call` do the reading.
    fn load_by(&self, call: &Call<'_>, inputs: &mut Inputs, mut space: Space) -> Result<Load> {
        let texts = inputs.fill(call, &mut space)?;
        let load = Load { space, texts, format: format_of(self.order(), inputs, &self.census) };
        progress::note_load(load.bytes(), inputs.are_exhausted());
        Ok(load)
    }

    pub fn sort(&self, paths: Vec<PathBuf>, destination: &Destination) -> Result<()> {
        let mut inputs = Inputs::new(paths, self.reading, &self.headers);
        inputs.stable = self.asked.last_resort.is_none() || self.asked.rules.collation().is_some();
        let sequence = self.take_in(&mut inputs)?;
        self.conclude(true)?;
        self.emit(destination, &inputs, sequence)
    }

    /// Warns of odd cells in the keys, or fails for them. The reading `is_complete` if it has seen every record.
    pub fn conclude(&self, is_complete: bool) -> Result<()> {
        self.headers
            .sheet()
            .map_or(Ok(()), |sheet| self.census.conclude(sheet, is_complete, self.reading.warn))
    }

    /// Gives all of `inputs` to the engine.
    fn take_in(&self, inputs: &mut Inputs) -> Result<Sequence> {
        let Self { runtime, call, engine, style, .. } = *self;
        // Under a collation the engine must keep all lines, since mending may bring one forward from past the limit.
        let limit = style.limit.filter(|_| self.asked.rules.collation().is_none());
        thread::scope(|scope| {
            let mut intake = Intake::new(engine, Wanted { limit, distinct: style.unique || style.count });
            if intake.takes_any_order() {
                inputs.most_decoders = engine.plan.decoders(call.workers());
            } else {
                inputs.most_open = 1;
            }
            inputs.open_more()?;
            let large_size = inputs.bytes_left().filter(|&bytes| bytes > engine.plan.load);
            if let Some(bytes) = large_size {
                engine.page_cache().expect(bytes as u64);
            }
            let nodes = call.spread(call.workers()).len();
            // With two loads of half the size, one is read while the other is sorted. But that doubles the runs, and
            // saves less than another merge pass would cost.
            let may_take_turns = large_size.is_none_or(|bytes| engine.affords_half_loads(bytes, nodes));
            let take_turns = large_size.is_some() && may_take_turns && self.readers_for(inputs).is_some();
            let mut space = intake.first_space(engine, inputs.decoder_bytes, take_turns)?;
            let mut readers = None;
            loop {
                inputs.drops_pages = engine.page_cache().is_short();
                let readers_call = readers.map(|readers: &Runtime| readers.call(true)).transpose()?;
                let load = self.load_by(readers_call.as_ref().unwrap_or(call), inputs, space)?;
                if inputs.are_exhausted() {
                    return intake.finish(engine, runtime, call, load);
                }
                readers = self.readers_for(inputs);
                let fills_slowly = inputs.is_streaming() || readers.is_some() && may_take_turns;
                let next = NextLoad { fills_slowly, beside: inputs.decoder_bytes };
                space = intake.take((engine, runtime, call), load, next, |spilling| {
                    thread::Builder::new().spawn_scoped(scope, move || spilling.run(engine, runtime, call))
                })?;
            }
        })
    }

    /// The threads that are to read the next load in place of the workers, if that comes from a file on slow storage.
    fn readers_for(&self, inputs: &Inputs) -> Option<&Runtime> {
        let readers = self.engine.readers();
        let file = inputs.next_file()?;
        if readers.running().is_none() {
            readers.start_if_slow(self.runtime, &file.probe(self.engine.plan.load));
        }
        readers.running()
    }
}

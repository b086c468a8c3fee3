//! One run of the command, and how it sorts. [`merge`](super::merge) and [`check`](super::check) do the rest.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::input::reader::{Inputs, Reading};
use super::order::Order;
use super::output::destination::Destination;
use super::output::emit::emit;
use super::output::render::Style;
use crate::external::buckets::Wanted;
use crate::external::load::Load;
use crate::external::records::Frames;
use crate::external::runs::RunMaker;
use crate::external::sequence::Sequence;
use crate::external::space::Space;
use crate::external::spill::Spill;
use crate::runtime::{Call, lock};
use crate::{Error, Result, Runtime};

pub(super) struct Job<'a> {
    pub runtime: &'a Runtime,
    pub call: &'a Call<'a>,
    pub order: Arc<Order>,
    pub reading: Reading,
    pub style: Style,
    pub header_lines: usize,
    pub spill: &'a Spill,
}

impl Job<'_> {
    /// Writes `sequence` in the encoding of `first`, which has read its header.
    pub fn emit(&self, destination: &Destination, first: &Inputs, sequence: Sequence) -> Result<()> {
        let style = Style { encoding: first.encoding.unwrap_or_default(), ..self.style };
        emit(self.runtime, self.call, destination, style, &first.header, sequence)
    }

    /// The next lines of `inputs`, in `space`.
    pub fn load(&self, inputs: &mut Inputs, mut space: Space) -> Result<Load> {
        let texts = inputs.fill(self.call, &mut space)?;
        Ok(Load { space, texts, format: Arc::clone(&self.order) as _ })
    }

    pub fn sort(&self, paths: Vec<PathBuf>, destination: &Destination) -> Result<()> {
        let Self { runtime, call, spill, style, .. } = *self;
        let wanted = Wanted { limit: style.limit, distinct: style.unique || style.count };
        let mut inputs = Inputs::new(paths, self.reading, self.header_lines);
        inputs.stable = self.order.last_resort.is_none();
        // A run maker holds the rows itself, so loads only pass through. It needs them in their order.
        let maker = spill.run_maker();
        if maker.is_none() {
            inputs.most_decoders = spill.plan.decoders(call.workers());
        }
        let first = self.load(
            &mut inputs,
            Space::new(if maker.is_some() { spill.plan.passing_load() } else { spill.plan.load })?,
        )?;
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
        let (runs, mut frames) = (&self.spill.runs, Frames::default());
        while !load.texts.is_empty() {
            for text in &load.texts {
                load.each_row(text.range.clone(), text.crlf, &mut frames, |row| {
                    maker.push(runs, row).map(|()| true)
                })?;
            }
            load = self.load(inputs, load.space)?;
        }
        maker.flush(runs)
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
                let space = load.space.renew(spill.plan.lane(lanes, spill.runs.index_bytes()))?;
                let (number, next) = (*number, self.load(inputs, space)?);
                drop(guard);
                load = spill.spill(runtime, call, next, number, wanted)?;
            };
            work().inspect_err(|_: &Error| failed.store(true, Relaxed))
        };
        if lanes == 1 {
            return lane(first);
        }
        first.release(call);
        let idle = || {
            Space::new(0).and_then(|space| {
                lane(Load { space, texts: Vec::new(), format: Arc::clone(&self.order) as _ })
            })
        };
        std::thread::scope(|scope| {
            let other = std::thread::Builder::new().spawn_scoped(scope, idle).map_err(Error::Thread)?;
            idle().and(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

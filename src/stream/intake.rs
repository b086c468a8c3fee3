//! The course of one sort: loads come in, and become runs, until the last one starts the merge.
//!
//! To *spill* a load is to sort it into runs on disk. Where filling a load would leave the workers idle, two loads of
//! half the size take turns: a background thread has the workers spill one, while the other fills. The engine's user
//! starts that thread, since only the user knows what the thread may borrow.
//!
//! Invariant: at most one load is being spilled at any time.

use std::io;
use std::thread::{JoinHandle, ScopedJoinHandle};

use super::engine::Engine;
use super::load::parts::Wanted;
use super::load::space::Space;
use super::load::texts::Load;
use super::makers::{PatTrie, ReplacementSelection, RunMaker};
use super::options::Strategy;
use super::sequence::Sequence;
use crate::runtime::Call;
use crate::{Error, Result, Runtime};

/// `T` is the handle of a background thread.
pub(crate) struct Intake<T> {
    wanted: Wanted,
    /// For the strategies that do not sort loads.
    maker: Option<Box<dyn RunMaker>>,
    /// The number of loads so far, and the bytes of their records.
    taken: usize,
    taken_bytes: u64,
    /// The thread that is spilling the load before.
    spilling: Option<T>,
}

/// What is known of the load that is to be filled next.
#[derive(Clone, Copy)]
pub(crate) struct NextLoad {
    /// Filling the load would leave the workers idle: only one thread can read it, or it comes from slow storage.
    pub fills_slowly: bool,
    /// The bytes of memory that filling the load takes beside its space, as for decoders.
    pub beside: usize,
}

/// A load that a background thread is to spill.
pub(crate) struct Spilling {
    load: Load,
    number: usize,
    wanted: Wanted,
}

impl Spilling {
    /// Makes the load's runs, and returns the load, whose space can be used again.
    pub fn run(self, engine: &Engine, runtime: &Runtime, call: &Call<'_>) -> Result<Load> {
        engine.spill(runtime, call, self.load, self.number, self.wanted)
    }
}

/// A thread that runs a [`Spilling`].
pub(crate) trait Background {
    fn join(self) -> std::thread::Result<Result<Load>>;
}

impl Background for JoinHandle<Result<Load>> {
    fn join(self) -> std::thread::Result<Result<Load>> {
        Self::join(self)
    }
}

impl Background for ScopedJoinHandle<'_, Result<Load>> {
    fn join(self) -> std::thread::Result<Result<Load>> {
        Self::join(self)
    }
}

impl<T: Background> Intake<T> {
    pub fn new(engine: &Engine, wanted: Wanted) -> Self {
        let maker: Option<Box<dyn RunMaker>> = match engine.options.strategy {
            Strategy::Pattrie | Strategy::TrieStringMerging => {
                Some(Box::new(PatTrie::new(engine.plan, engine.options.unique)))
            }
            Strategy::ReplacementSelection => {
                Some(Box::new(ReplacementSelection::new(engine.plan.run_maker)))
            }
            _ => None,
        };
        Self { wanted, maker, taken: 0, taken_bytes: 0, spilling: None }
    }

    /// Whether a load may hold records of several inputs at once, out of the inputs' order.
    #[cfg(feature = "cli")]
    pub fn takes_any_order(&self) -> bool {
        self.maker.is_none()
    }

    /// Whether any load has been taken.
    pub fn has_spilled(&self) -> bool {
        self.taken > 0
    }

    /// The bytes of a load, if so many `loads` are held at once, and filling one takes `beside` bytes more.
    fn load_bytes(&self, engine: &Engine, loads: usize, beside: usize) -> usize {
        match self.maker {
            Some(_) => engine.plan.passing_load(),
            None => engine.plan.load_beside(beside.saturating_add(engine.runs.list_bytes())) / loads,
        }
    }

    /// The space for the first load. It has the whole budget, unless loads are known to `take_turns`.
    pub fn first_space(&self, engine: &Engine, beside: usize, take_turns: bool) -> Result<Space> {
        Space::new(self.load_bytes(engine, if take_turns { 2 } else { 1 }, beside))
    }

    /// Takes a load that is not the last, and returns the space for the next. `spawn` starts a background thread.
    pub fn take(
        &mut self,
        (engine, runtime, call): (&Engine, &Runtime, &Call<'_>),
        load: Load,
        next: NextLoad,
        spawn: impl FnOnce(Spilling) -> io::Result<T>,
    ) -> Result<Space> {
        self.taken_bytes += load.bytes() as u64;
        engine.page_cache().expect(self.taken_bytes);
        // `spent` is a load that has been spilled, and whose space is free.
        let spent = self.wait()?;
        let overlaps = next.fills_slowly && self.maker.is_none() && runtime.may_start_threads();
        // The first load may have the whole budget, and so may a load with a long record. No other fits
        // beside such a load.
        let spent = if overlaps && load.extent() <= engine.plan.load / 2 {
            self.spilling = Some(spawn(self.next_spilling(load)).map_err(Error::Thread)?);
            spent
        } else {
            spent.into_iter().for_each(|spent| spent.release(call));
            Some(self.spill_now(engine, runtime, call, load)?)
        };
        let limit = self.load_bytes(engine, if overlaps { 2 } else { 1 }, next.beside);
        spent.map_or_else(|| Space::new(limit), |spent| spent.into_space(call, limit))
    }

    /// Takes the last load, which may be empty, and starts the output.
    pub fn finish(
        &mut self,
        engine: &Engine,
        runtime: &Runtime,
        call: &Call<'_>,
        load: Load,
    ) -> Result<Sequence> {
        if !self.has_spilled() {
            return engine.sort_alone(runtime, call, load, self.wanted);
        }
        self.wait()?.into_iter().for_each(|spent| spent.release(call));
        self.spill_now(engine, runtime, call, load)?.release(call);
        if let Some(mut maker) = self.maker.take() {
            maker.flush(call, &engine.runs)?;
        }
        engine.merge(engine.options.strategy, runtime, call)
    }

    /// Waits for the background thread, if there is one, and ignores how it fared.
    pub fn abandon(&mut self) {
        let _ = self.spilling.take().map(T::join);
    }

    /// Waits for the background thread, if there is one, and returns the load that it has spilled.
    fn wait(&mut self) -> Result<Option<Load>> {
        let join = |thread: T| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        self.spilling.take().map(join).transpose()
    }

    fn next_spilling(&mut self, load: Load) -> Spilling {
        self.taken += 1;
        Spilling { load, number: self.taken - 1, wanted: self.wanted }
    }

    fn spill_now(&mut self, engine: &Engine, runtime: &Runtime, call: &Call<'_>, load: Load) -> Result<Load> {
        let spilling = self.next_spilling(load);
        match &mut self.maker {
            Some(maker) => maker.take(runtime, call, &engine.runs, &spilling.load).map(|()| spilling.load),
            None => spilling.run(engine, runtime, call),
        }
    }
}

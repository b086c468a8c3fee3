//! The public face of external sorting: push, then iterate.
//!
//! A [`Sorter`] collects keys in a [`Pile`], and gives each full pile to the engine as a load. [`Sorted`] has the
//! workers make a few pieces of the sorted sequence at a time, and reads their rows one by one.

use std::fmt;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::pile::Pile;
use crate::stream::{
    Engine, Intake, Load, NextLoad, Options, OwnedRow, RowPiece, RunReader, Sequence, Space, SpillStats,
    Strategy, Wanted, budget,
};
use crate::tuning::stream::FIRST_SPACES;
use crate::{Error, Result, Runtime};

/// The settings of a [`Sorter`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    options: Options,
}

impl Builder {
    /// The memory budget in bytes, at least 64 KiB. The default is three quarters of what is free.
    /// Either is cut down to what the process's cgroups, nodes and resource limits allow.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.options.memory = Some(bytes);
        self
    }

    /// Adds a folder for temporary files; each run is spread over all of them. The default is
    /// [`std::env::temp_dir`].
    pub fn temp_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.options.folders.push(folder.into());
        self
    }

    /// How runs are made and merged.
    pub fn runs(mut self, strategy: Strategy) -> Self {
        self.options.strategy = strategy;
        self
    }

    /// The most runs to merge at once, at least 2. The default follows from the budget.
    pub fn batch_size(mut self, runs: usize) -> Self {
        self.options.fan_in = Some(runs);
        self
    }

    /// Makes a sorter that works on `runtime`. No file is made until the budget is passed.
    ///
    /// # Errors
    /// If the batch size is below 2, or memory is refused.
    pub fn build(self, runtime: &Runtime) -> Result<Sorter> {
        if let Some(runs @ 0..2) = self.options.fan_in {
            return Err(Error::Config(format!("a merge needs at least 2 runs, not {runs}")));
        }
        let budget = budget::settle(self.options.memory, runtime.threads());
        Sorter::new(runtime, Engine::new(self.options, budget, runtime.threads()))
    }
}

/// Takes any number of keys within a memory budget, spilling sorted runs to disk as needed.
///
/// After an error some keys may be gone, so every later call fails too.
pub struct Sorter {
    runtime: Runtime,
    engine: Arc<Engine>,
    intake: Intake<JoinHandle<Result<Load>>>,
    pile: Pile,
    failed: bool,
}

fn failed_earlier() -> Error {
    Error::Input("the external sort has already failed".into())
}

impl Sorter {
    /// Starts configuring a sorter.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(super) fn new(runtime: &Runtime, engine: Engine) -> Result<Self> {
        let intake = Intake::new(&engine, Wanted::default());
        let pile = Pile::new(intake.first_space(&engine, 0, false)?);
        Ok(Self { runtime: runtime.clone(), engine: Arc::new(engine), intake, pile, failed: false })
    }

    /// Adds a key.
    ///
    /// # Errors
    /// As [`push_with`](Self::push_with).
    pub fn push(&mut self, key: &[u8]) -> Result<()> {
        self.push_with(key, &[])
    }

    /// Adds a key with a payload, which travels with it. Together they take less than 4 GiB.
    ///
    /// # Errors
    /// If they are too long, if spilling fails, or if an earlier call failed.
    pub fn push_with(&mut self, key: &[u8], payload: &[u8]) -> Result<()> {
        if self.failed {
            return Err(failed_earlier());
        }
        self.add(key, payload).inspect_err(|_| self.failed = true)
    }

    fn add(&mut self, key: &[u8], payload: &[u8]) -> Result<()> {
        while !self.pile.push(&self.runtime, key, payload)? {
            self.spill_pile()?;
        }
        Ok(())
    }

    fn take_pile(&mut self) -> Result<Load> {
        Ok(std::mem::replace(&mut self.pile, Pile::new(Space::new(0)?)).into_load())
    }

    /// Has the pile written as runs, and starts the next.
    fn spill_pile(&mut self) -> Result<()> {
        let load = self.take_pile()?;
        let Self { runtime, engine, intake, .. } = self;
        let next = NextLoad { fills_slowly: true, beside: 0 };
        let space = intake.take((engine, runtime, &runtime.call(true)?), load, next, |spilling| {
            let engine = Arc::clone(engine);
            let runtime = runtime.clone();
            thread::Builder::new().spawn(move || spilling.run(&engine, &runtime, &runtime.call(true)?))
        })?;
        self.pile = Pile::new(space);
        Ok(())
    }

    /// Ends the input, and starts the output.
    ///
    /// # Errors
    /// If sorting or spilling fails, or an earlier call did.
    pub fn finish(mut self) -> Result<Sorted> {
        if self.failed {
            return Err(failed_earlier());
        }
        let load = self.take_pile()?;
        let large = self.intake.has_spilled() || load.bytes() > FIRST_SPACES[0];
        let sequence = self.intake.finish(&self.engine, &self.runtime, &self.runtime.call(large)?, load)?;
        Ok(Sorted {
            runtime: self.runtime.clone(),
            engine: Arc::clone(&self.engine),
            large,
            sequence,
            pieces: Vec::new(),
            unmade: 0..0,
            reader: self.engine.reader(),
            copies_left: 0,
            held: OwnedRow::default(),
            failed: false,
        })
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        // The runs are being thrown away, so how the last one fared does not matter.
        self.intake.abandon();
    }
}

/// A key in sorted order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry<'a> {
    /// The key.
    pub key: &'a [u8],
    /// Its payload; from [`Sorted::next_distinct`], that of its first copy.
    pub payload: &'a [u8],
    /// How many bytes it shares with the key before.
    pub lcp: usize,
    /// How many pushed keys it stands for: 1, unless it is from [`Sorted::next_distinct`].
    pub count: u64,
}

/// The keys of a [`Sorter`] in order. Equal keys come in the order in which they were pushed.
pub struct Sorted {
    runtime: Runtime,
    engine: Arc<Engine>,
    /// Whether the sort is large enough to be worth the workers.
    large: bool,
    sequence: Sequence,
    /// The pieces of the current wave.
    pieces: Vec<RowPiece>,
    /// The indices of the pieces that have not been made yet.
    unmade: Range<usize>,
    /// Reads the pieces that have been made.
    reader: RunReader,
    /// How many copies of the reader's row are still to be given out.
    copies_left: u64,
    /// The row that `next_distinct` lends out.
    held: OwnedRow,
    failed: bool,
}

impl Sorted {
    /// Has the workers make the next few pieces, and says whether there were any.
    fn make_pieces(&mut self) -> Result<bool> {
        let Self { runtime, engine, sequence, pieces, unmade, .. } = self;
        let call = runtime.call(self.large)?;
        while Range::is_empty(unmade) {
            if !sequence.advance(runtime, &call)? {
                return Ok(false);
            }
            *pieces = sequence.wave().pieces(&call, true);
            *unmade = 0..pieces.len();
        }
        engine.read_some(runtime, &call, sequence.wave(), pieces, unmade, &mut self.reader)?;
        Ok(true)
    }

    /// Moves on to the next row if the current one has no copies left, and says whether there is a copy to give out.
    fn find_copy(&mut self) -> Result<bool> {
        if self.failed {
            return Err(failed_earlier());
        } else if self.copies_left == 0 {
            // This stays set if an error ends the function early.
            self.failed = true;
            let mut found = self.reader.advance()?;
            while !found && self.make_pieces()? {
                found = self.reader.advance()?;
            }
            self.copies_left = if found { self.reader.row().count } else { 0 };
            self.failed = false;
        }
        Ok(self.copies_left > 0)
    }

    /// The LCP of the copy that is to be given out next. Any but a row's first shares its whole key
    /// with the copy before.
    fn next_lcp(&self) -> usize {
        let row = self.reader.row();
        if self.copies_left < row.count { row.key_len } else { self.reader.lcp() }
    }

    /// The next key.
    ///
    /// # Errors
    /// If a run cannot be read back as it was written, or an earlier call failed.
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>> {
        if !self.find_copy()? {
            return Ok(None);
        }
        let lcp = self.next_lcp();
        let row = self.reader.row();
        self.copies_left -= 1;
        Ok(Some(Entry { key: row.key(), payload: row.payload(), lcp, count: 1 }))
    }

    /// The next key, standing for all its copies that are still to come.
    ///
    /// # Errors
    /// As [`next_entry`](Self::next_entry).
    pub fn next_distinct(&mut self) -> Result<Option<Entry<'_>>> {
        if !self.find_copy()? {
            return Ok(None);
        }
        let lcp = self.next_lcp();
        let mut count = std::mem::take(&mut self.copies_left);
        self.held.follow(0, self.reader.row())?;
        while self.find_copy()? && self.reader.row().repeats(self.reader.lcp(), self.held.row().key_len) {
            count += std::mem::take(&mut self.copies_left);
        }
        let row = self.held.row();
        Ok(Some(Entry { key: row.key(), payload: row.payload(), lcp, count }))
    }

    /// What has been done on disk so far.
    pub fn stats(&self) -> SpillStats {
        self.engine.stats()
    }
}

impl fmt::Debug for Sorter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sorter").field("stats", &self.engine.stats()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Sorted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sorted").field("stats", &self.stats()).finish_non_exhaustive()
    }
}

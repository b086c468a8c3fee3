//! The public face of external sorting: push, then iterate.

#![allow(unsafe_code)]

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use super::rows::{Batch, Frames, Layout, Row, framed_index};
use super::spill::{Batches, Options, RunMaker, Spill, SpillStats, Strategy};
use crate::api::Lengths;
use crate::memory::Buffer;
use crate::runtime::Call;
use crate::{Error, Lcps, Result, Runtime};

/// The settings of a [`Sorter`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    options: Options,
}

impl Builder {
    /// The memory budget in bytes, at least 64 KiB. The default is three quarters of what is free.
    /// Either is cut down to what the process's cgroups and resource limits allow.
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.options.memory = Some(bytes);
        self
    }

    /// Adds a folder for temporary files; runs go to each in turn. The default is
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
    pub fn build(self, runtime: &Runtime) -> Result<Sorter> {
        if let Some(runs @ 0..2) = self.options.fan_in {
            return Err(Error::Config(format!("a merge needs at least 2 runs, not {runs}")));
        }
        Ok(Sorter::new(runtime, Spill::new(self.options, runtime.threads())))
    }
}

/// Rows in the order of their arrival, in slabs that never move.
#[derive(Default)]
struct Pile {
    /// Each with its used bytes and its number of rows.
    slabs: Vec<(Buffer<u8>, usize, usize)>,
    rows: usize,
    bytes: usize,
}

/// A pile in order.
struct SortedPile {
    /// They point into the pile.
    keys: Vec<&'static [u8]>,
    lcps: Lcps,
    _pile: Pile,
    handed_out: bool,
}

impl Pile {
    fn push(&mut self, frame: &[u8], budget: usize) -> Result<()> {
        if self.slabs.last().is_none_or(|(slab, used, _)| slab.len() - used < frame.len()) {
            self.slabs.push((
                Buffer::new(self.bytes.clamp(4096, (budget / 32).clamp(4096, 32 << 20)).max(frame.len()))?,
                0,
                0,
            ));
        }
        let (slab, used, rows) = self.slabs.last_mut().expect("a slab");
        slab[*used..][..frame.len()].copy_from_slice(frame);
        (*used, *rows, self.rows, self.bytes) =
            (*used + frame.len(), *rows + 1, self.rows + 1, self.bytes + frame.len());
        Ok(())
    }

    fn sort(self, runtime: &Runtime) -> Result<SortedPile> {
        let call = runtime.call(self.rows > runtime.settings.tuning.inline_keys)?;
        let keys = framed_index(
            &call,
            &self.slabs.iter().map(|(slab, used, rows)| (0, *rows, &slab[..*used])).collect::<Vec<_>>(),
        )?;
        // SAFETY: the slabs do not move with the pile, which outlives the keys.
        let mut keys = unsafe { std::mem::transmute::<Vec<&[u8]>, Vec<&'static [u8]>>(keys) };
        let mut lcps = Lcps::zeroed(self.rows, 0)?;
        runtime.sort_slices(&call, &mut keys, Some(&mut lcps), false)?;
        Ok(SortedPile { handed_out: keys.is_empty(), keys, lcps, _pile: self })
    }

    fn spill(self, runtime: &Runtime, spill: &Spill) -> Result<()> {
        let (sorted, mut writer) = (self.sort(runtime)?, spill.writer()?);
        spill.write_batch(&runtime.call(true)?, sorted.batch(), &mut writer)?;
        spill.add(None, writer)
    }
}

impl Batches for SortedPile {
    fn advance(&mut self, _: &Runtime, _: &Call<'_>) -> Result<bool> {
        Ok(!std::mem::replace(&mut self.handed_out, true))
    }

    fn batch(&self) -> Batch<'_> {
        // SAFETY: the keys are framed.
        unsafe { Batch::new(&self.keys, Lengths::Packed(&self.lcps), false, Layout::Framed) }
    }
}

/// Takes any number of keys within a memory budget, spilling sorted runs to disk as needed.
///
/// After an error some keys may be gone, so every later call fails too.
pub struct Sorter {
    runtime: Runtime,
    spill: Arc<Spill>,
    maker: Option<Box<dyn RunMaker>>,
    pile: Pile,
    frame: Frames,
    /// Sorts and writes the pile before, while this one fills.
    background: Option<JoinHandle<Result<()>>>,
    spilled: bool,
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

    pub(super) fn new(runtime: &Runtime, spill: Spill) -> Self {
        let (runtime, maker) = (spill.frugal(runtime), spill.run_maker(spill.budget / 4 * 3));
        Self {
            runtime,
            spill: Arc::new(spill),
            maker,
            pile: Pile::default(),
            frame: Frames::default(),
            background: None,
            spilled: false,
            failed: false,
        }
    }

    /// Adds a key.
    pub fn push(&mut self, key: &[u8]) -> Result<()> {
        self.push_with(key, &[])
    }

    /// Adds a key with a payload, which travels with it. Together they take less than 4 GiB.
    pub fn push_with(&mut self, key: &[u8], payload: &[u8]) -> Result<()> {
        if self.failed {
            return Err(failed_earlier());
        }
        self.add(Row { key, payload, count: 1 }).inspect_err(|_| self.failed = true)
    }

    fn add(&mut self, row: Row<'_>) -> Result<()> {
        if let Some(maker) = &mut self.maker {
            return maker.push(&self.spill, row);
        }
        let overlap = self.runtime.may_start_threads();
        let room = if self.spilled && overlap { self.spill.budget / 2 } else { self.spill.budget };
        let body = row.key.len() + row.payload.len();
        let size = self.pile.bytes
            + Frames::headers_bound(1, body)
            + body
            + (self.pile.rows + 1) * Spill::bytes_per_key(&self.runtime, true);
        if size > room && self.pile.rows > 0 {
            self.wait()?;
            let pile = std::mem::take(&mut self.pile);
            // The first pile has the whole budget, so nothing can fill beside it.
            if std::mem::replace(&mut self.spilled, true) && overlap {
                let (runtime, spill) = (self.runtime.clone(), Arc::clone(&self.spill));
                self.background = Some(
                    thread::Builder::new()
                        .spawn(move || pile.spill(&runtime, &spill))
                        .map_err(Error::Thread)?,
                );
            } else {
                pile.spill(&self.runtime, &self.spill)?;
            }
        }
        self.frame.clear();
        self.frame.push(row)?;
        self.pile.push(&self.frame.bytes, self.spill.budget)
    }

    fn wait(&mut self) -> Result<()> {
        self.background
            .take()
            .map_or(Ok(()), |thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }

    /// Ends the input, and starts the output.
    pub fn finish(mut self) -> Result<Sorted> {
        if self.failed {
            return Err(failed_earlier());
        }
        self.wait()?;
        let (pile, runtime, spill) =
            (std::mem::take(&mut self.pile), self.runtime.clone(), Arc::clone(&self.spill));
        let batches: Box<dyn Batches> = if self.maker.is_none() && !self.spilled {
            Box::new(pile.sort(&runtime)?)
        } else {
            self.maker
                .take()
                .map_or_else(|| pile.spill(&runtime, &spill), |mut maker| maker.flush(&spill))?;
            spill.merge(&runtime, &runtime.call(true)?)?
        };
        Ok(Sorted { runtime, spill, batches, rows: 0..0, given: 0, held: Default::default(), failed: false })
    }
}

impl Drop for Sorter {
    fn drop(&mut self) {
        // The runs are being thrown away, so how the last one fared does not matter.
        let _ = self.background.take().map(JoinHandle::join);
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
    spill: Arc<Spill>,
    batches: Box<dyn Batches>,
    /// What is left of the current batch, and how many copies of its first row have been given.
    rows: std::ops::Range<usize>,
    given: u64,
    /// The key and payload that `next_distinct` lends out.
    held: (Vec<u8>, Vec<u8>),
    failed: bool,
}

impl Sorted {
    /// Moves to a row with copies left to give, and says whether there is one.
    fn settle(&mut self) -> Result<bool> {
        if self.failed {
            return Err(failed_earlier());
        } else if !self.rows.is_empty() && self.given == self.batches.batch().row(self.rows.start).count {
            (self.rows.start, self.given) = (self.rows.start + 1, 0);
        }
        if self.rows.is_empty() {
            self.failed = true;
            let more =
                self.batches.advance(&self.runtime, &self.runtime.call(self.spill.stats().runs > 0)?)?;
            (self.rows, self.failed) = (0..if more { self.batches.batch().keys.len() } else { 0 }, false);
        }
        if self.given == 0 && !self.rows.is_empty() {
            self.batches.batch().look_ahead(self.rows.start, false);
        }
        Ok(!self.rows.is_empty())
    }

    /// The next key.
    pub fn next_entry(&mut self) -> Result<Option<Entry<'_>>> {
        if !self.settle()? {
            return Ok(None);
        }
        let batch = self.batches.batch();
        let Row { key, payload, .. } = batch.row(self.rows.start);
        self.given += 1;
        Ok(Some(Entry {
            key,
            payload,
            lcp: if self.given > 1 { key.len() } else { batch.lcps.get(self.rows.start) },
            count: 1,
        }))
    }

    /// The next key, standing for all its copies that are still to come.
    pub fn next_distinct(&mut self) -> Result<Option<Entry<'_>>> {
        let mut held = std::mem::take(&mut self.held);
        let Some(Entry { key, payload, lcp, .. }) = self.next_entry()? else { return Ok(None) };
        key.clone_into(&mut held.0);
        payload.clone_into(&mut held.1);
        let mut count = 1;
        while self.settle()? && (self.given > 0 || self.batches.batch().repeats(self.rows.start)) {
            let copies = self.batches.batch().row(self.rows.start).count;
            count += copies - std::mem::replace(&mut self.given, copies);
        }
        self.held = held;
        Ok(Some(Entry { key: &self.held.0, payload: &self.held.1, lcp, count }))
    }

    /// What has been done on disk so far.
    pub fn stats(&self) -> SpillStats {
        self.spill.stats()
    }
}

impl fmt::Debug for Sorter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sorter").field("stats", &self.spill.stats()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Sorted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sorted").field("stats", &self.stats()).finish_non_exhaustive()
    }
}

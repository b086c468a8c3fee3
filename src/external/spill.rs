//! The runs of one sort: writing them, and merging them in as many passes as it takes.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::format::Encoder;
use super::heap_merge::HeapMerge;
use super::ordered::write_pieces;
use super::pattrie::PatTrie;
use super::replacement::ReplacementSelection;
use super::rounds::Rounds;
use super::rows::{Batch, Row, same_payload};
use super::run::{Run, RunReader, RunWriter};
use super::storage::Storage;
use super::trie_merge::TrieMerge;
use super::{budget, stream};
use crate::runtime::{Call, lock};
use crate::{Result, Runtime};

/// How runs are made and merged. The result is the same with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum, serde::Serialize), serde(rename_all = "kebab-case"))]
#[non_exhaustive]
pub enum Strategy {
    /// The fastest; on every input measured so far, that is sorted runs
    #[default]
    Auto,
    /// PatTrieSort: Patricia tries, merged trie to trie
    Pattrie,
    /// Batches sorted in memory, front-coded, merged by all workers with their LCPs
    Sorted,
    /// A baseline: sorted batches of whole keys, merged by a heap
    StringMerging,
    /// A baseline: runs drawn from a heap, merged by a heap
    ReplacementSelection,
}

/// What a sort did on disk. All zero if everything fitted in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize))]
#[non_exhaustive]
pub struct SpillStats {
    /// Runs made from the input.
    pub runs: u64,
    /// The most merges that any key went through, the final one included.
    pub merge_passes: u64,
    /// Bytes written to temporary files.
    pub bytes_written: u64,
    /// Bytes read back from them.
    pub bytes_read: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub memory: Option<usize>,
    pub folders: Vec<PathBuf>,
    pub strategy: Strategy,
    pub fan_in: Option<usize>,
    pub compressor: Option<OsString>,
    /// Of equal keys, only the first row matters.
    pub unique: bool,
}

/// Sorted batches, one after another.
pub(crate) trait Batches: Send {
    /// Makes the next batch, and says whether there is one. No batch is empty.
    fn advance(&mut self, runtime: &Runtime, call: &Call<'_>) -> Result<bool>;

    /// The current batch, with its LCPs.
    fn batch(&self) -> Batch<'_>;
}

/// Makes runs from rows that come one by one.
pub(crate) trait RunMaker: Send {
    fn push(&mut self, spill: &Spill, row: Row<'_>) -> Result<()>;

    /// Writes out all that it holds.
    fn flush(&mut self, spill: &Spill) -> Result<()>;
}

pub(crate) struct Spill {
    pub budget: usize,
    pub strategy: Strategy,
    options: Options,
    storage: Arc<Storage>,
    numbers: AtomicU64,
    /// Each with its place in the input.
    runs: Mutex<Vec<(u64, Run)>>,
    stats: Mutex<SpillStats>,
}

impl Spill {
    pub fn new(mut options: Options, workers: usize) -> Self {
        if options.folders.is_empty() {
            options.folders.push(
                Some(std::env::temp_dir())
                    .filter(|folder| !folder.as_os_str().is_empty())
                    .unwrap_or("/tmp".into()),
            );
        }
        Self {
            budget: budget::settle(options.memory, workers),
            strategy: if options.strategy == Strategy::Auto { Strategy::Sorted } else { options.strategy },
            storage: Arc::new(Storage::new(options.folders.clone())),
            options,
            numbers: AtomicU64::new(0),
            runs: Mutex::default(),
            stats: Mutex::default(),
        }
    }

    #[cfg(test)]
    pub(super) fn inject(&mut self, fault: Box<super::storage::Fault>) {
        Arc::get_mut(&mut self.storage).expect("no run yet").fault = Some(fault);
    }

    #[cfg(feature = "cli")]
    pub fn first_folder(&self) -> &std::path::Path {
        &self.options.folders[0]
    }

    /// `runtime`, with the engine's fixed buffers cut down to a small part of the budget.
    pub fn frugal(&self, runtime: &Runtime) -> Runtime {
        let mut runtime = runtime.clone();
        let share = self.budget / runtime.threads();
        let tuning = &mut runtime.settings.tuning;
        tuning.local_keys = tuning.local_keys.min((share / 1024).max(2048));
        tuning.inline_keys = tuning.inline_keys.min(tuning.local_keys);
        runtime
    }

    /// Memory that sorting takes for each key, beside the key itself.
    pub fn bytes_per_key(runtime: &Runtime, with_lcps: bool) -> usize {
        let second_array = runtime.layout().shares.len() > 1 || !runtime.settings.algorithm.sorts_in_place();
        // Its slice, its share of buffers and workspaces, its LCP, and the runs to merge.
        16 + 5 + if with_lcps { 2 } else { 0 } + if second_array { 36 } else { 0 }
    }

    /// What one worker writes at once.
    pub fn piece_bytes(&self, workers: usize) -> usize {
        (self.budget / (128 * workers)).clamp(4 << 10, 512 << 10)
    }

    pub(super) fn block_bytes(&self) -> usize {
        (self.budget / 1024).clamp(1 << 10, 64 << 10)
    }

    /// The most inputs to merge at once, if their longest row has `longest` bytes.
    pub fn fan_in(&self, longest: usize) -> usize {
        let by_memory = self.budget / (8 * self.block_bytes().max(longest));
        let by_descriptors =
            if self.options.compressor.is_some() { budget::open_at_once(2).min(64) } else { 512 };
        by_memory.min(by_descriptors).min(self.options.fan_in.unwrap_or(usize::MAX)).max(2)
    }

    /// For the strategies that do not sort batches.
    pub fn run_maker(&self, budget: usize) -> Option<Box<dyn RunMaker>> {
        match self.strategy {
            Strategy::Pattrie => Some(Box::new(PatTrie::new(budget, self.options.unique))),
            Strategy::ReplacementSelection => Some(Box::new(ReplacementSelection::new(budget))),
            _ => None,
        }
    }

    pub fn writer(&self) -> Result<RunWriter> {
        let number = self.numbers.fetch_add(1, Relaxed);
        RunWriter::new(self.storage.create()?, self.options.compressor.as_deref(), number, self.block_bytes())
    }

    /// Adds a run made from the input. Runs with a lower `place` hold earlier rows; `None` is after all so far.
    pub fn add(&self, place: Option<u64>, writer: RunWriter) -> Result<()> {
        let run = writer.finish(0)?;
        lock(&self.runs).push((place.unwrap_or(run.number), run));
        lock(&self.stats).runs += 1;
        Ok(())
    }

    /// Appends a sorted batch with its LCPs to a run, in parallel.
    pub fn write_batch(&self, call: &Call<'_>, batch: Batch<'_>, writer: &mut RunWriter) -> Result<()> {
        let (front_coded, unique, piece_bytes) =
            (self.strategy == Strategy::Sorted, self.options.unique, self.piece_bytes(call.workers()));
        write_pieces(call, "spill", batch.keys, piece_bytes, writer, |range, buffer, turn| {
            let mut encoder = Encoder::new(buffer, self.block_bytes());
            let flush = |encoder: &mut Encoder<'_>| turn.write(|writer| writer.write(encoder));
            let mut held: Option<(usize, Row<'_>)> = None;
            for index in range {
                batch.look_ahead(index, batch.is_bare());
                let (row, repeats) = (batch.row(index), batch.repeats(index));
                match &mut held {
                    _ if repeats && unique => {}
                    Some((_, held)) if repeats && front_coded && same_payload(held.payload, row.payload) => {
                        held.count += row.count
                    }
                    _ => {
                        let lcp = if front_coded { batch.lcps.get(index) } else { 0 };
                        held.replace((lcp, row)).map_or(Ok(()), |(lcp, row)| encoder.push(lcp, row))?;
                        if encoder.bytes.len() >= 2 * piece_bytes {
                            flush(&mut encoder)?;
                        }
                    }
                }
            }
            held.map_or(Ok(()), |(lcp, row)| encoder.push(lcp, row))?;
            encoder.close();
            flush(&mut encoder)
        })
    }

    fn open(&self, runs: Vec<Run>) -> Result<Vec<RunReader>> {
        runs.into_iter().map(|run| run.open(self.options.compressor.as_deref())).collect()
    }

    fn batches(&self, runs: Vec<Run>) -> Result<Box<dyn Batches>> {
        let (readers, bytes) = (self.open(runs)?, self.budget / 8);
        Ok(match self.strategy {
            Strategy::Pattrie => stream::batches(TrieMerge::new(readers)?, bytes),
            Strategy::Auto | Strategy::Sorted => Box::new(Rounds::new(readers, self.budget)),
            Strategy::StringMerging | Strategy::ReplacementSelection => {
                stream::batches(HeapMerge::new(readers)?, bytes)
            }
        })
    }

    fn merge_into_run(&self, runtime: &Runtime, call: &Call<'_>, runs: Vec<Run>) -> Result<Run> {
        let merges = runs.iter().map(|run| run.merges).max().unwrap_or(0) + 1;
        let spaces: Vec<_> = runs.iter().map(|run| run.extents.space()).collect();
        let mut writer = self.writer()?;
        match self.strategy {
            Strategy::Pattrie => TrieMerge::new(self.open(runs)?)?.write_to(&mut writer)?,
            Strategy::StringMerging | Strategy::ReplacementSelection => {
                HeapMerge::new(self.open(runs)?)?.write_to(&mut writer)?
            }
            Strategy::Auto | Strategy::Sorted => {
                let mut batches = self.batches(runs)?;
                while batches.advance(runtime, call)? {
                    self.write_batch(call, batches.batch(), &mut writer)?;
                }
            }
        }
        spaces.into_iter().for_each(|space| space.free());
        writer.finish(merges)
    }

    /// Merges all runs. Only neighbours are merged, so equal keys keep their order.
    pub fn merge(&self, runtime: &Runtime, call: &Call<'_>) -> Result<Box<dyn Batches>> {
        let mut placed = std::mem::take(&mut *lock(&self.runs));
        placed.sort_by_key(|&(place, _)| place);
        let mut runs: Vec<Run> = placed.into_iter().map(|(_, run)| run).collect();
        let fan_in = self.fan_in(runs.iter().map(|run| run.longest).max().unwrap_or(0));
        while runs.len() > fan_in {
            let mut waiting = std::mem::take(&mut runs).into_iter();
            // Merge no more than it takes to let the rest into the final merge.
            while runs.len() + waiting.len() > fan_in && waiting.len() > 1 {
                let count = (runs.len() + waiting.len() - fan_in + 1).min(fan_in);
                runs.push(self.merge_into_run(runtime, call, waiting.by_ref().take(count).collect())?);
            }
            runs.extend(waiting);
        }
        lock(&self.stats).merge_passes = runs.iter().map(|run| run.merges + 1).max().unwrap_or(0);
        self.batches(runs)
    }

    pub fn stats(&self) -> SpillStats {
        SpillStats {
            bytes_written: self.storage.written.load(Relaxed),
            bytes_read: self.storage.read.load(Relaxed),
            ..*lock(&self.stats)
        }
    }
}

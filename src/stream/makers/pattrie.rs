//! The run maker of Groppe and others' PatTrieSort. Rows collect in Patricia tries until memory is full, so the more
//! the keys repeat, the more input one run holds.
//!
//! A sample cuts the keys into ranges, with a trie for each. The input passes in *steps*. In each, the workers first
//! order some stripes' rows by range, and then each fills whole tries. The tries, end to end, are one run.

use std::ops::Range;

use super::maker::RunMaker;
use super::row_trie::RowTrie;
use crate::keys::Span;
use crate::keys::simd::Backend;
use crate::runtime::Call;
use crate::sort::ps5::Classifier;
use crate::stream::load::sample::Sample;
use crate::stream::load::texts::{Load, Share, Text};
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::rows::records::{Frames, find_lines};
use crate::stream::rows::row::Row;
use crate::stream::runs::format::Coding;
use crate::stream::runs::run::StoredRun;
use crate::stream::runs::stored::StoredRuns;
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::stream::{MOST_TRIE_BYTES, TRIE_ROW_BYTES, TRIE_SPARE_PARTS, TRIES_PER_WORKER};
use crate::{Result, Runtime};

pub(crate) struct PatTrie {
    plan: MemoryPlan,
    unique: bool,
    /// The sample that the ranges come from. Each run draws its own.
    sample: Option<Sample>,
    tries: Vec<RowTrie>,
}

/// Some whole records of a load, and whether they end in CRLF.
type TextRange = (Range<usize>, bool);

/// A stripe's rows, trie by trie, and in input order for each.
struct Dealt<'l> {
    /// The stripe, if its lines are their own keys. Otherwise the rows are in `frames`.
    lines: Option<&'l [u8]>,
    frames: Frames,
    keys: Vec<Span>,
    /// Where each trie's keys start, and their end.
    starts: Vec<u32>,
}

impl<'l> Dealt<'l> {
    fn new(
        load: &'l Load,
        (range, crlf): TextRange,
        classifier: Option<&Classifier<'_>>,
        backend: Backend,
    ) -> Result<Self> {
        let (text, mut frames) = (&load.space.padded()[range.start..], Frames::default());
        if let Some(end) = load.bare_end() {
            find_lines(backend, text, 0..range.len(), end, &mut frames.keys);
        } else {
            let mut at = 0;
            while at < range.len() {
                at = load
                    .format
                    .frame_first(range.start, text, at..range.len(), crlf, &mut frames)
                    .map_err(|error| load.locate(error))?;
            }
        }
        let (lines, found) = (load.bare_end().map(|_| text), std::mem::take(&mut frames.keys));
        frames.records = Vec::new();
        let Some(classifier) = classifier else {
            return Ok(Self { lines, frames, starts: vec![0, found.len() as u32], keys: found });
        };

        // A counting sort. Each count lies two places up, so that placing the keys leaves each start in its own.
        let mut tries = Vec::with_capacity(found.len());
        classifier.classify_spans(backend, lines.unwrap_or(frames.bytes.padded()), &found, &mut tries);
        let mut starts = vec![0; classifier.buckets().len() + 2];
        tries.iter().for_each(|&trie| starts[usize::from(trie) + 2] += 1);
        (2..starts.len()).for_each(|at| starts[at] += starts[at - 1]);
        let mut keys = vec![Span::default(); found.len()];
        for (&trie, key) in tries.iter().zip(found) {
            let next = &mut starts[usize::from(trie) + 1];
            keys[std::mem::replace(next, *next + 1) as usize] = key;
        }
        Ok(Self { lines, frames, keys, starts })
    }

    fn insert_into(&self, trie: &mut RowTrie, number: usize, unique: bool) -> Result<()> {
        let keys = &self.keys[self.starts[number] as usize..self.starts[number + 1] as usize];
        match self.lines {
            Some(text) => {
                trie.insert(keys, unique, |key| Row::bare(&text[key.start as usize..], key.len as usize))
            }
            None => trie.insert(keys, unique, |key| self.frames.row(key)),
        }
    }
}

/// The group whose node holds trie `number` of `count`.
fn home(call: &Call<'_>, number: usize, count: usize) -> usize {
    call.layout.group_of(number * call.workers() / count)
}

impl PatTrie {
    pub fn new(plan: MemoryPlan, unique: bool) -> Self {
        Self { plan, unique, sample: None, tries: Vec::new() }
    }

    /// The bytes that the tries may still take, or `None` if they are full.
    fn room(&self) -> Option<usize> {
        let sizes = || self.tries.iter().map(RowTrie::bytes);
        let room = self.plan.run_maker.checked_sub(sizes().sum())?;
        (room > self.plan.run_maker / TRIE_SPARE_PARTS && sizes().all(|size| size < MOST_TRIE_BYTES))
            .then_some(room)
    }

    /// Takes records from `text` of the load until the tries are full or a record is too long for them.
    fn fill(&mut self, runtime: &Runtime, call: &Call<'_>, load: &Load, text: &mut Text) -> Result<()> {
        let backend = runtime.settings.backend;
        let sample = match self.sample.take() {
            Some(sample) => sample,
            None => Sample::of_size(
                load,
                &Share { group: 0, texts: vec![text.clone()], pooled: None },
                TRIES_PER_WORKER * call.workers(),
            )?,
        };
        let keys = sample.sorted(backend);
        let classifier = (!keys.is_empty()).then(|| Classifier::new(&keys, 0, sample.aim));
        let count = classifier.as_ref().map_or(1, |classifier| classifier.buckets().len());
        self.tries.resize_with(count, RowTrie::new);

        // The most that a byte of input adds to the tries, as far as the last step shows.
        let mut cost = sample.growth.max(1.0) + sample.rows_per_byte * TRIE_ROW_BYTES as f64;
        let mut room = self.room().unwrap_or(self.plan.run_maker);
        loop {
            let step =
                (room.min(4 * self.plan.passing_load()).min(MOST_TRIE_BYTES / 16) as f64 / cost) as usize + 1;
            let (start, crlf) = (text.range.start, text.crlf);
            let stripes =
                load.stripes(text, step.div_ceil(call.workers() * PARTS_PER_WORKER)).map(|(range, _)| range);
            let stripes: Vec<_> = stripes
                .take_while(|range| range.start < start + step && range.len() <= MOST_TRIE_BYTES / 16)
                .collect();
            let Some(end) = stripes.last().map(|last| last.end) else { break };
            let tasks = stripes
                .iter()
                .enumerate()
                .map(|(number, range)| (home(call, number, stripes.len()), range.clone()));
            let dealt = call.map("distribute", 0, tasks, |_, range| {
                Dealt::new(load, (range, crlf), classifier.as_ref(), backend)
            })?;
            let tasks = self
                .tries
                .iter_mut()
                .enumerate()
                .map(|(number, trie)| (home(call, number, count), (number, trie)));
            call.map("sort", 0, tasks, |_, (number, trie)| {
                dealt.iter().try_for_each(|stripe| stripe.insert_into(trie, number, self.unique))
            })?;
            let rows: usize = dealt.iter().map(|stripe| stripe.keys.len()).sum();
            let framed: usize = dealt.iter().map(|stripe| stripe.frames.bytes.len()).sum();
            call.report(|stats| stats.keys += rows);
            cost = (framed.max(end - start) + rows * TRIE_ROW_BYTES) as f64 / (end - start) as f64;
            text.range.start = end;
            let Some(left) = self.room() else { break };
            room = left;
        }
        drop(classifier);
        self.sample = Some(sample);
        Ok(())
    }
}

impl RunMaker for PatTrie {
    fn take(&mut self, runtime: &Runtime, call: &Call<'_>, runs: &StoredRuns, load: &Load) -> Result<()> {
        for mut text in load.texts.iter().cloned() {
            while !text.range.is_empty() {
                let first = load.format.record_at(&load.space, text.range.start, text.range.start);
                if first.len() > MOST_TRIE_BYTES / 16 {
                    // So long a record is a run by itself.
                    self.flush(call, runs)?;
                    let mut writer = runs.writer(0, Coding::FrontCoded);
                    text.range.start = first.end;
                    load.each_row(first, text.crlf, &mut Frames::default(), |row| {
                        writer.push_after(0, row).map(|()| true)
                    })?;
                    runs.add(writer.finish()?);
                    continue;
                }
                self.fill(runtime, call, load, &mut text)?;
                if self.room().is_none() {
                    self.flush(call, runs)?;
                }
            }
        }
        Ok(())
    }

    fn flush(&mut self, call: &Call<'_>, runs: &StoredRuns) -> Result<()> {
        let count = self.tries.len();
        let per_writer = runs.storage.pieces_per_writer(count, call.workers());
        let mut tries = self.tries.drain(..);
        let tasks = (0..count)
            .step_by(per_writer)
            .map(|first| (home(call, first, count), tries.by_ref().take(per_writer).collect::<Vec<_>>()));
        let pieces = call.map("spill", 0, tasks, |worker, tries| {
            let _admitted = runs.storage.admit_writer();
            let mut writer = runs.writer(worker.id, Coding::FrontCoded);
            // Without the LCP of a trie's first key with the trie before, that key must start a block.
            tries
                .into_iter()
                .try_for_each(|trie| trie.write_to(&mut writer).and_then(|()| writer.flush()))?;
            writer.finish()
        })?;
        let run = StoredRun {
            blocks: pieces.into_iter().flat_map(|piece| piece.blocks).collect(),
            ..Default::default()
        };
        if !run.blocks.is_empty() {
            runs.add(run);
        }
        self.sample = None;
        Ok(())
    }
}

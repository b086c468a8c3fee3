//! The run maker of Groppe and others' PatTrieSort. Rows collect in Patricia tries until memory is full, so the more
//! the keys repeat, the more input one run holds.
//!
//! A sample cuts the keys into ranges, with a trie for each. The input passes in *portions*, each small enough for the
//! tries' free memory. The workers first order the rows of the portion's stripes by trie, and then each worker fills
//! whole tries. The tries, end to end, are one run.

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
use crate::tuning::stream::{
    MOST_PORTION_BYTES, MOST_TRIE_BYTES, TRIE_ROW_BYTES, TRIE_SPARE_PARTS, TRIES_PER_WORKER,
};
use crate::{Result, Runtime};

pub(crate) struct PatTrie {
    plan: MemoryPlan,
    unique: bool,
    /// The sample that the ranges come from. Each run draws its own.
    sample: Option<Sample>,
    tries: Vec<RowTrie>,
}

/// A stripe's rows, trie by trie, and in input order for each.
struct Dealt<'l> {
    /// The stripe, if its lines are their own keys. Otherwise the rows are in `frames`.
    lines: Option<&'l [u8]>,
    frames: Frames,
    keys: Vec<Span>,
    /// Where in `keys` each trie's keys start, and where the last trie's end.
    starts: Vec<u32>,
}

impl<'l> Dealt<'l> {
    fn new(
        load: &'l Load,
        Text { range, crlf, .. }: Text,
        classifier: Option<&Classifier<'_>>,
        backend: Backend,
    ) -> Result<Self> {
        let text = &load.space.padded()[range.start..];
        let mut frames = Frames::default();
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
        let lines = load.bare_end().map(|_| text);
        let found = std::mem::take(&mut frames.keys);
        frames.records = Vec::new();
        let Some(classifier) = classifier else {
            return Ok(Self { lines, frames, starts: vec![0, found.len() as u32], keys: found });
        };

        // A counting sort. Trie t is counted at index t + 2, so the running sums put its start at t + 1. Placing the
        // keys moves that on to the trie's end, which is the start of trie t + 1.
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

    /// Adds the stripe's rows for trie number `number` to that `trie`.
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

/// The stripes of the next portion of `text`, which has about `bytes`. They end before a record that is too long for a
/// trie, so there may be none.
fn next_portion(call: &Call<'_>, load: &Load, text: &Text, bytes: usize) -> Vec<Text> {
    load.stripes(text, bytes.div_ceil(call.workers() * PARTS_PER_WORKER))
        .map(|(range, _)| Text { range, ..*text })
        .take_while(|stripe| {
            stripe.range.start < text.range.start + bytes && stripe.range.len() <= MOST_PORTION_BYTES
        })
        .collect()
}

/// The group for trie or stripe `number` of `count`. Each group gets one stretch of them.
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

    /// Takes records off the front of `text`, until it is empty, the tries are full, or a record is too long for them.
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

        // The most bytes that a byte of input adds to the tries: by the sample at first, and then by the last portion.
        let mut cost = sample.growth.max(1.0) + sample.rows_per_byte * TRIE_ROW_BYTES as f64;
        let mut room = self.room().unwrap_or(self.plan.run_maker);
        loop {
            let most_added = room.min(4 * self.plan.passing_load()).min(MOST_PORTION_BYTES);
            let stripes = next_portion(call, load, text, (most_added as f64 / cost) as usize + 1);
            let Some(end) = stripes.last().map(|last| last.range.end) else { break };
            cost = self.insert_portion(call, backend, load, stripes, classifier.as_ref())?;
            text.range.start = end;
            let Some(left) = self.room() else { break };
            room = left;
        }
        drop(classifier);
        self.sample = Some(sample);
        Ok(())
    }

    /// Has the workers put the rows of some `stripes` into the tries. Returns the most bytes that this can have added
    /// to the tries for each byte of the stripes.
    fn insert_portion(
        &mut self,
        call: &Call<'_>,
        backend: Backend,
        load: &Load,
        stripes: Vec<Text>,
        classifier: Option<&Classifier<'_>>,
    ) -> Result<f64> {
        let bytes: usize = stripes.iter().map(|stripe| stripe.range.len()).sum();
        let stripe_count = stripes.len();
        let tasks = stripes
            .into_iter()
            .enumerate()
            .map(|(number, stripe)| (home(call, number, stripe_count), stripe));
        let dealt =
            call.map("distribute", 0, tasks, |_, stripe| Dealt::new(load, stripe, classifier, backend))?;

        let trie_count = self.tries.len();
        let tries = self.tries.iter_mut().enumerate();
        let tasks = tries.map(|(number, trie)| (home(call, number, trie_count), (number, trie)));
        call.map("sort", 0, tasks, |_, (number, trie)| {
            dealt.iter().try_for_each(|stripe| stripe.insert_into(trie, number, self.unique))
        })?;

        let rows: usize = dealt.iter().map(|stripe| stripe.keys.len()).sum();
        let framed: usize = dealt.iter().map(|stripe| stripe.frames.bytes.len()).sum();
        call.report(|stats| stats.keys += rows);
        Ok((framed.max(bytes) + rows * TRIE_ROW_BYTES) as f64 / bytes as f64)
    }
}

impl RunMaker for PatTrie {
    fn take(&mut self, runtime: &Runtime, call: &Call<'_>, runs: &StoredRuns, load: &Load) -> Result<()> {
        for mut text in load.texts.iter().cloned() {
            while !text.range.is_empty() {
                let first = load.format.record_at(&load.space, text.range.start, text.range.start);
                if first.len() > MOST_PORTION_BYTES {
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
            // The LCP of a trie's first key with the trie before is unknown, so each trie starts a new block.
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

//! `numasort-lab study`: sweeps the settings over one input, and checks every result.
//!
//! The *checker* is a runtime with default settings. It loads the input and checks the sorts of the runtimes under
//! study.

use std::path::Path;

use clap::ValueEnum;

use super::results::{
    External, MODELLED_WORKERS, Measurement, Results, Setting, ShapedMerge, Spread, merge_seconds, name,
    seconds,
};
use super::splitters::NamedSplitters;
use super::sweep::Sweep;
use super::{files, shapes};
use crate::cli::input::recognise::Reading;
use crate::cli::input::whole::WholeText;
use crate::cli::progress;
use crate::external::{Sorter, Strategy};
use crate::random::mix;
use crate::{Algorithm, Error, Result, Runtime, Stats, Text};

/// The file's text, on the nodes where the runtime that loaded it has put it.
enum StudyInput {
    Lines(WholeText),
    Suffixes(Text),
}

impl StudyInput {
    fn load(runtime: &Runtime, path: &Path, suffixes: bool, reading: Reading) -> Result<Self> {
        if suffixes {
            runtime.load(path).map(Self::Suffixes)
        } else {
            WholeText::read(runtime, path.into(), reading).map(Self::Lines)
        }
    }

    fn keys(&self, runtime: &Runtime) -> Result<Vec<&[u8]>> {
        match self {
            Self::Lines(text) => text.lines(runtime),
            Self::Suffixes(text) => runtime.call(true)?.tabulate("index", text.len(), |start| &text[start..]),
        }
    }
}

/// A sum over the keys' addresses, which any reordering keeps and any loss changes.
fn fingerprint(checker: &Runtime, keys: &[&[u8]]) -> Result<u64> {
    let call = checker.call(true)?;
    let term = |key: &&[u8]| mix(key.as_ptr().addr() as u64 ^ mix(key.len() as u64));
    let sums = call.map("check", 0, call.pieces(keys.len(), 1 << 16), |_, range| {
        Ok(keys[range].iter().map(term).fold(0, u64::wrapping_add))
    })?;
    Ok(sums.into_iter().fold(0, u64::wrapping_add))
}

/// Whether the keys are in order, by the standard library's comparison.
fn in_order(checker: &Runtime, keys: &[&[u8]]) -> Result<bool> {
    let call = checker.call(true)?;
    let pieces = call.pieces(keys.len().saturating_sub(1), 1 << 16);
    Ok(!call
        .map("check", 0, pieces, |_, pairs| Ok(keys[pairs.start..=pairs.end].is_sorted()))?
        .contains(&false))
}

/// Sorts the input's keys once, and checks the result.
fn sort(checker: &Runtime, runtime: &Runtime, input: &StudyInput, setting: Setting) -> Result<Stats> {
    let mut keys = input.keys(checker)?;
    let before = fingerprint(checker, &keys)?;
    let stats = runtime.sort(&mut keys)?;
    let right = fingerprint(checker, &keys)? == before && in_order(checker, &keys)?;
    if right { Ok(stats) } else { Err(Error::Input(format!("wrong result with {setting:?}"))) }
}

/// `repeats` are the timed runs, and then one that was traced.
fn summarise(setting: Setting, mut repeats: Vec<Stats>) -> Measurement {
    let trace = repeats.pop().and_then(|traced| traced.trace).unwrap_or_default();
    repeats.sort_by_key(|stats| stats.total);
    let best = &repeats[0];
    let total = Spread::of(repeats.iter().map(|stats| stats.total.as_secs_f64()));
    let merge = Spread::of(repeats.iter().map(merge_seconds));
    Measurement {
        setting,
        total_seconds: total.least,
        median_seconds: total.median,
        slowest_seconds: total.most,
        merge_seconds: merge.least,
        merge_median_seconds: merge.median,
        merge_slowest_seconds: merge.most,
        splitting_seconds: best.splitting.as_secs_f64(),
        merge_jobs: best.counters.merge_jobs(),
        local_key_reads: best.counters.local_key_reads,
        remote_key_reads: best.counters.remote_key_reads,
        merge_chars: best.counters.merge_chars,
        split_key_reads: best.counters.split_key_reads,
        split_chars: best.counters.split_chars,
        local_steals: best.counters.local_steals,
        remote_steals: best.counters.remote_steals,
        peak_scratch_bytes: best.peak_scratch,
        work_seconds: trace.work().as_secs_f64(),
        critical_path_seconds: trace.critical_path().as_secs_f64(),
        critical_path_by_phase: trace
            .critical_path_by_phase()
            .into_iter()
            .map(|(phase, time)| (phase.into(), time.as_secs_f64().into()))
            .collect(),
        modelled_speedup: MODELLED_WORKERS
            .into_iter()
            .map(|workers| (workers.to_string(), trace.modelled_speedup(workers).into()))
            .collect(),
        trace,
        repeats,
    }
}

fn measure_external(
    runtime: &Runtime,
    keys: &[&[u8]],
    sorted: &[&[u8]],
    strategy: Strategy,
    memory_bytes: usize,
) -> Result<External> {
    let (total_seconds, spill) = seconds(|| {
        let mut sorter = Sorter::builder().memory_limit(memory_bytes).runs(strategy).build(runtime)?;
        keys.iter().try_for_each(|key| sorter.push(key))?;
        let mut output = sorter.finish()?;
        for expected in sorted.iter().copied().map(Some).chain([None]) {
            if output.next_entry()?.map(|entry| entry.key) != expected {
                return Err(Error::Input(format!("wrong result with {strategy:?}")));
            }
        }
        Ok(output.stats())
    });
    Ok(External { strategy, memory_bytes, total_seconds, spill: spill? })
}

/// Refuses what would handle every byte of every suffix.
fn refuse_quadratic(sweep: &Sweep) -> Result<()> {
    let reads_all = |algorithm: &Algorithm| matches!(algorithm, Algorithm::LsdRadix | Algorithm::Trie);
    if sweep.suffixes && (sweep.memory.is_some() || sweep.algorithms.iter().any(reads_all)) {
        return Err(Error::Config(
            "--memory, lsd-radix and trie handle every byte of every key, which is quadratic for --suffixes"
                .into(),
        ));
    }
    Ok(())
}

/// A study under way.
struct Study<'a> {
    path: &'a Path,
    sweep: &'a Sweep,
    splitters: &'a NamedSplitters,
    reading: Reading,
    checker: &'a Runtime,
    /// For the progress bar.
    steps_done: usize,
    steps: usize,
}

impl Study<'_> {
    fn step(&mut self) {
        self.steps_done += 1;
        progress::note_steps(self.steps_done, self.steps);
    }

    /// Sorts `keys` externally with each of `strategies`, if `--memory` asks for that.
    fn external(
        &mut self,
        strategies: &[Strategy],
        keys: &[&[u8]],
        sorted: &[&[u8]],
    ) -> Result<Vec<External>> {
        let Some(memory) = self.sweep.memory else { return Ok(Vec::new()) };
        let mut external = Vec::new();
        for &strategy in strategies {
            external.push(measure_external(self.checker, keys, sorted, strategy, memory)?);
            self.step();
        }
        Ok(external)
    }

    fn merges(&mut self, cases: Vec<shapes::Case>, sorted: &[&[u8]]) -> Result<Vec<ShapedMerge>> {
        let mut merges = Vec::new();
        for case in cases {
            merges.extend(shapes::measure(self.sweep, self.splitters, sorted, case)?);
            self.step();
        }
        Ok(merges)
    }

    /// Sorts with each setting once a round. The last round is traced. The settings take turns, so that a slow minute
    /// of the machine widens every spread and moves no single median.
    fn sorts(&mut self, settings: &[Setting], rounds: usize, input: &StudyInput) -> Result<Vec<Measurement>> {
        let Self { path, sweep, splitters, reading, checker, .. } = *self;
        let mut repeats = vec![Vec::new(); settings.len()];
        for round in 1..=rounds {
            for (&setting, repeats) in settings.iter().zip(&mut repeats) {
                let mut runtime = sweep.runtime(setting, splitters)?;
                runtime.settings.trace = round == rounds;
                // On a real NUMA machine, where the text lies is part of the setting.
                let placed = checker.topology().nodes().len() > 1 && !setting.emulated && path.is_file();
                let own =
                    placed.then(|| StudyInput::load(&runtime, path, sweep.suffixes, reading)).transpose()?;
                repeats.push(sort(checker, &runtime, own.as_ref().unwrap_or(input), setting)?);
                self.step();
            }
        }
        Ok(settings.iter().zip(repeats).map(|(&setting, repeats)| summarise(setting, repeats)).collect())
    }
}

/// Runs the study, and writes its files into `folder`.
pub(super) fn run(
    path: &Path,
    folder: &Path,
    sweep: &Sweep,
    splitters: &NamedSplitters,
    reading: Reading,
) -> Result<()> {
    refuse_quadratic(sweep)?;
    let checker = Runtime::new()?;
    let settings = sweep.settings(checker.topology(), splitters);
    // A setting that is out of range fails before any work.
    settings.iter().try_for_each(|&setting| sweep.runtime(setting, splitters).map(drop))?;
    let input = StudyInput::load(&checker, path, sweep.suffixes, reading)?;
    std::fs::create_dir_all(folder).map_err(Error::file("create", folder))?;
    let keys = input.keys(&checker)?;
    let mut sorted = keys.clone();
    // The first suffix is the whole text.
    let text = if sweep.suffixes { &keys[..keys.len().min(1)] } else { &keys };
    let description = super::describe::describe(&checker, &mut sorted, text)?;

    // The first variant of `Strategy` is `Auto`, which only stands for one of the others.
    let strategies = &Strategy::value_variants()[1..];
    let cases = shapes::cases(sweep, sorted.len());
    let rounds = sweep.repeats as usize + 1;
    let steps = rounds * settings.len() + cases.len() + sweep.memory.map_or(0, |_| strategies.len());
    let mut study = Study { path, sweep, splitters, reading, checker: &checker, steps_done: 0, steps };
    let external = study.external(strategies, &keys, &sorted)?;
    let merges = study.merges(cases, &sorted)?;
    drop((keys, sorted));
    let runs = study.sorts(&settings, rounds, &input)?;

    let results = Results {
        format_version: 1,
        file: path.file_name().unwrap_or_default().display().to_string(),
        suffixes: sweep.suffixes,
        input: description,
        machine: checker.topology().clone(),
        simd: checker.settings.backend.name(),
        repeats: sweep.repeats,
        burstsort_without: sweep.without.iter().copied().map(name).collect(),
        model: "modelled_speedup is a model from each task's processor time; it ignores memory bandwidth",
        runs,
        external,
        guards_off: sweep.guards_off.iter().copied().map(name).collect(),
        policies: sweep.policies.iter().copied().map(name).collect(),
        merges,
    };
    files::write(&results, folder)
}

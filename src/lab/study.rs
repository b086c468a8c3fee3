//! Sweeps the settings over one input, checking every result.

use std::path::Path;

use clap::ValueEnum;

use super::report;
use super::results::{External, MODELLED_WORKERS, Measurement, Results, Setting, name, seconds};
use crate::cli::input::recognise::Reading;
use crate::cli::input::whole::WholeText;
use crate::cli::progress;
use crate::external::{Sorter, Strategy};
use crate::keys::code::MAX_CHARS;
use crate::random::mix;
use crate::tuning::BurstOptions;
use crate::{Algorithm, Error, Pinning, Placement, Result, Runtime, Splitter, Stats, Text, Topology};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Improvement {
    SubBuckets,
    MovingFields,
    StringBuffer,
    Sampling,
    VebLayout,
}

/// What to sweep. Lists are separated by commas.
#[derive(Debug, clap::Args)]
pub(crate) struct Sweep {
    /// Sort all suffixes of the file, not its lines
    #[arg(long)]
    pub suffixes: bool,
    /// Algorithms to run
    #[arg(long, alias = "algorithm", value_delimiter = ',', default_value = "ps5,lcp-mergesort")]
    algorithms: Vec<Algorithm>,
    /// Splitters to run
    #[arg(
        long,
        alias = "splitter",
        value_delimiter = ',',
        default_value = "binary,classical,lcp-level,auto"
    )]
    splitters: Vec<Splitter>,
    /// Numbers of workers [default: powers of two, and all]
    #[arg(long, value_delimiter = ',')]
    threads: Vec<usize>,
    /// Numbers of nodes; any but the machine's own is emulated [default: its own, and 4 if that is 1]
    #[arg(long, value_delimiter = ',')]
    nodes: Vec<usize>,
    /// Cache widths; all but the last run only with the most threads and the last splitter
    #[arg(long, value_delimiter = ',', default_value = "0,1,2,5")]
    cache_chars: Vec<usize>,
    /// Timed runs of each setting; the fastest counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: u32,
    /// Improvements of burstsort to switch off
    #[arg(long, value_delimiter = ',')]
    without: Vec<Improvement>,
    /// Also sort externally, with each strategy, in this much memory
    #[arg(long, value_name = "SIZE", value_parser = crate::external::budget::parse_size)]
    memory: Option<usize>,
    /// Leave out the paper's baseline
    #[arg(long)]
    no_baseline: bool,
}

impl Sweep {
    fn settings(&self, machine: &Topology) -> Vec<Setting> {
        let cpus = machine.usable_cpus();
        let own = machine.nodes().iter().filter(|node| !node.allowed_cpus.is_empty()).count();
        let or_default =
            |given: &[usize], default: Vec<usize>| if given.is_empty() { default } else { given.to_vec() };
        let threads = or_default(
            &self.threads,
            (0..).map(|power| 1 << power).take_while(|&threads| threads < cpus).chain([cpus]).collect(),
        );
        let (most, mut settings) = (threads.iter().max().copied(), Vec::new());
        let setting = |algorithm, splitter, threads, nodes, cache_chars| Setting {
            algorithm,
            splitter,
            threads,
            nodes,
            cache_chars,
            baseline: false,
            emulated: nodes != own,
            oversubscribed: threads > cpus,
        };
        for nodes in or_default(&self.nodes, if own == 1 { vec![1, 4] } else { vec![own] }) {
            for (&algorithm, &threads) in self
                .algorithms
                .iter()
                .flat_map(|algorithm| threads.iter().map(move |threads| (algorithm, threads)))
            {
                for (&splitter, &width) in self
                    .splitters
                    .iter()
                    .flat_map(|splitter| self.cache_chars.iter().map(move |width| (splitter, width)))
                {
                    let (last_splitter, last_width) =
                        (Some(&splitter) == self.splitters.last(), Some(&width) == self.cache_chars.last());
                    let merges = nodes > 1 || !algorithm.distributes();
                    if last_splitter && last_width
                        || merges && (last_width || last_splitter && Some(threads) == most)
                    {
                        settings.push(setting(algorithm, splitter, threads, nodes, width));
                    }
                }
            }
        }
        let baseline = |&threads| Setting {
            baseline: true,
            ..setting(Algorithm::Ps5, Splitter::Auto, threads, own, MAX_CHARS)
        };
        settings.extend(threads.iter().filter(|_| !self.no_baseline).map(baseline));
        settings
    }

    fn runtime(&self, setting: Setting) -> Result<Runtime> {
        let mut builder = Runtime::builder()
            .algorithm(setting.algorithm)
            .splitter(setting.splitter)
            .threads(setting.threads)
            .cache_chars(setting.cache_chars);
        if setting.baseline {
            builder = builder.placement(Placement::Interleaved).pinning(Pinning::None);
        } else if setting.emulated {
            builder = builder.topology(Topology::emulated_nodes(setting.nodes)?);
        }
        let (mut runtime, with) = (builder.build()?, |improvement| !self.without.contains(&improvement));
        runtime.settings.tuning.burst = BurstOptions {
            sub_buckets: with(Improvement::SubBuckets),
            moving_fields: with(Improvement::MovingFields),
            string_buffer: with(Improvement::StringBuffer),
            sampling: with(Improvement::Sampling),
            veb_layout: with(Improvement::VebLayout),
        };
        // Every input goes to the workers, however small: they are what is being studied.
        runtime.settings.tuning.inline_keys = runtime.settings.tuning.inline_keys.min(1024);
        runtime.settings.tuning.node_keys = 1;
        Ok(runtime)
    }
}

fn merge_time(stats: &Stats) -> std::time::Duration {
    stats.phases.iter().filter(|(phase, _)| *phase == "merge").map(|(_, time)| time).sum()
}

/// The file, placed as some runtime places it.
enum Input {
    Lines(WholeText),
    Suffixes(Text),
}

impl Input {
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

fn measure(
    checker: &Runtime,
    runtime: &mut Runtime,
    input: &Input,
    setting: Setting,
    repeats: u32,
) -> Result<Measurement> {
    let sort = |runtime: &Runtime| {
        let mut keys = input.keys(checker)?;
        let (before, stats) = (fingerprint(checker, &keys)?, runtime.sort(&mut keys)?);
        let right = fingerprint(checker, &keys)? == before && in_order(checker, &keys)?;
        if right { Ok(stats) } else { Err(Error::Input(format!("wrong result with {setting:?}"))) }
    };
    let mut runs: Vec<Stats> = (0..repeats).map(|_| sort(runtime)).collect::<Result<_>>()?;
    runs.sort_by_key(|stats| stats.total);
    runtime.settings.trace = true;
    let (trace, best) = (sort(runtime)?.trace.unwrap_or_default(), &runs[0]);
    Ok(Measurement {
        setting,
        total_seconds: best.total.as_secs_f64(),
        slowest_seconds: runs[runs.len() - 1].total.as_secs_f64(),
        merge_seconds: runs.iter().map(merge_time).min().unwrap_or_default().as_secs_f64(),
        splitting_seconds: best.splitting.as_secs_f64(),
        merge_jobs: best.counters.merge_jobs(),
        local_key_reads: best.counters.local_key_reads,
        remote_key_reads: best.counters.remote_key_reads,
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
    })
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

/// Runs the study, and writes its three files into `folder`.
pub(crate) fn run(path: &Path, folder: &Path, sweep: &Sweep, reading: Reading) -> Result<()> {
    if sweep.suffixes
        && (sweep.memory.is_some()
            || sweep
                .algorithms
                .iter()
                .any(|algorithm| matches!(algorithm, Algorithm::LsdRadix | Algorithm::Trie)))
    {
        return Err(Error::Config(
            "--memory, lsd-radix and trie handle every byte of every key, which is quadratic for --suffixes"
                .into(),
        ));
    }
    let checker = Runtime::new()?;
    let settings = sweep.settings(checker.topology());
    let mut runtimes =
        settings.iter().map(|&setting| sweep.runtime(setting)).collect::<Result<Vec<_>>>()?.into_iter();
    let input = Input::load(&checker, path, sweep.suffixes, reading)?;
    std::fs::create_dir_all(folder).map_err(Error::file("create", folder))?;
    let (keys, strategies) = (input.keys(&checker)?, &Strategy::value_variants()[1..]);
    let mut sorted = keys.clone();
    let description = super::describe::describe(
        &checker,
        &mut sorted,
        if sweep.suffixes { &keys[..keys.len().min(1)] } else { &keys },
    )?;

    let steps = settings.len() + sweep.memory.map_or(0, |_| strategies.len());
    let mut external = Vec::new();
    for (&strategy, memory) in strategies.iter().zip(sweep.memory.into_iter().cycle()) {
        external.push(measure_external(&checker, &keys, &sorted, strategy, memory)?);
        progress::note_steps(external.len(), steps);
    }
    drop((keys, sorted));
    let mut runs = Vec::new();
    for (&setting, mut runtime) in settings.iter().zip(runtimes.by_ref()) {
        // On a real NUMA machine, where the text lies is part of the setting.
        let placed = checker.topology().nodes().len() > 1 && !setting.emulated && path.is_file();
        let own = placed.then(|| Input::load(&runtime, path, sweep.suffixes, reading)).transpose()?;
        runs.push(measure(&checker, &mut runtime, own.as_ref().unwrap_or(&input), setting, sweep.repeats)?);
        progress::note_steps(external.len() + runs.len(), steps);
    }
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
    };
    let json = serde_json::to_value(&results).map_err(|error| Error::Input(error.to_string()))?;
    for (file, text) in [
        ("results.json", format!("{json:#}\n")),
        ("results.csv", csv(&json)),
        ("report.html", report::html(&results)?),
    ] {
        std::fs::write(folder.join(file), text).map_err(Error::file("write", folder.join(file)))?;
    }
    Ok(())
}

/// One row for each run, in memory or external. No cell holds any of the user's text.
fn csv(results: &serde_json::Value) -> String {
    let rows: Vec<_> = ["runs", "external"]
        .iter()
        .filter_map(|kind| results[kind].as_array())
        .flatten()
        .filter_map(|row| row.as_object())
        .collect();
    let mut columns: Vec<&str> = Vec::new();
    for (column, value) in rows.iter().copied().flatten() {
        if !value.is_object() && !columns.contains(&column.as_str()) {
            columns.push(column);
        }
    }
    let cell = |value: &serde_json::Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let lines = rows.iter().map(|row| {
        columns
            .iter()
            .map(|&column| row.get(column).map(cell).unwrap_or_default())
            .collect::<Vec<_>>()
            .join(",")
    });
    [columns.join(",")].into_iter().chain(lines).map(|line| line + "\n").collect()
}

//! `numasort`: from the flags to an invocation.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{IsTerminal, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use clap::{CommandFactory, Parser};
use nix::unistd::{AccessFlags, access};

use super::check::check;
use super::codec::compression::Compression;
use super::exit::{self, Failure, TROUBLE, conclude, print, tell};
use super::input::header::{Headers, Rule};
use super::input::reader::{file_size, text_size};
use super::input::recognise::Reading;
use super::invocation::Invocation;
use super::merge::merge;
use super::options::{Options, PROGRAM};
use super::order::framing::Order;
use super::ordering::{order, single, word};
use super::output::destination::{Destination, Written, refuse_to_overwrite};
use super::output::render::Style;
use super::progress::{self, Bar, Course};
#[cfg(feature = "parquet")]
use super::table::{self, TableFiles, TableInvocation};
use super::{argv, help, process, report};
use crate::stream::{Engine, Format, MemoryPlan, Options as SpillOptions, SpillStats, budget};
use crate::tuning::stream::PARALLEL_BYTES;
use crate::{Error, Runtime, Stats, Topology, Trace};

/// Runs the command on the process's arguments.
pub fn main() -> ExitCode {
    process::tune_allocator();
    process::keep_child_statuses();
    let mut arguments = std::env::args_os();
    let as_sort =
        arguments.next().is_some_and(|name| Path::new(&name).file_name() == Some(OsStr::new("sort")));
    let run = || {
        let words = argv::normalise(&Options::command(), arguments)
            .map_err(|cause| format!("{cause}\nTry '{PROGRAM} --help' for more information."))?;
        match Options::try_parse_from(words) {
            Ok(mut options) => {
                options.raw |= as_sort;
                run(options)
            }
            Err(error) if error.use_stderr() => {
                tell(PROGRAM, error.to_string().trim_start_matches("error: ").trim_end());
                Ok(ExitCode::from(TROUBLE))
            }
            Err(text) if text.kind() == clap::error::ErrorKind::DisplayHelp => {
                Ok(print(help::render(Options::command())).map(|()| ExitCode::SUCCESS)?)
            }
            Err(text) => Ok(print(text.to_string()).map(|()| ExitCode::SUCCESS)?),
        }
    };
    conclude(PROGRAM, run())
}

fn inputs(options: &Options) -> Result<Vec<PathBuf>, Failure> {
    let Some(list) = &options.files0_from else {
        return Ok(if options.files.is_empty() { vec!["-".into()] } else { options.files.clone() });
    };
    if let Some(extra) = options.files.first() {
        return Err(format!(
            "extra operand '{}': files cannot be combined with --files0-from",
            extra.display()
        )
        .into());
    }
    let mut names = Vec::new();
    let read = if list.as_os_str() == "-" {
        std::io::stdin().read_to_end(&mut names)
    } else {
        File::open(list).and_then(|mut file| file.read_to_end(&mut names))
    };
    if read.map_err(Error::file("read", list))? == 0 {
        return Err(format!("no input from '{}'", list.display()).into());
    }
    let name = |(name, number): (&[u8], usize)| match name {
        b"" => Err(format!("{}:{number}: invalid zero-length file name", list.display()).into()),
        b"-" => Err(format!("{}:{number}: the file name '-' is not allowed here", list.display()).into()),
        _ => Ok(PathBuf::from(OsStr::from_bytes(name))),
    };
    names.strip_suffix(b"\0").unwrap_or(&names).split(|&byte| byte == 0).zip(1..).map(name).collect()
}

/// Whether to check instead of sorting, and if so whether to say what is out of order.
fn checking(options: &Options, inputs: &[PathBuf]) -> Result<Option<bool>, Failure> {
    let words = [("diagnose-first", true), ("quiet", false), ("silent", false)];
    let mut modes =
        options.check.iter().map(|given| word(given, "--check", &words)).collect::<Result<Vec<_>, _>>()?;
    modes.extend(options.check_quietly.then_some(false));
    let mode = match single(&modes, "") {
        Err(_) => Err("options '-cC' are incompatible".into()),
        Ok(Some(_)) if inputs.len() > 1 => {
            Err(format!("extra operand '{}' not allowed with -c", inputs[1].display()))
        }
        Ok(Some(_)) if options.debug => Err("options '-c --debug' are incompatible".into()),
        Ok(Some(_)) if !options.output.is_empty() => Err("options '-co' are incompatible".into()),
        Ok(mode) => Ok(mode.copied()),
    };
    Ok(mode?)
}

/// Under a locale, lines with equal keys may still differ to `strcoll`, so runs keep them all.
fn spill_options(options: &Options) -> Result<SpillOptions, String> {
    if let Some(size @ 0..2) = options.batch_size {
        return Err(format!("invalid --batch-size argument '{size}'; the minimum is 2"));
    }
    Ok(SpillOptions {
        memory: options
            .buffer_size
            .iter()
            .map(|size| budget::parse_size(size))
            .collect::<Result<Vec<_>, _>>()?
            .into_iter()
            .max(),
        folders: options.temporary_directory.clone(),
        strategy: options.runs,
        fan_in: options.batch_size,
        compressor: single(&options.compress_program, "compress programs")?.cloned(),
        // Inputs of a merge may be out of order, so equal keys that meet in a run need not meet in the end.
        unique: options.unique && !options.merge && options.locale.is_none(),
    })
}

/// The runtime, and its memory budget. It has no more workers than `most_workers` allows for that budget.
fn runtime(
    options: &Options,
    memory: Option<usize>,
    most_workers: impl Fn(usize) -> usize,
) -> crate::Result<(Runtime, usize)> {
    let mut builder = Runtime::builder()
        .algorithm(options.algorithm)
        .splitter(options.splitter)
        .trace(options.trace.is_some());
    if let Some(threads) = options.parallel.or(options.threads) {
        builder = builder.threads(threads);
    }
    if let Some(nodes) = options.emulate_nodes {
        builder = builder.topology(Topology::emulated_nodes(nodes)?);
    }
    if let Some(placement) = options.placement {
        builder = builder.placement(placement);
    }
    if let Some(chars) = options.cache_chars {
        builder = builder.cache_chars(chars);
    }
    let runtime = builder.clone().build()?;
    let budget = budget::settle(memory, runtime.threads());
    let threads = runtime.threads().min(most_workers(budget));
    Ok((if threads < runtime.threads() { builder.threads(threads).build()? } else { runtime }, budget))
}

/// Fails unless all inputs can be read, before any work is done. Says whether they may be large.
fn survey(inputs: &[PathBuf]) -> crate::Result<bool> {
    let mut bytes = 0u64;
    for path in inputs {
        if path.as_os_str() != "-" {
            access(path, AccessFlags::R_OK).map_err(|error| Error::file("read", path)(error.into()))?;
        }
        bytes = bytes.saturating_add(text_size(path).unwrap_or(u64::MAX));
    }
    Ok(bytes >= PARALLEL_BYTES)
}

/// What the progress bar shows. That is `sorting`, unless the command `checks` or merges.
fn course(options: &Options, checks: bool, sorting: Course) -> Course {
    match (checks, options.merge) {
        (true, _) => Course::Pass("checking"),
        (false, true) => Course::Pass("merging"),
        (false, false) => sorting,
    }
}

fn start_bar(options: &Options, inputs: &[PathBuf], checks: bool) -> Option<Bar> {
    let is_stdin = |path: &PathBuf| path.as_os_str() == "-";
    // The bar would get in the way of someone who types the input.
    if inputs.iter().any(is_stdin) && std::io::stdin().is_terminal() {
        return None;
    }
    let bar = Bar::start(course(options, checks, Course::Sort), options.output.is_empty())?;
    progress::expect_reading(
        inputs
            .iter()
            .map(|path| file_size(if is_stdin(path) { Path::new("/dev/stdin") } else { path }))
            .sum(),
    );
    Some(bar)
}

/// Prints the man page or the completions, if one of them is asked for, and says whether it was.
fn print_manual(options: &Options) -> crate::Result<bool> {
    let mut text = Vec::new();
    match options.completions {
        Some(shell) => clap_complete::generate(shell, &mut Options::command(), PROGRAM, &mut text),
        None if options.man_page => clap_mangen::Man::new(Options::command())
            .render(&mut text)
            .map_err(Error::file("write", "the man page"))?,
        None => return Ok(false),
    }
    print(text).map(|()| true)
}

/// Refuses `--lcp` with any order but that of whole lines' bytes.
fn check_lcp(options: &Options, order: &Order) -> Result<(), String> {
    match options.lcp && order.bare_end().is_none() {
        true => Err("--lcp needs whole lines in plain byte order, without keys or ordering options".into()),
        false => Ok(()),
    }
}

fn protect_from_trace(options: &Options, inputs: &[PathBuf], output: Option<&Path>) -> crate::Result<()> {
    let Some(trace) = &options.trace else { return Ok(()) };
    inputs.iter().map(PathBuf::as_path).chain(output).try_for_each(|other| refuse_to_overwrite(other, trace))
}

/// What `--debug` says first.
fn tell_ordering(order: &Order) {
    let locale = order.rules.collation();
    let how =
        locale.map_or("simple byte comparison".into(), |locale| format!("'{}' sorting rules", locale.name));
    tell(PROGRAM, format!("text ordering performed using {how}"));
}

fn style(options: &Options, reading: Reading, output: Option<&Path>) -> Style {
    Style {
        terminator: reading.terminator,
        crlf: reading.knows_crlf(),
        debug: options.debug,
        unique: options.unique,
        count: options.count,
        counts_keys: options.count && !options.by.is_empty(),
        lcp: options.lcp,
        limit: options.limit,
        compression: output.filter(|_| !options.raw).and_then(Compression::by_extension),
        ..Style::default()
    }
}

/// `-c`, or `-C` unless it is to `diagnose`. The `bar` goes before any message comes.
fn run_check(
    job: &Invocation<'_>,
    input: &Path,
    diagnose: bool,
    bar: Option<Bar>,
) -> crate::Result<ExitCode> {
    let findings = check(job, input.into(), true, job.style.unique);
    drop(bar);
    let Some((before, line)) = findings?.disorder else {
        return job.conclude(true).map(|()| ExitCode::SUCCESS);
    };
    if diagnose {
        tell(
            PROGRAM,
            [input.as_os_str().as_bytes(), format!(":{}: disorder: ", before + 1).as_bytes(), &line].concat(),
        );
    }
    Ok(ExitCode::FAILURE)
}

fn write_trace(file: Destination, trace: &Trace) -> crate::Result<()> {
    let mut json = Vec::new();
    trace.write_chrome(&mut json).map_err(file.failed())?;
    file.write(&json)?;
    file.commit().map(drop)
}

fn print_stats(stats: &Stats, spill: SpillStats, written: &Written) -> crate::Result<()> {
    // In one write, since standard error may be shared.
    let line = format!("{}\n", report::stats_json(stats, spill, written));
    std::io::stderr().write_all(line.as_bytes()).map_err(Error::file("write", "standard error"))
}

fn run(options: Options) -> Result<ExitCode, Failure> {
    if print_manual(&options)? {
        return Ok(ExitCode::SUCCESS);
    }
    let (order, rule) = order(&options)?;
    let inputs = inputs(&options)?;
    #[cfg(feature = "parquet")]
    if !options.raw
        && let Some(files) = table::recognise(&inputs, !options.by.is_empty())?
    {
        return run_on_table(&options, &inputs, &files);
    }
    if options.row_group_rows.is_some() {
        return Err("--row-group-rows is for Parquet and Arrow IPC files".to_owned().into());
    }
    #[cfg(feature = "parquet")]
    options.output.iter().filter(|_| !options.raw).for_each(|output| table::warn_if_named_as_table(output));
    run_on_text(options, inputs, order, rule)
}

#[cfg(feature = "parquet")]
fn run_on_table(options: &Options, inputs: &[PathBuf], files: &TableFiles) -> Result<ExitCode, Failure> {
    let started = std::time::Instant::now();
    table::refuse_for_tables(options, files)?;
    let checking = checking(options, inputs)?;
    let output = single(&options.output, "output files")?.map(PathBuf::as_path);
    let spill_options = spill_options(options)?;
    let (runtime, budget) = runtime(options, spill_options.memory, table::most_workers)?;
    let totals = Arc::default();
    let runtime = runtime.with_totals(Arc::clone(&totals));
    let job = TableInvocation { options, runtime, budget, temp_folders: spill_options.folders() };
    let temp_folder = &job.temp_folders[0];
    let open = || Destination::open(output, temp_folder)?.apart_from(inputs, temp_folder);
    let destination = checking.is_none().then(open).transpose()?;

    let bar = Bar::start(course(options, checking.is_some(), Course::Table), output.is_none());
    let report = job.run(files, destination.as_ref());
    drop(bar);
    let report = report?;
    let written = destination.map(Destination::commit).transpose()?.unwrap_or_default();
    if let Some((path, row)) = report.disorder.as_ref().filter(|_| checking == Some(true)) {
        tell(
            PROGRAM,
            [path.as_os_str().as_bytes(), format!(": row {}: disorder", row + 1).as_bytes()].concat(),
        );
    }
    if options.stats {
        let stats =
            Stats { keys: report.rows, total: started.elapsed(), ..crate::runtime::lock(&totals).clone() };
        print_stats(&stats, report.spill, &written)?;
    }
    Ok(if report.disorder.is_some() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn run_on_text(
    options: Options,
    inputs: Vec<PathBuf>,
    order: Order,
    mut rule: Rule,
) -> Result<ExitCode, Failure> {
    check_lcp(&options, &order)?;
    let checking = checking(&options, &inputs)?;
    let output = single(&options.output, "output files")?.map(PathBuf::as_path);
    let spill_options = spill_options(&options)?;
    let (runtime, budget) =
        runtime(&options, spill_options.memory, |budget| MemoryPlan::most_workers(budget, options.runs))?;
    let temp_folder = spill_options.folders().swap_remove(0);
    let engine = Engine::new(spill_options, budget, runtime.threads());
    let large = survey(&inputs)? || options.emulate_nodes.is_some();
    protect_from_trace(&options, &inputs, output)?;
    if options.debug {
        tell_ordering(&order);
    }

    let bar = start_bar(&options, &inputs, checking.is_some());
    let runtime = bar.as_ref().map_or(runtime.clone(), |bar| runtime.with_control(bar.control()));
    let call = runtime.call(large)?;
    let warn = |path: &Path, cause: &str| exit::warn(PROGRAM, path, cause);
    rule.records.iter_mut().for_each(|request| request.has_one_input = inputs.len() == 1);
    let has_records = rule.records.is_some();
    let reading =
        Reading { terminator: order.terminator, raw: options.raw, prompt: false, has_records, warn };
    let job = Invocation {
        runtime: &runtime,
        call: &call,
        asked: if checking.is_some() { order.for_comparing() } else { order },
        settled: OnceLock::new(),
        reading,
        style: style(&options, reading, output),
        headers: Arc::new(Headers::new(rule)),
        census: Arc::default(),
        engine: &engine,
    };
    let open = |path| Destination::open(path, &temp_folder);
    let trace_file = options.trace.as_deref().map(|path| open(Some(path))).transpose()?;
    let (status, written) = match checking {
        Some(diagnose) => (run_check(&job, &inputs[0], diagnose, bar)?, Written::default()),
        None => {
            let destination =
                open(output)?.apart_from(if options.merge { &inputs } else { &[] }, &temp_folder)?;
            let outcome = if options.merge {
                merge(&job, &inputs, &destination)
            } else {
                job.sort(inputs, &destination)
            };
            drop(bar);
            (ExitCode::SUCCESS, outcome.and_then(|()| destination.commit())?)
        }
    };

    let stats = call.finish();
    trace_file.zip(stats.trace.as_ref()).map_or(Ok(()), |(file, trace)| write_trace(file, trace))?;
    if options.stats {
        print_stats(&stats, engine.stats(), &written)?;
    }
    Ok(status)
}

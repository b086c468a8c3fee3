//! `numasort` itself: parses the flags, makes an invocation for text or for tables, and runs it.

use std::ffi::OsStr;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use clap::{CommandFactory, Parser};

use super::check::{Disorder, check};
use super::exit::{self, Failure, TROUBLE, conclude, print, tell};
use super::input::header::{Headers, Rule};
use super::input::reader::file_size;
use super::input::recognise::Reading;
use super::invocation::Invocation;
use super::merge::merge;
use super::options::{Options, PROGRAM};
use super::order::framing::Order;
use super::ordering::{order, single};
use super::output::destination::{Destination, Written};
use super::progress::{self, Bar, Course};
use super::report::{print_stats, write_trace};
use super::setup::{check_lcp, checking, inputs, protect_from_trace, runtime, spill_options, style, survey};
#[cfg(feature = "parquet")]
use super::table::{self, TableFiles, TableInvocation};
use super::{argv, help, manual, process};
#[cfg(feature = "parquet")]
use crate::Stats;
use crate::stream::{Engine, MemoryPlan};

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
    let is_asked = options.man_page || options.completions.is_some();
    if is_asked {
        manual::print_manual(Options::command(), options.completions)?;
    }
    Ok(is_asked)
}

/// What `--debug` says first.
fn tell_ordering(order: &Order) {
    let locale = order.rules.collation();
    let how =
        locale.map_or("simple byte comparison".into(), |locale| format!("'{}' sorting rules", locale.name));
    tell(PROGRAM, format!("text ordering performed using {how}"));
}

/// `-c`, or `-C` if it is not to `diagnose`. The `bar` is taken off the terminal before any message is printed.
fn run_check(
    invocation: &Invocation<'_>,
    input: &Path,
    diagnose: bool,
    bar: Option<Bar>,
) -> crate::Result<ExitCode> {
    let verdict = check(invocation, input.into(), true, invocation.style.unique);
    drop(bar);
    let Some(Disorder { lines_before, line }) = verdict?.disorder else {
        return invocation.conclude(true).map(|()| ExitCode::SUCCESS);
    };
    if diagnose {
        tell(
            PROGRAM,
            [input.as_os_str().as_bytes(), format!(":{}: disorder: ", lines_before + 1).as_bytes(), &line]
                .concat(),
        );
    }
    Ok(ExitCode::FAILURE)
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
    let invocation = TableInvocation { options, runtime, budget, temp_folders: spill_options.folders() };
    let temp_folder = &invocation.temp_folders[0];
    let open = || Destination::open(output, temp_folder)?.apart_from(inputs, temp_folder);
    let destination = checking.is_none().then(open).transpose()?;

    let bar = Bar::start(course(options, checking.is_some(), Course::Table), output.is_none());
    let report = invocation.run(files, destination.as_ref());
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

/// Sorts or merges `inputs` into `destination`, and commits the result.
fn run_sort(
    invocation: &Invocation<'_>,
    merges: bool,
    inputs: Vec<PathBuf>,
    destination: Destination,
    bar: Option<Bar>,
) -> crate::Result<Written> {
    let outcome = match merges {
        true => merge(invocation, &inputs, &destination),
        false => invocation.sort(inputs, &destination),
    };
    drop(bar);
    outcome.and_then(|()| destination.commit())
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
    let invocation = Invocation {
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
        Some(diagnose) => (run_check(&invocation, &inputs[0], diagnose, bar)?, Written::default()),
        None => {
            // Only a merge writes before it has read all of its inputs.
            let unread: &[PathBuf] = if options.merge { &inputs } else { &[] };
            let destination = open(output)?.apart_from(unread, &temp_folder)?;
            (ExitCode::SUCCESS, run_sort(&invocation, options.merge, inputs, destination, bar)?)
        }
    };

    let stats = call.finish();
    trace_file.zip(stats.trace.as_ref()).map_or(Ok(()), |(file, trace)| write_trace(file, trace))?;
    if options.stats {
        print_stats(&stats, engine.stats(), &written)?;
    }
    Ok(status)
}

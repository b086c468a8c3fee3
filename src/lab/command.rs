//! `numasort-lab`: its flags, and what each subcommand calls.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::PossibleValuesParser;
use clap::{CommandFactory, Parser};

use super::generate::{DataKind, Recipe};
use super::splitters::NamedSplitters;
use super::sweep::Sweep;
use super::{burstsort, describe, dictionaries, insertion, machine, study};
use crate::cli::exit::{self, Failure, conclude, print};
use crate::cli::input::recognise::Reading;
use crate::cli::input::whole::WholeText;
use crate::cli::manual::parse_or_print_manual;
use crate::cli::output::destination::Destination;
use crate::cli::progress::{Bar, Course};
use crate::{Builder, Error, Placement, Result, Runtime, Topology};

const PROGRAM: &str = "numasort-lab";
const READING: Reading = Reading {
    terminator: b'\n',
    raw: false,
    prompt: false,
    has_records: false,
    warn: |path, cause| exit::warn(PROGRAM, path, cause),
};

/// See what numasort does on a machine and on an input.
#[derive(Parser)]
#[command(name = PROGRAM, version)]
enum Action {
    /// Show the nodes, what this process may use, and the plan that a sort would follow
    Topology {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Measure how fast each node reads each node's memory
        #[arg(long)]
        bandwidth: bool,
        /// Plan for this many workers
        #[arg(long, value_name = "N")]
        threads: Option<usize>,
        /// Plan for this many emulated nodes
        #[arg(long, value_name = "N", conflicts_with = "sysfs")]
        emulate_nodes: Option<usize>,
        /// Plan for the machine whose /sys/devices/system/node was copied to DIR
        #[arg(long, value_name = "DIR")]
        sysfs: Option<PathBuf>,
        /// Plan for this placement of memory
        #[arg(long, value_name = "HOW")]
        placement: Option<Placement>,
    },
    /// Write a seeded input, one key a line
    Gen {
        kind: DataKind,
        /// How many lines
        #[arg(short = 'n', long, required_unless_present = "size")]
        count: Option<u64>,
        /// How many bytes, as in 500M or 5G; the last line is completed
        #[arg(long, value_parser = crate::stream::budget::parse_size)]
        size: Option<usize>,
        /// The same seed gives the same file
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// The key length, for the kinds that take one
        #[arg(long)]
        length: Option<usize>,
        /// For `prefix`: distinguishing prefix over length, from 0 to 1
        #[arg(long, default_value_t = 0.5)]
        ratio: f64,
        /// Write to FILE, not to standard output
        #[arg(short, long, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Print n, N, D, the mean LCP, the alphabet and the distinct keys of a file's lines
    Describe {
        file: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Sweep the settings on a file; write results.json, results.csv, merges.csv and report.html
    Study {
        file: PathBuf,
        /// The folder for the results
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
        #[command(flatten)]
        sweep: Box<Sweep>,
    },
    /// Compare LP-DA and UP-DA with a single double array, BP and BP_PLA on a file's lines
    Dictionaries {
        file: PathBuf,
        /// The number of partitions
        #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
        partitions: u16,
        /// Build by inserting N of the keys one at a time, as the paper does; the time grows with N squared
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        insert: Option<u32>,
    },
    /// Time burstsort on one thread, with each of its improvements off
    Burstsort {
        file: PathBuf,
        /// Timed runs of each variant; the median counts
        #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
        repeats: u32,
    },
}

/// Runs the command on the process's arguments.
pub(super) fn main(splitters: &NamedSplitters) -> ExitCode {
    let action = splitters.check_names().and_then(|()| parse(splitters));
    let outcome = action.and_then(|action| action.map_or(Ok(()), |action| run(action, splitters)));
    conclude(PROGRAM, outcome.map(|()| ExitCode::SUCCESS).map_err(Failure::from))
}

/// The values of `study --splitters` are known only now, since a caller may have added some.
fn parse(splitters: &NamedSplitters) -> Result<Option<Action>> {
    let names = splitters.names();
    let command = Action::command().mut_subcommand("study", |study| {
        study.mut_arg("splitters", |flag| {
            flag.value_parser(PossibleValuesParser::new(&names)).default_values(&names)
        })
    });
    parse_or_print_manual(command)
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value).map_err(|error| Error::Input(error.to_string()))? + "\n")
}

fn run(action: Action, splitters: &NamedSplitters) -> Result<()> {
    let runtime = Runtime::new()?;
    match action {
        Action::Topology { json, bandwidth, threads, emulate_nodes, sysfs, placement } => {
            let emulated = emulate_nodes.map(Topology::emulated_nodes).or(sysfs.map(Topology::from_sysfs));
            let topology = emulated.transpose()?.unwrap_or_else(|| runtime.topology().clone());
            let threads = threads.unwrap_or(topology.usable_cpus());
            let builder = Runtime::builder().topology(topology);
            let builder = placement.into_iter().fold(builder, Builder::placement);
            let planned = builder.clone().threads(threads).build()?;
            let probe = builder
                .threads(if planned.topology().is_emulated() { 1 } else { threads.max(2) })
                .helping(false)
                .build()?;
            let survey = machine::survey(&planned, &probe, bandwidth)?;
            if json { print_json(&survey) } else { print(survey.text()) }
        }
        Action::Gen { kind, count, size, seed, length, ratio, output } => {
            let destination = Destination::open(output.as_deref(), &std::env::temp_dir())?;
            Recipe { kind, seed, length, ratio }.write(&runtime, count, size, &destination)?;
            destination.commit().map(drop)
        }
        Action::Describe { file, json } => {
            let text = WholeText::read(&runtime, file, READING)?;
            let lines = text.lines(&runtime)?;
            let description = describe::describe(&runtime, &mut lines.clone(), &lines)?;
            if json {
                print_json(&description)
            } else {
                print(description.rows().map(|(name, value)| format!("{name}: {value}\n")).concat())
            }
        }
        Action::Study { file, output, sweep } => {
            let _bar = Bar::start(Course::Steps(0, 1), false);
            study::run(&file, &output, &sweep, splitters, READING)
        }
        Action::Dictionaries { file, partitions, insert } => {
            let text = WholeText::read(&runtime, file, READING)?;
            let mut keys = text.lines(&runtime)?;
            runtime.sort(&mut keys)?;
            keys.dedup();
            print(match insert {
                Some(most) => insertion::compare(&runtime, &keys, most as usize, partitions.into())?,
                None => dictionaries::compare(&runtime, &keys, partitions.into())?,
            })
        }
        Action::Burstsort { file, repeats } => {
            let text = WholeText::read(&runtime, file, READING)?;
            print(burstsort::ablation(&text.lines(&runtime)?, repeats)?)
        }
    }
}

//! `numasort-lab`: its flags.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use super::generate::{Kind, Recipe};
use super::{describe, dictionaries, machine, study};
use crate::cli::exit::{self, Failure, conclude, print};
use crate::cli::input::recognise::Reading;
use crate::cli::input::whole::WholeText;
use crate::cli::output::destination::Destination;
use crate::cli::progress::{Bar, Course};
use crate::{Builder, Error, Placement, Result, Runtime, Topology};

const PROGRAM: &str = "numasort-lab";
const READING: Reading = Reading {
    terminator: b'\n',
    raw: false,
    prompt: false,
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
        kind: Kind,
        /// How many lines
        #[arg(short = 'n', long, required_unless_present = "size")]
        count: Option<u64>,
        /// How many bytes, as in 500M or 5G; the last line is completed
        #[arg(long, value_parser = crate::external::budget::parse_size)]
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
    /// Sweep the settings on a file; write results.json, results.csv and report.html
    Study {
        file: PathBuf,
        /// The folder for the results
        #[arg(short, long, value_name = "DIR")]
        output: PathBuf,
        #[command(flatten)]
        sweep: study::Sweep,
    },
    /// Compare LP-DA and UP-DA with a single double array, BP and BP_PLA on a file's lines
    Dictionaries {
        file: PathBuf,
        /// The number of partitions
        #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..))]
        partitions: u16,
    },
}

/// Runs the command on the process's arguments.
pub fn main() -> ExitCode {
    conclude(PROGRAM, run(Action::parse()).map(|()| ExitCode::SUCCESS).map_err(Failure::from))
}

fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value).map_err(|error| Error::Input(error.to_string()))? + "\n")
}

fn run(action: Action) -> Result<()> {
    let runtime = Runtime::new()?;
    match action {
        Action::Topology { json, bandwidth, threads, emulate_nodes, sysfs, placement } => {
            let emulated = emulate_nodes.map(Topology::emulated_nodes).or(sysfs.map(Topology::from_sysfs));
            let topology = emulated.transpose()?.unwrap_or_else(|| runtime.topology().clone());
            let (threads, builder) =
                (threads.unwrap_or(topology.usable_cpus()), Runtime::builder().topology(topology));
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
            destination.commit()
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
            study::run(&file, &output, &sweep, READING)
        }
        Action::Dictionaries { file, partitions } => {
            let text = WholeText::read(&runtime, file, READING)?;
            let mut keys = text.lines(&runtime)?;
            runtime.sort(&mut keys)?;
            keys.dedup();
            print(dictionaries::compare(&runtime, &keys, partitions.into())?)
        }
    }
}

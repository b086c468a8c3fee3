//! `numasort-dict`: building and querying dictionaries.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use super::exit::{self, Failure, conclude, print};
use super::manual::parse_or_print_manual;
use crate::cli::input::reader::Inputs;
use crate::cli::input::recognise::Reading;
use crate::cli::input::whole::WholeText;
use crate::cli::output::destination::{Destination, refuse_to_overwrite};
use crate::dict::{Dictionary, Layout};
use crate::{Result, Runtime};

const PROGRAM: &str = "numasort-dict";
/// Keys on standard input are answered in chunks of at most this size.
const CHUNK_BYTES: usize = 4 << 20;
/// A listing holds this many keys for each worker before it prints them, which bounds its memory.
const WAVE_KEYS_PER_WORKER: usize = 1 << 14;

/// Build and query dictionaries that map each distinct key to its rank in byte order.
///
/// Keys are lines, read as numasort reads them. The exit status is 2 on trouble.
#[derive(Parser)]
#[command(name = PROGRAM, version)]
struct DictOptions {
    #[command(subcommand)]
    action: Action,
    /// Keys end in a zero byte, not a newline
    #[arg(short, long, global = true)]
    zero_terminated: bool,
    /// Read keys as plain bytes: no compression, byte-order mark or CRLF
    #[arg(long, global = true)]
    raw: bool,
}

#[derive(Subcommand)]
enum Action {
    /// Make a dictionary of the lines of KEYS (- for standard input), in any order
    Build {
        keys: PathBuf,
        /// Where to write it
        #[arg(short, long, value_name = "DICT")]
        output: PathBuf,
        /// Which partitions get a double array of their own
        #[arg(long, value_enum, default_value_t)]
        layout: Layout,
        /// The number of upper-level partitions, 1 to 4096 [default: 8]
        #[arg(long, value_name = "N")]
        partitions: Option<usize>,
    },
    /// Print the rank, from 0, of each key on standard input, or - if it is absent
    Lookup { dict: PathBuf },
    /// Print the keys that start with PREFIX, in order
    Prefix {
        dict: PathBuf,
        #[arg(allow_hyphen_values = true)]
        prefix: OsString,
    },
    /// Print all keys, in order
    Dump { dict: PathBuf },
    /// Print the dictionary's sizes
    Info { dict: PathBuf },
}

/// Runs the command on the process's arguments.
pub fn main() -> ExitCode {
    let outcome =
        parse_or_print_manual(DictOptions::command()).and_then(|options| options.map_or(Ok(()), run));
    conclude(PROGRAM, outcome.map(|()| ExitCode::SUCCESS).map_err(Failure::from))
}

fn run(options: DictOptions) -> Result<()> {
    let terminator = if options.zero_terminated { 0 } else { b'\n' };
    let reading = Reading {
        terminator,
        raw: options.raw,
        prompt: false,
        has_records: false,
        warn: |path, cause| exit::warn(PROGRAM, path, cause),
    };
    // A dictionary is read and not mapped, so that a later change to its file cannot crash the command.
    match options.action {
        Action::Build { keys, output, layout, partitions } => {
            build(keys, &output, layout, partitions, reading)
        }
        Action::Lookup { dict } => look_up(&Dictionary::read(dict)?, reading),
        Action::Prefix { dict, prefix } => list(&Dictionary::read(dict)?, prefix.as_bytes(), terminator),
        Action::Dump { dict } => list(&Dictionary::read(dict)?, b"", terminator),
        Action::Info { dict } => print_sizes(&Dictionary::read(dict)?),
    }
}

fn build(
    keys: PathBuf,
    output: &Path,
    layout: Layout,
    partitions: Option<usize>,
    reading: Reading,
) -> Result<()> {
    refuse_to_overwrite(&keys, output)?;
    let runtime = Runtime::new()?;
    let destination = Destination::open(Some(output), &std::env::temp_dir())?;
    let builder = Dictionary::builder().layout(layout);
    let builder = partitions.map_or(builder, |count| builder.partitions(count));
    let text = WholeText::read(&runtime, keys, reading)?;
    let dictionary = builder.build(&runtime, &text.lines(&runtime)?)?;
    destination.write(dictionary.as_bytes())?;
    destination.commit().map(drop)
}

/// Prints the rank of each key on standard input. Keys are answered as they come, since their writer may be waiting.
fn look_up(dictionary: &Dictionary, reading: Reading) -> Result<()> {
    let reading = Reading { prompt: true, ..reading };
    let runtime = Runtime::new()?;
    let mut inputs = Inputs::new(["-".into()], reading, &Default::default());
    while !inputs.are_exhausted() {
        let text = WholeText::next(&runtime, &mut inputs, reading, CHUNK_BYTES)?;
        let ranks = dictionary.ranks(&runtime, &text.lines(&runtime)?)?;
        let answer = |rank: Option<usize>| rank.map_or("-\n".into(), |rank| format!("{rank}\n"));
        print(ranks.into_iter().map(answer).collect::<String>())?;
    }
    Ok(())
}

/// Prints the keys that start with `prefix`, a wave at a time.
fn list(dictionary: &Dictionary, prefix: &[u8], terminator: u8) -> Result<()> {
    let ranks = dictionary.ranks_with_prefix(prefix);
    let runtime = Runtime::new()?;
    let call = runtime.call(ranks.len() > WAVE_KEYS_PER_WORKER)?;
    let wave_keys = runtime.threads() * WAVE_KEYS_PER_WORKER;
    for start in ranks.clone().step_by(wave_keys) {
        let pieces = call.pieces((ranks.end - start).min(wave_keys), WAVE_KEYS_PER_WORKER / 4);
        let texts = call.map("list", 0, pieces, |_, piece| {
            let keys = dictionary.keys(start + piece.start..start + piece.end);
            Ok(keys.flat_map(|key| key.into_iter().chain([terminator])).collect::<Vec<u8>>())
        })?;
        texts.into_iter().try_for_each(print)?;
    }
    Ok(())
}

fn print_sizes(dictionary: &Dictionary) -> Result<()> {
    let sizes = dictionary.partition_sizes();
    let balance =
        [("upper partitions", sizes.len()), ("keys in the largest", sizes.into_iter().max().unwrap_or(0))];
    let facts = dictionary.facts();
    print(facts.iter().chain(&balance).map(|(name, value)| format!("{name}: {value}\n")).collect::<String>())
}

//! From the flags to what an invocation works with: its inputs, its runtime, its temporary storage and the style of its
//! output. Flags that do not go together are refused here. `ordering.rs` reads the flags that make the order.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use super::codec::compression::Compression;
use super::exit::Failure;
use super::input::reader::text_size;
use super::input::recognise::Reading;
use super::options::Options;
use super::order::framing::Order;
use super::ordering::{single, word};
use super::output::destination::{as_file_name, refuse_to_overwrite};
use super::output::style::Style;
use crate::stream::{Format, Options as SpillOptions, budget};
use crate::tuning::stream::PARALLEL_BYTES;
use crate::{Error, Runtime, Topology};

/// The files that the command line names, or that `--files0-from` lists. `-` is standard input.
pub(super) fn inputs(options: &Options) -> Result<Vec<PathBuf>, Failure> {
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
pub(super) fn checking(options: &Options, inputs: &[PathBuf]) -> Result<Option<bool>, Failure> {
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

/// How the engine stores and merges runs.
pub(super) fn spill_options(options: &Options) -> Result<SpillOptions, String> {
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
        // Runs may drop repeated keys, but for two cases. The inputs of a merge may be out of order, so equal keys that
        // meet in a run need not meet in the output. And under a locale, lines with equal keys may still differ to
        // `strcoll`.
        unique: options.unique && !options.merge && options.locale.is_none(),
    })
}

/// The runtime, and its memory budget in bytes. It has no more workers than `most_workers` allows for that budget.
pub(super) fn runtime(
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

/// Fails unless all inputs can be read, before any work is done. Says whether they may be large enough for the workers.
pub(super) fn survey(inputs: &[PathBuf]) -> crate::Result<bool> {
    let mut bytes = 0u64;
    for path in inputs {
        if path.as_os_str() != "-" {
            access(path, AccessFlags::R_OK).map_err(|error| Error::file("read", path)(error.into()))?;
        }
        bytes = bytes.saturating_add(text_size(path).unwrap_or(u64::MAX));
    }
    Ok(bytes >= PARALLEL_BYTES)
}

/// Refuses `--lcp` with any order but that of whole lines' bytes.
pub(super) fn check_lcp(options: &Options, order: &Order) -> Result<(), String> {
    match options.lcp && order.bare_end().is_none() {
        true => Err("--lcp needs whole lines in plain byte order, without keys or ordering options".into()),
        false => Ok(()),
    }
}

/// Fails if the file of `--trace` is an input or the output, which is standard output if there is no other.
pub(super) fn protect_from_trace(
    options: &Options,
    inputs: &[PathBuf],
    output: Option<&Path>,
) -> crate::Result<()> {
    let Some(trace) = &options.trace else { return Ok(()) };
    let output = Some(output.unwrap_or("/dev/stdout".as_ref())).filter(|_| !options.checks());
    let named = options.random_source.iter().map(PathBuf::as_path).chain(output).map(as_file_name);
    let mut others = inputs.iter().chain(&options.files0_from).cloned().chain(named);
    others.try_for_each(|other| refuse_to_overwrite(&other, trace))
}

pub(super) fn style(options: &Options, reading: Reading, output: Option<&Path>) -> Style {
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

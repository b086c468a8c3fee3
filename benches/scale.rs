//! What a byte costs at 0.5 GB and at 5 GB, in user processor time: on a virtual machine, the system's time for fresh
//! pages is large and varies. Each figure is the least of the repeats, in which the sizes take turns.
//!
//! The inputs come from `numasort-lab gen`, and stay in `FOLDER/scale`. They take 22 GB, and the sorts 10 GB more.
//! `--only` picks among the tables `command`, `library` and `gnu`. The last has wall-clock times, against GNU sort.

mod common;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::Command;

use common::baseline::{Peer, serve};
use common::process::{assert_same, measure, own_user_seconds};
use common::{Arguments, Table};
use rayon::prelude::*;

const NUMASORT: &str = env!("CARGO_BIN_EXE_numasort");
const KINDS: [&str; 4] = ["random", "urls", "records", "dna"];
const SMALL: usize = 500_000_000;
const LARGE: usize = 5_000_000_000;
/// The library's large size for `random`, whose slices take more memory than its text.
const LARGE_RANDOM: usize = 3_000_000_000;

fn succeeds(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}

/// The file with `bytes` of a `kind`, which is generated if it is missing. A smaller one is the start of a larger.
fn input(folder: &Path, kind: &str, bytes: usize) -> PathBuf {
    let path = folder.join(format!("scale/{kind}-{}.txt", bytes / 1_000_000));
    if !path.exists() {
        std::fs::create_dir_all(folder.join("scale")).unwrap();
        let mut generate = Command::new(env!("CARGO_BIN_EXE_numasort-lab"));
        succeeds(generate.args(["gen", kind, "--size", &format!("{bytes}b"), "-o"]).arg(&path));
    }
    path
}

/// The command's seconds for each GB of a file: in memory, and with a budget of a tenth of the file.
fn command_costs(path: &Path, threads: usize) -> [f64; 2] {
    let scratch = tempfile::tempdir_in(path.parent().unwrap()).unwrap();
    let bytes = path.metadata().unwrap().len();
    let outputs = ["in-memory", "spilled"].map(|name| scratch.path().join(name));
    let cost = |budget: u64, output: &Path| {
        let script = format!(r#""$0" --parallel {threads} -S {budget}b "$1" -o "$2""#);
        measure(&script, NUMASORT.as_ref(), path, output).user_seconds * 1e9 / bytes as f64
    };
    let costs = [cost(12 << 30, &outputs[0]), cost(bytes / 10, &outputs[1])];
    assert_eq!(outputs[0].metadata().unwrap().len(), bytes);
    assert_same(&outputs[0], &outputs[1], "the two budgets");
    succeeds(Command::new(NUMASORT).arg("-c").arg(&outputs[0]));
    costs
}

fn command_table(arguments: &Arguments, folder: &Path, kinds: &[&str]) {
    let columns = ["0.5 GB", "5 GB", "growth", "0.5 GB, spilling", "5 GB, spilling", "growth, spilling"];
    let mut table = Table::new("the command: user seconds a GB", &columns);
    for kind in kinds {
        let mut least = [[f64::MAX; 2]; 2];
        for _ in 0..arguments.repeats {
            for (least, bytes) in least.iter_mut().zip([SMALL, LARGE]) {
                let costs = command_costs(&input(folder, kind, bytes), arguments.threads);
                *least = [least[0].min(costs[0]), least[1].min(costs[1])];
            }
        }
        let [small, large] = least;
        table.row(kind, (0..2).flat_map(|at| [small[at], large[at], large[at] / small[at]]).collect());
    }
    table.finish();
}

/// The library's nanoseconds for each key, for the lines in the first `bytes` of a file.
fn library_cost(path: &Path, bytes: usize) -> f64 {
    let mut text = Vec::with_capacity(bytes);
    std::fs::File::open(path).unwrap().take(bytes as u64).read_to_end(&mut text).unwrap();
    let mut keys: Vec<&[u8]> = Vec::with_capacity(memchr::memchr_iter(b'\n', &text).count());
    memchr::memchr_iter(b'\n', &text).fold(0, |start, end| {
        keys.push(&text[start..end]);
        end + 1
    });
    let checksum = |keys: &[&[u8]]| keys.iter().map(|key| key.as_ptr().addr()).fold(0, usize::wrapping_add);
    let unsorted = checksum(&keys);

    let before = own_user_seconds();
    numasort::sort(&mut keys);
    let seconds = own_user_seconds() - before;

    // Each pair costs cache misses, so only every 16th is compared.
    assert!(keys.par_windows(2).step_by(16).all(|pair| pair[0] <= pair[1]), "{path:?} is not in order");
    assert_eq!(checksum(&keys), unsorted);
    seconds * 1e9 / keys.len() as f64
}

/// The command against GNU sort, by the clock.
fn gnu_table(arguments: &Arguments, folder: &Path, kinds: &[&str]) {
    let script = format!(r#""$0" --parallel {} -S 12G "$1" -o "$2""#, arguments.threads);
    let mut table = Table::new("5 GB, `-S 12G`", &["GNU s", "numasort s", "times GNU"]);
    for &kind in kinds {
        let path = input(folder, kind, LARGE);
        let scratch = tempfile::tempdir_in(folder).unwrap();
        let [expected, found] = ["expected", "found"].map(|name| scratch.path().join(name));
        let [mut theirs, mut ours] = [f64::MAX; 2];
        for _ in 0..arguments.repeats {
            theirs = theirs.min(measure(&script, "sort".as_ref(), &path, &expected).seconds);
            ours = ours.min(measure(&script, NUMASORT.as_ref(), &path, &found).seconds);
        }
        assert_same(&expected, &found, kind);
        table.row(kind, vec![theirs, ours, theirs / ours]);
    }
    table.finish();
}

fn library_table(arguments: &Arguments, folder: &Path, kinds: &[&str]) {
    let mut peer = arguments.baseline.as_ref().map(|revision| Peer::start(revision, "scale"));
    let mut columns = Vec::from(["0.5 GB", "large", "growth"].map(String::from));
    if let Some(revision) = &arguments.baseline {
        columns.extend([format!("{revision}, large"), "times as fast".into()]);
    }
    let mut table = Table::new("`numasort::sort`: user ns a key", &columns);
    for &kind in kinds {
        let path = input(folder, kind, LARGE);
        let large_bytes = if kind == "random" { LARGE_RANDOM } else { LARGE };
        let [mut small, mut large, mut theirs] = [f64::MAX; 3];
        for _ in 0..arguments.repeats {
            small = small.min(library_cost(&path, SMALL));
            large = large.min(library_cost(&path, large_bytes));
            if let Some(peer) = &mut peer {
                theirs = theirs.min(peer.time(path.to_str().unwrap(), &large_bytes.to_string()));
            }
        }
        table.row(kind, [small, large, large / small, theirs, theirs / large][..columns.len()].to_vec());
    }
    table.finish();
}

fn main() {
    let arguments = Arguments::parse();
    if arguments.serves {
        return serve(|path, bytes| library_cost(path.as_ref(), bytes.parse().unwrap()));
    }
    let (folder, names) = arguments.folder_and_names();
    let is_named = |kind: &&str| names.is_empty() || names.iter().any(|name| name == kind);
    let kinds: Vec<&str> = KINDS.into_iter().filter(is_named).collect();
    if arguments.wants("command") {
        command_table(&arguments, folder, &kinds);
    }
    if arguments.wants("gnu") {
        gnu_table(&arguments, folder, &kinds);
    }
    if arguments.wants("library") {
        library_table(&arguments, folder, &kinds);
    }
}

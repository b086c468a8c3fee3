//! The splitters, after pS5 on four emulated nodes. `--only lines` times the merge of each file's lines, and
//! `--only suffixes` that of all suffixes of its start. The splitters take turns, and each time is the median.

mod common;

use std::time::Duration;

use common::{Arguments, Table, lines, shapes::hash};
use numasort::{Algorithm, Runtime, Splitter, Stats, Topology};
use rayon::prelude::*;

/// A suffix takes 34 bytes, so this takes 17 GB.
const SUFFIX_BYTES: usize = 500_000_000;
const SPLITTERS: [(&str, Splitter); 6] = [
    ("binary", Splitter::Binary),
    ("classical", Splitter::Classical),
    ("lcp-level", Splitter::LcpLevel),
    ("exact", Splitter::Exact),
    ("merge-path", Splitter::MergePath),
    ("auto", Splitter::Auto),
];

fn merge_time(stats: &Stats) -> Duration {
    stats.phases.iter().find(|(phase, _)| *phase == "merge").expect("a merge").1
}

/// Each splitter's median run. `key` gives the input, which is too large to keep a copy of.
fn race<'k>(arguments: &Arguments, len: usize, key: impl Fn(usize) -> &'k [u8] + Sync) -> [Stats; 6] {
    let builder = Runtime::builder()
        .threads(arguments.threads)
        .algorithm(Algorithm::Ps5)
        .topology(Topology::emulated_nodes(4).unwrap());
    let mut keys = Vec::new();
    let mut runs = SPLITTERS.map(|_| Vec::new());
    let mut expected = None;
    for _ in 0..arguments.repeats {
        for ((name, splitter), runs) in SPLITTERS.into_iter().zip(&mut runs) {
            (0..len).into_par_iter().map(&key).collect_into_vec(&mut keys);
            // A new runtime each time, so that no splitter keeps a lucky set of threads and buffers.
            runs.push(builder.clone().splitter(splitter).build().unwrap().sort(&mut keys).unwrap());
            // All must give one order, in which a sample of the neighbours is right.
            let term = |(at, key): (usize, &&[u8])| hash(hash(at) ^ key.as_ptr().addr());
            let order = keys.par_iter().enumerate().map(term).reduce(|| 0, usize::wrapping_add);
            assert!(order == *expected.get_or_insert(order), "{name} gives another order");
            assert!(keys.par_chunks(64).all(|keys| keys.iter().take(2).is_sorted()), "{name} is wrong");
        }
    }
    runs.map(|mut runs| {
        runs.sort_by_key(merge_time);
        runs.swap_remove(runs.len() / 2)
    })
}

fn main() {
    let arguments = Arguments::parse();
    if arguments.wants("lines") {
        let mut table = Table::new("merge ms", &SPLITTERS.map(|(name, _)| name));
        for (file, path) in arguments.files() {
            let text = std::fs::read(path).unwrap();
            let keys = lines(&text);
            let runs = race(&arguments, keys.len(), |index| keys[index]);
            table.row(&file, runs.iter().map(|stats| merge_time(stats).as_secs_f64() * 1e3).collect());
        }
        table.finish();
    }
    for (file, path) in arguments.files().into_iter().filter(|_| arguments.wants("suffixes")) {
        let mut text = std::fs::read(path).unwrap();
        text.truncate(SUFFIX_BYTES);
        let runs = race(&arguments, text.len(), |start| &text[start..]);
        let corner = format!("{} million suffixes of {file}", text.len() / 1_000_000);
        let mut table = Table::new(
            &corner,
            &["merge s", "of which splitting, ms", "keys read to split", "characters compared"],
        );
        for ((name, _), stats) in SPLITTERS.into_iter().zip(&runs) {
            let counters = stats.counters;
            let splitting = stats.splitting.as_secs_f64() * 1e3;
            let row = [
                merge_time(stats).as_secs_f64(),
                splitting,
                counters.split_key_reads as f64,
                counters.split_chars as f64,
            ];
            table.row(name, row.into());
        }
        println!();
    }
}

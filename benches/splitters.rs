//! Merge time by splitter, after pS5 on four emulated nodes: each file's lines, and all suffixes of
//! the start of the largest. The splitters take turns, so that the machine's moods hit all alike.

mod common;

use common::{Arguments, Table, lines};
use numasort::{Algorithm, Runtime, Splitter, Topology};

/// A suffix takes about 60 bytes here: its slice three times, and its record.
const SUFFIX_BYTES: usize = 200_000_000;
const SPLITTERS: [(&str, Splitter); 6] = [
    ("binary", Splitter::Binary),
    ("classical", Splitter::Classical),
    ("lcp-level", Splitter::LcpLevel),
    ("exact", Splitter::Exact),
    ("merge-path", Splitter::MergePath),
    ("auto", Splitter::Auto),
];

fn main() {
    let arguments = Arguments::parse();
    let builder = Runtime::builder()
        .threads(arguments.threads)
        .algorithm(Algorithm::Ps5)
        .topology(Topology::emulated_nodes(4).unwrap());
        let mut table = Table::new("merge ms", &SPLITTERS.map(|(name, _)| name));
    let mut measure = |name: &str, keys: &[&[u8]]| {
        let (mut expected, mut sorted) = (keys.to_vec(), keys.to_vec());
        numasort::sort(&mut expected);
        let mut times = SPLITTERS.map(|_| Vec::new());
        for _ in 0..arguments.repeats {
            for ((_, splitter), times) in SPLITTERS.into_iter().zip(&mut times) {
                // A new one each time, so that no splitter keeps a lucky set of threads and buffers.
                let runtime = builder.clone().splitter(splitter).build().unwrap();
                sorted.copy_from_slice(keys);
                let phases = runtime.sort(&mut sorted).unwrap().phases;
                let (_, time) = phases.iter().find(|(phase, _)| *phase == "merge").expect("a merge");
                times.push(*time);
                assert!(sorted.iter().zip(&expected).all(|(&a, &b)| std::ptr::eq(a, b)));
            }
        }
        times.iter_mut().for_each(|times| times.sort());
        table.row(name, times.iter().map(|times| times[times.len() / 2].as_secs_f64() * 1e3).collect());
    };
let files = arguments.files();
    for (file, path) in &files {
        measure(file, &lines(&std::fs::read(path).unwrap()));
    }
    if let Some((file, path)) = files.iter().max_by_key(|(_, path)| path.metadata().unwrap().len()) {
        let mut text = std::fs::read(path).unwrap();
        text.truncate(SUFFIX_BYTES);
        measure(
            &format!("suffixes of {file}"),
            &(0..text.len()).map(|start| &text[start..]).collect::<Vec<_>>(),
        );
    }
    table.finish();
}

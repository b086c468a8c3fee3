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
    let splitters = [Splitter::Binary, Splitter::Classical, Splitter::LcpLevel, Splitter::Auto];
    let mut table =
        Table::new("merge ms", &["binary", "classical", "lcp-level", "auto", "auto / best", "worst / best"]);
    let mut measure = |name: &str, keys: &[&[u8]]| {
        let (mut expected, mut sorted, mut best) = (keys.to_vec(), keys.to_vec(), [f64::MAX; 4]);
        numasort::sort(&mut expected);
        // Short merges are noisier, and cheaper to repeat.
        for _ in 0..arguments.repeats * if keys.len() <= 5_000_000 { 3 } else { 1 } {
            for (splitter, best) in splitters.into_iter().zip(&mut best) {
                // A new one each time, so that no splitter keeps a lucky set of threads and buffers.
                let runtime = builder.clone().splitter(splitter).build().unwrap();
                sorted.copy_from_slice(keys);
                let phases = runtime.sort(&mut sorted).unwrap().phases;
                let (_, time) = phases.iter().find(|(phase, _)| *phase == "merge").expect("a merge");
                *best = best.min(time.as_secs_f64() * 1e3);
                assert!(sorted.iter().zip(&expected).all(|(&a, &b)| std::ptr::eq(a, b)));
            }
        }
        let (least, most) =
            best[..3].iter().fold((f64::MAX, 0.0), |(least, most), time| (time.min(least), time.max(most)));
        table.row(name, [&best[..], &[best[3] / least, most / least]].concat());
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

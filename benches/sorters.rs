//! Every sorter on each file's lines: time, and the growth of resident memory per key. Linux only.

mod common;

use common::{Arguments, lines, seconds};
use numasort::{Algorithm, Runtime, Topology};

const ALGORITHMS: [(&str, Algorithm); 9] = [
    ("ps5", Algorithm::Ps5),
    ("lcp-mergesort", Algorithm::LcpMergesort),
    ("msd-radix", Algorithm::MsdRadix),
    ("lsd-radix", Algorithm::LsdRadix),
    ("multikey-quicksort", Algorithm::MultikeyQuicksort),
    ("trie", Algorithm::Trie),
    ("ternary-tree", Algorithm::TernaryTree),
    ("burstsort", Algorithm::Burstsort),
    ("copy-burstsort", Algorithm::CopyBurstsort),
];

fn peak_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<f64>().unwrap() * 1024.0
}

fn reset_peak() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: this only returns free memory to the system.
    unsafe {
        libc::malloc_trim(0);
    }
    std::fs::write("/proc/self/clear_refs", "5").unwrap();
}

type Sort = Box<dyn Fn(&mut [&[u8]])>;

fn main() {
    let arguments = Arguments::parse();
    let builder = || Runtime::builder().threads(arguments.threads);
    let with = |runtime: Runtime| -> Sort { Box::new(move |keys| drop(runtime.sort(keys).unwrap())) };
    let mut sorts: Vec<(&str, Sort)> = ALGORITHMS
        .map(|(name, algorithm)| (name, with(builder().algorithm(algorithm).build().unwrap())))
        .into();
    let frugal = builder().build().unwrap();
    sorts.insert(
        1,
        ("ps5-two-nodes", with(builder().topology(Topology::emulated_nodes(2).unwrap()).build().unwrap())),
    );
    sorts.push((
        "sort_unstable_in_place",
        Box::new(move |keys| drop(frugal.sort_unstable_in_place(keys).unwrap())),
    ));
    sorts.push(("std-sort_unstable", Box::new(|keys| keys.sort_unstable())));
    sorts.retain(|(name, _)| arguments.wants(name));

    let files = arguments.files();
    let mut rows = vec![String::new(); sorts.len()];
    for (file, path) in &files {
        let text = std::fs::read(path).unwrap();
        let keys = lines(&text);
        let mut expected = keys.clone();
        let mut sorted = keys.clone();
        numasort::sort(&mut expected);
        for ((name, sort), row) in sorts.iter().zip(&mut rows) {
            let mut best = f64::MAX;
            let mut extra = 0.0f64;
            for _ in 0..arguments.repeats {
                sorted.copy_from_slice(&keys);
                reset_peak();
                let before = peak_bytes();
                best = best.min(seconds(|| sort(&mut sorted)).0);
                extra = extra.max((peak_bytes() - before) / keys.len() as f64);
            }
            assert!(
                sorted
                    .iter()
                    .zip(&expected)
                    .all(|(&a, &b)| std::ptr::eq(a, b) || name.contains("unstable") && a == b),
                "{name} is wrong on {file}"
            );
            *row += &format!(" {best:.2} / {extra:.1} |");
        }
    }
    println!(
        "| seconds / bytes a key | {} |",
        files.iter().map(|(file, _)| &**file).collect::<Vec<_>>().join(" | ")
    );
    println!("|---|{}", "--:|".repeat(files.len()));
    sorts.iter().zip(rows).for_each(|((name, _), row)| println!("| `{name}` |{row}"));
}

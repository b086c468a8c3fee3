//! Dictionaries of each file's distinct lines, built from sorted keys, against yada and fst.
//! Lookups are of present keys in random order, on one thread.

mod common;

use common::{Arguments, lines, seconds, shapes::hash};
use numasort::Runtime;
use numasort::dict::Dictionary;

const QUERIES: usize = 1_000_000;

fn best<R>(repeats: usize, body: impl Fn() -> R) -> (f64, R) {
    (0..repeats).map(|_| seconds(&body)).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

fn main() {
    let arguments = Arguments::parse();
    let runtime = Runtime::builder().threads(arguments.threads).build().unwrap();
    println!(
        "| numasort / yada / fst | keys | build s | lookup ns | MB | largest of 8 partitions / mean |\n|---|--:|--:|--:|--:|--:|"
    );
    for (file, path) in arguments.files() {
        let text = std::fs::read(path).unwrap();
        // yada takes neither empty keys nor zero bytes.
        let mut keys: Vec<&[u8]> =
            lines(&text).into_iter().filter(|key| !key.is_empty() && !key.contains(&0)).collect();
        numasort::sort(&mut keys);
        keys.dedup();
        let (yada_build, yada) = loop {
            let pairs: Vec<(&[u8], u32)> = keys.iter().copied().zip(0..).collect();
            match seconds(|| yada::builder::DoubleArrayBuilder::build(&pairs)) {
                (time, Ok(bytes)) => break (time, bytes),
                // Too many for yada: leave out a quarter, and try again.
                _ => {
                    keys = keys
                        .into_iter()
                        .enumerate()
                        .filter(|(index, _)| index % 4 > 0)
                        .map(|(_, key)| key)
                        .collect()
                }
            }
        };
        let (fst_build, fst) = best(arguments.repeats, || fst::Map::from_iter(keys.iter().zip(0..)).unwrap());
        let (our_build, ours) =
            best(arguments.repeats, || Dictionary::builder().build(&runtime, &keys).unwrap());
        let sizes = [ours.as_bytes().len(), yada.len(), fst.as_fst().size()]
            .map(|bytes| format!("{:.1}", bytes as f64 / 1e6));
        let yada = yada::DoubleArray::new(yada).unwrap();

        let ranks: Vec<usize> = (0..QUERIES).map(|draw| hash(draw) % keys.len()).collect();
        // Side by side, so that no cache miss is the query's own.
        let query_text = ranks.iter().map(|&rank| keys[rank]).collect::<Vec<_>>().join(&b'\n');
        let queries = lines(&query_text);
        let lookup = |rank: &dyn Fn(&[u8]) -> Option<usize>| {
            let (time, ()) = best(3, || {
                assert!(queries.iter().zip(&ranks).all(|(query, &expected)| rank(query) == Some(expected)))
            });
            format!("{:.0}", time * 1e9 / QUERIES as f64)
        };
        let lookups = [
            lookup(&|key| ours.rank(key)),
            lookup(&|key| yada.exact_match_search(key).map(|rank| rank as usize)),
            lookup(&|key| fst.get(key).map(|rank| rank as usize)),
        ];
        let largest = Dictionary::builder()
            .partitions(8)
            .build(&runtime, &keys)
            .unwrap()
            .partition_sizes()
            .into_iter()
            .max()
            .unwrap();
        let builds = [our_build, yada_build, fst_build].map(|time| format!("{time:.3}"));
        println!(
            "| {file} | {} | {} | {:.3} |",
            keys.len(),
            [builds, lookups, sizes].map(|cells| cells.join(" / ")).join(" | "),
            8.0 * largest as f64 / keys.len() as f64
        );
    }
}

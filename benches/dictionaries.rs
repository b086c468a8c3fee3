//! Dictionaries of each file's distinct lines, built from sorted keys, against yada's double array, the LOUDS trie of
//! rsmarisa, and fst's transducer. Lookups are of present keys in random order, on one thread.

mod common;

use common::{Arguments, lines, seconds, shapes::hash};
use numasort::Runtime;
use numasort::dict::Dictionary;

const QUERIES: usize = 1_000_000;

/// What is measured of one kind of dictionary.
struct Figures {
    build_seconds: f64,
    lookup_ns: f64,
    bytes: usize,
}

/// Random keys, each with its rank.
struct Queries {
    /// The keys lie side by side, so that no cache miss is the query's own.
    text: Vec<u8>,
    ranks: Vec<usize>,
}

impl Queries {
    fn new(keys: &[&[u8]]) -> Self {
        let ranks: Vec<usize> = (0..QUERIES).map(|draw| hash(draw) % keys.len()).collect();
        Self { text: ranks.iter().map(|&rank| keys[rank]).collect::<Vec<_>>().join(&b'\n'), ranks }
    }

    /// The nanoseconds that `rank` takes for one key.
    fn time(&self, repeats: usize, mut rank: impl FnMut(&[u8]) -> Option<usize>) -> f64 {
        let keys = lines(&self.text);
        let look_up =
            || assert!(keys.iter().zip(&self.ranks).all(|(key, &expected)| rank(key) == Some(expected)));
        best(repeats, look_up).0 * 1e9 / QUERIES as f64
    }
}

fn best<R>(repeats: usize, mut body: impl FnMut() -> R) -> (f64, R) {
    (0..repeats).map(|_| seconds(&mut body)).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

/// Builds yada's array, and says how long that took. While the `keys` are too many for it, a quarter of them go.
fn build_yada(keys: &mut Vec<&[u8]>) -> (f64, Vec<u8>) {
    loop {
        let pairs: Vec<(&[u8], u32)> = keys.iter().copied().zip(0..).collect();
        if let (time, Ok(bytes)) = seconds(|| yada::builder::DoubleArrayBuilder::build(&pairs)) {
            return (time, bytes);
        }
        *keys = pairs.into_iter().filter(|(_, rank)| rank % 4 > 0).map(|(key, _)| key).collect();
    }
}

fn measure_louds(keys: &[&[u8]], queries: &Queries, repeats: usize) -> Figures {
    // With one level, the edges' labels lie in a plain tail. More levels would be smaller and slower.
    const ONE_LEVEL: i32 = 1;
    let (build_seconds, (trie, keyset)) = best(repeats, || {
        let mut keyset = rsmarisa::Keyset::new();
        keys.iter().for_each(|key| keyset.push_back_bytes(key, 1.0).unwrap());
        let mut trie = rsmarisa::Trie::new();
        trie.build(&mut keyset, ONE_LEVEL);
        (trie, keyset)
    });
    // Its numbers are no ranks, so the queries expect its own.
    let ranks = queries.ranks.iter().map(|&rank| keyset.get(rank).id()).collect();
    let mut agent = rsmarisa::Agent::new();
    let lookup_ns = Queries { text: queries.text.clone(), ranks }.time(repeats, |key| {
        agent.set_query_bytes(key);
        trie.lookup(&mut agent).then(|| agent.key().id())
    });
    Figures { build_seconds, lookup_ns, bytes: trie.total_size() }
}

fn measure(runtime: &Runtime, keys: &mut Vec<&[u8]>, repeats: usize) -> [(&'static str, Figures); 4] {
    let (build_seconds, array) = build_yada(keys);
    let queries = Queries::new(keys);
    let bytes = array.len();
    let array = yada::DoubleArray::new(array).unwrap();
    let lookup_ns = queries.time(repeats, |key| array.exact_match_search(key).map(|rank| rank as usize));
    let yada = Figures { build_seconds, lookup_ns, bytes };

    let (build_seconds, dictionary) =
        best(repeats, || Dictionary::builder().build(runtime, &keys[..]).unwrap());
    let lookup_ns = queries.time(repeats, |key| dictionary.rank(key));
    let ours = Figures { build_seconds, lookup_ns, bytes: dictionary.as_bytes().len() };

    let (build_seconds, map) = best(repeats, || fst::Map::from_iter(keys.iter().zip(0..)).unwrap());
    let lookup_ns = queries.time(repeats, |key| map.get(key).map(|rank| rank as usize));
    let fst = Figures { build_seconds, lookup_ns, bytes: map.as_fst().size() };
    [("numasort", ours), ("yada", yada), ("rsmarisa", measure_louds(keys, &queries, repeats)), ("fst", fst)]
}

fn main() {
    let arguments = Arguments::parse();
    let runtime = Runtime::builder().threads(arguments.threads).build().unwrap();
    for (file, path) in arguments.files() {
        let text = std::fs::read(path).unwrap();
        // yada takes neither empty keys nor zero bytes.
        let mut keys: Vec<&[u8]> =
            lines(&text).into_iter().filter(|key| !key.is_empty() && !key.contains(&0)).collect();
        numasort::sort(&mut keys);
        keys.dedup();
        let all = measure(&runtime, &mut keys, arguments.repeats);
        println!("| {file}: {} keys | build s | lookup ns | over numasort's | MB |", keys.len());
        println!("|---|--:|--:|--:|--:|");
        for (name, Figures { build_seconds, lookup_ns, bytes }) in &all {
            let megabytes = *bytes as f64 / 1e6;
            let ratio = lookup_ns / all[0].1.lookup_ns;
            println!("| {name} | {build_seconds:.3} | {lookup_ns:.0} | {ratio:.1} | {megabytes:.1} |");
        }
        let parts = Dictionary::builder().partitions(8).build(&runtime, &keys).unwrap().partition_sizes();
        let balance = 8.0 * parts.into_iter().max().unwrap() as f64 / keys.len() as f64;
        println!("\nThe largest of 8 upper partitions has {balance:.3} times their mean.\n");
    }
}

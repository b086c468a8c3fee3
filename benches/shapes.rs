//! Generated shapes against rayon, and small inputs against the standard stable sort.
//! `--only shapes` or `--only small` picks one table.

mod common;

use common::{Arguments, Table, lines, seconds, shapes};
use rayon::slice::ParallelSliceMut;

const KEYS: usize = 4_000_000;

/// The best time of `sort` over `keys`, taken in pieces of `size`, and its result.
fn best<T: Clone>(keys: &[T], size: usize, repeats: usize, sort: impl Fn(&mut [T])) -> (f64, Vec<T>) {
    let once = |_| {
        let mut sorted = keys.to_vec();
        (seconds(|| sorted.chunks_mut(size).for_each(&sort)).0, sorted)
    };
    (0..repeats).map(once).min_by(|a, b| a.0.total_cmp(&b.0)).unwrap()
}

fn against_rayon<T: AsRef<[u8]> + Clone + Ord + Send + Sync>(keys: &[T], repeats: usize) -> Vec<f64> {
    let ((theirs, expected), (ours, found)) = (
        best(keys, usize::MAX, repeats, <[T]>::par_sort_unstable),
        best(keys, usize::MAX, repeats, numasort::sort),
    );
    assert!(found == expected);
    vec![theirs, ours, theirs / ours]
}

fn main() {
    let arguments = Arguments::parse();
    if arguments.wants("shapes") {
        let mut table = Table::new("shape", &["rayon s", "numasort s", "times rayon"]);
        for shape in shapes::NAMES {
            table.row(shape, against_rayon(&lines(&shapes::text(shape, KEYS)), arguments.repeats));
        }
        let strings: Vec<String> =
            String::from_utf8(shapes::text("uuids", KEYS)).unwrap().lines().map(String::from).collect();
        table.row("uuids as `String`s", against_rayon(&strings, arguments.repeats));
        table.finish();
    }
    if arguments.wants("small") {
        let names = ["uuids", "log-lines", "non-latin", "few-values"];
        let texts = names.map(|shape| shapes::text(shape, 300_000));
        let mut table = Table::new("keys; times the stable sort", &names);
        for size in [10, 30, 65, 200, 1000, 10_000, 100_000] {
            let ratio = |text: &Vec<u8>| {
                let (keys, repeats) = (lines(text), 2 * arguments.repeats);
                let ((theirs, expected), (ours, found)) =
                    (best(&keys, size, repeats, <[_]>::sort), best(&keys, size, repeats, numasort::sort));
                assert!(found == expected);
                theirs / ours
            };
            table.row(&size.to_string(), texts.iter().map(ratio).collect());
        }
        table.finish();
    }
}

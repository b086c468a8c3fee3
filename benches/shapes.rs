//! Generated shapes against rayon, and small inputs against the standard stable sort.
//! `--only shapes` or `--only small` picks one table. With `--baseline`, the shapes race that instead.

mod common;

use common::baseline::{Peer, serve};
use common::{Arguments, Table, lines, seconds, shapes};
use rayon::slice::ParallelSliceMut;

const KEYS: usize = 4_000_000;

/// The best times of their sort and of ours over `keys`, taken in pieces of `size`. They take turns,
/// so that a slow spell of the machine falls on both.
fn race<T>(keys: &[T], size: usize, repeats: usize, theirs: impl Fn(&mut [T])) -> (f64, f64)
where
    T: AsRef<[u8]> + Clone + Ord + Sync,
{
    let mut best = (f64::MAX, f64::MAX);
    for _ in 0..repeats {
        let mut expected = keys.to_vec();
        best.0 = best.0.min(seconds(|| expected.chunks_mut(size).for_each(&theirs)).0);
        let mut found = keys.to_vec();
        best.1 = best.1.min(seconds(|| found.chunks_mut(size).for_each(numasort::sort)).0);
        assert!(found == expected);
    }
    best
}

fn against_rayon<T: AsRef<[u8]> + Clone + Ord + Send + Sync>(keys: &[T], repeats: usize) -> Vec<f64> {
    let (theirs, ours) = race(keys, usize::MAX, repeats, <[T]>::par_sort_unstable);
    vec![theirs, ours, theirs / ours]
}

fn against_baseline(revision: &str, arguments: &Arguments) {
    let mut current = (String::new(), Vec::new());
    let mut time = |shape: &str, _: &str| {
        if current.0 != shape {
            current = (shape.into(), shapes::text(shape, KEYS));
        }
        let mut keys = lines(&current.1);
        let time = seconds(|| numasort::sort(&mut keys)).0;
        assert!(keys.is_sorted());
        time
    };
    if arguments.serves {
        return serve(time);
    }
    let mut peer = Peer::start(revision, "shapes");
    let mut table =
        Table::new("shape", &[format!("{revision} s"), "numasort s".into(), format!("times {revision}")]);
    for shape in shapes::NAMES {
        let turn =
            |(theirs, ours): (f64, f64), _| (theirs.min(peer.time(shape, "")), ours.min(time(shape, "")));
        let (theirs, ours) = (0..arguments.repeats).fold((f64::MAX, f64::MAX), turn);
        table.row(shape, vec![theirs, ours, theirs / ours]);
    }
    table.finish();
}

fn main() {
    let arguments = Arguments::parse();
    if let Some(revision) = &arguments.baseline {
        return against_baseline(revision, &arguments);
    }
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
                let (theirs, ours) = race(&lines(text), size, 2 * arguments.repeats, <[_]>::sort);
                theirs / ours
            };
            table.row(&size.to_string(), texts.iter().map(ratio).collect());
        }
        table.finish();
    }
}

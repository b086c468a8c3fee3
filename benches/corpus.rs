//! In-memory sorts of each file's lines, against rayon's `par_sort_unstable` in the same run.
//! Each time is the best of all repeats, and each sort's result is checked. With `--rounds N` the
//! columns take N turns at their repeats, so that a slow spell of the machine falls on all alike.

mod common;

use common::{Arguments, Table, lines, seconds};
use numasort::{Algorithm, Builder, Runtime, Topology};
use rayon::prelude::*;

/// Sorts the keys and returns the seconds that count. Unless they are to be checked, it may leave
/// them where they are.
type Sort = Box<dyn Fn(&mut Vec<&[u8]>, bool) -> f64>;

fn in_place(builder: Builder) -> Sort {
    let runtime = builder.build().unwrap();
    Box::new(move |keys, _| {
        let (time, stats) = seconds(|| runtime.sort(keys).unwrap());
        if std::env::var_os("PHASES").is_some() {
            eprintln!("{:.0?}", stats.phases);
        }
        time
    })
}

fn main() {
    let arguments = Arguments::parse();
    let threads = arguments.threads;
    rayon::ThreadPoolBuilder::new().num_threads(threads).build_global().unwrap();
    let builder = || Runtime::builder().threads(threads);
    let with_lcps = |chars| -> Sort {
        let runtime = builder().return_chars(chars).build().unwrap();
        Box::new(move |keys, _| seconds(|| runtime.sort_with_lcps(keys).unwrap()).0)
    };
    let runtime = builder().build().unwrap();
    let argsort: Sort = Box::new(move |keys, checked| {
        let (time, (order, _)) = seconds(|| runtime.argsort(&*keys).unwrap());
        if checked {
            *keys = order.into_iter().map(|index| keys[index]).collect();
        }
        time
    });
    // The free function uses every CPU, so it stands for `sort` only where that is the same.
    let all_cpus =
        Topology::detect().unwrap().usable_cpus() == threads && std::env::var_os("PHASES").is_none();
    let mut sorts: Vec<(&str, Sort)> = vec![
        ("rayon", Box::new(|keys, _| seconds(|| keys.par_sort_unstable()).0)),
        (
            "sort",
            if all_cpus {
                Box::new(|keys, _| seconds(|| numasort::sort(keys)).0)
            } else {
                in_place(builder())
            },
        ),
        ("lcps", with_lcps(false)),
        ("lcps+chars", with_lcps(true)),
        ("argsort", argsort),
        ("two-nodes", in_place(builder().topology(Topology::emulated_nodes(2).unwrap()))),
        ("one-thread", in_place(builder().threads(1))),
        ("mergesort", in_place(builder().algorithm(Algorithm::LcpMergesort))),
    ];
    sorts.retain(|(name, _)| arguments.wants(name));
    let names: Vec<&str> = sorts.iter().map(|(name, _)| *name).collect();

    let mut times = Table::new("seconds", &names);
    let mut measured = Vec::new();
    for (file, path) in arguments.files() {
        let text = std::fs::read(path).unwrap();
        let keys = lines(&text);
        let (mut best, mut expected) = (vec![f64::MAX; sorts.len()], None);
        let mut sorted = keys.clone();
        for (round, column) in
            (0..arguments.rounds).flat_map(|round| (0..sorts.len()).map(move |column| (round, column)))
        {
            let (name, sort) = &sorts[column];
            for repeat in 0..arguments.repeats {
                sorted.copy_from_slice(&keys);
                best[column] = best[column].min(sort(&mut sorted, (round, repeat) == (0, 0)));
                if (round, repeat) == (0, 0) {
                    let expected: &Vec<&[u8]> = expected.get_or_insert_with(|| sorted.clone());
                    assert!(
                        sorted.par_iter().zip_eq(expected).all(|(a, b)| a == b),
                        "{name} is wrong on {file}"
                    );
                }
            }
        }
        times.row(&file, best.clone());
        measured.push((file, best));
    }
    times.finish();

    let column = |wanted| names.iter().position(|&name| name == wanted);
    for (title, baseline, invert) in
        [("times as fast as rayon", column("rayon"), true), ("time relative to sort", column("sort"), false)]
    {
        let Some(baseline) = baseline else { continue };
        let mut ratios = Table::new(title, &names);
        for (file, best) in &measured {
            ratios.row(
                file,
                best.iter()
                    .map(|time| if invert { best[baseline] / time } else { time / best[baseline] })
                    .collect(),
            );
        }
        ratios.finish();
    }
}

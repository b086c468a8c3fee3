//! In-memory sorts of each file's lines, against rayon's `par_sort_unstable` or a baseline in the same run.
//! Each time is the best of all repeats, and each sort's result is checked. With `--rounds N` the
//! columns take N turns at their repeats, so that a slow spell of the machine falls on all alike.

mod common;

use common::baseline::{Peer, serve};
use common::{Arguments, Table, lines, seconds, warm_memory};
use numasort::{Algorithm, Builder, Runtime, Topology};
use rayon::prelude::*;

/// Sorts the keys and returns the seconds that count. Unless they are to be checked, it may leave
/// them where they are.
type Sort = Box<dyn Fn(&mut Vec<&[u8]>, bool) -> f64>;

/// From our times and the baseline's, the figure of one column.
type Ratio<'a> = dyn Fn(&[f64], &[f64], usize) -> f64 + 'a;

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

/// Sorts elements that own a copy of each key and may know its position.
fn owned<T: 'static>(
    make: fn(String, usize) -> T,
    key: fn(&T) -> &[u8],
    sort: impl Fn(&mut [T]) + 'static,
) -> Sort {
    Box::new(move |keys, checked| {
        // Bytes outside ASCII become '?', which keeps every length.
        let text = |key: &[u8]| {
            String::from_utf8(key.iter().map(|&byte| if byte.is_ascii() { byte } else { b'?' }).collect())
                .unwrap()
        };
        let mut elements: Vec<T> = keys.iter().enumerate().map(|(at, key)| make(text(key), at)).collect();
        let sum = |elements: &[T]| {
            elements.iter().map(|element| key(element).as_ptr().addr()).fold(0, usize::wrapping_add)
        };
        let before = sum(&elements);
        warm_memory(64 * keys.len());
        let time = seconds(|| sort(&mut elements)).0;
        if checked {
            assert!(elements.is_sorted_by_key(key) && sum(&elements) == before);
            numasort::sort(keys);
        }
        // Freed in sorted order, the next copies would lie scattered.
        elements.sort_unstable_by_key(|element| key(element).as_ptr());
        time
    })
}

fn sorts(threads: usize) -> Vec<(&'static str, Sort)> {
    let builder = || Runtime::builder().threads(threads);
    let with_lcps = |chars| -> Sort {
        let runtime = builder().return_chars(chars).build().unwrap();
        Box::new(move |keys, _| seconds(|| runtime.sort_with_lcps(keys).unwrap()).0)
    };
    let [runtime, for_strings, for_rows] = [(); 3].map(|()| builder().build().unwrap());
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
    let on_nodes = |nodes| in_place(builder().topology(Topology::emulated_nodes(nodes).unwrap()));
    vec![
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
        (
            "strings",
            owned(|text, _| text, String::as_bytes, move |strings| drop(for_strings.sort(strings).unwrap())),
        ),
        (
            "by-key",
            owned(
                |text, at| (text, at),
                |row| row.0.as_bytes(),
                move |rows| drop(for_rows.sort_by_key(rows, |row| row.0.as_bytes()).unwrap()),
            ),
        ),
        ("two-nodes", on_nodes(2)),
        ("four-nodes", on_nodes(4)),
        ("one-thread", in_place(builder().threads(1))),
        ("burstsort", in_place(builder().algorithm(Algorithm::Burstsort))),
        ("copy-burstsort", in_place(builder().algorithm(Algorithm::CopyBurstsort))),
        ("mergesort", in_place(builder().algorithm(Algorithm::LcpMergesort))),
    ]
}

/// A file's lines, room to sort them in, and the first result.
struct Input {
    name: String,
    keys: Vec<&'static [u8]>,
    sorted: Vec<&'static [u8]>,
    expected: Option<Vec<&'static [u8]>>,
    checked: Vec<String>,
}

fn main() {
    let arguments = Arguments::parse();
    rayon::ThreadPoolBuilder::new().num_threads(arguments.threads).build_global().unwrap();
    let mut sorts = sorts(arguments.threads);
    let files = arguments.files();
    sorts.retain(|(name, _)| arguments.wants(name));
    let mut current: Option<Input> = None;
    let mut time = |file: &str, column: &str| {
        current.take_if(|input| input.name != file);
        let Input { keys, sorted, expected, checked, .. } = current.get_or_insert_with(|| {
            let keys =
                lines(std::fs::read(&files.iter().find(|(name, _)| name == file).unwrap().1).unwrap().leak());
            Input { name: file.into(), sorted: keys.clone(), keys, expected: None, checked: Vec::new() }
        });
        let sort = &sorts.iter().find(|(name, _)| *name == column).unwrap().1;
        let checks = !checked.contains(&column.into());
        sorted.copy_from_slice(keys);
        // Copy-burstsort also takes a copy of the text.
        let copied: usize =
            keys.iter().filter(|_| column == "copy-burstsort").map(|key| key.len() + 16).sum();
        warm_memory(32 * keys.len() + copied);
        let time = sort(sorted, checks);
        if checks {
            let expected = expected.get_or_insert_with(|| sorted.clone());
            assert!(
                sorted.par_windows(2).all(|pair| pair[0] <= pair[1]) && sorted == expected,
                "{column} is wrong on {file}"
            );
            checked.push(column.into());
        }
        time
    };
    if arguments.serves {
        return serve(time);
    }

    let names: Vec<&str> = sorts.iter().map(|(name, _)| *name).collect();
    let mut peer = arguments.baseline.as_ref().map(|revision| Peer::start(revision, "corpus"));
    let mut times = Table::new("seconds", &names);
    let mut measured = Vec::new();
    for (file, _) in &files {
        let (mut ours, mut theirs) = (vec![f64::MAX; names.len()], vec![f64::MAX; names.len()]);
        for column in (0..arguments.rounds).flat_map(|_| 0..names.len()) {
            for _ in 0..arguments.repeats {
                ours[column] = ours[column].min(time(file, names[column]));
                theirs[column] =
                    theirs[column].min(peer.as_mut().map_or(f64::MAX, |peer| peer.time(file, names[column])));
            }
        }
        times.row(file, ours.clone());
        measured.push((file, ours, theirs));
    }
    times.finish();
    print_ratios(&names, &measured, arguments.baseline.as_deref());
}

/// A file's seconds in each column, and those of the baseline.
type Measured<'f> = (&'f String, Vec<f64>, Vec<f64>);

fn print_ratios(names: &[&str], measured: &[Measured<'_>], baseline: Option<&str>) {
    // A column is left out of the table of ratios to itself.
    let ratios = |title: &str, reference: Option<usize>, ratio: &Ratio<'_>| {
        let columns = || (0..names.len()).filter(|&column| Some(column) != reference);
        let mut table = Table::new(title, &columns().map(|column| names[column]).collect::<Vec<_>>());
        for (file, ours, theirs) in measured {
            table.row(file, columns().map(|column| ratio(ours, theirs, column)).collect());
        }
        table.finish();
    };
    let column = |wanted| names.iter().position(|&name| name == wanted).filter(|_| names.len() > 1);
    if let Some(rayon) = column("rayon") {
        ratios("times as fast as rayon", Some(rayon), &|ours, _, column| ours[rayon] / ours[column]);
    } else if let Some(sort) = column("sort") {
        ratios("time relative to sort", Some(sort), &|ours, _, column| ours[column] / ours[sort]);
    }
    if let Some(revision) = baseline {
        ratios(&format!("times as fast as {revision}"), None, &|ours, theirs, column| {
            theirs[column] / ours[column]
        });
    }
}

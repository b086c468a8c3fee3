//! Inputs and callers that could overflow a stack, read out of bounds or lose an element.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;

fn for_each_method(mut body: impl FnMut(&Runtime)) {
    for cpus in [&[2][..], &[1, 1, 1]] {
        let mut runtime = tiny(on_nodes(cpus));
        let backends = Backend::available();
        for (index, &algorithm) in ALGORITHMS.iter().enumerate() {
            let settings = &mut runtime.settings;
            (settings.algorithm, settings.splitter) =
                (algorithm, SPLITTERS[(index + cpus.len()) % SPLITTERS.len()]);
            settings.backend = backends[index % backends.len()];
            body(&runtime);
        }
    }
}

#[test]
fn megabyte_prefixes() {
    let random = &mut Random::new(3);
    let key = |_| {
        [vec![b'p'; (1 << 20) + random.below(3)], vec![pick(random, b"\0p\xFF"); random.below(3)]].concat()
    };
    let keys: Vec<Vec<u8>> = (0..28).map(key).collect();
    for_each_method(|runtime| drop(check_sorts(runtime, &slices(&keys), "megabyte prefixes")));
}

#[test]
fn lengths_around_the_limits_of_handles_and_codes() {
    let text = vec![0; (1 << 18) + 20];
    for limit in [65_535 - 8, 1 << 16, 1 << 18] {
        let keys: Vec<&[u8]> =
            (0..60).map(|index| &text[index % 3..][..limit - 8 + index * 7 % 17]).collect();
        for_each_method(|runtime| drop(check_sorts(runtime, &keys, "limits")));
    }
}

#[test]
fn one_giant_key_among_small_ones() {
    let mut keys: Vec<Vec<u8>> = (0..600).map(|number| vec![b'a'; number % 7]).collect();
    keys[333] = vec![b'a'; 3 << 20];
    for_each_method(|runtime| drop(check_sorts(runtime, &slices(&keys), "giant")));
    let mut small = slices(&keys);
    crate::sort(&mut small);
    assert!(small.is_sorted() && small[599].len() == 3 << 20);
}

#[test]
fn more_workers_than_keys() {
    let mut runtime = tiny(on_nodes(&[8; 4]));
    for len in 0..12 {
        for &algorithm in ALGORITHMS {
            runtime.settings.algorithm = algorithm;
            check_sorts(&runtime, &[&b"b"[..], b"", b"a", b"b"].repeat(3)[..len], "few keys");
        }
    }
}

#[cfg(unix)]
#[test]
fn keys_beside_guard_pages() {
    const PAGE: usize = 1 << 16;
    let page = crate::memory::between_guard_pages(PAGE);
    page.fill(b'g');
    // Differences, so that ties are broken at many depths, near both borders.
    for at in [9, 13, 21, 30, 47] {
        (page[at], page[PAGE - at]) = (b'a', b'z');
    }
    let ending = |index: usize| &page[PAGE - index % 140..PAGE - index % 140 % 3];
    let starting = |index: usize| &page[index % 3..][..index % 70];
    let keys: Vec<&[u8]> = (0..420).flat_map(|index| [ending(index), starting(index)]).collect();
    for backend in Backend::available() {
        for_each_method(|runtime| {
            let mut runtime = runtime.clone();
            runtime.settings.backend = backend;
            check_sorts(&runtime, &keys, "guard pages");
        });
    }
}

#[test]
fn a_panicking_key_function_loses_nothing() {
    let alive = Arc::new(());
    let original: Vec<_> = (0..500u64)
        .map(|number| (format!("a long prefix {}", crate::random::mix(number) % 200), Arc::clone(&alive)))
        .collect();
    for_each_method(|runtime| {
        for (panics, fuse) in (0..).map(|step| 1 << step).enumerate() {
            let mut rows = original.clone();
            let calls = AtomicUsize::new(0);
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                runtime.sort_by_key(&mut rows, |row| {
                    if calls.fetch_add(1, Relaxed) >= fuse {
                        std::panic::resume_unwind(Box::new("fuse"));
                    }
                    row.0.as_bytes()
                })
            }));
            assert_eq!(Arc::strong_count(&alive), 1 + 2 * original.len());
            let Err(panic) = outcome else {
                assert!(rows.is_sorted() && panics > 8);
                break;
            };
            assert!(panic.downcast_ref() == Some(&"fuse") && rows == original);
        }
    });
}

#[test]
fn a_fickle_key_function_loses_nothing() {
    let text: Vec<u8> = (0..400).map(|at| b"aaaaaaaaaaab"[crate::random::mix(at) as usize % 12]).collect();
    for_each_method(|runtime| {
        for longest in [3, 30, 300] {
            let calls = AtomicUsize::new(0);
            let mut rows: Vec<(Box<usize>, &[u8])> =
                (0..700).map(|number| (Box::new(number), &text[..])).collect();
            let sorted = runtime.sort_by_key(&mut rows, |row| {
                let random = &mut Random::new(calls.fetch_add(1, Relaxed) as u64);
                &row.1[random.below(3)..][..random.below(longest)]
            });
            sorted.unwrap();
            rows.sort();
            assert!(rows.iter().map(|row| *row.0).eq(0..700));
        }
    });
}

#[test]
fn a_key_function_may_itself_sort() {
    let runtime = tiny(on_nodes(&[2]));
    let mut rows: Vec<[&str; 3]> = (0..60).map(|index| ["z", ["c", "a", "b"][index % 3], "y"]).collect();
    runtime.sort_by_key(&mut rows, |row| row[runtime.argsort(row).unwrap().0[0]].as_bytes()).unwrap();
    assert!(rows.is_sorted());
}

#[test]
fn an_in_place_sort_that_fails_half_way_still_finishes() {
    for seed in 0..150 {
        let nodes = [&[2][..], &[1, 1], &[2, 1, 3]][seed as usize % 3];
        let mut runtime = tiny(on_nodes(nodes).return_chars(true));
        // Refused only after the first step has overwritten the input.
        runtime.settings.tuning.position_limit = 0;
        let keys = awkward_keys(&mut Random::new(seed), 1500);
        // With one key a node there is no step.
        if keys.len() > nodes.len() {
            let mut sorted = slices(&keys);
            let (lcps, _) = runtime.sort_with_lcps(&mut sorted).unwrap();
            assert!(
                sorted
                    .iter()
                    .zip(naive_order(&keys))
                    .all(|(&key, index)| std::ptr::eq(key, &keys[index][..])),
                "seed {seed}"
            );
            check_lcps(&runtime, &lcps, &sorted, &format!("seed {seed}"));
        }
    }
}

use super::*;
use crate::{Counters, Error, Keys};

#[test]
fn random_settings_match_the_oracle() {
    let shapes: [&[usize]; 7] = [&[1], &[2], &[1, 1], &[2, 1, 1], &[1, 0, 3, 1], &[1; 8], &[17]];
    let mut seen = Counters::default();
    for (shape, cpus) in shapes.into_iter().enumerate() {
        let mut runtime = tiny(on_nodes(cpus).helping(shape % 2 == 0));
        for seed in (shape as u64 * 1000..).take(250) {
            let random = &mut Random::new(seed);
            vary(&mut runtime, random);
            seen.add(
                &check_sorts(&runtime, &slices(&awkward_keys(random, 2500)), &format!("seed {seed}"))
                    .counters,
            );
        }
    }
    let Counters {
        parallel_steps,
        sequential_steps,
        repeats,
        copy_jobs,
        binary_jobs,
        multiway_jobs,
        splits,
        ..
    } = seen;
    let paths = [parallel_steps, sequential_steps, repeats, copy_jobs, binary_jobs, multiway_jobs, splits];
    assert!(paths.iter().all(|&count| count > 100), "some path hardly ran: {seen:?}");
}

#[test]
fn every_algorithm_splitter_and_node_count() {
    let random = &mut Random::new(7);
    let keys: Vec<Vec<u8>> = (0..6).flat_map(|_| awkward_keys(random, 400)).collect();
    for nodes in [1, 2, 3, 4, 8] {
        let mut runtime = tiny(on_nodes(&vec![1; nodes]).threads(2));
        for (&algorithm, splitter) in
            ALGORITHMS.iter().flat_map(|algorithm| SPLITTERS.map(|splitter| (algorithm, splitter)))
        {
            (runtime.settings.algorithm, runtime.settings.splitter) = (algorithm, splitter);
            assert_eq!(
                check_sorts(&runtime, &slices(&keys), &format!("{nodes} nodes")).segments.len(),
                nodes
            );
        }
    }
}

#[test]
fn real_thresholds_on_every_back_end() {
    let random = &mut Random::new(1);
    let stems = ["", "https://example.org/a/long/shared/path/", "https://example.org/another/", "\0\0"];
    let key = |_| {
        let spread = pick(random, &[10, 1000, 1 << 40]);
        format!("{}{:o}", pick(random, &stems), random.below(spread)).into_bytes()
    };
    let keys: Vec<Vec<u8>> = (0..300_000).map(key).collect();
    for backend in Backend::available() {
        for cpus in [&[2][..], &[1, 1, 1]] {
            let mut runtime = on_nodes(cpus).build().unwrap();
            runtime.settings.backend = backend;
            let stats = check_sorts(&runtime, &slices(&keys), "real thresholds");
            assert!(stats.counters.parallel_steps >= cpus.len() as u64 && stats.simd == backend.name());
        }
    }
}

#[test]
fn long_keys_that_recur_are_sorted_once() {
    let random = &mut Random::new(2);
    let key = |index: usize| {
        let page = index / 200 + random.below(300);
        // The short cut hashes only parts of a key, and not this one.
        let host = pick(random, &["a", "a", "a", "a", "a", "a", "a", "a", "b"]);
        if page.is_multiple_of(40) {
            page.to_string()
        } else {
            format!("{host}.example.org/a/long/shared/path/{:x}", page * 7919)
        }
        .into_bytes()
    };
    let keys: Vec<Vec<u8>> = (0..280_000).map(key).collect();
    for (backend, cpus) in Backend::available().into_iter().zip([&[1, 1][..], &[2], &[1, 1]]) {
        let mut runtime = on_nodes(cpus).build().unwrap();
        runtime.settings.backend = backend;
        let repeats = check_sorts(&runtime, &slices(&keys), "recurring").counters.repeats;
        assert!(repeats > 50_000, "{repeats} repeats");
    }
}

/// Buckets of the real size reach the in-cache sort's groups, radix passes and long ties.
#[test]
fn large_buckets_on_every_back_end() {
    let mut runtime = on_nodes(&[1]).build().unwrap();
    for seed in 0..300 {
        let random = &mut Random::new(seed);
        let keys: Vec<Vec<u8>> = (0..1 + seed % 3).flat_map(|_| awkward_keys(random, 4000)).collect();
        runtime.settings.backend = pick(random, &Backend::available());
        runtime.settings.cache_chars = random.below(6);
        check_sorts(&runtime, &slices(&keys), &format!("seed {seed}"));
    }
}

/// Past the records or the groups that a ticket can number, radix passes take over.
#[test]
fn buckets_around_the_limits_of_grouping() {
    let mut runtime = on_nodes(&[1]).algorithm(Algorithm::Ps5).build().unwrap();
    runtime.settings.tuning.local_keys = 1 << 19;
    for (len, copies) in [((1 << 18) - 1, 1 << 18), ((1 << 18) + 2, 1 << 18), (48_900, 3), (49_200, 3)] {
        let key = |index: u64| {
            crate::random::mix((index + 1 == len) as u64 + index / copies).to_be_bytes()[..6].to_vec()
        };
        check_sorts(&runtime, &slices(&(0..len).map(key).collect::<Vec<_>>()), "limits of grouping");
    }
}

#[test]
fn free_functions_at_every_size() {
    for seed in 0..400 {
        let keys = awkward_keys(&mut Random::new(seed), 300);
        let order = naive_order(&keys);
        assert_eq!(crate::argsort(&keys), order, "seed {seed}");
        let mut borrowed = slices(&keys);
        crate::sort(&mut borrowed);
        assert!(
            borrowed.iter().zip(&order).all(|(&key, &index)| std::ptr::eq(key, &keys[index][..])),
            "seed {seed}"
        );
        let mut rows: Vec<(Vec<u8>, usize)> = keys.into_iter().zip(0..).collect();
        crate::sort_by_key(&mut rows, |row| &row.0);
        assert!(rows.iter().map(|row| row.1).eq(order), "seed {seed}");
    }
}

#[test]
fn element_types() {
    fn check<T: AsRef<[u8]> + Sync + Ord + Clone + std::fmt::Debug>(mut keys: Vec<T>) {
        let mut expected = keys.clone();
        expected.sort();
        tiny(on_nodes(&[1, 2])).sort(&mut keys).unwrap();
        assert_eq!(keys, expected);
    }
    let strings: Vec<String> =
        (0..500u64).map(|number| format!("é{}", crate::random::mix(number) % 300)).collect();
    check(strings.clone());
    check(strings.iter().map(String::as_str).collect());
    check(strings.iter().collect());
    check(strings.iter().map(|string| string.clone().into_bytes()).collect());
    check(strings.iter().map(|string| Box::<[u8]>::from(string.as_bytes())).collect());
    check((0..500).map(|number| crate::random::mix(number).to_be_bytes()).collect());
    check(vec![[0u8; 0]; 100]);
}

#[test]
fn columns() {
    let runtime = tiny(on_nodes(&[1, 1]));
    for seed in 0..40 {
        let keys = awkward_keys(&mut Random::new(seed), 500);
        let column = |keys: &[Vec<u8>], start: usize| -> Vec<usize> {
            (0..=keys.len()).map(|end| start + keys[..end].iter().map(Vec::len).sum::<usize>()).collect()
        };
        let (offsets, bytes) = (column(&keys, 3), [b"pad", &keys.concat()[..]].concat());
        let narrow: Vec<i32> = offsets.iter().map(|&offset| offset as i32).collect();
        assert_eq!(
            runtime.argsort(Keys::column(&narrow, &bytes)).unwrap().0,
            naive_order(&keys),
            "seed {seed}"
        );
        let mut sorted = keys;
        sorted.sort();
        let (offsets, bytes, _) = runtime.sort_column(&offsets, &bytes).unwrap();
        assert!(offsets == column(&sorted, 0) && bytes == sorted.concat(), "seed {seed}");
    }
    for (offsets, culprit) in
        [(&[0, 2, 1][..], "key 1"), (&[0, 4], "key 0"), (&[-1, 2], "key 0"), (&[0, 1, -1], "key 1")]
    {
        let error = runtime.argsort(Keys::column::<i32>(offsets, b"abc")).unwrap_err();
        assert!(error.to_string().contains(culprit), "{error}");
    }
    assert!(runtime.argsort(Keys::column::<u64>(&[], b"")).unwrap().0.is_empty());
}

#[test]
fn a_callers_own_sorter() {
    let runtime = tiny(on_nodes(&[2, 1]));
    for seed in 0..40 {
        let keys = awkward_keys(&mut Random::new(seed), 800);
        let mut sorted = slices(&keys);
        runtime
            .sort_with(&mut sorted, |part| {
                part.reverse();
                part.sort_unstable();
            })
            .unwrap();
        assert!(
            sorted.iter().zip(naive_order(&keys)).all(|(&key, index)| std::ptr::eq(key, &keys[index][..])),
            "seed {seed}"
        );
    }
    let original: Vec<String> = (0..200).rev().map(|number| format!("{number:03}")).collect();
    let mut keys = original.clone();
    assert!(runtime.sort_with(&mut keys, |_| ()).unwrap_err().to_string().contains("out of order"));
    assert!(
        runtime.sort_with(&mut keys, |part| part.fill(part[0])).unwrap_err().to_string().contains("twice")
    );
    assert_eq!(keys, original);
}

/// Figure 3 of Eberle's thesis, "Parallel Multiway LCP-Mergesort".
#[test]
fn the_papers_lcp_array() {
    let mut keys = ["bacd", "aacd", "bbac", "aab", "bac", "aacd"];
    let (lcps, _) = Runtime::builder()
        .cache_chars(1)
        .return_chars(true)
        .build()
        .unwrap()
        .sort_with_lcps(&mut keys)
        .unwrap();
    assert_eq!(keys, ["aab", "aacd", "aacd", "bac", "bacd", "bbac"]);
    assert_eq!(lcps.lengths().collect::<Vec<_>>(), [0, 2, 4, 0, 3, 1]);
    assert_eq!((0..6).flat_map(|index| lcps.cached_chars(index)).copied().collect::<Vec<u8>>(), b"ac\0bdb");
}

#[test]
fn settings_out_of_range_are_refused() {
    for builder in
        [Runtime::builder().threads(0), Runtime::builder().threads(8193), Runtime::builder().cache_chars(6)]
    {
        assert!(matches!(builder.build(), Err(Error::Config(_))));
    }
    for shape in [&[][..], &[0], &[usize::MAX, 2], &[1; 1025]] {
        assert!(matches!(Topology::emulated(shape), Err(Error::Config(_))));
    }
    assert!(Topology::emulated_nodes(usize::MAX).is_err());
}

#[test]
fn a_part_past_the_position_limit_is_refused() {
    let original: Vec<String> = (0..1000u64).map(|number| crate::random::mix(number).to_string()).collect();
    for &algorithm in ALGORITHMS {
        let mut runtime = tiny(on_nodes(&[2]).algorithm(algorithm));
        runtime.settings.tuning.position_limit = 3;
        let mut keys = original.clone();
        assert!(matches!(runtime.sort(&mut keys), Err(Error::Input(message)) if message.contains('3')));
        assert_eq!(keys, original);
    }
}

#[test]
fn the_low_memory_sort() {
    let runtime = tiny(on_nodes(&[2, 1]));
    for seed in 0..30 {
        let random = &mut Random::new(seed);
        let mut keys: Vec<Vec<u8>> =
            (0..pick(random, &[1, 40])).flat_map(|_| awkward_keys(random, 3000)).collect();
        let mut expected = keys.clone();
        expected.sort();
        let stats = runtime.sort_unstable_in_place(&mut keys).unwrap();
        assert!(keys == expected, "seed {seed}");
        assert!(50 * stats.peak_scratch <= size_of_val(&*keys) + keys.concat().len(), "seed {seed}");
    }
}

#[test]
fn trees_past_their_limits_are_refused_or_give_way() {
    let keys: Vec<String> = (0..2000u64)
        .map(|number| format!("{:x}{}", crate::random::mix(number / 2), "-".repeat(90)))
        .collect();
    let limited = |algorithm| {
        let mut runtime = tiny(on_nodes(&[2]).algorithm(algorithm));
        runtime.settings.tuning.position_limit = 500;
        runtime
    };
    assert!(
        limited(Algorithm::TernaryTree).argsort(&keys).unwrap_err().to_string().contains("has at most 500")
    );
    for algorithm in [Algorithm::Trie, Algorithm::Burstsort, Algorithm::CopyBurstsort] {
        assert_eq!(limited(algorithm).argsort(&keys).unwrap().0, naive_order(&keys));
    }
}

//! Naive answers to compare the engine with, and runtimes that reach every path with few keys.
//! The tests and the fuzzer share them.

use crate::keys::simd::Backend;
use crate::random::Random;
use crate::tuning::{BurstOptions, MergeOptions, Tuning};
use crate::{Algorithm, Builder, Lcps, Run, Runtime, Splitter, Stats, Topology};

pub(crate) const ALGORITHMS: &[Algorithm] = {
    use Algorithm::*;
    &[
        Auto,
        Ps5,
        LcpMergesort,
        MsdRadix,
        LsdRadix,
        MultikeyQuicksort,
        Trie,
        TernaryTree,
        Burstsort,
        CopyBurstsort,
    ]
};
pub(crate) const SPLITTERS: [Splitter; 6] = {
    use Splitter::*;
    [Auto, Binary, Classical, LcpLevel, Exact, MergePath]
};

pub(crate) fn pick<T: Copy>(random: &mut Random, choices: &[T]) -> T {
    choices[random.below(choices.len())]
}

/// A runtime whose thresholds are so low that a few hundred keys reach every path.
pub(crate) fn tiny(builder: Builder) -> Runtime {
    let mut runtime = builder.build().unwrap();
    runtime.settings.tuning = Tuning::TINY;
    runtime
}

pub(crate) fn on_nodes(cpus_per_node: &[usize]) -> Builder {
    Runtime::builder().topology(Topology::emulated(cpus_per_node).unwrap())
}

/// Changes every setting that needs no new workers.
pub(crate) fn vary(runtime: &mut Runtime, random: &mut Random) {
    let settings = &mut runtime.settings;
    settings.algorithm = if random.below(2) == 0 { Algorithm::Ps5 } else { pick(random, ALGORITHMS) };
    settings.splitter = pick(random, &SPLITTERS);
    settings.cache_chars = random.below(6);
    settings.return_chars = random.below(3) > 0;
    settings.backend = pick(random, &Backend::available());
    settings.tuning.local_keys = pick(random, &[2, 24, 200, 5000]);
    let [sub_buckets, moving_fields, string_buffer, sampling, veb_layout] =
        [(); 5].map(|()| random.below(2) == 0);
    settings.tuning.burst = BurstOptions { sub_buckets, moving_fields, string_buffer, sampling, veb_layout };
    let [scan_halving, lopsided_halving, large_first, only_largest] = [(); 4].map(|()| random.below(2) == 0);
    settings.tuning.merge =
        MergeOptions { scan_halving, lopsided_halving, large_first, only_largest, planned_workers: None };
    settings.tuning.burst_keys = pick(random, &[2, 16, 512]);
    settings.tuning.buckets = pick(random, &[2, 8, 100]);
    settings.tuning.emulated_holder = (random.below(4) == 0).then(|| random.below(8));
}

pub(crate) fn naive_order(keys: &[impl AsRef<[u8]>]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..keys.len()).collect();
    order.sort_by_key(|&index| keys[index].as_ref());
    order
}

pub(crate) fn naive_lcps(sorted: &[impl AsRef<[u8]>]) -> Vec<usize> {
    let before = [&[][..]].into_iter().chain(sorted.iter().map(AsRef::as_ref));
    let length = |(a, b): (&[u8], &[u8])| {
        let whole = 1024 * a.chunks_exact(1024).zip(b.chunks_exact(1024)).take_while(|(a, b)| a == b).count();
        whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()
    };
    before.zip(sorted.iter().map(AsRef::as_ref)).map(length).collect()
}

/// Compares what `runtime` returned with the definitions.
pub(crate) fn check_lcps(runtime: &Runtime, found: &Lcps, sorted: &[impl AsRef<[u8]>], case: &str) {
    let width = runtime.settings.cache_chars * usize::from(runtime.settings.return_chars);
    assert!(found.lengths().eq(naive_lcps(sorted)), "LCPs: {case}");
    for ((index, key), length) in sorted.iter().map(AsRef::as_ref).enumerate().zip(found.lengths()) {
        let chars = (length..length + width).map(|at| key.get(at).unwrap_or(&0));
        assert!(chars.eq(found.cached_chars(index)), "cached characters of key {index}: {case}");
    }
}

/// Sorts `keys` by packed and by indexed handles, with and without LCPs.
pub(crate) fn check_sorts(runtime: &Runtime, keys: &[&[u8]], case: &str) -> Stats {
    let case = format!("{case}, {} keys, {:?}", keys.len(), runtime.settings);
    let order = naive_order(keys);
    let sorted: Vec<&[u8]> = order.iter().map(|&index| keys[index]).collect();
    let identical = |found: &[&[u8]]| found.iter().zip(&sorted).all(|(&a, &b)| std::ptr::eq(a, b));

    let mut slices = keys.to_vec();
    runtime.sort(&mut slices).unwrap();
    assert!(identical(&slices), "sort: {case}");
    slices.copy_from_slice(keys);
    let (lcps, stats) = runtime.sort_with_lcps(&mut slices).unwrap();
    assert!(identical(&slices), "sort_with_lcps: {case}");
    check_lcps(runtime, &lcps, &sorted, &case);
    assert!(runtime.argsort(keys).unwrap().0 == order, "argsort: {case}");
    let (found_order, found, _) = runtime.argsort_with_lcps(keys).unwrap();
    assert!(found_order == order && found == lcps, "argsort_with_lcps: {case}");
    stats
}

pub(crate) fn slices(keys: &[Vec<u8>]) -> Vec<&[u8]> {
    keys.iter().map(Vec::as_slice).collect()
}

/// Deals `keys` to some runs, and merges those with and without their LCPs.
pub(crate) fn check_merge(runtime: &Runtime, keys: Vec<Vec<u8>>, random: &mut Random, case: &str) {
    let mut runs = vec![Vec::new(); pick(random, &[1, 2, 3, 5, 40])];
    for key in keys {
        let run = random.below(runs.len()).min(random.below(runs.len() + 1));
        runs[run].push(key);
    }
    runs.iter_mut().for_each(|run| run.sort());
    let known = |run: &Vec<Vec<u8>>| {
        let mut lcps = Lcps::zeroed(run.len(), random.below(6)).unwrap();
        lcps.recompute(&slices(run));
        (lcps, naive_lcps(run))
    };
    let lcps: Vec<_> = runs.iter().map(known).collect();
    let input = runs.iter().zip(&lcps).map(|(keys, (lcps, lengths))| match random.below(3) {
        0 => Run::new(keys),
        1 => Run::with_lcps(keys, lcps),
        _ => Run::with_lcp_lengths(keys, lengths),
    });
    let (merged, lcps, _) = runtime.merge(&input.collect::<Vec<_>>()).unwrap();
    let mut expected: Vec<&Vec<u8>> = runs.iter().flatten().collect();
    expected.sort();
    assert!(
        merged.len() == expected.len() && merged.iter().zip(&expected).all(|(&a, &b)| std::ptr::eq(a, b)),
        "{case}"
    );
    check_lcps(runtime, &lcps, &expected, case);
}

#[cfg(test)]
pub(crate) fn with_context(keys: &[&[u8]], body: impl FnOnce(&crate::context::Context<'_>)) {
    let runtime = Runtime::new().unwrap();
    let store = crate::keys::Indexed::of_slices(keys);
    body(&runtime.context(&runtime.call(false).unwrap(), crate::keys::AnyStore::Indexed(&store)));
}

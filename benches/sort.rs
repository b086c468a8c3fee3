//! Criterion benchmarks on generated keys, for quick comparisons between two versions of the code.

mod common;

use criterion::{BatchSize, Criterion, Throughput};
use numasort::{Algorithm, Runtime, Topology};
use rayon::slice::ParallelSliceMut;

const KEYS: usize = 1_000_000;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let two_nodes = Runtime::builder().topology(Topology::emulated_nodes(2).unwrap()).build().unwrap();
    let mergesort = Runtime::builder().algorithm(Algorithm::LcpMergesort).build().unwrap();
    for shape in ["uuids", "log-lines", "few-values"] {
        let text = common::shapes::text(shape, KEYS);
        let keys = common::lines(&text);
        let mut group = criterion.benchmark_group(shape);
        group.throughput(Throughput::Elements(KEYS as u64)).sample_size(10);
        let mut bench = |name: &str, sort: &dyn Fn(&mut [&[u8]])| {
            let mut sorted = keys.clone();
            sort(&mut sorted);
            assert!(sorted.is_sorted());
            group.bench_function(name, |bencher| {
                bencher.iter_batched_ref(|| keys.clone(), |keys| sort(keys), BatchSize::LargeInput)
            });
        };
        bench("numasort", &|keys| numasort::sort(keys));
        bench("two emulated nodes", &|keys| drop(two_nodes.sort(keys).unwrap()));
        bench("lcp-mergesort", &|keys| drop(mergesort.sort(keys).unwrap()));
        bench("rayon", &|keys| keys.par_sort_unstable());
    }
    criterion.final_summary();
}

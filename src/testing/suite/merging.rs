use super::*;
use crate::Run;
use crate::runtime::Pool;

#[test]
fn merges_match_the_oracle_with_and_without_lcps() {
    let mut runtime = tiny(on_nodes(&[2, 1]));
    for seed in 0..400 {
        let random = &mut Random::new(seed);
        vary(&mut runtime, random);
        check_merge(&runtime, awkward_keys(random, 1500), random, &format!("seed {seed}"));
    }
    assert!(runtime.merge::<&str>(&[]).unwrap().0.is_empty());
}

#[test]
fn bad_runs() {
    let mut runtime = tiny(on_nodes(&[2]));
    let error = runtime.merge(&[Run::new(&["a"]), Run::new(&["a", "c", "b"])]).unwrap_err();
    assert_eq!(error.to_string(), "run 1 is not sorted: its key 2 is below the one before");
    let error = runtime.merge(&[Run::with_lcp_lengths(&["a"], &[0, 0])]).unwrap_err();
    assert_eq!(error.to_string(), "run 0 has 1 keys but 2 LCPs");
    // Wrong LCPs on unsorted keys give some order, with every key in it once.
    for seed in 0..100 {
        let random = &mut Random::new(seed);
        vary(&mut runtime, random);
        let keys = awkward_keys(random, 600);
        let lengths: Vec<usize> = keys.iter().map(|_| pick(random, &[0, 1, 7, usize::MAX])).collect();
        let runs: Vec<_> = keys
            .chunks(200)
            .zip(lengths.chunks(200))
            .map(|(keys, lengths)| Run::with_lcp_lengths(keys, lengths))
            .collect();
        let mut merged = runtime.merge(&runs).unwrap().0;
        merged.sort_by_key(|&key| std::ptr::from_ref(key));
        assert!(
            merged.len() == keys.len() && merged.iter().zip(&keys).all(|(&a, b)| std::ptr::eq(a, b)),
            "seed {seed}"
        );
    }
}

#[test]
fn every_splitter_cuts_equal_keys_and_common_prefixes() {
    let equal = vec![String::from("same"); 4000];
    let prefixed: Vec<String> = (0..4000).map(|number| format!("{}{number:04}", "x".repeat(50))).collect();
    for splitter in SPLITTERS {
        for keys in [&equal, &prefixed] {
            // On one thread no job splits for an idle worker, so the jobs are the splitter's alone.
            let mut runtime = tiny(on_nodes(&[1]).splitter(splitter).trace(true));
            runtime.settings.tuning.merge.planned_workers = Some(2);
            let (_, _, stats) = runtime.merge(&[Run::new(keys), Run::new(keys), Run::new(keys)]).unwrap();
            let trace = stats.trace.unwrap();
            let largest = trace
                .tasks()
                .iter()
                .filter(|task| task.phase == "merge")
                .map(|task| task.size)
                .max()
                .unwrap();
            assert!(
                largest <= 12_000 / 16 && stats.counters.merge_jobs() < 400,
                "{splitter:?}: {largest}, {:?}",
                stats.counters
            );
        }
    }
}

#[test]
fn a_running_job_splits_for_an_idle_worker() {
    /// A key that, if it has a pool, can be read only while a worker of that pool has nothing to do.
    struct Gated<'p>(String, Option<&'p Pool>);
    impl AsRef<[u8]> for Gated<'_> {
        fn as_ref(&self) -> &[u8] {
            wait_until(|| self.1.is_none_or(Pool::has_spare_worker));
            self.0.as_bytes()
        }
    }
    const GATED_KEYS: usize = 8;
    // With no cached characters, every match of two equal keys reads them.
    let runtime = tiny(on_nodes(&[2]).cache_chars(0).splitter(crate::Splitter::Exact));
    let key = |number: usize, pool| match number {
        // Too long for a handle to hold its address and length, so every read of it calls `as_ref`.
        ..GATED_KEYS => Gated(format!("{number:04}{}", "-".repeat(1 << 16)), pool),
        _ => Gated(format!("{number:04}"), None),
    };
    // The first job stands still near its start until the other worker has done all other jobs.
    let [gated, free] = [Some(runtime.pool().unwrap()), None]
        .map(|pool| (0..2000).map(|number| key(number, pool)).collect::<Vec<_>>());
    let (merged, _, stats) = runtime.merge(&[Run::new(&gated), Run::new(&free)]).unwrap();
    assert!(merged.iter().enumerate().all(|(at, key)| key.0 == free[at / 2].0));
    assert!(stats.counters.resplits > 0, "{:?}", stats.counters);
}

#[test]
fn cached_characters_save_key_reads() {
    let keys: Vec<String> = (0..20_000).map(|number| format!("{:x}", crate::random::mix(number))).collect();
    let reads = [0, 1, 5].map(|width| {
        let runtime = tiny(on_nodes(&[1, 1, 1]).cache_chars(width));
        let counters = runtime.argsort(&keys).unwrap().1.counters;
        counters.local_key_reads + counters.remote_key_reads
    });
    assert!(reads[0] > reads[1] && reads[1] > 10 * reads[2], "{reads:?}");
}

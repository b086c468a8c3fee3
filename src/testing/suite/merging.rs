use super::*;
use crate::Run;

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
            let runtime = tiny(on_nodes(&[2]).splitter(splitter).trace(true));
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
    // Matches among the first keys are slow, so their job outlasts all others.
    struct Slow(String);
    impl AsRef<[u8]> for Slow {
        fn as_ref(&self) -> &[u8] {
            if self.0.as_str() < "0100" {
                std::thread::sleep(std::time::Duration::from_micros(100));
            }
            self.0.as_bytes()
        }
    }
    let keys: Vec<Slow> = (0..2000).map(|number| Slow(format!("{number:04}"))).collect();
    let runtime = tiny(on_nodes(&[2]).cache_chars(0));
    let (merged, _, stats) = runtime.merge(&[Run::new(&keys), Run::new(&keys)]).unwrap();
    assert!(merged.iter().enumerate().all(|(at, key)| key.0 == keys[at / 2].0));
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

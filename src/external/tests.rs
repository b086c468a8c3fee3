//! The external sort against the standard stable sort, on engines so small that a few keys take every path.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Sorter, SpillStats, Strategy};
use crate::random::Random;
use crate::stream::{Engine, Options, body_len, decode_arbitrary};
use crate::testing::inputs::awkward_keys;
use crate::testing::oracle::{naive_lcps, naive_order, on_nodes, pick, tiny};
use crate::{Control, Error, Result, Runtime};

const STRATEGIES: [Strategy; 6] = [
    Strategy::Auto,
    Strategy::Pattrie,
    Strategy::Sorted,
    Strategy::StringMerging,
    Strategy::ReplacementSelection,
    Strategy::TrieStringMerging,
];

/// Sorts `keys` with payloads that repeat now and then, checks every entry, and returns the statistics.
fn check(
    runtime: &Runtime,
    engine: Engine,
    keys: &[Vec<u8>],
    distinct: bool,
    case: &str,
) -> Result<SpillStats> {
    let payload =
        |index: usize| if index % 100 < 60 { Vec::new() } else { (index / 7).to_string().into_bytes() };
    let mut sorter = Sorter::new(runtime, engine)?;
    keys.iter().enumerate().try_for_each(|(index, key)| sorter.push_with(key, &payload(index)))?;
    let mut sorted = sorter.finish()?;
    let order = naive_order(keys);
    let lcps = naive_lcps(&order.iter().map(|&index| &keys[index]).collect::<Vec<_>>());
    let mut at = 0;
    for group in order.chunk_by(|&a, &b| distinct && keys[a] == keys[b]) {
        let entry = if distinct { sorted.next_distinct()? } else { sorted.next_entry()? }.expect(case);
        assert!(entry.key == keys[group[0]] && entry.payload == payload(group[0]), "{case}, entry {at}");
        assert_eq!((entry.lcp, entry.count), (lcps[at], group.len() as u64), "{case}, entry {at}");
        at += group.len();
    }
    assert!(sorted.next_entry()?.is_none() && sorted.next_distinct()?.is_none(), "{case}");
    Ok(sorted.stats())
}

fn engine(strategy: Strategy, load: usize, fan_in: usize) -> Engine {
    Engine::tiny(Options { strategy, fan_in: Some(fan_in), ..Options::default() }, load)
}

#[test]
fn every_strategy_matches_the_oracle() {
    let runtimes = [tiny(on_nodes(&[1])), tiny(on_nodes(&[2])), on_nodes(&[1, 2]).build().unwrap()];
    for strategy in STRATEGIES {
        let mut most = SpillStats::default();
        for seed in 0..60 {
            let random = &mut Random::new(seed);
            let engine = engine(strategy, pick(random, &[2000, 20_000, 1 << 30]), pick(random, &[2, 3, 50]));
            let stats = check(
                &runtimes[seed as usize % 3],
                engine,
                &awkward_keys(random, 1200),
                seed % 2 == 0,
                &format!("{strategy:?}, seed {seed}"),
            )
            .unwrap();
            assert_eq!(stats.bytes_read, stats.bytes_written);
            most.runs = most.runs.max(stats.runs);
            most.merge_passes = most.merge_passes.max(stats.merge_passes);
        }
        assert!(most.runs > 10 && most.merge_passes > 2, "{strategy:?}: {most:?}");
    }
}

#[test]
fn large_buckets_are_distributed_again() {
    let keys: Vec<Vec<u8>> =
        (0..30_000).map(|number| (crate::random::mix(number) % 20_000).to_string().into_bytes()).collect();
    for (load, count) in [(1 << 30, 30_000), (200_000, 30_000), (1 << 30, 100)] {
        let refinements = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&refinements);
        let control = Control::new()
            .on_progress(move |progress| _ = counted.fetch_add((progress.phase == "refine").into(), Relaxed));
        let runtime = tiny(on_nodes(&[2])).with_control(control);
        check(&runtime, engine(Strategy::Sorted, load, 50), &keys[..count], false, "refined").unwrap();
        assert_eq!(refinements.load(Relaxed) > 0, count > 100, "{count} keys in loads of {load} bytes");
    }
}

#[test]
fn tries_hold_repeated_keys_once() {
    let keys: Vec<Vec<u8>> =
        (0..20_000).map(|number| format!("key {}", number * 7 % 300).into_bytes()).collect();
    let runs = [Strategy::Pattrie, Strategy::Sorted].map(|strategy| {
        let mut sorter = Sorter::new(&tiny(on_nodes(&[2])), engine(strategy, 20_000, 50)).unwrap();
        keys.iter().for_each(|key| sorter.push(key).unwrap());
        sorter.finish().unwrap().stats().runs
    });
    assert!(runs[0] == 1 && runs[1] > 8, "{runs:?}");
}

#[test]
fn a_key_too_long_for_a_trie_is_a_run_by_itself() {
    let giant = vec![b'k'; crate::tuning::stream::MOST_PORTION_BYTES + 1];
    let keys = [b"z".to_vec(), giant, b"k".to_vec()];
    let engine = engine(Strategy::Pattrie, 1 << 20, 8);
    assert_eq!(check(&tiny(on_nodes(&[2])), engine, &keys, false, "giant").unwrap().runs, 3);
}

#[test]
fn keys_larger_than_the_budget() {
    let keys: Vec<Vec<u8>> =
        (0..60).map(|index| vec![b'k'; if index % 4 == 0 { 200_000 - index % 3 } else { index }]).collect();
    for strategy in STRATEGIES {
        assert!(
            check(&tiny(on_nodes(&[2])), engine(strategy, 65_536, 8), &keys, false, "giants").unwrap().runs
                > 1
        );
    }
}

#[test]
fn long_keys_are_ranked_into_one_run_for_each_load() {
    for seed in 0..40 {
        let random = &mut Random::new(seed);
        // Keys that part at a few depths, or end there, and often tie for a word or more.
        let key = |_| {
            let mut key = vec![b'k'; pick(random, &[900, 3000, 3006, 3007, 3008, 9000])];
            for _ in 0..random.below(3) {
                let at = pick(random, &[850, 857, 2999, 3006, 8990]);
                key.get_mut(at).into_iter().for_each(|byte| *byte = pick(random, &[0, b'a', 0xFF]));
            }
            key
        };
        let keys: Vec<Vec<u8>> = (0..150).map(key).collect();
        let load = pick(random, &[200_000, 1 << 30]);
        let engine = engine(Strategy::Sorted, load, 50);
        let stats =
            check(&tiny(on_nodes(&[2])), engine, &keys, seed % 2 == 0, &format!("seed {seed}")).unwrap();
        // Loads after the first have half the size.
        assert!(stats.runs as usize <= 2 * keys.concat().len() / load + 1, "seed {seed}: {stats:?}");
    }
}

/// Sorts once for each read or write, with `fault` applied to that operation alone, and returns the errors. `fault`
/// returns `None` for an operation that it does not apply to.
fn with_each_fault(fault: fn(Option<&mut Vec<u8>>) -> Option<io::Result<()>>) -> Vec<Error> {
    let keys: Vec<Vec<u8>> =
        (0..250).map(|number| (crate::random::mix(number) % 200).to_string().into_bytes()).collect();
    let runtime = tiny(on_nodes(&[2]));
    let mut errors = Vec::new();
    for strategy in &STRATEGIES[1..] {
        for fuse in 0.. {
            let operations = Arc::new(AtomicUsize::new(0));
            let counted = Arc::clone(&operations);
            let engine = engine(*strategy, 1000, 3);
            engine.inject(move |bytes| {
                let applies = fault(bytes.as_deref().cloned().as_mut()).is_some();
                if applies && counted.fetch_add(1, Relaxed) == fuse { fault(bytes).unwrap() } else { Ok(()) }
            });
            match check(&runtime, engine, &keys, false, &format!("{strategy:?}, fault {fuse}")) {
                Err(error) => errors.push(error),
                Ok(_) => {
                    assert!(operations.load(Relaxed) <= fuse && fuse > 3, "{strategy:?} missed fault {fuse}");
                    break;
                }
            }
        }
    }
    errors
}

#[test]
fn an_error_at_any_read_or_write_is_reported() {
    let errors = with_each_fault(|_| Some(Err(io::ErrorKind::StorageFull.into())));
    let folder = std::env::temp_dir().display().to_string();
    assert!(
        errors
            .iter()
            .all(|error| matches!(error, Error::Spill { .. }) && error.to_string().contains(&folder))
    );
    assert!(
        ["cannot read", "cannot write"]
            .iter()
            .all(|action| errors.iter().any(|error| error.to_string().starts_with(action)))
    );
}

#[test]
fn a_damaged_or_cut_run_is_an_error() {
    let flipped = with_each_fault(|bytes| {
        let bytes = bytes?;
        let at = crate::random::mix(bytes.len() as u64) as usize % bytes.len();
        bytes[at] ^= 4;
        Some(Ok(()))
    });
    let cut = with_each_fault(|bytes| {
        let bytes = bytes?;
        bytes.truncate(bytes.len() / 4);
        Some(Ok(()))
    });
    let dropped = with_each_fault(|bytes| {
        bytes?.clear();
        Some(Ok(()))
    });
    assert!(flipped.iter().chain(&cut).chain(&dropped).all(|error| error.to_string().contains("damaged")));
}

#[test]
fn arbitrary_bytes_never_crash_the_reader() {
    let mut accepted = 0;
    for seed in 0..20_000 {
        let random = &mut Random::new(seed);
        let bytes: Vec<u8> =
            (0..1 + random.below(20)).map(|_| pick(random, &[0, 0, 0, 1, 2, 4, 7, 0x80, 0xFF])).collect();

        accepted += usize::from(decode_arbitrary(&bytes).is_ok());
    }
    assert!((100..19_000).contains(&accepted), "{accepted}");
}

#[test]
fn limits_and_failures_are_clear() {
    assert_eq!(
        body_len(11, 10).unwrap_err().to_string(),
        "a key with its line or payload takes 11 bytes; the limit is 10"
    );
    assert!(body_len(usize::MAX, u32::MAX).is_err());
    let runtime = Runtime::new().unwrap();
    assert!(Sorter::builder().batch_size(1).build(&runtime).is_err());
    let mut sorter = Sorter::builder().memory_limit(0).temp_dir("no such folder").build(&runtime).unwrap();
    let error = (0..).find_map(|_| sorter.push(b"key").err()).unwrap();
    assert!(error.to_string().contains("no such folder"), "{error}");
    assert!(sorter.push(b"key").is_err() && sorter.finish().is_err());
}

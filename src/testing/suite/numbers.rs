//! The numeric sorts.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;
use crate::random::mix;
use crate::testing::numbers::{TYPES, awkward_bits, check_numbers};
use crate::{Control, Error, HostThreads, Stats};

fn has_phase(stats: &Stats, name: &str) -> bool {
    stats.phases.iter().any(|phase| phase.0 == name)
}

/// Lends its own thread alone.
struct Lender;

impl HostThreads for Lender {
    fn broadcast(&self, _threads: usize, work: &(dyn Fn() + Sync)) {
        work();
    }
}

fn tiny_runtimes() -> [Runtime; 4] {
    [on_nodes(&[1]), on_nodes(&[3]), on_nodes(&[2, 1, 1]), on_nodes(&[2, 2]).host_threads(Lender)].map(tiny)
}

#[test]
fn every_type_and_back_end_matches_the_standard_sort() {
    let mut runtimes = tiny_runtimes();
    for (number, (bits, check)) in TYPES.into_iter().enumerate() {
        let mut stepped = 0;
        let mut checked = 0;
        for seed in (1000 * number as u64..).take(48) {
            let random = &mut Random::new(seed);
            let runtime = &mut runtimes[seed as usize % 4];
            runtime.settings.backend = pick(random, &Backend::available());
            let stats = check(runtime, &awkward_bits(random, bits, 2000), &format!("seed {seed}"));
            stepped += stats.counters.sequential_steps;
            checked += usize::from(has_phase(&stats, "check"));
        }
        assert!(bits == 8 || stepped > 0 && checked > 0, "type {number}: {stepped}, {checked}");
    }
}

#[test]
fn the_real_thresholds() {
    let mut runtime = on_nodes(&[1, 2]).build().unwrap();
    let mut counted = 0;
    let mut distributed = 0;
    for seed in 0..45 {
        let random = &mut Random::new(seed);
        runtime.settings.backend = pick(random, &Backend::available());
        let (bits, check) = TYPES[seed as usize % (TYPES.len() - 1)];
        let stats = check(&runtime, &awkward_bits(random, bits, 200_000), &format!("seed {seed}"));
        counted += usize::from(has_phase(&stats, "fill"));
        distributed += usize::from(has_phase(&stats, "distribute"));
    }
    assert!(counted > 3 && distributed > 3, "{counted}, {distributed}");
}

#[test]
fn a_bucket_beyond_the_cache_gets_a_narrow_pass() {
    let len = 2 * crate::tuning::numbers::WIDE_PASS_BYTES as u64 / 8;
    let patterns: Vec<u128> = (0..len).map(|number| mix(number).into()).collect();
    let stats = check_numbers::<f64>(&on_nodes(&[1]).build().unwrap(), &patterns, "wide");
    assert_eq!(stats.counters.parallel_steps, 0);
}

#[test]
fn counting_gives_up_on_too_many_values() {
    let runtime = tiny(on_nodes(&[2, 3]));
    // Late in the input, or only once the workers' tables are joined.
    let shapes: [fn(u64) -> u64; 3] = [
        |at| at % 100,
        |at| if at < 55_000 { at % 100 } else { at },
        |at| if at % 30 == 0 { at } else { at % 99 * 2 + 1 },
    ];
    for (number, shape) in shapes.into_iter().enumerate() {
        let patterns: Vec<u128> = (0..60_000).map(|at| mix(shape(at)).into()).collect();
        let stats = check_numbers::<i64>(&runtime, &patterns, "counting");
        assert_eq!([has_phase(&stats, "fill"), has_phase(&stats, "distribute")], [number == 0, number > 0]);
    }
}

#[test]
fn memory_beside_the_array_is_small() {
    let runtime = on_nodes(&[2]).build().unwrap();
    let [small, large] = [1 << 22, 1 << 24].map(|len| {
        let mut numbers: Vec<u64> = (0..len).map(mix).collect();
        let stats = runtime.sort_numbers(&mut numbers).unwrap();
        assert!(numbers.is_sorted());
        stats.peak_scratch
    });
    assert!(small < large && large < (8 << 24) * 3 / 100 + 2 * (9 << 20), "{small}, {large}");
}

/// Elements that own memory, each with its key and its first position.
#[allow(clippy::vec_box, reason = "a lost or doubled box shows")]
fn boxes(len: u64) -> Vec<Box<(u64, u64)>> {
    (0..len).map(|index| Box::new((mix(index) % 700, index))).collect()
}

#[track_caller]
fn assert_whole(elements: &mut [Box<(u64, u64)>]) {
    elements.sort_by_key(|element| element.1);
    assert!(elements == boxes(elements.len() as u64));
}

#[test]
fn a_panic_or_a_cancellation_at_any_time_leaves_every_element() {
    for runtime in tiny_runtimes() {
        let mut elements = boxes(3000);
        let calls = AtomicUsize::new(0);
        runtime.sort_by_number(&mut elements, |element| (calls.fetch_add(1, Relaxed), element.0).1).unwrap();
        assert_whole(&mut elements);
        let all = calls.into_inner();
        for (number, fuse) in (0..all * 9 / 10).step_by(all / 60).enumerate() {
            let calls = AtomicUsize::new(0);
            let control = Control::new();
            let key = |element: &(u64, u64)| {
                if calls.fetch_add(1, Relaxed) >= fuse {
                    if number % 2 == 0 { control.cancel() } else { resume_unwind(Box::new(fuse)) }
                }
                element.0
            };
            let sort = || {
                runtime.with_control(control.clone()).sort_by_number(&mut elements, |element| key(element))
            };
            match catch_unwind(AssertUnwindSafe(sort)) {
                Ok(outcome) => {
                    assert!(number % 2 == 0 && matches!(outcome, Err(Error::Cancelled)), "at call {fuse}")
                }
                Err(payload) => assert_eq!(payload.downcast_ref(), Some(&fuse)),
            }
            assert_whole(&mut elements);
        }
    }
}

#[test]
fn progress_is_reported_and_its_panic_parts_no_pair() {
    for (runtime, phase) in tiny_runtimes()
        .iter()
        .flat_map(|runtime| ["sample", "distribute", "relocate", "sort"].map(|phase| (runtime, phase)))
    {
        let control = Control::new().on_progress(move |progress| {
            if progress.phase == phase {
                resume_unwind(Box::new(()));
            }
        });
        let mut values = boxes(3000);
        let mut keys: Vec<u64> = values.iter().map(|value| value.0).collect();
        let sort = || runtime.with_control(control).sort_pairs(&mut keys, &mut values);
        assert!(catch_unwind(AssertUnwindSafe(sort)).is_err(), "{phase}");
        assert!(keys.iter().eq(values.iter().map(|value| &value.0)));
        assert_whole(&mut values);
    }
}

#[test]
fn any_memory_limit_sorts_or_says_so() {
    let runtime = tiny(on_nodes(&[2]));
    let peak = runtime.sort_by_number(&mut boxes(3000), |element| element.0).unwrap().peak_scratch;
    let outcomes = (0..=30).map(|tenths| {
        let mut elements = boxes(3000);
        let limited = runtime.with_control(Control::new().memory_limit(peak * tenths / 10));
        let outcome = limited.sort_by_number(&mut elements, |element| element.0);
        assert!(if outcome.is_ok() {
            elements.is_sorted()
        } else {
            matches!(outcome, Err(Error::MemoryLimit { .. }))
        });
        assert_whole(&mut elements);
        outcome.is_ok()
    });
    let outcomes: Vec<bool> = outcomes.collect();
    assert!(!outcomes[1] && outcomes[30]);
}

#[test]
fn keys_that_keep_changing_lose_nothing_and_end() {
    let answers: [fn(u64) -> u64; 3] = [|call| call, |call| !call, mix];
    for (runtime, answer) in
        tiny_runtimes().iter().flat_map(|runtime| answers.map(|answer| (runtime, answer)))
    {
        let mut elements = boxes(2000);
        let calls = AtomicUsize::new(0);
        // The jitter keeps them from counting as sorted.
        let key = |_: &_| answer(calls.fetch_add(1, Relaxed) as u64 ^ 5);
        runtime.sort_by_number(&mut elements, key).unwrap();
        assert_whole(&mut elements);
    }
}

#[test]
fn odd_elements() {
    #[repr(align(64))]
    struct Aligned(u32, Arc<()>);

    let runtime = tiny(on_nodes(&[2]));
    let owner = Arc::new(());
    let mut aligned: Vec<_> =
        (0..1000).map(|number| Aligned(mix(number) as u32, Arc::clone(&owner))).collect();
    runtime.sort_by_number(&mut aligned, |element| element.0).unwrap();
    assert!(aligned.is_sorted_by_key(|element| element.0) && Arc::strong_count(&aligned[0].1) == 1001);

    let calls = AtomicUsize::new(0);
    runtime.sort_by_number(&mut [(); 1000], |()| mix(calls.fetch_add(1, Relaxed) as u64)).unwrap();
    let mut keys: Vec<u64> = (0..1000).map(mix).collect();
    runtime.sort_pairs(&mut keys, &mut [(); 1000]).unwrap();
    assert!(keys.is_sorted());
    let refusal = runtime.sort_pairs(&mut [2, 1], &mut [0]).unwrap_err();
    assert!(refusal.to_string().contains("2 keys but 1 values"), "{refusal}");
}

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};

use super::*;
use crate::Counters;
use crate::runtime::Worker;

/// Worker 0 queues a task while all four workers are busy. Worker 2, of the other group, runs dry first, and then
/// worker 1. Returns the worker that took the task, and the call's counters.
fn taker_of_a_waiting_task(helping: bool) -> (usize, Counters) {
    let runtime = on_nodes(&[2, 2]).helping(helping).build().unwrap();
    let call = runtime.call(true).unwrap();
    let arrived = AtomicUsize::new(0);
    let queued = AtomicBool::new(false);
    let other_group_is_dry = AtomicBool::new(false);
    let taker = OnceLock::new();
    let note_taker = |worker: &Worker<'_, '_>| {
        taker.set(worker.id).unwrap();
        Ok(())
    };
    let phase = call.phase("test", 0, |caller| {
        for group in [0, 0, 1, 1] {
            caller.spawn(group, |worker| {
                arrived.fetch_add(1, SeqCst);
                wait_until(|| arrived.load(SeqCst) == 4);
                match worker.id {
                    0 => {
                        worker.spawn(0, note_taker);
                        queued.store(true, SeqCst);
                        wait_until(|| taker.get().is_some());
                    }
                    1 => wait_until(|| other_group_is_dry.load(SeqCst)),
                    2 => wait_until(|| queued.load(SeqCst)),
                    _ => {
                        wait_until(|| worker.someone_starves());
                        other_group_is_dry.store(true, SeqCst);
                    }
                }
                Ok(())
            });
        }
    });
    phase.unwrap();
    (taker.into_inner().unwrap(), call.finish().counters)
}

#[test]
fn without_helping_tasks_stay_on_their_node() {
    let (taker, counters) = taker_of_a_waiting_task(false);
    assert_eq!((taker, counters.local_steals, counters.remote_steals), (1, 1, 0));
}

#[test]
fn a_dry_group_helps_a_busy_one() {
    let (taker, counters) = taker_of_a_waiting_task(true);
    assert_eq!((taker, counters.local_steals, counters.remote_steals), (2, 0, 1));
}

#[test]
fn a_helper_goes_to_the_nearest_busy_group() {
    let topology = Topology::emulated(&[1, 1, 1])
        .unwrap()
        .with_distances(&[10, 40, 20, 40, 10, 40, 20, 40, 10])
        .unwrap();
    let runtime = Runtime::builder().topology(topology).build().unwrap();
    let call = runtime.call(true).unwrap();
    // Each worker queues a task at home. Group 0 then runs dry, while the others stay busy.
    let arrived = AtomicUsize::new(0);
    let queued = AtomicUsize::new(0);
    let helped = Mutex::new(Vec::new());
    let phase = call.phase("test", 0, |caller| {
        for group in 0..3 {
            caller.spawn(group, |worker| {
                arrived.fetch_add(1, SeqCst);
                wait_until(|| arrived.load(SeqCst) == 3);
                worker.spawn(worker.group, |worker| {
                    helped.lock().unwrap().push(worker.home);
                    Ok(())
                });
                queued.fetch_add(1, SeqCst);
                wait_until(|| {
                    queued.load(SeqCst) == 3 && (worker.group == 0 || helped.lock().unwrap().len() == 3)
                });
                Ok(())
            });
        }
    });
    phase.unwrap();
    assert_eq!(*helped.lock().unwrap(), [0, 2, 1]);
}

#[test]
fn many_callers_share_one_runtime() {
    let runtime = tiny(on_nodes(&[2, 1]));
    std::thread::scope(|scope| {
        for caller in 0..6 {
            let mut runtime = runtime.clone();
            scope.spawn(move || {
                for seed in (caller * 100..).take(25) {
                    let random = &mut Random::new(seed);
                    vary(&mut runtime, random);
                    check_sorts(&runtime, &slices(&awkward_keys(random, 800)), &format!("seed {seed}"));
                }
            });
        }
    });
}

#[test]
fn lent_threads_take_their_own_nodes_tasks_first() {
    /// One thread, which gets the first seat.
    struct Alone;
    impl crate::HostThreads for Alone {
        fn broadcast(&self, _threads: usize, work: &(dyn Fn() + Sync)) {
            work();
        }
    }
    let runtime = on_nodes(&[1, 1]).host_threads(Alone).build().unwrap();
    let homes = Mutex::new(Vec::new());
    let tasks = [0, 1, 0, 1].map(|group| (group, ()));
    let note = |worker: &Worker<'_, '_>, ()| {
        homes.lock().unwrap().push((worker.group, worker.home));
        Ok(())
    };
    runtime.call(true).unwrap().map("test", 0, tasks, note).unwrap();
    assert_eq!(*homes.lock().unwrap(), [(0, 0), (0, 0), (0, 1), (0, 1)]);
}

#[test]
fn a_small_input_stays_on_one_node() {
    let runtime = on_nodes(&[1; 4]).build().unwrap();
    let keys: Vec<String> = (0..140_000).map(|number| crate::random::mix(number).to_string()).collect();
    let segments = |len: usize| runtime.argsort(&keys[..len]).unwrap().1.segments.len();
    assert_eq!([segments(100_000), segments(140_000)], [1, 4]);
}

#[test]
fn data_on_one_node_gets_its_scratch_and_copies_elsewhere() {
    let random = &mut Random::new(5);
    let texts = [b"ACGT".to_vec(), (0..=255).collect()]
        .map(|letters| (0..40 * 200_000).map(|_| pick(random, &letters)).collect::<Vec<u8>>());
    for (text, ties) in texts.iter().zip([true, false]) {
        let mut runtime = on_nodes(&[1; 4]).build().unwrap();
        runtime.settings.tuning.emulated_holder = Some(2);
        assert!(runtime.call(true).unwrap().relief(1000, 2).unwrap().iter().all(|home| home.group != 2));
        let mut keys: Vec<&[u8]> = text.chunks(40).collect();
        // Keys out of their place, and keys that overlap, are not copied.
        keys.swap(10, 150_000);
        keys[500] = &text[499 * 40 + 3..][..50];
        let stats = check_sorts(&runtime, &keys, "one holder");
        runtime.settings.tuning.emulated_holder = None;
        let beside_copies = runtime.sort(&mut keys).unwrap().peak_scratch;
        assert_eq!(stats.segments, [(2, keys.len())]);
        assert_eq!(stats.peak_scratch > beside_copies + text.len() / 2, ties, "{stats:?}");
    }
}

#[test]
fn many_workers_distribute_each_key_once_in_a_stripe_each() {
    let keys: Vec<[u8; 8]> = (0..1_000_000).map(|number| crate::random::mix(number).to_be_bytes()).collect();
    for cpus in [&[256][..], &[33, 33, 34]] {
        let mut runtime = on_nodes(cpus).trace(true).build().unwrap();
        // As if the input were a thousand times as large.
        (runtime.settings.tuning.local_keys, runtime.settings.tuning.bucket_keys) = (128, 8);
        let stats = runtime.argsort(&keys).unwrap().1;
        let trace = stats.trace.unwrap();
        let stripes = || trace.tasks().iter().filter(|task| task.phase == "distribute");
        let first =
            stripes().map(|task| task.size).scan(0, |sum, size| (*sum < keys.len()).then(|| *sum += size));
        assert_eq!(first.count(), runtime.threads());
        assert!(
            stripes().map(|task| task.size).sum::<usize>() < keys.len() * 21 / 20,
            "{:?}",
            stats.counters
        );
    }
}

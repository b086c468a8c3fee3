//! Cancellation, progress, memory limits and host threads.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::*;
use crate::{Control, Error, HostThreads};

#[test]
fn cancelling_at_any_phase_leaves_the_input() {
    let keys = recurring_keys(2000);
    for &algorithm in ALGORITHMS {
        let runtime = tiny(on_nodes(&[1, 2]).algorithm(algorithm));
        for fuse in 0.. {
            let control = Control::new();
            let reports = AtomicUsize::new(0);
            let handle = control.clone();
            let control = control.on_progress(move |_| {
                if reports.fetch_add(1, Relaxed) == fuse {
                    handle.cancel();
                }
            });
            let mut borrowed: Vec<&str> = keys.iter().map(String::as_str).collect();
            match runtime.with_control(control).sort(&mut borrowed) {
                Ok(_) => {
                    assert!(borrowed.is_sorted() && fuse > 2);
                    break;
                }
                Err(error) => assert!(matches!(error, Error::Cancelled) && borrowed == keys),
            }
        }
    }
}

#[test]
fn progress_comes_on_the_calling_thread() {
    let caller = std::thread::current().id();
    let reports = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&reports);
    let control = Control::new().on_progress(move |progress| {
        assert!(std::thread::current().id() == caller && progress.fraction <= 1.0);
        if progress.phase == "distribute" {
            log.lock().unwrap().push(progress.fraction);
        }
    });
    // When two thirds of the keys have been distributed, the workers wait for a report that shows progress.
    let keys = recurring_keys(3000);
    let distributed = Mutex::new(BTreeSet::new());
    let shows_progress = || reports.lock().unwrap().iter().any(|&fraction| fraction > 0.0 && fraction < 1.0);
    let key = |index: usize| {
        if !reports.lock().unwrap().is_empty() {
            distributed.lock().unwrap().insert(index);
        }
        wait_until(|| distributed.lock().unwrap().len() < 2000 || shows_progress());
        keys[index].as_bytes()
    };
    tiny(on_nodes(&[2])).with_control(control).argsort(crate::Keys::from_fn(keys.len(), key)).unwrap();
    assert!(shows_progress());
}

#[test]
fn the_estimate_is_enough_and_less_than_the_peak_is_not() {
    let keys = recurring_keys(400_000);
    for (cpus, algorithm) in [
        (&[2][..], Algorithm::Ps5),
        (&[1, 2], Algorithm::Ps5),
        (&[1], Algorithm::Ps5),
        (&[2, 2], Algorithm::LcpMergesort),
    ] {
        let runtime = on_nodes(cpus).algorithm(algorithm).build().unwrap();
        let limited = |bytes| runtime.with_control(Control::new().memory_limit(bytes)).argsort(&keys);
        let peak = limited(runtime.scratch_estimate(keys.len())).unwrap().1.peak_scratch;
        assert!(peak >= 16 * keys.len());
        assert!(matches!(limited(peak - 1), Err(Error::MemoryLimit { needed, .. }) if needed == peak));
    }
}

#[test]
fn host_threads_of_any_temper() {
    /// Runs `work` on this many threads, whatever it was asked for.
    struct Host(usize);
    impl HostThreads for Host {
        fn broadcast(&self, _threads: usize, work: &(dyn Fn() + Sync)) {
            std::thread::scope(|scope| (0..self.0).for_each(|_| drop(scope.spawn(work))));
        }
    }
    let keys = recurring_keys(3000);
    for lent in [0, 1, 3, 7] {
        for cpus in [&[3][..], &[2, 1]] {
            let runtime = tiny(on_nodes(cpus).host_threads(Host(lent)));
            check_sorts(&runtime, &keys.iter().map(String::as_bytes).collect::<Vec<_>>(), "host threads");
            let on_ours = |key: &String| {
                std::thread::current().name().is_some_and(|name| name.starts_with("numasort-n"))
                    && !key.is_empty()
            };
            runtime
                .sort_by_key(&mut keys.clone(), |key| {
                    if on_ours(key) { panic!("a pool worker ran") } else { key.as_bytes() }
                })
                .unwrap();
        }
    }
}

struct Rayon(Arc<rayon::ThreadPool>);

impl HostThreads for Rayon {
    fn broadcast(&self, threads: usize, work: &(dyn Fn() + Sync)) {
        self.0.scope(|scope| (0..threads).for_each(|_| scope.spawn(|_| work())));
    }
}

/// Rayon steals work while it waits, so a lent thread may be lent again in the middle of a sorter.
#[test]
fn a_sorter_may_use_the_pool_that_lends_the_threads() {
    use rayon::prelude::*;
    let (finished, outcome) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        let pool = Arc::new(rayon::ThreadPoolBuilder::new().num_threads(4).build().unwrap());
        let keys = recurring_keys(60_000);
        let sort = |runtime: &Runtime| {
            let mut sorted: Vec<&str> = keys.iter().map(String::as_str).collect();
            runtime.sort_with(&mut sorted, |part| part.par_sort_unstable()).unwrap();
            sorted.is_sorted()
        };
        let lent = |threads| {
            Runtime::builder().threads(threads).host_threads(Rayon(Arc::clone(&pool))).build().unwrap()
        };
        let from_outside = [4, 8].map(lent).iter().all(|runtime| (0..10).all(|_| sort(runtime)));
        // The two ways that `sort_with` documents for calls from inside the pool.
        let from_inside = [lent(2), Runtime::builder().threads(1).build().unwrap()]
            .iter()
            .all(|runtime| pool.install(|| (0..12).into_par_iter().all(|_| sort(runtime))));
        finished.send(from_outside && from_inside)
    });
    assert_eq!(outcome.recv_timeout(std::time::Duration::from_secs(300)), Ok(true));
}

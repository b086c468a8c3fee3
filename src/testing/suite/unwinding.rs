//! Callers' code that panics, with a payload that panics again when it is dropped.
//! `numa-tests/host.rs` has the case that aborts, which needs a process of its own.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::*;
use crate::{Control, HostThreads, Runs, Split};

/// A panic's payload. Dropping it starts another panic, whose payload is `()`.
struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        resume_unwind(Box::new(()));
    }
}

fn throw_bomb() -> ! {
    resume_unwind(Box::new(Bomb))
}

/// Whether `call` panics. If so, the payload must be the first panic's: a bomb that nobody has dropped.
fn panics<R>(call: impl FnOnce() -> crate::Result<R>) -> bool {
    let outcome = catch_unwind(AssertUnwindSafe(|| drop(call().unwrap())));
    let Err(payload) = outcome else { return false };
    let is_bomb = payload.is::<Bomb>();
    std::mem::forget(payload);
    assert!(is_bomb, "another panic took the place of the caller's");
    true
}

/// Throws a bomb in every broadcast but the first few.
struct FailingHost {
    sound_broadcasts: Arc<AtomicUsize>,
    /// Whether a failing broadcast does the work before it panics.
    works_first: bool,
}

impl HostThreads for FailingHost {
    fn broadcast(&self, _threads: usize, work: &(dyn Fn() + Sync)) {
        let is_sound =
            self.sound_broadcasts.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok();
        if is_sound || self.works_first {
            work();
        }
        if !is_sound {
            throw_bomb();
        }
    }
}

/// Where the keys are. This reads no key, so it can be compared even if a slice is not valid.
fn addresses(keys: &[impl AsRef<[u8]>]) -> Vec<*const [u8]> {
    keys.iter().map(|key| std::ptr::from_ref(key.as_ref())).collect()
}

/// Sorts a copy of `original` with a host that fails from its first broadcast on, then from its second, and so on.
fn check_failing_host<T: AsRef<[u8]> + Clone + Sync>(original: &[T], builder: Builder, works_first: bool) {
    let sound_broadcasts = Arc::new(AtomicUsize::new(usize::MAX));
    let host = FailingHost { sound_broadcasts: Arc::clone(&sound_broadcasts), works_first };
    let runtime = tiny(builder.host_threads(host));
    runtime.sort(&mut original.to_vec()).unwrap();
    let broadcasts = usize::MAX - sound_broadcasts.load(Relaxed);

    let mut finished = 0;
    for sound in 0..broadcasts {
        sound_broadcasts.store(sound, Relaxed);
        let mut keys = original.to_vec();
        let before = addresses(&keys);
        let panicked = panics(|| runtime.sort(&mut keys));
        let sorted = naive_order(original).into_iter().map(|index| before[index]).collect();
        assert!(addresses(&keys) == if panicked { before } else { sorted }, "after {sound} broadcasts");
        finished += usize::from(!panicked);
    }
    assert!(
        (1..broadcasts).contains(&finished),
        "the host must fail both before and after elements have moved"
    );
}

#[test]
fn a_host_that_panics_in_any_phase_leaves_the_input_or_sorts_it() {
    let shuffled = recurring_keys(600);
    let descending: Vec<String> = (0..600).rev().map(|number| format!("{number:03}")).collect();
    for strings in [shuffled, descending] {
        let borrowed: Vec<&str> = strings.iter().map(String::as_str).collect();
        for cpus in [&[2][..], &[1, 1]] {
            for algorithm in [Algorithm::Auto, Algorithm::LcpMergesort] {
                for works_first in [false, true] {
                    check_failing_host(&borrowed, on_nodes(cpus).algorithm(algorithm), works_first);
                    check_failing_host(&strings, on_nodes(cpus).algorithm(algorithm), works_first);
                }
            }
        }
    }
}

#[test]
fn of_a_tasks_panic_and_its_hosts_one_reaches_the_caller() {
    let host = FailingHost { sound_broadcasts: Arc::default(), works_first: true };
    let runtime = on_nodes(&[2]).host_threads(host).build().unwrap();
    let call = runtime.call(true).unwrap();
    assert!(panics(|| call.phase("test", 0, |caller| caller.spawn(0, |_| throw_bomb()))));
}

#[test]
fn the_panics_of_all_workers_at_once_become_one() {
    let runtime = on_nodes(&[2, 1]).build().unwrap();
    let call = runtime.call(true).unwrap();
    let arrived = AtomicUsize::new(0);
    let task = |_: &crate::runtime::Worker<'_, '_>, ()| -> crate::Result<()> {
        arrived.fetch_add(1, Relaxed);
        wait_until(|| arrived.load(Relaxed) == 3);
        throw_bomb()
    };
    assert!(panics(|| call.map("test", 0, [(0, ()), (0, ()), (1, ())], task)));
}

#[test]
fn a_panicking_splitter_sorter_or_progress_callback_leaves_the_input() {
    struct FailingSplitter;
    impl Split for FailingSplitter {
        fn cuts(&self, _runs: &Runs<'_>, _jobs: usize) -> Vec<Vec<usize>> {
            throw_bomb()
        }
    }
    let strings = recurring_keys(600);
    let mut keys: Vec<&str> = strings.iter().map(String::as_str).collect();
    let runtime = tiny(on_nodes(&[2, 1]));

    assert!(panics(|| tiny(on_nodes(&[2, 1]).custom_splitter(FailingSplitter)).sort(&mut keys)));
    assert!(addresses(&keys) == addresses(&strings));
    assert!(panics(|| runtime.sort_with(&mut keys, |_| throw_bomb())));
    assert!(addresses(&keys) == addresses(&strings));
    for phase in ["sample", "distribute", "sort", "merge", "permute"] {
        let control = Control::new().on_progress(move |progress| {
            if progress.phase == phase {
                throw_bomb();
            }
        });
        assert!(panics(|| runtime.with_control(control).sort(&mut keys)), "{phase}");
        assert!(addresses(&keys) == addresses(&strings), "{phase}");
    }
}

/// Each of these faults of the engine must panic, which under a guard aborts.
#[test]
fn a_commit_needs_a_guard_and_allows_no_task_to_fail() {
    let runtime = on_nodes(&[2]).build().unwrap();
    let call = runtime.call(true).unwrap();
    let fail_a_task = || call.phase("test", 0, |caller| caller.spawn(0, |_| Err(crate::Error::Cancelled)));
    assert!(catch_unwind(AssertUnwindSafe(|| call.commit())).is_err());
    call.guard_elements(|| {
        assert!(fail_a_task().is_err());
        call.commit().unwrap();
        assert!(catch_unwind(AssertUnwindSafe(fail_a_task)).is_err());
    });
    assert!(fail_a_task().is_err(), "the commit ends with its guard");
}

//! Model-checks the workers' sleep protocol: the product's own source, on loom's primitives.
//! loom fails a model in which a thread can sleep for ever.

#[path = "../src/runtime/sleep.rs"]
mod sleep;

mod sync {
    pub use loom::sync::{Condvar, Mutex, atomic};
}

use loom::sync::Arc;
use loom::sync::atomic::Ordering::Relaxed;
use loom::sync::atomic::{AtomicBool, AtomicUsize};
use loom::thread;
use sleep::Sleep;

/// The queue is relaxed, so that only the protocol's own fences order it.
struct Group {
    sleep: Sleep,
    tasks: AtomicUsize,
    closing: AtomicBool,
}

impl Group {
    fn new() -> Arc<Self> {
        Arc::new(Self { sleep: Sleep::new(), tasks: AtomicUsize::new(0), closing: AtomicBool::new(false) })
    }

    fn submit(&self) {
        self.tasks.fetch_add(1, Relaxed);
        self.sleep.wake(1);
    }

    /// Waits as a worker does. Returns whether it got a task.
    fn wait(&self) -> bool {
        while !self.closing.load(Relaxed) {
            if self.tasks.fetch_update(Relaxed, Relaxed, |tasks| tasks.checked_sub(1)).is_ok() {
                return true;
            }
            self.sleep.sleep_unless(|| self.closing.load(Relaxed) || self.tasks.load(Relaxed) > 0);
        }
        false
    }
}

fn spawn<R: 'static>(group: &Arc<Group>, body: fn(&Group) -> R) -> thread::JoinHandle<R> {
    let group = Arc::clone(group);
    thread::spawn(move || body(&group))
}

fn check(model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(model);
}

#[test]
fn two_tasks_reach_two_workers() {
    check(|| {
        let group = Group::new();
        let workers = [spawn(&group, Group::wait), spawn(&group, Group::wait)];
        group.submit();
        group.submit();
        assert!(workers.into_iter().all(|worker| worker.join().unwrap()));
    });
}

#[test]
fn two_callers_reach_one_worker() {
    check(|| {
        let group = Group::new();
        let worker = spawn(&group, |group| group.wait() && group.wait());
        let caller = spawn(&group, Group::submit);
        group.submit();
        caller.join().unwrap();
        assert!(worker.join().unwrap());
    });
}

#[test]
fn closing_wakes_everyone() {
    check(|| {
        let group = Group::new();
        let workers = [spawn(&group, Group::wait), spawn(&group, Group::wait)];
        group.closing.store(true, Relaxed);
        group.sleep.wake(usize::MAX);
        assert!(workers.into_iter().all(|worker| !worker.join().unwrap()));
    });
}

//! The state of one public call: its threads, its accounts and its statistics.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use super::interruption::Interruption;
use super::unwinding::abort_on_unwind_if;
use super::{
    Control, Counters, HostThreads, Layout, Pool, ScratchHook, Stats, Task, Trace, lock, trace, unwrap,
};
use crate::{Error, Result, os};

/// Who runs a call's tasks.
#[derive(Clone, Copy)]
pub(crate) enum Threads<'r> {
    Caller,
    Host(&'r dyn HostThreads),
    Pool(&'r Pool),
}

/// What one worker has counted.
#[derive(Default)]
pub(super) struct WorkerCounts {
    pub counters: Counters,
    pub splitting: Duration,
    pub tasks: Vec<Task>,
}

/// Where the calling thread's current interlude began.
struct Interlude {
    stage: usize,
    start: Instant,
    cpu: Duration,
}

pub(crate) struct Call<'r> {
    pub layout: &'r Layout,
    pub(super) threads: Threads<'r>,
    pub(super) control: Option<&'r Control>,
    pub(super) scratch_hook: Option<&'r ScratchHook>,
    pub(super) tracing: bool,
    pub(super) started: Instant,
    pub(super) tallies: Vec<CachePadded<Mutex<WorkerCounts>>>,
    /// Each worker's part of the current phase's progress.
    pub(super) done: Vec<CachePadded<AtomicUsize>>,
    pub(super) scratch_bytes: AtomicUsize,
    pub(super) stats: Mutex<Stats>,
    /// Whether [`Call::guard_elements`] is running.
    guarded: AtomicBool,
    committed: AtomicBool,
    pub(super) interruption: Interruption,
    interlude: Mutex<Interlude>,
}

impl<'r> Call<'r> {
    pub fn new(
        layout: &'r Layout,
        threads: Threads<'r>,
        control: Option<&'r Control>,
        tracing: bool,
        scratch_hook: Option<&'r ScratchHook>,
    ) -> Self {
        let workers = if matches!(threads, Threads::Caller) { 1 } else { layout.workers() };
        let mut stats = Stats { threads: workers, emulated: layout.emulated, ..Stats::default() };
        if let Threads::Pool(pool) = threads {
            stats.refused.pinning.clone_from(&pool.pinning_refused);
        }
        let started = Instant::now();
        let cpu = if tracing { os::thread_time() } else { Duration::ZERO };
        Self {
            layout,
            threads,
            control,
            scratch_hook,
            tracing,
            started,
            tallies: (0..workers).map(|_| CachePadded::default()).collect(),
            done: (0..workers).map(|_| CachePadded::default()).collect(),
            scratch_bytes: AtomicUsize::new(0),
            stats: Mutex::new(stats),
            guarded: AtomicBool::new(false),
            committed: AtomicBool::new(false),
            interruption: Interruption::default(),
            interlude: Mutex::new(Interlude { stage: 0, start: started, cpu }),
        }
    }

    pub fn workers(&self) -> usize {
        self.tallies.len()
    }

    pub fn is_cancellable(&self) -> bool {
        self.control.is_some()
    }

    /// Fails if the call has been cancelled.
    pub fn check(&self) -> Result<()> {
        let cancelled = self.control.is_some_and(Control::is_cancelled) && !self.is_committed();
        if cancelled { Err(Error::Cancelled) } else { Ok(()) }
    }

    /// Runs `body`, which may [`commit`](Self::commit), and must have each of the caller's elements in a place of its
    /// own when it returns. If it unwinds after the commit, the process aborts.
    pub fn guard_elements<R>(&self, body: impl FnOnce() -> R) -> R {
        assert!(!self.guarded.swap(true, Relaxed), "a call moves one slice of elements at a time");
        let result = abort_on_unwind_if(|| self.is_committed(), body);
        self.committed.store(false, Relaxed);
        self.guarded.store(false, Relaxed);
        result
    }

    /// The last chance to cancel, which must precede the first write to the caller's elements. From here to the end
    /// of [`guard_elements`](Self::guard_elements), no task is skipped or may fail. Progress is reported only if
    /// the call is [`interruptible`](Self::interruptible).
    pub fn commit(&self) -> Result<()> {
        self.check().map(|()| self.commit_regardless())
    }

    /// The same, where it is too late to cancel.
    pub fn commit_regardless(&self) {
        assert!(self.guarded.load(Relaxed), "a commit needs a guard");
        self.committed.store(true, Relaxed);
    }

    pub fn is_committed(&self) -> bool {
        self.committed.load(Relaxed)
    }

    pub fn report(&self, change: impl FnOnce(&mut Stats)) {
        change(&mut lock(&self.stats));
    }

    /// Ends the calling thread's interlude, and returns the next stage's number.
    pub(super) fn end_interlude(&self) -> usize {
        if !self.tracing {
            return 0;
        }
        let interlude = lock(&self.interlude);
        let cpu = os::thread_time().saturating_sub(interlude.cpu);
        let start = interlude.start - self.started;
        let wall = interlude.start.elapsed();
        let task = Task {
            phase: "serial",
            worker: None,
            node: 0,
            start,
            wall,
            cpu,
            size: 0,
            stage: interlude.stage,
            path: cpu,
        };
        lock(&self.tallies[0]).tasks.push(task);
        interlude.stage + 1
    }

    /// Books a finished phase, and starts a interlude.
    pub(super) fn end_phase(&self, name: &'static str, stage: usize, started: Instant) {
        trace::add_time(&mut lock(&self.stats).phases, name, started.elapsed());
        if self.tracing {
            *lock(&self.interlude) =
                Interlude { stage: stage + 1, start: Instant::now(), cpu: os::thread_time() };
        }
    }

    pub fn finish(self) -> Stats {
        self.end_interlude();
        let mut stats = unwrap(self.stats);
        let mut tasks = Vec::new();
        for tally in self.tallies {
            let tally = unwrap(tally.into_inner());
            stats.counters.add(&tally.counters);
            stats.splitting += tally.splitting;
            tasks.extend(tally.tasks);
        }
        tasks.sort_by_key(|task| (task.stage, task.start));
        stats.trace = self.tracing.then_some(Trace { tasks });
        stats.total = self.started.elapsed();
        stats
    }
}

//! Phases: tasks that may borrow from the caller, because the caller waits for all of them.
//!
//! After a panic, an error or a cancellation the remaining tasks are dropped unrun. The panic is
//! rethrown only once every task has ended. Nothing unwinds before that: see `unwinding.rs`.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::failure::{Failure, FirstFailure};
use super::pool::{self, FoundIn, Member};
use super::unwinding::{abort_on_unwind, drop_without_unwinding};
use super::{Call, Counters, HostThreads, Progress, Task, Threads, host, lock};
use crate::tuning::PROGRESS_INTERVAL;
use crate::{Error, Result, os};

/// Counts unfinished pool tasks. Each holds it by `Arc`, so the last may still touch it after the
/// caller has gone.
#[derive(Default)]
struct Latch {
    pending: AtomicUsize,
    open: Mutex<bool>,
    bell: Condvar,
}

impl Latch {
    fn count_down(&self) {
        if self.pending.fetch_sub(1, AcqRel) == 1 {
            *lock(&self.open) = true;
            self.bell.notify_one();
        }
    }

    fn wait(&self, timeout: Duration) -> bool {
        let waited = self.bell.wait_timeout_while(lock(&self.open), timeout, |open| !*open);
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }
}

struct Phase<'env> {
    call: &'env Call<'env>,
    name: &'static str,
    total: usize,
    stage: usize,
    latch: Arc<Latch>,
    queue: host::Queue<'static>,
    /// Once there is one, the phase stops.
    failure: FirstFailure,
    /// When the calling thread last reported progress.
    reported: Mutex<Instant>,
    /// The calling thread, if it has progress to report.
    caller: Option<std::thread::ThreadId>,
    /// Tasks may borrow for `'env` and no shorter.
    invariant: PhantomData<fn(&'env ()) -> &'env ()>,
}

impl<'env> Phase<'env> {
    /// Runs `body`, and keeps its error or panic as the phase's failure.
    fn catch(&self, body: impl FnOnce() -> Result<()>) {
        match panic::catch_unwind(AssertUnwindSafe(body)) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => self.failure.note(Failure::Error(error)),
            Err(panic) => self.failure.note(Failure::Panic(panic)),
        }
    }

    /// Returns when every task has ended.
    fn complete(&self) {
        let call = self.call;
        match call.threads {
            Threads::Pool(_) => {
                let interval =
                    if self.caller.is_some() { PROGRESS_INTERVAL } else { Duration::from_secs(3600) };
                self.latch.count_down();
                while !self.latch.wait(interval) {
                    self.catch(|| {
                        self.report_progress();
                        Ok(())
                    });
                }
            }
            Threads::Host(host) => {
                self.borrow_threads(host);
                self.queue.finish(call.layout, call.workers());
            }
            Threads::Caller => self.queue.finish(call.layout, 1),
        }
    }

    /// Lets the host's threads run tasks, until they have no more use or the host panics.
    fn borrow_threads(&self, host: &dyn HostThreads) {
        let call = self.call;
        let work = || self.queue.lend(call.layout, call.workers());
        loop {
            match panic::catch_unwind(AssertUnwindSafe(|| host.broadcast(call.workers(), &work))) {
                Ok(()) if self.queue.wants_threads_again() => {}
                Ok(()) => return,
                // A committed call must run all its tasks, or it would lose the caller's elements.
                Err(panic) if call.is_committed() => return drop_without_unwinding(panic),
                Err(panic) => return self.failure.note(Failure::Panic(panic)),
            }
        }
    }

    fn report_progress(&self) {
        let callback = self.call.control.and_then(|control| control.progress.as_ref());
        if let Some(callback) = callback.filter(|_| !self.call.is_committed() || self.call.is_interruptible())
        {
            let done: usize = self.call.done.iter().map(|done| done.load(Relaxed)).sum();
            *lock(&self.reported) = Instant::now();
            let progress =
                Progress { phase: self.name, fraction: (done as f64 / self.total.max(1) as f64).min(1.0) };
            if self.call.is_committed() {
                self.call.attempt(|| {
                    callback(progress);
                    Ok(())
                });
            } else {
                callback(progress);
            }
        }
    }

    fn run(
        &self,
        member: Option<&Member<'_>>,
        id: usize,
        home: usize,
        path: Duration,
        task: impl FnOnce(&Worker<'_, 'env>) -> Result<()>,
    ) {
        let call = self.call;
        let group = if matches!(call.threads, Threads::Caller) { home } else { call.layout.group_of(id) };
        let clocks = call.tracing.then(|| (Instant::now(), os::thread_time()));
        let worker = Worker { phase: self, member, id, group, home, path, clocks, size: Cell::new(0) };
        self.catch(|| worker.check().and_then(|()| task(&worker)));
        if let Some((start, cpu)) = clocks {
            let (cpu, wall) = (os::thread_time().saturating_sub(cpu), start.elapsed());
            let node = call.layout.groups[group].node();
            let start = start - call.started;
            let size = worker.size.get();
            let task = Task {
                phase: self.name,
                worker: Some(id),
                node,
                start,
                wall,
                cpu,
                size,
                stage: self.stage,
                path: path + cpu,
            };
            lock(&call.tallies[id]).tasks.push(task);
        }
    }
}

/// A running task's handle on its phase.
pub(crate) struct Worker<'w, 'env> {
    phase: &'w Phase<'env>,
    member: Option<&'w Member<'w>>,
    /// Below `Call::workers`; no two running tasks of a phase have the same.
    pub id: usize,
    /// The group of the worker.
    pub group: usize,
    /// The group that the task was meant for.
    pub home: usize,
    path: Duration,
    clocks: Option<(Instant, Duration)>,
    size: Cell<usize>,
}

impl<'env> Worker<'_, 'env> {
    #[cfg(feature = "external")]
    pub fn call(&self) -> &'env Call<'env> {
        self.phase.call
    }

    /// Queues a task for `group`.
    pub fn spawn(&self, group: usize, task: impl FnOnce(&Worker<'_, 'env>) -> Result<()> + Send + 'env) {
        self.queue(self.member, group, task);
    }

    /// The same, but a pool starts such tasks in the order in which they came.
    #[cfg(feature = "cli")]
    pub fn spawn_last(&self, group: usize, task: impl FnOnce(&Worker<'_, 'env>) -> Result<()> + Send + 'env) {
        self.queue(None, group, task);
    }

    /// Queues a task in the deque of `member`, or else in the group's inbox.
    fn queue(
        &self,
        member: Option<&Member<'_>>,
        group: usize,
        task: impl FnOnce(&Worker<'_, 'env>) -> Result<()> + Send + 'env,
    ) {
        let phase = self.phase;
        // Later, a panic would leave the task counted, and the caller waiting.
        assert!(group < phase.call.layout.groups.len());
        let path =
            self.clocks.map_or(self.path, |(_, cpu)| self.path + os::thread_time().saturating_sub(cpu));
        let Threads::Pool(pool) = phase.call.threads else {
            let queued: host::QueuedTask<'_> = Box::new(move |id| phase.run(None, id, group, path, task));
            // SAFETY: only the lifetime changes, and `Call::phase` neither returns nor unwinds before
            // the queue is empty.
            return phase.queue.submit(group, unsafe {
                std::mem::transmute::<host::QueuedTask<'_>, host::QueuedTask<'static>>(queued)
            });
        };
        let latch = Arc::clone(&phase.latch);
        latch.pending.fetch_add(1, Relaxed);
        type Borrowing<'a> = Box<dyn FnOnce(&Member<'_>, FoundIn) + Send + 'a>;
        let borrowing: Borrowing<'_> = Box::new(move |member, source| {
            if source != FoundIn::Queued {
                let counters = &mut lock(&phase.call.tallies[member.id]).counters;
                *(if source == FoundIn::LocalSteal {
                    &mut counters.local_steals
                } else {
                    &mut counters.remote_steals
                }) += 1;
            }
            phase.run(Some(member), member.id, group, path, task);
        });
        // SAFETY: only the lifetime changes. `Call::phase` neither returns nor unwinds before the latch
        // opens, and the latch counts this task until the borrowing closure has returned.
        let borrowing = unsafe { std::mem::transmute::<Borrowing<'_>, pool::QueuedTask>(borrowing) };
        let queued: pool::QueuedTask = Box::new(move |member, source| {
            abort_on_unwind(|| borrowing(member, source));
            latch.count_down();
        });
        match member {
            Some(member) => member.submit(group, queued),
            None => pool.submit(group, queued),
        }
    }

    /// Queues `body` for each index in `range`, halving the range so that thieves take the most.
    fn spawn_range<F>(&self, group: usize, mut range: Range<usize>, body: &'env F)
    where
        F: Fn(&Worker<'_, '_>, usize) -> Result<()> + Sync + ?Sized,
    {
        self.spawn(group, move |worker| {
            while range.len() > 1 {
                let middle = range.start + range.len() / 2;
                worker.spawn_range(group, middle..range.end, body);
                range.end = middle;
            }
            body(worker, range.start)
        });
    }

    /// Fails if the phase should stop. Long tasks ask every few milliseconds.
    pub fn check(&self) -> Result<()> {
        let phase = self.phase;
        if self.member.is_none()
            && phase.caller.is_some_and(|caller| caller == std::thread::current().id())
            && lock(&phase.reported).elapsed() >= PROGRESS_INTERVAL
        {
            phase.report_progress();
        }
        // The first failure is kept, so this error shows only if it is the truth.
        if phase.failure.has_happened() { Err(Error::Cancelled) } else { phase.call.check() }
    }

    /// Notes that `units` of the phase's total are done.
    pub fn advance(&self, units: usize) {
        self.size.set(self.size.get() + units);
        let done = &self.phase.call.done[self.id];
        done.store(done.load(Relaxed) + units, Relaxed);
    }

    /// Whether another worker is waiting for a task that this one could give it.
    pub fn someone_starves(&self) -> bool {
        self.member
            .map_or_else(|| self.phase.queue.someone_starves(), |member| member.someone_starves(self.home))
    }

    pub fn count(&self, change: impl FnOnce(&mut Counters)) {
        change(&mut lock(&self.phase.call.tallies[self.id]).counters);
    }

    /// Runs a splitter, booking its time.
    pub fn splitting<R>(&self, split: impl FnOnce() -> R) -> R {
        let started = Instant::now();
        let result = split();
        let mut tally = lock(&self.phase.call.tallies[self.id]);
        tally.splitting += started.elapsed();
        tally.counters.splits += 1;
        result
    }
}

impl Call<'_> {
    /// Runs the tasks that `start` spawns, and all that they spawn. `total` is what their
    /// [`Worker::advance`] calls add up to.
    pub fn phase<'env>(
        &'env self,
        name: &'static str,
        total: usize,
        start: impl FnOnce(&Worker<'_, 'env>),
    ) -> Result<()> {
        let started = Instant::now();
        let reports = self.control.is_some_and(|control| control.progress.is_some());
        let phase = Phase {
            call: self,
            name,
            total,
            stage: self.end_interlude(),
            latch: Arc::new(Latch { pending: AtomicUsize::new(1), ..Latch::default() }),
            queue: host::Queue::default(),
            failure: FirstFailure::default(),
            reported: Mutex::new(started),
            caller: reports.then(|| std::thread::current().id()),
            invariant: PhantomData,
        };
        self.done.iter().for_each(|done| done.store(0, Relaxed));
        let caller = Worker {
            phase: &phase,
            member: None,
            id: 0,
            group: 0,
            home: 0,
            path: Duration::ZERO,
            clocks: None,
            size: Cell::new(0),
        };
        abort_on_unwind(|| {
            phase.catch(|| {
                phase.report_progress();
                start(&caller);
                Ok(())
            });
            phase.complete();
        });
        self.end_phase(name, phase.stage, started);
        // An error would tell the caller that its elements are whole, and the skipped tasks have some.
        phase
            .failure
            .resume()
            .inspect_err(|error| assert!(!self.is_committed(), "a task of a committed call failed: {error}"))
    }

    /// Runs `body` on each item, in the item's group, and returns the results in order.
    pub fn map<T: Send, R: Send>(
        &self,
        name: &'static str,
        total: usize,
        items: impl IntoIterator<Item = (usize, T)>,
        body: impl Fn(&Worker<'_, '_>, T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let (groups, entries): (Vec<usize>, Vec<_>) =
            items.into_iter().map(|(group, item)| (group, Mutex::new((Some(item), None)))).unzip();
        self.each(name, total, &groups, &|worker, index| {
            let mut entry = lock(&entries[index]);
            entry.1 = entry.0.take().map(|item| body(worker, item)).transpose()?;
            Ok(())
        })?;
        Ok(entries.into_iter().filter_map(|entry| super::unwrap(entry).1).collect())
    }

    fn each(
        &self,
        name: &'static str,
        total: usize,
        groups: &[usize],
        body: &(dyn Fn(&Worker<'_, '_>, usize) -> Result<()> + Sync),
    ) -> Result<()> {
        if groups.is_empty() {
            return Ok(());
        }
        self.phase(name, total, |caller| {
            let mut start = 0;
            for same in groups.chunk_by(|a, b| a == b) {
                caller.spawn_range(same[0], start..start + same.len(), body);
                start += same.len();
            }
        })
    }
}

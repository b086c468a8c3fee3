//! Running a phase without a pool: on the calling thread, or on threads that the host lends.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};

use super::unwinding::abort_on_unwind;
use super::{Layout, lock};
use crate::os;
use crate::tuning::LENT_PATIENCE;

/// Threads that belong to the embedding program. With them, numasort starts none of its own.
///
/// ```
/// struct Scoped;
///
/// impl numasort::HostThreads for Scoped {
///     fn broadcast(&self, threads: usize, work: &(dyn Fn() + Sync)) {
///         std::thread::scope(|scope| {
///             for _ in 0..threads {
///                 scope.spawn(work);
///             }
///         });
///     }
/// }
///
/// let runtime = numasort::Runtime::builder().threads(4).host_threads(Scoped).build()?;
/// # Ok::<(), numasort::Error>(())
/// ```
pub trait HostThreads: Send + Sync {
    /// Calls `work` on up to `threads` threads, and returns when those calls have returned.
    ///
    /// Any number of calls is correct, at once or in turn; the calling thread does what is left.
    ///
    /// If it panics, the panic reaches the sort's caller, whose input is as it was. But a sort that is already
    /// moving the caller's elements drops the panic, and finishes.
    fn broadcast(&self, threads: usize, work: &(dyn Fn() + Sync));
}

/// A task catches the panics of its own work. Its argument is the worker's number.
pub(super) type QueuedTask<'a> = Box<dyn FnOnce(usize) + Send + 'a>;

#[derive(Default)]
struct State<'a> {
    /// By home group.
    tasks: Vec<Vec<QueuedTask<'a>>>,
    queued: usize,
    running: usize,
    /// Worker numbers in use. A number's group decides whose scratch memory its thread gets.
    seats: Vec<bool>,
    /// A lent thread has gone back to its host while tasks were running.
    deserted: bool,
}

thread_local! {
    /// Whether the thread is somewhere inside a task. A host that steals work may lend it again there.
    static IN_JOB: Cell<bool> = const { Cell::new(false) };
}

/// The queues for all threads of a phase.
///
/// A task may block on the host's own work, and the host may have put a call of [`Queue::lend`] on top of
/// that work. So a lent thread never waits for long: it goes back, and the host is asked again later.
#[derive(Default)]
pub(super) struct Queue<'a> {
    state: Mutex<State<'a>>,
    changed: Condvar,
    waiting: AtomicUsize,
}

impl<'a> State<'a> {
    /// A free seat of `group`, or else of the nearest group that has one.
    fn sit(&mut self, layout: &Layout, workers: usize, group: Option<usize>) -> Option<usize> {
        self.seats.resize(workers, false);
        let near = group.into_iter().flat_map(|group| nearest_first(layout, group));
        let mut seats = near.flat_map(|group| layout.groups[group].workers.clone()).chain(0..workers);
        let seat = seats.find(|&seat| self.seats.get(seat) == Some(&false))?;
        self.seats[seat] = true;
        Some(seat)
    }

    /// A task of `own`, or else of the nearest group that may be helped or has no thread.
    fn take(&mut self, layout: &Layout, own: usize) -> Option<QueuedTask<'a>> {
        let staffed = |group: usize| {
            layout.groups[group].workers.clone().any(|seat| self.seats.get(seat) == Some(&true))
        };
        let mut open =
            nearest_first(layout, own).filter(|&group| group == own || layout.helping || !staffed(group));
        let task = open.find_map(|group| self.tasks.get_mut(group)?.pop())?;
        self.queued -= 1;
        Some(task)
    }
}

fn nearest_first(layout: &Layout, group: usize) -> impl Iterator<Item = usize> {
    std::iter::once(group).chain(layout.groups[group].neighbours.iter().copied())
}

impl<'a> Queue<'a> {
    pub fn submit(&self, group: usize, task: QueuedTask<'a>) {
        let mut state = lock(&self.state);
        if state.tasks.len() <= group {
            state.tasks.resize_with(group + 1, Vec::new);
        }
        state.tasks[group].push(task);
        state.queued += 1;
        drop(state);
        if self.someone_starves() {
            self.changed.notify_one();
        }
    }

    pub fn someone_starves(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// Between two broadcasts: whether threads went back early, and tasks are left for another.
    pub fn wants_threads_again(&self) -> bool {
        let mut state = lock(&self.state);
        std::mem::take(&mut state.deserted) && state.queued > 0
    }

    /// Runs tasks on a thread of the host's, as one of `workers` workers.
    pub fn lend(&self, layout: &Layout, workers: usize) {
        if !IN_JOB.get() {
            let group =
                layout.is_real().then(os::current_node).flatten().and_then(|node| layout.home_of(node));
            self.work(layout, workers, group, true);
        }
    }

    /// Runs all that is left on the calling thread.
    pub fn finish(&self, layout: &Layout, workers: usize) {
        self.work(layout, workers, None, false);
    }

    fn work(&self, layout: &Layout, workers: usize, group: Option<usize>, lent: bool) {
        let mut state = lock(&self.state);
        let Some(seat) = state.sit(layout, workers, group) else { return };
        loop {
            if let Some(task) = state.take(layout, layout.group_of(seat)) {
                state.running += 1;
                drop(state);
                let outer = IN_JOB.replace(true);
                abort_on_unwind(|| task(seat));
                IN_JOB.set(outer);
                state = lock(&self.state);
                state.running -= 1;
                if lent && state.deserted && state.running == 0 && state.queued > 1 {
                    break;
                }
            } else if state.running > 0 {
                self.waiting.fetch_add(1, Relaxed);
                let waited =
                    self.changed.wait_timeout(state, LENT_PATIENCE).unwrap_or_else(PoisonError::into_inner);
                self.waiting.fetch_sub(1, Relaxed);
                state = waited.0;
                if lent && waited.1.timed_out() && (state.queued == 0 || !layout.helping) {
                    state.deserted = true;
                    break;
                }
            } else {
                break;
            }
        }
        state.seats[seat] = false;
        if state.running == 0 && self.someone_starves() {
            self.changed.notify_all();
        }
    }
}

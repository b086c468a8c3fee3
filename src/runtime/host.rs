//! Running a phase without a pool: on the calling thread, or on threads that the host lends.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Condvar, Mutex, PoisonError};

use super::lock;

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
    fn broadcast(&self, threads: usize, work: &(dyn Fn() + Sync));
}

/// A job never unwinds. Its argument is the worker's number.
pub(super) type Job<'a> = Box<dyn FnOnce(usize) + Send + 'a>;

#[derive(Default)]
struct State<'a> {
    jobs: Vec<Job<'a>>,
    running: usize,
    /// Worker numbers in use.
    seats: Vec<bool>,
}

/// One queue for all threads of a phase.
#[derive(Default)]
pub(super) struct Queue<'a> {
    state: Mutex<State<'a>>,
    changed: Condvar,
    waiting: AtomicUsize,
}

impl<'a> Queue<'a> {
    pub fn submit(&self, job: Job<'a>) {
        lock(&self.state).jobs.push(job);
        if self.someone_starves() {
            self.changed.notify_one();
        }
    }

    pub fn someone_starves(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// Runs jobs as one of `workers` workers, until none is queued or running.
    pub fn work(&self, workers: usize) {
        let mut state = lock(&self.state);
        state.seats.resize(workers, false);
        let Some(seat) = state.seats.iter().position(|taken| !taken) else { return };
        state.seats[seat] = true;
        loop {
            if let Some(job) = state.jobs.pop() {
                state.running += 1;
                drop(state);
                job(seat);
                state = lock(&self.state);
                state.running -= 1;
            } else if state.running > 0 {
                self.waiting.fetch_add(1, Relaxed);
                state = self.changed.wait(state).unwrap_or_else(PoisonError::into_inner);
                self.waiting.fetch_sub(1, Relaxed);
            } else {
                state.seats[seat] = false;
                if self.someone_starves() {
                    self.changed.notify_all();
                }
                return;
            }
        }
    }
}

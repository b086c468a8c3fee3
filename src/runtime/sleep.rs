//! Where the workers of one group sleep.
//!
//! No wake-up is lost. A sleeper announces itself, fences, and then looks for work; a waker
//! publishes work, fences, and then looks for sleepers. The two fences are totally ordered, so at
//! least one side sees the other. If the waker sees the sleeper it takes the lock, which the
//! sleeper holds from its announcement until it waits. `tests/loom.rs` checks this file.

use std::sync::PoisonError;

use super::sync::atomic::Ordering::{Relaxed, SeqCst};
use super::sync::atomic::{AtomicUsize, fence};
use super::sync::{Condvar, Mutex};

pub(super) struct Sleep {
    /// Sleepers that no wake-up is on its way to. Changed only under the lock.
    sleepers: AtomicUsize,
    /// Wake-ups that no sleeper has taken yet.
    wakeups: Mutex<usize>,
    bell: Condvar,
}

impl Sleep {
    pub fn new() -> Self {
        Self { sleepers: AtomicUsize::new(0), wakeups: Mutex::new(0), bell: Condvar::new() }
    }

    /// Sleeps until woken, unless `ready` sees a reason not to.
    pub fn sleep_unless(&self, ready: impl FnOnce() -> bool) {
        let mut wakeups = self.wakeups.lock().unwrap_or_else(PoisonError::into_inner);
        self.sleepers.fetch_add(1, Relaxed);
        fence(SeqCst);
        if ready() {
            self.sleepers.fetch_sub(1, Relaxed);
            return;
        }
        loop {
            wakeups = self.bell.wait(wakeups).unwrap_or_else(PoisonError::into_inner);
            if *wakeups > 0 {
                *wakeups -= 1;
                return;
            }
        }
    }

    /// Wakes up to `most` sleepers, and says whether there was any. Call it after publishing what
    /// their `ready` looks for.
    pub fn wake(&self, most: usize) -> bool {
        fence(SeqCst);
        if self.sleepers.load(Relaxed) == 0 {
            return false;
        }
        let mut wakeups = self.wakeups.lock().unwrap_or_else(PoisonError::into_inner);
        let woken = self.sleepers.load(Relaxed).min(most);
        self.sleepers.fetch_sub(woken, Relaxed);
        *wakeups += woken;
        drop(wakeups);
        for _ in 0..woken {
            self.bell.notify_one();
        }
        woken > 0
    }
}

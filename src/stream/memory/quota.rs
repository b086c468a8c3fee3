//! A limit on what all tasks together may hold: bytes of memory, or processes.
//!
//! Invariant: the limit is exceeded only by a task that is the only holder. So even the largest demand
//! is met in the end.

use std::sync::{Condvar, Mutex, PoisonError};

use crate::runtime::lock;

/// Whether `amount` may be taken of `limit`, of which `taken` is in use. One taker alone may have any amount.
pub(crate) fn fits(amount: usize, taken: usize, limit: usize) -> bool {
    amount == 0 || taken == 0 || taken.saturating_add(amount) <= limit
}

pub(crate) struct Quota {
    limit: usize,
    taken: Mutex<usize>,
    returned: Condvar,
}

/// An amount that has been taken from a quota, and goes back when this is dropped.
pub(crate) struct Taken<'q> {
    quota: &'q Quota,
    amount: usize,
}

impl Quota {
    pub fn new(limit: usize) -> Self {
        Self { limit, taken: Mutex::new(0), returned: Condvar::new() }
    }

    /// Waits until `amount` [`fits`], and takes it. An amount of 0 takes no lock. A holder must not wait for another
    /// task, since that task may be waiting here.
    pub fn take(&self, amount: usize) -> Option<Taken<'_>> {
        (amount > 0).then(|| {
            let waited =
                self.returned.wait_while(lock(&self.taken), |taken| !fits(amount, *taken, self.limit));
            *waited.unwrap_or_else(PoisonError::into_inner) += amount;
            Taken { quota: self, amount }
        })
    }
}

impl Drop for Taken<'_> {
    fn drop(&mut self) {
        *lock(&self.quota.taken) -= self.amount;
        self.quota.returned.notify_all();
    }
}

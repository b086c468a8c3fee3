//! How large a merge job may be, and which running job splits for an idle worker.
//!
//! By default all jobs have one size, and any job splits. The thesis's two other policies share a counter between
//! the workers, so only the lab switches them on.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::context::Context;
use crate::tuning::{JOBS_PER_WORKER, MergeOptions};

pub(super) struct JobPolicy {
    options: MergeOptions,
    workers: usize,
    total: usize,
    min_job: usize,
    /// Records that no running or finished job holds.
    waiting: AtomicUsize,
    /// About the most records that a running job has left.
    largest: AtomicUsize,
}

impl JobPolicy {
    pub fn new(context: &Context<'_>, total: usize) -> Self {
        let options = context.tuning.merge;
        Self {
            options,
            workers: options.planned_workers.unwrap_or(context.call.workers()),
            total,
            min_job: context.tuning.min_job,
            waiting: total.into(),
            largest: 0.into(),
        }
    }

    /// One worker's share of all records.
    pub fn share(&self) -> usize {
        self.total.div_ceil(self.workers)
    }

    /// A job of more records is split before it starts.
    pub fn job_limit(&self) -> usize {
        let limit = match self.options.large_first {
            true => self.waiting.load(Relaxed).div_ceil(self.workers),
            false => self.total.div_ceil(self.workers * JOBS_PER_WORKER),
        };
        limit.max(self.min_job)
    }

    /// Notes that a job of `records` starts to merge.
    pub fn start(&self, records: usize) {
        if self.options.large_first {
            self.waiting.fetch_sub(records, Relaxed);
        }
    }

    /// Notes that a running job hands `records` to new jobs.
    pub fn hand_back(&self, records: usize) {
        if self.options.large_first {
            self.waiting.fetch_add(records, Relaxed);
        }
    }

    /// Whether a running job may split, which had `before` records left at its last call and now has `left`.
    pub fn may_resplit(&self, before: usize, left: usize) -> bool {
        // The job that set the counter lowers it. A race only lets a job split that is nearly the largest.
        if self.options.only_largest && self.largest.load(Relaxed) <= before {
            self.largest.store(left, Relaxed);
            return true;
        }
        !self.options.only_largest
    }
}

#[cfg(test)]
#[test]
fn only_the_largest_job_may_split() {
    crate::testing::oracle::with_context(&[], |context| {
        let mut policy = JobPolicy::new(context, 1000);
        assert!(policy.may_resplit(900, 890) && policy.may_resplit(100, 90));
        policy.options.only_largest = true;
        assert!(policy.may_resplit(900, 890) && !policy.may_resplit(100, 90));
        assert!(policy.may_resplit(890, 0) && policy.may_resplit(90, 80));
    });
}

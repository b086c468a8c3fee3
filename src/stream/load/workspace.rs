//! A worker's reusable space. Its size is what the memory plan calls a workspace.

use std::ops::Range;

use crate::Result;
use crate::keys::Span;
use crate::runtime::PerWorker;
use crate::sort::spans::SpanSorter;
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::memory::quota::Quota;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::records::{Format, Frames};
use crate::stream::rows::row::Row;

#[derive(Default)]
pub(crate) struct Workspace {
    /// A copy of a stripe or a bucket.
    pub text: Bytes,
    /// Its records.
    pub records: Vec<Span>,
    pub frames: Frames,
    /// For a stripe: each record's bucket, the records by bucket, and what each bucket has.
    pub buckets: Vec<u16>,
    pub ordered: Vec<Span>,
    pub counts: Vec<[u32; 2]>,
    /// For a [bundle](super::refine): its ordered records. For a finer bucket: where its records lie.
    pub bundle: Bytes,
    pub ranges: Vec<Range<usize>>,
    pub sorter: SpanSorter,
}

/// The memory that the workers sort in.
pub(crate) struct Workspaces {
    pub plan: MemoryPlan,
    pub each: PerWorker<Workspace>,
    pub overdraft: Quota,
}

impl Workspaces {
    pub fn new(plan: MemoryPlan, workers: usize) -> Self {
        Self { plan, each: PerWorker::new(workers), overdraft: Quota::new(plan.overdraft) }
    }
}

impl Workspace {
    /// Adds each bucket's bytes and records in the last stripe to its `totals`.
    pub fn add_counts_to(&self, totals: &mut [[usize; 2]]) {
        for (total, &[bytes, rows]) in totals.iter_mut().zip(&self.counts) {
            *total = [total[0] + bytes as usize, total[1] + rows as usize];
        }
    }

    /// Calls `body` with the row of a record of any length, the first `len` bytes of the padded `text`. The workspace
    /// keeps nothing of one that is too long for it.
    pub fn with_row<R>(
        &mut self,
        plan: &MemoryPlan,
        format: &dyn Format,
        (text, len): (&[u8], usize),
        crlf: bool,
        first_at: Option<usize>,
        body: impl FnOnce(Row<'_>) -> Result<R>,
    ) -> Result<R> {
        let result = body(self.frames.of_record(format, (text, len), crlf, first_at)?);
        if self.frames.bytes.len() > plan.kept_buffer() {
            self.frames = Frames::default();
        }
        result
    }
}

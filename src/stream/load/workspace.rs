//! The buffers that a worker reuses from task to task. [`MemoryPlan::workspace`] is the size planned for them.

use std::ops::Range;

use super::texts::Load;
use super::totals::Totals;
use crate::Result;
use crate::keys::Span;
use crate::runtime::PerWorker;
use crate::sort::spans::SpanSorter;
use crate::stream::memory::plan::MemoryPlan;
use crate::stream::memory::quota::Quota;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::records::Frames;
use crate::stream::rows::row::Row;

#[derive(Default)]
pub(crate) struct Workspace {
    /// A copy of a stripe, a bundle or a part.
    pub text: Bytes,
    /// The records in `text`, each without its last byte.
    pub records: Vec<Span>,
    pub frames: Frames,
    /// For a stripe or a bundle: each record's bucket.
    pub buckets: Vec<u16>,
    /// The same records, by bucket.
    pub ordered: Vec<Span>,
    /// How much of the stripe or bundle each bucket has.
    pub counts: Vec<Counts>,
    /// The bytes of a [bundle](super::refine), once it is ordered.
    pub bundle: Bytes,
    /// Where in the load's space a finer bucket's records lie.
    pub ranges: Vec<Range<usize>>,
    pub sorter: SpanSorter,
}

/// A bucket's [`Totals`] within one stripe, where 32 bits are enough and take less of the cache.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    pub bytes: u32,
    pub rows: u32,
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
    /// Adds each bucket's counts in the last stripe or bundle to the bucket's `totals`.
    pub fn add_counts_to(&self, totals: &mut [Totals]) {
        for (totals, &Counts { bytes, rows }) in totals.iter_mut().zip(&self.counts) {
            *totals += Totals { bytes: bytes as usize, rows: rows as usize };
        }
    }

    /// Calls `body` with the row of one `record` of the load, of any length. A frame that is too large for the
    /// workspace is freed afterwards. `crlf` and `first_at` are as for [`Frames::of_record`].
    pub fn with_row<R>(
        &mut self,
        plan: &MemoryPlan,
        load: &Load,
        record: Range<usize>,
        crlf: bool,
        first_at: Option<usize>,
        body: impl FnOnce(Row<'_>) -> Result<R>,
    ) -> Result<R> {
        let text = &load.space.padded()[record.start..];
        let result = body(self.frames.of_record(&*load.format, (text, record.len()), crlf, first_at)?);
        if self.frames.bytes.len() > plan.kept_buffer() {
            self.frames = Frames::default();
        }
        result
    }
}

//! The result of a sort or a merge, as a stream of batches.

use std::fmt;

use arrow_array::{RecordBatch, RecordBatchReader};
use arrow_schema::SchemaRef;

use super::Result;
use super::cut::Cutter;
use super::merge::Merge;
use super::resources::Provider;

/// The result of a [`BatchSorter`](super::BatchSorter) or a merge. Its memory and files are given back when it ends or
/// is dropped.
pub struct SortedBatches {
    schema: SchemaRef,
    /// The rows that are in order and in memory.
    ready: Option<Cutter>,
    /// What makes the rows after those.
    merge: Option<Merge>,
    /// It holds the memory's reservation.
    pub(super) provider: Option<Provider>,
    /// The runs that were made from the input, and the most merges that a row goes through.
    #[cfg_attr(not(feature = "parquet"), allow(dead_code, reason = "only the command reports it"))]
    pub(crate) runs_and_merges: (usize, usize),
}

impl SortedBatches {
    pub(super) fn new(schema: &SchemaRef, ready: Option<Cutter>, merge: Option<Merge>) -> Self {
        Self { schema: schema.clone(), ready, merge, provider: None, runs_and_merges: (0, 0) }
    }

    /// Whether the next batch, or the end, comes without reading or merging, so that async code can take it.
    pub fn is_ready(&self) -> bool {
        self.merge.is_none() || self.ready.as_ref().is_some_and(|ready| !ready.is_empty())
    }

    /// All batches that are ready, after merging more if there are none. Nothing at the end.
    pub(super) fn next_round(&mut self) -> Result<Option<&mut Cutter>> {
        if !self.is_ready() {
            // The last round's memory is freed before the next one's is taken.
            self.ready = None;
            self.ready = self.merge.as_mut().map_or(Ok(None), Merge::next_round)?;
        }
        Ok(self.ready.as_mut().filter(|ready| !ready.is_empty()))
    }
}

impl Iterator for SortedBatches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.next_round().and_then(|round| round.and_then(Cutter::next).transpose()).transpose();
        if !matches!(next, Some(Ok(_))) {
            (self.ready, self.merge, self.provider) = (None, None, None);
        }
        next
    }
}

impl RecordBatchReader for SortedBatches {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }
}

impl fmt::Debug for SortedBatches {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SortedBatches").field("schema", &self.schema).finish_non_exhaustive()
    }
}

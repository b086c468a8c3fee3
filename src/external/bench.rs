//! A worker's reusable space. Its size is what the memory plan calls a workspace.

use super::bytes::Bytes;
use super::records::Frames;
use crate::keys::Span;
use crate::sort::spans::SpanSorter;

#[derive(Default)]
pub(super) struct Bench {
    /// A copy of a stripe or a bucket.
    pub text: Bytes,
    /// Its records.
    pub records: Vec<Span>,
    pub frames: Frames,
    /// For a stripe: each record's bucket, the records by bucket, and what each bucket has.
    pub buckets: Vec<u16>,
    pub ordered: Vec<Span>,
    pub counts: Vec<[u32; 2]>,
    pub sorter: SpanSorter,
}

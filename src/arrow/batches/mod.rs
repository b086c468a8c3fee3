//! Sorting and merging streams of record batches.

mod cut;
mod merge;
mod resources;
mod size;
mod sorter;
mod stored;
mod task;

pub use resources::{BatchStream, Resources};
pub use sorter::{BatchSorter, BatchSorterBuilder, SortedBatches};
pub use stored::StoredRun;

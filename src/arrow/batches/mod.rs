//! Sorting and merging streams of record batches.
//!
//! The `sorter` holds batches until memory is refused, and then sorts them into a run, which `stored` writes as
//! `parcels`. In the end, `merge` joins the runs through a `window` on each. Rows keep their input order throughout:
//! runs are listed in the order in which they came, and only neighbours are merged.

mod builder;
mod cut;
mod merge;
mod parcels;
#[cfg(feature = "parquet")]
mod parked;
mod resources;
mod size;
mod sorted;
mod sorter;
mod spec;
mod stored;
mod window;

pub use builder::BatchSorterBuilder;
pub use resources::{BatchStream, FileResources, Resources, RunFile};
pub use sorted::SortedBatches;
pub use sorter::BatchSorter;
#[cfg(feature = "parquet")]
pub(crate) use {
    parked::ParkedColumn,
    size::{own_array_bytes, own_bytes},
};

type Result<T> = std::result::Result<T, arrow_schema::ArrowError>;

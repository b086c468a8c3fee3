//! Sorted runs: their format, and where their blocks are kept.
//!
//! A `run` is a list of blocks in one `format`. `storage` keeps each block in memory or in a temporary file, perhaps
//! through a `compressor`, and `readers` fetch blocks from slow disks. `stored` lists the runs of one sort.

pub(super) mod compressor;
pub(super) mod format;
pub(super) mod readers;
pub(super) mod run;
pub(super) mod storage;
pub(super) mod stored;

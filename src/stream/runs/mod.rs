//! Sorted runs: their format, and where their blocks are kept.

pub(super) mod compressor;
pub(super) mod format;
pub(super) mod readers;
pub(super) mod run;
pub(super) mod storage;
pub(super) mod stored;

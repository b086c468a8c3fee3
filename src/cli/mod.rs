//! The commands. This is no part of the library's API: it prints, and it handles signals.
//!
//! Lines come from `input`, get their sort keys from `order`, and leave through `output`. `codec` has the
//! ways in which files are compressed and encoded. The sorting itself is `stream`'s.
//! Parquet and Arrow IPC files take a way of their own, through `table`.

mod argv;
pub(crate) mod by;
mod census;
mod check;
pub(crate) mod codec;
pub(crate) mod csv;
pub mod dict;
pub(crate) mod exit;
mod help;
pub(crate) mod input;
mod invocation;
pub(crate) mod json;
mod merge;
mod options;
pub(crate) mod order;
mod ordering;
pub(crate) mod output;
mod process;
pub(crate) mod progress;
mod records;
pub(crate) mod report;
pub(crate) mod sheet;
pub mod sort;
mod system;
#[cfg(feature = "parquet")]
mod table;
pub(crate) mod values;

//! The commands. This is no part of the library's API: it prints, and it handles signals.
//!
//! `sort` is where `numasort` starts. It reads the flags (`argv`, `options`, `ordering`, `setup`) and makes an
//! `invocation`, which sorts, merges (`merge`) or checks (`check`).
//!
//! Lines come from `input`, get their sort keys from `order`, and leave through `output`. `codec` has the
//! ways in which files are compressed and encoded. The sorting itself is done by the engine, `crate::stream`.
//! `csv`, `json`, `sheet` and `values` read CSV and JSON Lines.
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
pub(crate) mod manual;
mod merge;
mod options;
pub(crate) mod order;
mod ordering;
pub(crate) mod output;
mod process;
pub(crate) mod progress;
mod records;
pub(crate) mod report;
mod setup;
pub(crate) mod sheet;
pub mod sort;
mod system;
#[cfg(feature = "parquet")]
mod table;
pub(crate) mod values;

//! The commands. This is no part of the library's API: it prints, and it handles signals.
//!
//! Lines come from `input`, get their sort keys from `order`, and leave through `output`.

mod argv;
mod bgzf;
mod check;
pub(crate) mod csv;
mod decompress;
pub mod dict;
mod encoding;
pub(crate) mod exit;
mod help;
pub(crate) mod input;
mod job;
mod merge;
mod options;
pub(crate) mod order;
mod ordering;
pub(crate) mod output;
mod process;
pub(crate) mod progress;
pub(crate) mod report;
pub mod sort;

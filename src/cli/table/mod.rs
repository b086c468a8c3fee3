//! Sorting Parquet and Arrow IPC files.
//!
//! ```text
//! files ─▶ decode ─▶ batches ─▶ BatchSorter ─▶ batches ─▶ row groups ─▶ encode ─▶ file
//! ```
//!
//! A format is a [`Table`](format::Table). It decodes its files into batches of its own design, which need only keep
//! the values and order by the keys, and encodes such batches again. All else is the same for both formats: `flags`
//! refuses what cannot be honoured, `inputs` finds the files, `invocation` runs the steps above, and `writer` places the
//! encoded bytes.

mod flags;
mod format;
mod inputs;
mod invocation;
mod ipc;
mod keys;
mod neighbours;
mod parquet;
mod schemas;
mod writer;

pub(super) use flags::{refuse_for_tables, warn_if_named_as_table};
pub(super) use inputs::{TableFiles, recognise};
pub(super) use invocation::{TableInvocation, most_workers};

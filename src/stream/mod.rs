//! The engine that sorts streams of records, for the command and for [`external`](crate::external).
//!
//! ```text
//! intake ─▶ load ─▶ runs ─▶ merge ─▶ sequence ─▶ a RowSink
//!            └─ if one run would hold everything ─▶
//! ```
//!
//! Unlike the library's sorts, the engine moves the bytes themselves, as many at a time as fit the cache. So ties and
//! output never miss the cache, and whatever crosses between nodes does so as a stream. Runs have one format, in a
//! node's memory and on disk.
//!
//! The names below are all that the engine's users may use. A user says what a record is ([`Format`]), fills [`Space`]s
//! with records, and gives them to an [`Intake`] as [`Load`]s. The user gets a [`Sequence`] back, and has the workers
//! make its pieces into output.
//!
//! Invariants: rows with equal keys come out in input order, and every size that bounds memory follows from one budget,
//! in `memory/plan.rs`.

mod engine;
mod intake;
mod load;
mod makers;
mod memory;
mod merge;
mod merging;
mod options;
mod rows;
mod runs;
mod sequence;
mod sorting;

// Setting up.
pub(crate) use engine::Engine;
pub(crate) use memory::budget;
pub(crate) use options::Options;
pub use options::{SpillStats, Strategy};

// What goes in.
pub(crate) use intake::{Intake, NextLoad};
pub(crate) use load::parts::Wanted;
pub(crate) use load::space::Space;
pub(crate) use load::texts::{Load, Text};
pub(crate) use rows::records::{Format, Frames};

// What comes out.
pub(crate) use rows::row::{OwnedRow, body_len};
pub(crate) use runs::run::RunReader;
pub(crate) use sequence::{RowPiece, Sequence};

// For the command, which encodes keys, merges sorted inputs and makes its own output.
#[cfg(feature = "cli")]
pub(crate) use {
    memory::plan::{Decoders, MemoryPlan},
    memory::quota::fits,
    merge::{cursor::Cursor, heap_merge::HeapMerge, sorted_loads::SortedLoads},
    rows::bytes::{Bytes, PADDING, copy_blocks},
    rows::records::{HEADER, find_lines, header},
    rows::row::{Row, RowSink},
    sequence::Wave,
};

#[cfg(any(test, fuzzing))]
pub(crate) use runs::run::decode_arbitrary;

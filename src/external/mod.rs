//! Sorting more than fits in memory. Needs the `external` feature.
//!
//! ```
//! use numasort::external::Sorter;
//!
//! let runtime = numasort::Runtime::new()?;
//! let mut sorter = Sorter::builder().memory_limit(64 << 20).build(&runtime)?;
//! sorter.push_with(b"pear", b"row 0")?;
//! sorter.push_with(b"peach", b"row 1")?;
//! let mut sorted = sorter.finish()?;
//! assert_eq!(sorted.next_entry()?.unwrap().payload, b"row 1");
//! assert_eq!(sorted.next_entry()?.unwrap().lcp, 3);
//! # Ok::<(), numasort::Error>(())
//! ```

mod pile;
mod sorter;
#[cfg(test)]
mod tests;

pub use sorter::{Builder, Entry, Sorted, Sorter};

pub use crate::stream::{SpillStats, Strategy};

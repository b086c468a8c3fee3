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

// Rows (a key, a payload, a count) become sorted *runs* in temporary files, by one of four
// strategies. Runs are merged, in several passes if they are many, into sorted *batches*.

pub(crate) mod budget;
mod compressor;
pub(crate) mod format;
pub(crate) mod heap_merge;
pub(crate) mod ordered;
mod pattrie;
mod replacement;
mod rounds;
pub(crate) mod rows;
pub(crate) mod run;
mod sorter;
pub(crate) mod spill;
mod storage;
pub(crate) mod stream;
#[cfg(test)]
mod tests;
mod trie_merge;

pub use sorter::{Builder, Entry, Sorted, Sorter};
pub use spill::{SpillStats, Strategy};

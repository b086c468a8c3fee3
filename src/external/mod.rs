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

// The way of a record, module by module:
//
//   load ─▶ distribute ─▶ buckets ─▶ format ─▶ run ─▶ rounds ─▶ front_merge ─▶ a RowSink
//                            └─────── if one run would hold everything ─────────▶
//
// Unlike the engine, this moves the bytes themselves, in pieces that fit the cache. So ties and output never
// miss it, and whatever crosses between nodes does so as a stream. Runs have one format, in a node's memory
// and on disk, and one merge. `spill` steers, and `plan` shares out the memory.

mod bench;
mod buckets;
pub(crate) mod budget;
pub(crate) mod bytes;
mod compressor;
pub(crate) mod cursor;
mod distribute;
pub(crate) mod format;
mod front_merge;
pub(crate) mod heap_merge;
pub(crate) mod load;
pub(crate) mod options;
pub(crate) mod parts;
mod passes;
mod pattrie;
mod pile;
pub(crate) mod plan;
pub(crate) mod quota;
mod ranking;
pub(crate) mod records;
mod relay;
mod replacement;
pub(crate) mod rounds;
pub(crate) mod row;
mod row_trie;
pub(crate) mod run;
pub(crate) mod runs;
mod sample;
pub(crate) mod sequence;
mod sorter;
pub(crate) mod space;
pub(crate) mod spill;
pub(crate) mod storage;
mod tally;
mod temp_file;
#[cfg(test)]
mod tests;
pub(crate) mod window;

pub use options::{SpillStats, Strategy};
pub use sorter::{Builder, Entry, Sorted, Sorter};

//! Static dictionaries that map each distinct key to its rank. Needs the `dict` feature.
//!
//! A dictionary is a set of double-array tries under a small table that says which one to search.
//! Ranks count from 0 in the order of the keys, so encoding a column by them keeps its order.
//!
//! ```
//! use numasort::dict::Dictionary;
//!
//! let runtime = numasort::Runtime::new()?;
//! let fruit = Dictionary::builder().build(&runtime, &["pear", "peach", "pea", "pear"])?;
//! assert_eq!(fruit.rank(b"pear"), Some(2));
//! assert_eq!(fruit.key(1), Some(b"peach".to_vec()));
//! assert_eq!(fruit.ranks_with_prefix(b"peac"), 1..2);
//! assert_eq!(fruit.prefixes_of(b"pears"), [(3, 0), (4, 2)]);
//! # Ok::<(), numasort::Error>(())
//! ```

mod array;
mod build;
mod dictionary;
mod format;
mod partition;
mod query;
#[cfg(test)]
mod tests;

pub use build::{Builder, Layout};
#[cfg(feature = "lab")]
pub(crate) use partition::{Grouping, greedy_merge, lower_partitions};

pub use dictionary::Dictionary;
#[cfg(any(test, fuzzing))]
pub(crate) use dictionary::exercise;

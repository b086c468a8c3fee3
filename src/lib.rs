//! Sorts strings and numbers fast, on all cores of a laptop or all sockets of a server.
//!
//! ```
//! let text = "pear\napple\nfig";
//! let mut lines: Vec<&str> = text.lines().collect();
//! numasort::sort(&mut lines);
//! assert_eq!(lines, ["apple", "fig", "pear"]);
//! ```
//!
//! [`sort`], [`sort_by_key`] and [`argsort`] share one runtime for the whole process. Make a
//! [`Runtime`] to choose the settings, to get LCPs and statistics, to merge, or to get an
//! [`Error`] instead of a panic.
//!
//! # Why use it
//!
//! A comparison sort follows two pointers for every comparison, and reads shared prefixes again each time. numasort
//! reads a string about once, keeps a few of its bytes beside it, and sorts those in cache. On large inputs that is
//! several times as fast as a parallel comparison sort. On a server with several NUMA nodes, each node sorts the
//! strings in its own memory, and one parallel merge joins the results.
//!
//! Keys are arbitrary bytes, ordered as `[u8]` orders them. Results are stable, and the same for any number of
//! threads, topology, algorithm and splitter.
//!
//! # Numbers
//!
//! [`sort_numbers`] sorts integers and floats in place. [`sort_by_number`], [`sort_pairs`] and [`argsort_numbers`]
//! order anything by a number or a tuple of numbers, stably.
//!
//! ```
//! let mut readings = vec![20.5, -3.0, 11.25];
//! numasort::sort_numbers(&mut readings);
//! assert_eq!(readings, [-3.0, 11.25, 20.5]);
//! ```
//!
//! # LCPs
//!
//! A sorted key's *LCP* is the length of its longest common prefix with the key before. The sort finds LCPs on its
//! way, and can return them. With them you can find duplicates and groups, strip shared prefixes, build a trie, or
//! [merge](Runtime::merge) sorted runs, all with hardly a look at the keys.
//!
//! ```
//! let mut words = ["pear", "peach", "fig", "pear"];
//! let (lcps, _) = numasort::Runtime::new()?.sort_with_lcps(&mut words)?;
//! assert_eq!(words, ["fig", "peach", "pear", "pear"]);
//! assert!(lcps.lengths().eq([0, 0, 3, 4]));
//! # Ok::<(), numasort::Error>(())
//! ```
//!
//! # Features
//!
//! The in-memory sort needs none, so a library should set `default-features = false`.
//!
//! | Feature | Adds |
//! |---|---|
//! | `external` | the module `external`: sorting more than fits in memory |
//! | `dict` | the module `dict`: dictionaries from keys to their ranks |
//! | `arrow` | the module `arrow`: Arrow arrays, tables and streams of batches |
//! | `hwloc` | topology from hwloc, its XML and its synthetic descriptions; needs the hwloc library |
//! | `cli` (default) | the commands `numasort` and `numasort-dict`, on Unix |
//! | `parquet` (default) | Parquet and Arrow IPC files for the command `numasort` |
//! | `lab` (default) | the command `numasort-lab` and the module `lab`, on Unix |
//! | `portable` | switches the Linux-only code off, as on other systems: one node, no pinning, no placement |

#![warn(clippy::missing_errors_doc)]
#![deny(unsafe_code)]
// The commands and some system calls are left out there, and with them the only users of some code.
#![cfg_attr(not(unix), allow(dead_code, unused_imports, unused_variables))]

mod api;
#[cfg(feature = "arrow")]
pub mod arrow;
#[cfg(feature = "arrow")]
#[doc(hidden)]
pub mod bindings;
#[cfg(all(feature = "cli", unix))]
#[doc(hidden)]
pub mod cli;
mod context;
#[cfg(feature = "dict")]
pub mod dict;
mod error;
#[cfg(feature = "external")]
pub mod external;
mod keys;
#[cfg(all(feature = "lab", unix))]
pub mod lab;
#[cfg(any(feature = "dict", feature = "external"))]
mod leb128;
mod load;
mod memory;
mod merge;
mod os;
mod random;
mod runtime;
mod sort;
#[cfg(feature = "external")]
mod stream;
#[cfg(any(feature = "arrow", feature = "external"))]
mod temp;
#[cfg(any(test, fuzzing))]
mod testing;
mod topology;
mod tuning;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/guide.md")]
struct Readme;

#[cfg(all(doctest, feature = "arrow"))]
#[doc = include_str!("../docs/arrow.md")]
struct ArrowPage;

pub use api::{
    Builder, Item, Keys, Lcps, Number, NumericKey, Offset, Run, Runtime, argsort, argsort_numbers, sort,
    sort_by_key, sort_by_number, sort_numbers, sort_pairs,
};
pub use error::{Error, Result};
pub use load::Text;
pub use merge::{Runs, Split, Splitter};
pub use runtime::{
    Control, Counters, HostThreads, Pinning, Placement, Progress, Refused, Stats, Task, Trace,
};
pub use sort::Algorithm;
#[cfg(fuzzing)]
pub use testing::fuzzing;
pub use topology::{Node, Topology};

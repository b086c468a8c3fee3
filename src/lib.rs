//! A NUMA-aware parallel string sort.
//!
//! Keys are arbitrary bytes, ordered as `[u8]` orders them. Results are stable, and the same for
//! any number of threads, topology, algorithm and splitter.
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
#[cfg(any(test, fuzzing))]
mod testing;
mod topology;
mod tuning;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(all(doctest, feature = "arrow"))]
#[doc = include_str!("../docs/arrow.md")]
struct ArrowPage;

pub use api::{Builder, Item, Keys, Lcps, Offset, Run, Runtime, argsort, sort, sort_by_key};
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

//! JSON Lines: one JSON value in each line, sorted by values inside it. `serde_json` does the parsing, but for
//! lines that have the [pattern] of one that it has accepted.
//!
//! A *raw* value is its text as it stands in the line, and is known to be JSON.

pub(crate) mod keys;
#[cfg(any(test, fuzzing))]
pub(crate) mod oracle;
pub(crate) mod path;
pub(crate) mod pattern;
pub(crate) mod search;
pub(crate) mod start;

/// The most arrays and objects that a path may go through, and that a key's value may have one inside another.
/// Other values may nest to any depth.
const MOST_DEPTH: usize = 128;

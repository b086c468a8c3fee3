//! Merging runs, in one of two ways. `passes` decides which runs are merged at once, and in which way.
//!
//! - All workers merge in `rounds`. A round holds a `window` of each run, which `fetch` reads from disk, and
//!   `front_merge` does each of the round's jobs. `sorted_loads` lets a sorted input stand in for a run.
//! - One thread does a `heap_merge` of `cursor`s, and a `relay` hands the rows to the workers.

pub(super) mod cursor;
mod fetch;
pub(super) mod front_merge;
pub(super) mod heap_merge;
pub(super) mod passes;
pub(super) mod relay;
pub(super) mod rounds;
#[cfg(feature = "cli")]
pub(super) mod sorted_loads;
pub(super) mod window;

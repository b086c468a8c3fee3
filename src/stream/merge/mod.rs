//! Merging runs: by all workers in `rounds`, or by one thread in a heap, whose rows a `relay` hands to the workers.
//! `passes` decides which runs are merged at once, and in which of the two ways.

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

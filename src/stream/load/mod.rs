//! Sorting one load in memory.
//!
//! 1. `space` is the load's memory, and `texts` divides its records into one share for each node.
//! 2. `distribute` puts each share's records into buckets. It draws a `sample`, and has `scatter` order each stripe,
//!    while a `tally` counts short lines that recur. The result is a `distribution`.
//! 3. `parts` cuts the buckets to the size of a `workspace`. For large buckets it uses `refine` or `ranking`.
//! 4. `buckets` sorts each part in cache.

pub(super) mod buckets;
mod claims;
pub(super) mod distribute;
pub(super) mod distribution;
pub(super) mod parts;
pub(super) mod ranking;
pub(super) mod refine;
pub(super) mod sample;
pub(super) mod scatter;
pub(super) mod space;
pub(super) mod tally;
pub(super) mod texts;
mod totals;
pub(super) mod workspace;

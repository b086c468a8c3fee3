//! Sorting one load in memory.
//!
//! `texts` and `space` hold it. `distribute` puts its records into buckets, and `refine` large buckets into finer ones.
//! `parts` cuts those to the size of a `workspace`, and `buckets` sorts each part in cache.

pub(super) mod buckets;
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
pub(super) mod workspace;

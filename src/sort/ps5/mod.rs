//! pS5, the parallel super scalar string sample sort of Bingmann and Sanders, on cached words.
//!
//! A *step* draws a sample, builds a [`classifier`] from it, and [`distribute`]s the keys into
//! buckets in one pass. Buckets too large for one worker get another parallel step. Each other
//! bucket is a task, which idle workers steal: see [`bucket`]. In a very large text, the keys
//! of many buckets are first copied together: see [`carry`].
//!
//! If the output can hold records, the first step writes its blocks there, and the sort needs no
//! second array: see [`home`] and [`relocate`].

mod batch;
mod bucket;
mod carry;
mod classifier;
mod dense;
mod distribute;
mod distribution;
mod finish;
mod home;
mod input;
mod relief;
mod relocate;
mod repeats;
mod rounds;
mod sample;
#[cfg(feature = "external")]
mod spans;
mod writer;

#[cfg(feature = "external")]
pub(crate) use classifier::{Bucket, Classifier};
pub(super) use rounds::sort;

//! Maps a key to its bucket: a table on two bytes, above a trie of 16-way splitter nodes.
//!
//! A word that is frequent in the sample gets an *equality* branch of its own, and the trie goes
//! on below it at a greater depth. So one step balances keys however long their shared prefixes.
//! Each bucket knows how long a prefix all its keys share.

mod build;
mod trie;

pub(crate) use trie::{Bucket, Classifier, MAX_BUCKETS, Routes, Target};

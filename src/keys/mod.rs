//! How the sort sees its input.
//!
//! The sort never moves a key. It moves [`Rec`]s: a [`Handle`] that finds the key in a
//! [`Store`], beside one integer that orders it. While sorting, that integer is a *word*
//! ([`word`]); in a sorted *run* it is a *code* ([`code`]).
//!
//! **The LCP convention.** The LCP of position `i` in a run is the number of leading bytes that
//! key `i` shares with key `i - 1`, and 0 at position 0. Its *cached characters* are the bytes of
//! key `i` that follow that prefix. Keys have no terminator: `"a" < "a\0"`.

pub(crate) mod code;
mod hints;
mod indexed;
mod mirror;
mod packed;
mod record;
pub(crate) mod simd;
mod spans;
mod store;
pub(crate) mod word;

pub(crate) use hints::{Clamped, Masked, eight_back, least, prefetch, prefetch_far, prefetch_keys, rest_len};
pub(crate) use indexed::{Indexed, KeyFunction, Lookup};
pub(crate) use mirror::MirrorWindow;
pub(crate) use packed::PackedStore;
pub(crate) use record::{Handle, Rec, Rider};
pub(crate) use spans::{Span, Spans};
pub(crate) use store::{AnyStore, Finder, Store};

/// `key` without its first `depth` bytes.
///
/// A key function may answer differently each time, so no depth is trusted to lie in the key.
#[inline(always)]
pub(crate) fn tail(key: &[u8], depth: usize) -> &[u8] {
    &key[depth.min(key.len())..]
}

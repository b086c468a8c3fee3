//! Large buffers that can fail to allocate, and slices that many workers fill at once.

mod buffer;
mod shared;

pub(crate) use buffer::{Buffer, Zeroable, discard, huge_vec, zeroed_vec};
pub(crate) use shared::Shared;

//! Large buffers that can fail to allocate, and slices that many workers fill at once.

mod buffer;
#[cfg(any(feature = "arrow", feature = "external"))]
mod copy;
mod shared;

pub(crate) use buffer::{
    Buffer, Zeroable, discard, extend_huge, huge_vec, try_grow, try_grow_with, zeroed_vec,
};
#[cfg(any(feature = "arrow", feature = "external"))]
pub(crate) use copy::copy_over;
pub(crate) use shared::Shared;

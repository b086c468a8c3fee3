//! Large buffers that can fail to allocate, and slices that many workers fill at once.

mod buffer;
#[cfg(any(feature = "arrow", feature = "external"))]
mod copy;
mod plain;
mod shared;

#[cfg(all(test, unix))]
pub(crate) use buffer::between_guard_pages;
pub(crate) use buffer::{Buffer, discard, extend_huge, huge_vec, try_grow, try_grow_with, zeroed_vec};
#[cfg(any(feature = "arrow", feature = "external"))]
pub(crate) use copy::copy_over;
#[cfg(feature = "arrow")]
pub(crate) use plain::try_cast_mut;
pub(crate) use plain::{Pod, Zeroable, as_atomics, cast, cast_mut};
pub(crate) use shared::{Appender, Room, Shared, fill_vec, is_permutation};

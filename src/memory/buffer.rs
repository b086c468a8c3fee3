//! Zeroed buffers. Large ones are mapped, so that they can be bound to a node before their first
//! touch, use huge pages, and cost nothing where they stay untouched.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::io;
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

use crate::keys::Rec;
use crate::os::{self, Policy};
use crate::tuning::MAPPED_BYTES;
use crate::{Error, Result};

/// Plain data.
///
/// # Safety
/// All-zero bytes are a valid value, and the alignment is at most 16.
pub(crate) unsafe trait Zeroable: Copy + Send + Sync {}

// SAFETY: an integer.
unsafe impl Zeroable for u8 {}
// SAFETY: an integer.
unsafe impl Zeroable for u16 {}
// SAFETY: an integer.
unsafe impl Zeroable for u32 {}
// SAFETY: an integer.
unsafe impl Zeroable for u64 {}
// SAFETY: an integer.
unsafe impl Zeroable for usize {}
// SAFETY: an integer.
unsafe impl Zeroable for u128 {}
// SAFETY: integers.
unsafe impl<const N: usize> Zeroable for [u64; N] {}
// SAFETY: two integers.
unsafe impl Zeroable for Rec {}
// SAFETY: any byte is valid.
unsafe impl Zeroable for MaybeUninit<u8> {}
// SAFETY: any bytes are valid, and a reference is two words.
unsafe impl Zeroable for MaybeUninit<&[u8]> {}

fn out_of_memory<T>(len: usize) -> Error {
    Error::OutOfMemory { bytes: len.saturating_mul(size_of::<T>()) }
}

/// An empty vector with room for `len` elements, in huge pages if it is large.
pub(crate) fn huge_vec<T>(len: usize) -> Result<Vec<T>> {
    let mut vec: Vec<T> = Vec::new();
    vec.try_reserve_exact(len).map_err(|_| out_of_memory::<T>(len))?;
    advise(vec.as_mut_ptr(), len);
    Ok(vec)
}

/// Appends `more` zeros, in huge pages if the vector is large. Returns where they start.
pub(crate) fn extend_huge<T: Zeroable + Default>(vec: &mut Vec<T>, more: usize) -> Result<usize> {
    let len = vec.len();
    if vec.capacity() < len + more {
        vec.try_reserve(more).map_err(|_| out_of_memory::<T>(len + more))?;
        advise(vec.as_mut_ptr(), vec.capacity());
    }
    vec.resize(len + more, T::default());
    Ok(len)
}

/// Makes `space` at least `len` long.
pub(crate) fn try_grow<T: Clone + Default>(space: &mut Vec<T>, len: usize) -> Result<()> {
    try_grow_with(space, len, T::default())
}

/// The same, for a type with no default.
pub(crate) fn try_grow_with<T: Clone>(space: &mut Vec<T>, len: usize, filling: T) -> Result<()> {
    if space.len() < len {
        space.try_reserve_exact(len - space.len()).map_err(|_| out_of_memory::<T>(len))?;
        space.resize(len, filling);
    }
    Ok(())
}

/// A vector of zeros, whose pages are left for the workers to touch.
pub(crate) fn zeroed_vec<T: Zeroable>(len: usize) -> Result<Vec<T>> {
    let layout = Layout::array::<T>(len).map_err(|_| out_of_memory::<T>(len))?;
    if layout.size() == 0 {
        return Ok(Vec::new());
    }
    // SAFETY: the size is not zero.
    let start =
        NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(out_of_memory::<T>(len))?.cast::<T>();
    advise(start.as_ptr(), len);
    // SAFETY: the global allocator gave this layout, and zeros are valid elements.
    Ok(unsafe { Vec::from_raw_parts(start.as_ptr(), len, len) })
}

fn advise<T>(start: *mut T, len: usize) {
    if len * size_of::<T>() >= MAPPED_BYTES && len * size_of::<T>() >= 2 * os::huge_page_size() {
        os::advise_huge_pages(start.cast(), len * size_of::<T>());
    }
}

/// Returns the whole pages of a buffer's `part` to the system. What it holds afterwards is unspecified.
pub(crate) fn discard<T: Zeroable>(part: &mut [T]) {
    // SAFETY: the borrow is exclusive, and zeros are valid elements.
    unsafe { os::discard(part.as_mut_ptr().cast(), size_of_val(part)) }
}

enum Backing<T> {
    Heap { _owner: Vec<T> },
    Mapping(NonNull<u8>, NonZeroUsize),
}

/// A zeroed array of fixed length.
pub(crate) struct Buffer<T> {
    start: NonNull<T>,
    len: usize,
    backing: Backing<T>,
}

// SAFETY: the buffer owns its elements, as a `Vec` does.
unsafe impl<T: Send> Send for Buffer<T> {}
// SAFETY: the same.
unsafe impl<T: Sync> Sync for Buffer<T> {}

impl<T: Zeroable> Buffer<T> {
    pub fn new(len: usize) -> Result<Self> {
        let bytes = len.checked_mul(size_of::<T>()).filter(|&bytes| bytes < isize::MAX as usize / 2);
        let bytes = bytes.ok_or(out_of_memory::<T>(len))?;
        if bytes < MAPPED_BYTES {
            let mut owner = zeroed_vec(len)?;
            let start = NonNull::new(owner.as_mut_ptr()).expect("a vector's pointer is never null");
            return Ok(Self { start, len, backing: Backing::Heap { _owner: owner } });
        }
        // Room to start on a huge-page border. The last part, if short, stays in small pages.
        let (page, huge) = (os::page_size(), os::huge_page_size());
        let border = if bytes >= huge { huge } else { page };
        let size = NonZeroUsize::MIN.saturating_add(bytes + border + page);
        let base = os::map(size).ok_or(out_of_memory::<T>(len))?;
        // SAFETY: `size` includes room for this step.
        let start = unsafe { base.add(base.addr().get().wrapping_neg() % border) };
        os::advise_huge_pages(start.as_ptr(), bytes / huge * huge);
        Ok(Self { start: start.cast(), len, backing: Backing::Mapping(base, size) })
    }

    /// Sets where the pages of some elements will go, if the buffer is mapped.
    pub fn bind(&self, range: Range<usize>, policy: Policy<'_>) -> io::Result<()> {
        // Up to a page border; the mapping has room for that.
        let [start, end] =
            [range.start, range.end].map(|index| (index * size_of::<T>()).next_multiple_of(os::page_size()));
        match self.backing {
            Backing::Heap { .. } => Ok(()),
            Backing::Mapping(..) => {
                os::bind(self.start.as_ptr().cast::<u8>().wrapping_add(start), end - start, policy)
            }
        }
    }
}

impl<T> Deref for Buffer<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the backing holds `len` elements from `start`, valid since they were zeroed.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        if let Backing::Mapping(base, size) = self.backing {
            // SAFETY: these came from `map`, and no borrow outlives the buffer.
            unsafe { os::unmap(base, size) }
        }
    }
}

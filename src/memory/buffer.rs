//! Zeroed buffers. Large ones are mapped, so that they can be bound to a node before their first
//! touch, use huge pages, and cost nothing where they stay untouched.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::io;
use std::num::NonZeroUsize;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;

use super::Zeroable;
use crate::os::{self, Policy};
use crate::tuning::MAPPED_BYTES;
use crate::{Error, Result};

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
    // SAFETY: the borrow is exclusive, and `os::discard` writes nothing but zeros, which are valid in the elements.
    os::discard(unsafe { std::slice::from_raw_parts_mut(part.as_mut_ptr().cast(), size_of_val(part)) })
}

/// Who frees a buffer's memory.
enum Backing<T> {
    Heap {
        _owner: Vec<T>,
    },
    Mapping {
        _owner: os::Mapping,
    },
    /// In place of a mapping, where the system has none. Up to this alignment, allocators hand out untouched pages.
    LargeHeap {
        _owner: Vec<u128>,
    },
}

impl<T> Backing<T> {
    /// At least so many zeroed `bytes`, and their owner.
    fn large(bytes: NonZeroUsize) -> Option<(NonNull<u8>, Self)> {
        if os::MAPS {
            return os::Mapping::new(bytes)
                .map(|mapping| (mapping.start(), Self::Mapping { _owner: mapping }));
        }
        let mut owner = zeroed_vec::<u128>(bytes.get().div_ceil(size_of::<u128>())).ok()?;
        Some((NonNull::new(owner.as_mut_ptr())?.cast(), Self::LargeHeap { _owner: owner }))
    }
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
        let (base, backing) = Backing::large(size).ok_or(out_of_memory::<T>(len))?;
        // SAFETY: `size` includes room for this step.
        let start = unsafe { base.add(base.addr().get().wrapping_neg() % border) };
        os::advise_huge_pages(start.as_ptr(), bytes / huge * huge);
        Ok(Self { start: start.cast(), len, backing })
    }

    /// Sets where the pages of some elements will go, if the buffer is mapped.
    pub fn bind(&self, range: Range<usize>, policy: Policy<'_>) -> io::Result<()> {
        // Up to a page border; the mapping has room for that.
        let [start, end] =
            [range.start, range.end].map(|index| (index * size_of::<T>()).next_multiple_of(os::page_size()));
        match self.backing {
            Backing::Heap { .. } => Ok(()),
            Backing::Mapping { .. } | Backing::LargeHeap { .. } => {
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

/// A buffer of `bytes`, a multiple of the page size, next to which any access faults. It is never freed.
#[cfg(all(test, unix))]
pub(crate) fn between_guard_pages(bytes: usize) -> &'static mut [u8] {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a fresh mapping, never unmapped, of which only the accessible middle is borrowed.
    unsafe {
        let start = libc::mmap(std::ptr::null_mut(), 3 * bytes, libc::PROT_NONE, flags, -1, 0);
        assert_ne!(start, libc::MAP_FAILED);
        assert_eq!(libc::mprotect(start.byte_add(bytes), bytes, libc::PROT_READ | libc::PROT_WRITE), 0);
        std::slice::from_raw_parts_mut(start.cast::<u8>().add(bytes), bytes)
    }
}

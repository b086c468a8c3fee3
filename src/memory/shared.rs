//! A slice whose parts different workers write at once.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;

/// An exclusively borrowed slice, handed out in parts that the user keeps disjoint.
pub(crate) struct Shared<'a, T> {
    slice: *mut [T],
    borrow: PhantomData<&'a mut [T]>,
}

// SAFETY: each part goes to one thread at a time, as with `chunks_mut`.
unsafe impl<T: Send> Sync for Shared<'_, T> {}
// SAFETY: the same.
unsafe impl<T: Send> Send for Shared<'_, T> {}

impl<'a, T> Shared<'a, T> {
    pub fn new(slice: &'a mut [T]) -> Self {
        Self { slice, borrow: PhantomData }
    }

    /// # Safety
    /// The slice is valid, and used only through the result, for `'a`.
    pub unsafe fn from_raw(slice: *mut [T]) -> Self {
        Self { slice, borrow: PhantomData }
    }

    pub fn as_ptr(&self) -> *mut [T] {
        self.slice
    }

    /// # Safety
    /// Nothing writes `range` while the result is in use.
    #[inline]
    pub unsafe fn view(&self, range: Range<usize>) -> &[T] {
        assert!(range.start <= range.end && range.end <= self.slice.len());
        // SAFETY: in bounds, and unchanging by the caller's promise.
        unsafe { std::slice::from_raw_parts(self.slice.cast::<T>().add(range.start), range.len()) }
    }

    /// # Safety
    /// Nothing else uses `range` while the result lives.
    #[inline]
    #[allow(clippy::mut_from_ref, reason = "the caller keeps the parts disjoint")]
    pub unsafe fn part(&self, range: Range<usize>) -> &mut [T] {
        assert!(range.start <= range.end && range.end <= self.slice.len());
        // SAFETY: in bounds, and exclusive by the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(self.slice.cast::<T>().add(range.start), range.len()) }
    }
}

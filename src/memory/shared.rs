//! Arrays whose parts different workers write at once.
//!
//! Where the parts are known beforehand, `split_off_mut` does for a slice, and a [`Room`] for a new vector. [`Shared`] is
//! for parts that only the algorithm keeps apart.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::huge_vec;
use crate::Result;

/// A vector of `len` values, with capacity for `spare` more. Its pages stay untouched until `fill` writes them.
///
/// # Panics
/// If `fill` succeeds without having written every value.
pub(crate) fn fill_vec<T: Copy>(
    len: usize,
    spare: usize,
    fill: impl FnOnce(Room<'_, T>) -> Result<()>,
) -> Result<Vec<T>> {
    let mut values = huge_vec(len.saturating_add(spare))?;
    let total = AtomicUsize::new(0);
    fill(Room { free: &mut values.spare_capacity_mut()[..len], written: 0, total: &total })?;
    assert_eq!(total.load(Acquire), len, "some values were not written");
    // SAFETY: a slot is counted only when it is written, and then leaves its room. So all `len` have been written.
    unsafe { values.set_len(len) };
    Ok(values)
}

/// Consecutive unwritten slots of a [new vector](fill_vec), which one task fills from the front.
pub(crate) struct Room<'a, T> {
    free: &'a mut [MaybeUninit<T>],
    /// The slots that this room has written. They are added to the vector's `total` when the room is dropped.
    written: usize,
    total: &'a AtomicUsize,
}

impl<T> Room<'_, T> {
    /// How many slots are still free.
    pub fn len(&self) -> usize {
        self.free.len()
    }

    /// Gives up the first `len` free slots, as a room of their own.
    pub fn split_off(&mut self, len: usize) -> Self {
        Self { free: self.free.split_off_mut(..len).expect("enough room"), written: 0, total: self.total }
    }

    /// Writes the `value` of each item, until the items or the slots run out.
    #[inline(always)]
    pub fn extend<I: IntoIterator>(&mut self, items: I, mut value: impl FnMut(I::Item) -> T) {
        let mut count = 0;
        for (slot, item) in self.free.iter_mut().zip(items) {
            slot.write(value(item));
            count += 1;
        }
        self.free = &mut std::mem::take(&mut self.free)[count..];
        self.written += count;
    }
}

impl<T> Drop for Room<'_, T> {
    fn drop(&mut self) {
        self.total.fetch_add(self.written, Release);
    }
}

/// Whether `order` has each of its own positions once. For assertions, where it keeps scattered accesses apart.
pub(crate) fn is_permutation(mut order: impl ExactSizeIterator<Item = usize>) -> bool {
    let mut seen = vec![false; order.len()];
    order.all(|position| seen.get_mut(position).is_some_and(|seen| !std::mem::replace(seen, true)))
}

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

    /// # Safety
    /// Nothing else uses an element of `range` while the result writes it.
    pub unsafe fn appender(&self, range: Range<usize>) -> Appender<'_, T> {
        assert!(range.start <= range.end && range.end <= self.slice.len());
        Appender { array: Shared { slice: self.slice, borrow: PhantomData }, free: range }
    }
}

/// Overwrites a part of an array from the front. Unlike a `&mut`, it lets others read what it has not reached yet.
pub(crate) struct Appender<'a, T> {
    array: Shared<'a, T>,
    free: Range<usize>,
}

impl<'a, T: Copy> Appender<'a, T> {
    pub fn new(slice: &'a mut [T]) -> Self {
        Self { free: 0..slice.len(), array: Shared::new(slice) }
    }

    #[inline]
    pub fn append(&mut self, values: &[T]) {
        assert!(values.len() <= self.free.len());
        let start = self.free.start;
        self.free.start += values.len();
        // SAFETY: the elements are borrowed exclusively, or were promised to `Shared::appender`.
        unsafe { self.array.part(start..self.free.start) }.copy_from_slice(values);
    }

    /// Where the next value goes, for prefetching.
    pub fn next_address(&self) -> *const T {
        self.array.as_ptr().cast::<T>().wrapping_add(self.free.start)
    }
}

//! An array whose elements move with the rows. They are only ever copied as bytes, so the engine needs no type but
//! for a few short loops.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use crate::memory::Shared;
use crate::tuning::numbers::UNROLLED;

/// Where a stripe collects the elements of one column: a block for each bucket, end to end.
pub(super) struct Buffers<'a> {
    pub start: *mut u8,
    /// For each bucket: the number of its next element, among those of all blocks.
    pub cursors: &'a mut [u32],
    /// The elements in a block: a power of two.
    pub block: u32,
}

type Scatter = unsafe fn(*const u8, &[u16], Buffers<'_>, &mut dyn FnMut(usize));

#[derive(Clone, Copy)]
pub(crate) struct Column<'a> {
    start: *mut u8,
    pub len: usize,
    /// The bytes of an element.
    pub width: usize,
    scatter: Scatter,
    gather: unsafe fn(*const u8, &[u64], *mut u8),
    swap_reversed: unsafe fn(*mut u8, *mut u8, usize),
    borrow: PhantomData<&'a ()>,
}

// SAFETY: the elements are copied, and never used.
unsafe impl Sync for Column<'_> {}

impl<'a> Column<'a> {
    pub fn new<T>(elements: &'a Shared<'_, T>) -> Self {
        let slice = elements.as_ptr();
        let (scatter, gather) = (scatter::<T> as Scatter, gather::<T>);
        Self {
            start: slice.cast(),
            len: slice.len(),
            width: size_of::<T>(),
            scatter,
            gather,
            swap_reversed: swap_reversed::<T>,
            borrow: PhantomData,
        }
    }

    /// The address of a row's element.
    pub(super) fn at(&self, row: usize) -> *mut u8 {
        debug_assert!(row <= self.len);
        self.start.wrapping_add(row * self.width)
    }

    /// # Safety
    /// The elements are of type `T`. These rows are whole, and nothing writes them while the result is in use.
    pub unsafe fn view<T>(&self, rows: Range<usize>) -> &[T] {
        assert!(rows.end <= self.len && size_of::<T>() == self.width);
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(self.at(rows.start).cast(), rows.len()) }
    }

    /// Swaps some `rows` of the first half with those that are as far from the end.
    ///
    /// # Safety
    /// All of those are the caller's.
    pub(super) unsafe fn mirror(&self, rows: Range<usize>) {
        // SAFETY: the caller's promise.
        unsafe { (self.swap_reversed)(self.at(rows.start), self.at(self.len - rows.end), rows.len()) }
    }

    /// Appends the elements from row `first` on to the blocks of their `buckets`. Calls `empty` with each bucket whose
    /// block is full, and then starts that block anew.
    ///
    /// # Safety
    /// The rows are the caller's. Each bucket has a block, and a cursor inside it.
    pub(super) unsafe fn scatter(
        &self,
        first: usize,
        buckets: &[u16],
        buffers: Buffers<'_>,
        empty: &mut dyn FnMut(usize),
    ) {
        // SAFETY: the caller's promise.
        unsafe { (self.scatter)(self.at(first), buckets, buffers, empty) }
    }

    /// Puts the element that is number `order[i]` among some `rows` at number `i`, by way of a `copy`.
    ///
    /// # Safety
    /// The rows are the caller's, and `order` is a permutation of as many.
    pub(super) unsafe fn reorder(&self, rows: Range<usize>, order: &[u64], copy: &mut [MaybeUninit<u8>]) {
        let copy = &mut copy[..rows.len() * self.width];
        // SAFETY: the caller's promise, and the copy has the rows' size.
        unsafe {
            ptr::copy_nonoverlapping(self.at(rows.start), copy.as_mut_ptr().cast(), copy.len());
            (self.gather)(copy.as_ptr().cast(), order, self.at(rows.start));
        }
    }
}

unsafe fn scatter<T>(from: *const u8, buckets: &[u16], buffers: Buffers<'_>, empty: &mut dyn FnMut(usize)) {
    let Buffers { start, cursors, block } = buffers;
    let (from, to) = (from.cast::<MaybeUninit<T>>(), start.cast::<MaybeUninit<T>>());
    let mask = block - 1;
    let mut next_place = |bucket: u16| {
        debug_assert!(cursors[usize::from(bucket)] / block == u32::from(bucket));
        // SAFETY: the promise of `Column::scatter`'s caller.
        let cursor = unsafe { cursors.get_unchecked_mut(usize::from(bucket)) };
        // The count wraps within the block.
        std::mem::replace(cursor, *cursor & !mask | (*cursor + 1) & mask)
    };
    let mut put = |index: usize, place: u32| {
        // SAFETY: the same.
        unsafe { to.add(place as usize).write_unaligned(from.add(index).read()) };
        if !place & mask == 0 {
            empty((place >> block.trailing_zeros()) as usize);
        }
    };
    let (bursts, rest) = buckets.as_chunks::<UNROLLED>();
    for (first, &burst) in (0..).step_by(UNROLLED).zip(bursts) {
        let places = burst.map(&mut next_place);
        (0..UNROLLED).for_each(|index| put(first + index, places[index]));
    }
    (buckets.len() - rest.len()..).zip(rest).for_each(|(index, &bucket)| put(index, next_place(bucket)));
}

unsafe fn gather<T>(from: *const u8, order: &[u64], to: *mut u8) {
    let (from, to) = (from.cast::<MaybeUninit<T>>(), to.cast::<MaybeUninit<T>>());
    for (index, &position) in order.iter().enumerate() {
        debug_assert!(position < order.len() as u64);
        // SAFETY: the promise of `Column::reorder`'s caller.
        unsafe { to.add(index).write(from.add(position as usize).read_unaligned()) };
    }
}

unsafe fn swap_reversed<T>(front: *mut u8, back: *mut u8, len: usize) {
    // SAFETY: the promise of `Column::mirror`'s caller.
    let [front, back] = [front, back]
        .map(|start| unsafe { std::slice::from_raw_parts_mut(start.cast::<MaybeUninit<T>>(), len) });
    front.iter_mut().zip(back.iter_mut().rev()).for_each(|(front, back)| std::mem::swap(front, back));
}

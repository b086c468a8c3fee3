//! An array whose elements move with the rows. They are only ever copied as bytes, so the sort needs no type but
//! for a few short loops.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use crate::memory::is_permutation;
use crate::tuning::numbers::UNROLLED;

/// Where a stripe collects the elements of one column: a block for each bucket, end to end.
pub(super) struct Buffers<'a> {
    pub start: *mut u8,
    /// For each bucket: the number of its next element, among those of all blocks.
    pub cursors: &'a mut [u32],
    /// The elements in a block: a power of two.
    pub block: u32,
}

type Scatter = unsafe fn(usize, *const u8, &[u16], Buffers<'_>, &mut dyn FnMut(usize));

/// It borrows its elements exclusively.
pub(crate) struct Column<'a> {
    start: *mut u8,
    len: usize,
    width: usize,
    /// An element may be lost, or be there twice.
    is_copy: bool,
    scatter: Scatter,
    gather: unsafe fn(usize, *const u8, &[u64], *mut u8),
    swap_reversed: unsafe fn(usize, *mut u8, *mut u8, usize),
    borrow: PhantomData<&'a ()>,
}

// SAFETY: the elements are copied, and never used.
unsafe impl Sync for Column<'_> {}

impl<'a> Column<'a> {
    pub fn new<T>(elements: &'a mut [T]) -> Self {
        Self::of::<T>(elements.as_mut_ptr().cast(), elements.len(), size_of::<T>())
    }

    /// Elements that a sort may lose or duplicate.
    pub fn of_copies<T: Copy>(elements: &'a mut [T]) -> Self {
        Self { is_copy: true, ..Self::new(elements) }
    }

    /// Elements of `width` bytes each, which is not zero.
    #[cfg(feature = "arrow")]
    pub fn of_bytes(bytes: &'a mut [MaybeUninit<u8>], width: usize) -> Self {
        let of = match width {
            4 => Self::of::<[u8; 4]>,
            8 => Self::of::<[u8; 8]>,
            16 => Self::of::<[u8; 16]>,
            _ => Self::of::<()>,
        };
        Self { is_copy: true, ..of(bytes.as_mut_ptr().cast(), bytes.len() / width, width) }
    }

    fn of<T>(start: *mut u8, len: usize, width: usize) -> Self {
        let (scatter, gather, swap_reversed) = (scatter::<T> as Scatter, gather::<T>, swap_reversed::<T>);
        Self { start, len, width, is_copy: false, scatter, gather, swap_reversed, borrow: PhantomData }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// The bytes of an element.
    pub(super) fn width(&self) -> usize {
        self.width
    }

    pub(super) fn is_copy(&self) -> bool {
        self.is_copy
    }

    /// The address of a row's element.
    pub(super) fn at(&self, row: usize) -> *mut u8 {
        debug_assert!(row <= self.len);
        self.start.wrapping_add(row * self.width)
    }

    /// # Safety
    /// The elements are of type `T`. These rows are whole, and nothing writes them while the result is in use.
    pub(super) unsafe fn view<T>(&self, rows: Range<usize>) -> &[T] {
        assert!(rows.end <= self.len && size_of::<T>() == self.width);
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(self.at(rows.start).cast(), rows.len()) }
    }

    /// # Safety
    /// The elements are valid as `T`s, and the other way round. The rows are whole, and the caller's.
    #[allow(clippy::mut_from_ref, reason = "the caller keeps the rows disjoint")]
    pub(super) unsafe fn part<T>(&self, rows: Range<usize>) -> &mut [T] {
        assert!(rows.end <= self.len && size_of::<T>() == self.width);
        debug_assert!(self.start.cast::<T>().is_aligned());
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(self.at(rows.start).cast(), rows.len()) }
    }

    /// Swaps some `rows` of the first half with those that are as far from the end.
    ///
    /// # Safety
    /// All of those are the caller's.
    pub(super) unsafe fn mirror(&self, rows: Range<usize>) {
        debug_assert!(rows.end <= self.len / 2);
        // SAFETY: the caller's promise.
        unsafe {
            (self.swap_reversed)(self.width, self.at(rows.start), self.at(self.len - rows.end), rows.len())
        }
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
        debug_assert!(first + buckets.len() <= self.len);
        // SAFETY: the caller's promise.
        unsafe { (self.scatter)(self.width, self.at(first), buckets, buffers, empty) }
    }

    /// Puts the element that is number `order[i]` among some `rows` at number `i`, by way of a `copy`.
    ///
    /// # Safety
    /// The rows are the caller's, and `order` is a permutation of as many.
    pub(super) unsafe fn reorder(&self, rows: Range<usize>, order: &[u64], copy: &mut [MaybeUninit<u8>]) {
        debug_assert!(rows.end <= self.len && order.len() == rows.len());
        debug_assert!(is_permutation(order.iter().map(|&position| position as usize)));
        let copy = &mut copy[..rows.len() * self.width];
        // SAFETY: the caller's promise, and the copy has the rows' size.
        unsafe {
            ptr::copy_nonoverlapping(self.at(rows.start), copy.as_mut_ptr().cast(), copy.len());
            (self.gather)(self.width, copy.as_ptr().cast(), order, self.at(rows.start));
        }
    }
}

/// A constant, for which a copy is a few instructions, unless the type is `()`.
#[inline(always)]
fn width_of<T>(width: usize) -> usize {
    if size_of::<T>() == 0 { width } else { size_of::<T>() }
}

unsafe fn scatter<T>(
    width: usize,
    from: *const u8,
    buckets: &[u16],
    Buffers { start, cursors, block }: Buffers<'_>,
    empty: &mut dyn FnMut(usize),
) {
    let width = width_of::<T>(width);
    let mask = block - 1;
    // The first of the next `count` places of a bucket, which are in one block.
    let mut take_places = move |bucket: u16, count: u32| {
        debug_assert!(cursors[usize::from(bucket)] / block == u32::from(bucket));
        // SAFETY: the promise of `Column::scatter`'s caller.
        let cursor = unsafe { cursors.get_unchecked_mut(usize::from(bucket)) };
        let fits = count == 1 || (*cursor & mask) + count <= block;
        // The count wraps within the block.
        fits.then(|| std::mem::replace(cursor, *cursor & !mask | (*cursor + count) & mask))
    };
    let mut put = move |index: usize, place: u32, count: u32| {
        let bytes = count as usize * width;
        // SAFETY: the same.
        unsafe {
            ptr::copy_nonoverlapping(from.add(index * width), start.add(place as usize * width), bytes)
        };
        if (place + count) & mask == 0 {
            empty((place >> block.trailing_zeros()) as usize);
        }
    };
    let (bursts, rest) = buckets.as_chunks::<UNROLLED>();
    for (number, &burst) in bursts.iter().enumerate() {
        if burst == [burst[0]; UNROLLED]
            && let Some(place) = take_places(burst[0], UNROLLED as u32)
        {
            put(number * UNROLLED, place, UNROLLED as u32);
            continue;
        }
        let mut places = [0; UNROLLED];
        for index in 0..UNROLLED {
            places[index] = take_places(burst[index], 1).unwrap_or_default();
        }
        for (index, place) in places.into_iter().enumerate() {
            put(number * UNROLLED + index, place, 1);
        }
    }
    for (index, &bucket) in (buckets.len() - rest.len()..).zip(rest) {
        put(index, take_places(bucket, 1).unwrap_or_default(), 1);
    }
}

unsafe fn gather<T>(width: usize, from: *const u8, order: &[u64], to: *mut u8) {
    let width = width_of::<T>(width);
    for (index, &position) in order.iter().enumerate() {
        debug_assert!(position < order.len() as u64);
        // SAFETY: the promise of `Column::reorder`'s caller.
        unsafe {
            ptr::copy_nonoverlapping(from.add(position as usize * width), to.add(index * width), width)
        };
    }
}

unsafe fn swap_reversed<T>(width: usize, front: *mut u8, back: *mut u8, len: usize) {
    let width = width_of::<T>(width);
    for index in 0..len {
        // SAFETY: the promise of `Column::mirror`'s caller.
        unsafe {
            let (front, back) = (front.add(index * width), back.add((len - 1 - index) * width));
            if size_of::<T>() == 0 {
                ptr::swap_nonoverlapping(front.cast::<MaybeUninit<u8>>(), back.cast(), width);
            } else {
                ptr::swap_nonoverlapping(front.cast::<MaybeUninit<T>>(), back.cast(), 1);
            }
        }
    }
}

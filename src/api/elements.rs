//! Moving the caller's elements. No method of theirs runs while they are out of place, and nothing unwinds.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;

use crate::Result;
use crate::keys::prefetch_far;
use crate::memory::{Shared, discard, huge_vec};
use crate::runtime::Call;
use crate::tuning::{MOVED_AHEAD, MOVED_ELEMENTS_PER_TASK};

/// Whether `T` is `&[u8]` or `&str`, which a packed handle can rebuild.
fn is_slice<T>() -> bool {
    typeid::of::<T>() == typeid::of::<&[u8]>() || typeid::of::<T>() == typeid::of::<&str>()
}

pub(super) fn as_slices<T>(elements: &[T]) -> Option<&[&[u8]]> {
    // SAFETY: `T` is a reference with the layout of `&[u8]`, and it outlives the borrow.
    is_slice::<T>().then(|| unsafe { std::slice::from_raw_parts(elements.as_ptr().cast(), elements.len()) })
}

/// # Safety
/// The caller does nothing to the result but reorder it.
pub(super) unsafe fn as_slices_mut<T>(elements: &mut [T]) -> Option<&mut [&[u8]]> {
    // SAFETY: as in `as_slices`. Reordering stores only values that were `T`s.
    is_slice::<T>()
        .then(|| unsafe { std::slice::from_raw_parts_mut(elements.as_mut_ptr().cast(), elements.len()) })
}

/// An element's bytes. Copying them on another thread uses nothing that they point to.
#[repr(transparent)]
struct Bits<T>(MaybeUninit<T>);

// SAFETY: the value is never used as a `T`.
unsafe impl<T> Send for Bits<T> {}
// SAFETY: the same.
unsafe impl<T> Sync for Bits<T> {}

/// # Safety
/// When the borrow ends, the slice holds each of its elements exactly once.
unsafe fn bits<T>(elements: &mut [T]) -> &mut [Bits<T>] {
    // SAFETY: the same layout, and the caller restores the elements.
    unsafe { std::slice::from_raw_parts_mut(elements.as_mut_ptr().cast(), elements.len()) }
}

/// Puts element `order[i]` at position `i`. On an error, nothing has moved.
///
/// # Safety
/// `order` is a permutation of the elements' positions.
pub(super) unsafe fn permute<T>(call: &Call<'_>, elements: &mut [T], mut order: Vec<usize>) -> Result<()> {
    let len = elements.len();
    assert_eq!(order.len(), len);
    debug_assert!({
        let mut seen = vec![false; len];
        order.iter().all(|&index| !std::mem::replace(&mut seen[index], true))
    });
    let _counted = call.reserve(size_of_val(elements))?;
    let mut copy: Vec<Bits<T>> = huge_vec(len)?;
    // SAFETY: there is room, and `Bits` may be uninitialised.
    unsafe { copy.set_len(len) };
    // SAFETY: the first phase only reads; the second, which cannot fail, writes a permutation.
    let elements = unsafe { bits(elements) };

    // The scattered reads go to the copy, whose huge pages spare them most page walks.
    let (source, target) = (&*elements, Shared::new(&mut copy));
    call.map("permute", len, call.pieces(len, MOVED_ELEMENTS_PER_TASK), |worker, range| {
        worker.advance(range.len());
        // SAFETY: the pieces are disjoint, equally long, and in different allocations.
        unsafe {
            ptr::copy_nonoverlapping(
                source[range.clone()].as_ptr(),
                target.part(range.clone()).as_mut_ptr(),
                range.len(),
            )
        };
        Ok(())
    })?;
    let (source, target, indices) = (&copy[..], Shared::new(elements), Shared::new(&mut order));
    move_pieces(call, len, MOVED_ELEMENTS_PER_TASK, |range| {
        // SAFETY: the pieces are disjoint.
        let (target, indices) = unsafe { (target.part(range.clone()), indices.part(range)) };
        for (at, slot) in target.iter_mut().enumerate() {
            let soon = source.as_ptr().wrapping_add(indices[(at + MOVED_AHEAD).min(indices.len() - 1)]);
            prefetch_far(soon);
            prefetch_far(soon.wrapping_add(1).wrapping_byte_sub(1));
            // SAFETY: a copy of `Bits` owns nothing.
            *slot = unsafe { ptr::read(&source[indices[at]]) };
        }
        if len > 4 * MOVED_ELEMENTS_PER_TASK {
            discard(indices);
        }
    })
}

pub(super) fn reverse<T>(call: &Call<'_>, elements: &mut [T]) -> Result<()> {
    let len = elements.len();
    // SAFETY: elements are only swapped.
    let elements = Shared::new(unsafe { bits(elements) });
    move_pieces(call, len / 2, MOVED_ELEMENTS_PER_TASK / 4, |range| {
        // SAFETY: the pieces of the first half are disjoint, and so are their mirror images.
        let (front, back) =
            unsafe { (elements.part(range.clone()), elements.part(len - range.end..len - range.start)) };
        front.iter_mut().zip(back.iter_mut().rev()).for_each(|(front, back)| std::mem::swap(front, back));
    })
}

/// Copies `from` to `to`, even if the call is cancelled.
pub(super) fn overwrite<T: Copy + Send + Sync>(call: &Call<'_>, to: &mut [T], from: &[T]) {
    let target = Shared::new(to);
    call.guard_elements(|| {
        call.commit_regardless();
        let copied = call.map("permute", 0, call.pieces(from.len(), MOVED_ELEMENTS_PER_TASK), |_, range| {
            // SAFETY: the pieces are disjoint.
            unsafe { target.part(range.clone()) }.copy_from_slice(&from[range]);
            Ok(())
        });
        copied.expect("a committed call runs every task");
    });
}

/// Runs `move_piece` on every piece of `0..len`, or on none if the call is cancelled.
fn move_pieces(
    call: &Call<'_>,
    len: usize,
    piece_len: usize,
    move_piece: impl Fn(Range<usize>) + Sync,
) -> Result<()> {
    call.guard_elements(|| {
        call.commit()?;
        let moved = call.map("permute", 0, call.pieces(len, piece_len), |_, range| {
            move_piece(range);
            Ok(())
        });
        moved.map(drop)
    })
}

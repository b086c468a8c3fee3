//! Moving the caller's elements. No method of theirs runs while they are out of place, and nothing unwinds.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::{Deref, Range};
use std::ptr;

use super::sorting::Order;
use super::{Item, Lcps, NumericKey, Runtime};
use crate::Result;
use crate::keys::{Indexed, Rec, prefetch_far};
use crate::memory::{Shared, discard, huge_vec, is_permutation};
use crate::runtime::{Call, Worker};
use crate::sort::Method;
use crate::sort::shortcuts::presorted::Direction;
use crate::tuning::{MOVED_AHEAD, MOVED_ELEMENTS_PER_TASK};

/// An element's bytes. Copying them on another thread uses nothing that they point to.
#[repr(transparent)]
struct ElementBytes<T>(MaybeUninit<T>);

// SAFETY: the value is never used as a `T`.
unsafe impl<T> Send for ElementBytes<T> {}
// SAFETY: the same.
unsafe impl<T> Sync for ElementBytes<T> {}

/// # Safety
/// When the borrow ends, the slice holds each of its elements exactly once.
unsafe fn bits<T>(elements: &mut [T]) -> &mut [ElementBytes<T>] {
    // SAFETY: the same layout, and the caller restores the elements.
    unsafe { std::slice::from_raw_parts_mut(elements.as_mut_ptr().cast(), elements.len()) }
}

/// Positions, each of which comes once. Only a sort makes one, so elements can safely be moved by it.
pub(super) struct Permutation(Vec<usize>);

impl Deref for Permutation {
    type Target = [usize];

    fn deref(&self) -> &[usize] {
        &self.0
    }
}

impl Runtime {
    /// The sorted order of a store's keys.
    pub(super) fn permutation(
        &self,
        call: &Call<'_>,
        store: &Indexed<'_>,
        lcps: Option<&mut Lcps>,
    ) -> Result<Order<Permutation>> {
        self.permutation_by(call, store, self.method(), lcps)
    }

    /// The same by a caller's `sorter`, whose results `sort_part` checks.
    pub(super) fn custom_permutation(
        &self,
        call: &Call<'_>,
        store: &Indexed<'_>,
        sorter: &(dyn Fn(&mut [Item<'_>]) + Sync),
    ) -> Result<Order<Permutation>> {
        let part = |_: &Worker<'_, '_>, recs: &mut [Rec], _: &mut [Rec]| self.sort_part(store, sorter, recs);
        self.permutation_by(call, store, Method::Custom(&part), None)
    }

    fn permutation_by(
        &self,
        call: &Call<'_>,
        store: &Indexed<'_>,
        method: Method<'_>,
        lcps: Option<&mut Lcps>,
    ) -> Result<Order<Permutation>> {
        // The sort only ever reorders the handles that it made, one for each position, whatever the keys answer.
        Ok(match self.order_store(call, store, method, lcps)? {
            Order::Presorted(direction) => Order::Presorted(direction),
            Order::Indices(indices) => Order::Indices(Permutation(indices)),
        })
    }

    /// The sorted order of `elements` by a numeric `key`.
    pub(super) fn numeric_permutation<T: Sync, K: NumericKey>(
        &self,
        call: &Call<'_>,
        elements: &[T],
        key: &(impl Fn(&T) -> K + Sync),
    ) -> Result<Permutation> {
        self.order_by(call, elements, key).map(Permutation)
    }
}

/// Moves elements into the order that the sort found for their keys.
pub(super) fn arrange<T>(call: &Call<'_>, elements: &mut [T], order: Order<Permutation>) -> Result<()> {
    match order {
        Order::Presorted(Direction::Ascending) => Ok(()),
        Order::Presorted(Direction::Descending) => reverse(call, elements),
        Order::Indices(order) => permute(call, elements, order),
    }
}

/// Puts element `order[i]` at position `i`. On an error, nothing has moved.
pub(super) fn permute<T>(
    call: &Call<'_>,
    elements: &mut [T],
    Permutation(mut order): Permutation,
) -> Result<()> {
    let len = elements.len();
    assert_eq!(order.len(), len);
    debug_assert!(is_permutation(order.iter().copied()));
    let _counted = call.reserve(size_of_val(elements))?;
    let mut copy: Vec<ElementBytes<T>> = huge_vec(len)?;
    // SAFETY: there is room, and `ElementBytes` may be uninitialised.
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
    let source = &copy[..];
    let target = Shared::new(elements);
    let indices = Shared::new(&mut order);
    move_pieces(call, len, MOVED_ELEMENTS_PER_TASK, |range| {
        // SAFETY: the pieces are disjoint.
        let (target, indices) = unsafe { (target.part(range.clone()), indices.part(range)) };
        for (at, slot) in target.iter_mut().enumerate() {
            let soon = source.as_ptr().wrapping_add(indices[(at + MOVED_AHEAD).min(indices.len() - 1)]);
            prefetch_far(soon);
            prefetch_far(soon.wrapping_add(1).wrapping_byte_sub(1));
            // SAFETY: a copy of `ElementBytes` owns nothing.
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
pub(super) fn overwrite<T: Copy + Send + Sync>(call: &Call<'_>, mut to: &mut [T], from: &[T]) {
    assert_eq!(to.len(), from.len());
    let pieces = call.pieces(from.len(), MOVED_ELEMENTS_PER_TASK);
    let tasks =
        pieces.filter_map(|(group, range)| Some((group, (to.split_off_mut(..range.len())?, &from[range]))));
    call.guard_elements(|| {
        call.commit_regardless();
        let copied = call.map("permute", 0, tasks, |_, (to, from)| {
            to.copy_from_slice(from);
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

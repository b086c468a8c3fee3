//! Sorting `&[u8]` and `&str` where they lie. A packed handle can rebuild either, so no order is stored, and the slices'
//! own memory holds the records meanwhile.

#![allow(unsafe_code)]

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr;

use super::elements::{arrange, reverse};
use super::{Keys, Lcps, Runtime};
use crate::Result;
use crate::context::Sink;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{AnyStore, Finder, PackedStore, Rec};
use crate::memory::Shared;
use crate::runtime::Call;
use crate::sort::last_resort;
use crate::sort::shortcuts::presorted::{self, Direction};
use crate::sort::shortcuts::{few_values, small};
use crate::tuning::Tuning;

/// Whether `T` is `&[u8]` or `&str`.
fn is_slice<T>() -> bool {
    typeid::of::<T>() == typeid::of::<&[u8]>() || typeid::of::<T>() == typeid::of::<&str>()
}

pub(super) fn as_slices<T>(elements: &[T]) -> Option<&[&[u8]]> {
    // SAFETY: `T` is a reference with the layout of `&[u8]`, and it outlives the borrow.
    is_slice::<T>().then(|| unsafe { std::slice::from_raw_parts(elements.as_ptr().cast(), elements.len()) })
}

/// # Safety
/// The caller does nothing to the result but reorder it.
unsafe fn as_slices_mut<T>(elements: &mut [T]) -> Option<&mut [&[u8]]> {
    // SAFETY: as in `as_slices`. Reordering stores only values that were `T`s.
    is_slice::<T>()
        .then(|| unsafe { std::slice::from_raw_parts_mut(elements.as_mut_ptr().cast(), elements.len()) })
}

/// Sorts two or more slices on the calling thread, with no runtime. False if the elements are no slices, or too many.
pub(super) fn sort_small<T>(elements: &mut [T]) -> bool {
    // SAFETY: `sort_small_slices` only reorders them.
    unsafe { as_slices_mut(elements) }.is_some_and(sort_small_slices)
}

fn sort_small_slices(slices: &mut [&[u8]]) -> bool {
    let len = slices.len();
    let Some(backend) = Backend::chosen().ok().filter(|_| len <= Tuning::DEFAULT.local_keys) else {
        return false;
    };
    // SAFETY: the keys outlive the store, which is not used again.
    if presorted::holds(&unsafe { PackedStore::new(slices) }, 0..len - 1, false) || few_values::sort(slices) {
        return true;
    } else if len > Tuning::DEFAULT.inline_keys {
        return false;
    }
    // SAFETY: the keys outlive the store, and `slices` changes only after the last handle is made.
    let store = unsafe { PackedStore::new(slices) };
    let sorted = small::sorted_records(backend, &store, slices);
    for (slice, rec) in slices.iter_mut().zip(sorted) {
        // SAFETY: the key is one of the caller's, which outlive the slice of them.
        *slice = unsafe { &*ptr::from_ref(store.key(rec.handle)) };
    }
    true
}

impl Runtime {
    pub(super) fn sort_elements<T: AsRef<[u8]> + Sync>(
        &self,
        call: &Call<'_>,
        keys: &mut [T],
        lcps: Option<&mut Lcps>,
    ) -> Result<()> {
        // SAFETY: `sort_slices` only reorders them.
        match unsafe { as_slices_mut(keys) } {
            Some(slices) => self.sort_slices(call, slices, lcps),
            None => self.sort_by_order(call, keys, lcps),
        }
    }

    /// Finds the order first, and then moves the elements.
    fn sort_by_order<T: AsRef<[u8]> + Sync>(
        &self,
        call: &Call<'_>,
        keys: &mut [T],
        lcps: Option<&mut Lcps>,
    ) -> Result<()> {
        let order = Keys::from(&*keys).with_store(call, |store| self.permutation(call, store, lcps))?;
        arrange(call, keys, order)
    }

    pub(crate) fn sort_slices(
        &self,
        call: &Call<'_>,
        slices: &mut [&[u8]],
        mut lcps: Option<&mut Lcps>,
    ) -> Result<()> {
        // Sorting in place cannot be stopped half-way, which a cancellation or a caller's splitter might ask for.
        if call.is_cancellable() || self.custom_splitter.is_some() || !PackedStore::suits(slices) {
            return self.sort_by_order(call, slices, lcps);
        }
        let (outcome, was_committed) = call.guard_elements(|| {
            let slices = ptr::from_mut(slices);
            // SAFETY: the keys outlive both, and both go to the sort alone. It reads a position before it writes it, and
            // commits the call before it writes any. Even after an error, it leaves a slice in each position.
            let (store, out) = unsafe { (PackedStore::new(slices), Shared::from_raw(slices as *mut [_])) };
            let mut sink = SliceSink { out, store: &store, backend: self.settings.backend };
            let outcome = self.sort_store(
                call,
                AnyStore::Packed(&store),
                self.method(),
                &mut sink,
                lcps.as_deref_mut(),
            );
            (outcome, call.is_committed())
        });
        match outcome {
            Ok(Some(Direction::Descending)) => reverse(call, slices),
            // Too late to leave the input as it was.
            Err(_) if was_committed => {
                last_resort::sort(slices);
                lcps.into_iter().for_each(|lcps| lcps.recompute(slices));
                Ok(())
            }
            other => other.map(drop),
        }
    }
}

/// Writes slices over those that its store reads. In between, they may hold records.
struct SliceSink<'a> {
    out: Shared<'a, MaybeUninit<&'a [u8]>>,
    store: &'a PackedStore,
    backend: Backend,
}

// SAFETY: the storage is the borrowed slices, which the store reads only before they are overwritten.
unsafe impl Sink for SliceSink<'_> {
    fn overwrites_input(&self) -> bool {
        true
    }

    fn storage(&self) -> Option<*mut [Rec]> {
        (Layout::new::<Rec>() == Layout::new::<&[u8]>()).then(|| self.out.as_ptr() as *mut [Rec])
    }

    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        // SAFETY: the caller keeps the positions disjoint.
        let out = unsafe { self.out.part(at..at + recs.len()) };
        with_simd!(self.backend, |simd| simd.enter(
            #[inline(always)]
            || self.store.unpack(recs, out)
        ));
    }
}

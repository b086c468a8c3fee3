//! Copies of keys that all lie on one node, so that their ties are read from other nodes' memory.
//!
//! The mirror is one buffer as long as the addresses that the keys span, and a copy lies in it where its key
//! lies in that span. So one subtraction finds the original of a copy. Each task gets a *window* of the
//! buffer, and copies the keys that come in rising order within it. Other keys stay where they are.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;

pub(super) struct Mirror {
    /// The address of the buffer, and its length.
    start: usize,
    len: usize,
    /// From a key's address to its copy's, wrapping.
    shift: usize,
}

impl Mirror {
    /// `buffer` stands for the addresses from the first of `borders` to the last. They must rise.
    ///
    /// # Safety
    /// Nothing else uses the buffer, which is valid for `'m`.
    pub unsafe fn new<'m>(buffer: *mut [u8], borders: &[usize]) -> (Self, Vec<MirrorWindow<'m>>) {
        assert!(borders.is_sorted() && borders[borders.len() - 1] - borders[0] <= buffer.len());
        let start = buffer.expose_provenance();
        let shift = start.wrapping_sub(borders[0]);
        let window = |pair: &[usize]| MirrorWindow { free: pair[0]..pair[1], shift, buffer: PhantomData };
        (Self { start, len: buffer.len(), shift }, borders.windows(2).map(window).collect())
    }

    /// The key that `key` is a copy of, or else `key` itself.
    #[inline(always)]
    pub fn original(&self, key: *const [u8]) -> *const [u8] {
        let shift = if key.addr().wrapping_sub(self.start) < self.len { self.shift } else { 0 };
        std::ptr::slice_from_raw_parts(
            std::ptr::with_exposed_provenance(key.addr().wrapping_sub(shift)),
            key.len(),
        )
    }
}

/// The part of a mirror that one task fills.
pub(crate) struct MirrorWindow<'m> {
    /// The addresses whose keys may still be copied.
    free: Range<usize>,
    shift: usize,
    buffer: PhantomData<&'m mut [u8]>,
}

impl<'m> MirrorWindow<'m> {
    /// A copy of `key`, if it lies in the free part of the window.
    #[inline(always)]
    pub(super) fn copy(&mut self, key: &[u8]) -> Option<&'m [u8]> {
        let Range { start, end } = key.as_ptr_range();
        if key.is_empty() || start.addr() < self.free.start || end.addr() > self.free.end {
            return None;
        }
        self.free.start = end.addr();
        let copy = std::ptr::with_exposed_provenance_mut(start.addr().wrapping_add(self.shift));
        // SAFETY: these bytes of the buffer are this window's, and are never written again.
        Some(unsafe {
            std::ptr::copy_nonoverlapping(start, copy, key.len());
            std::slice::from_raw_parts(copy, key.len())
        })
    }
}

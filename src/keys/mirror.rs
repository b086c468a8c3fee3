//! Copies of keys that all lie on one node, so that their ties are read from other nodes' memory.
//!
//! The mirror is one buffer as long as the addresses that the keys span, and a copy lies in it where its key
//! lies in that span. So one subtraction finds the original of a copy. Each task gets a *window* of the
//! buffer, and copies the keys that come in rising order within it. Other keys stay where they are.

pub(super) struct Mirror {
    /// The address of the buffer, and its length.
    start: usize,
    len: usize,
    /// From a key's address to its copy's, wrapping.
    shift: usize,
}

impl Mirror {
    /// `buffer` stands for the addresses from the first of `borders` to the last. They must rise.
    pub fn new<'m>(mut buffer: &'m mut [u8], borders: &[usize]) -> (Self, Vec<MirrorWindow<'m>>) {
        assert!(borders.is_sorted());
        let start = buffer.as_ptr().addr();
        let mirror = Self { start, len: buffer.len(), shift: start.wrapping_sub(borders[0]) };
        let window = |pair: &[usize]| MirrorWindow {
            free: buffer.split_off_mut(..pair[1] - pair[0]).expect("a buffer as long as the span"),
            next: pair[0],
        };
        (mirror, borders.windows(2).map(window).collect())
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
    free: &'m mut [u8],
    /// The address that the first free byte stands for.
    next: usize,
}

impl<'m> MirrorWindow<'m> {
    /// A copy of `key`, if it lies in the free part of the window.
    #[inline(always)]
    pub(super) fn copy(&mut self, key: &[u8]) -> Option<&'m [u8]> {
        let gap = key.as_ptr().addr().checked_sub(self.next).filter(|_| !key.is_empty())?;
        let copy = &mut self.free.split_off_mut(..gap + key.len())?[gap..];
        self.next += gap + key.len();
        copy.copy_from_slice(key);
        Some(copy)
    }
}

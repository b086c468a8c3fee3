//! From a handle to its key. The engine is compiled once for each of the two stores.

use super::{Indexed, Packed};

/// Names one key of a [`Store`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Handle(pub(super) u64);

impl Handle {
    /// A number in a record that stands for no key. No store may be given it.
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    #[inline(always)]
    pub fn bits(self) -> u64 {
        self.0
    }
}

/// The keys of one call.
pub(crate) trait Store: Sync {
    fn len(&self) -> usize;

    /// The handle of the key at position `index` of the input.
    fn handle(&self, index: usize) -> Handle;

    /// The handles and the keys from position `first` on. The slices are equally long.
    #[inline(always)]
    fn fetch(&self, first: usize, handles: &mut [Handle], keys: &mut [*const [u8]]) {
        for ((index, handle), key) in (first..).zip(handles).zip(keys) {
            (*handle, *key) = (self.handle(index), self.key_at(index));
        }
    }

    /// `handle` must be one that this store made.
    fn key(&self, handle: Handle) -> &[u8];

    /// The key at position `index` of the input.
    fn key_at(&self, index: usize) -> &[u8];

    /// Starts loading what position `index` of the input will need, if there is one.
    #[inline(always)]
    fn prefetch_input(&self, _index: usize) {}

    /// Starts loading whatever `key` must read to find these keys.
    #[inline(always)]
    fn prefetch_entries(&self, _handles: impl Iterator<Item = Handle>) {}
}

/// Either store, for code outside the hot loops.
#[derive(Clone, Copy)]
pub(crate) enum AnyStore<'a> {
    Packed(&'a Packed),
    Indexed(&'a Indexed<'a>),
}

impl<'a> AnyStore<'a> {
    /// As [`Store::key`], for as long as the store lives.
    pub fn key_of(self, handle: Handle) -> &'a [u8] {
        match self {
            Self::Packed(store) => store.key(handle),
            Self::Indexed(store) => store.key(handle),
        }
    }
}

impl Store for AnyStore<'_> {
    fn len(&self) -> usize {
        match self {
            Self::Packed(store) => store.len(),
            Self::Indexed(store) => store.len(),
        }
    }

    #[inline]
    fn handle(&self, index: usize) -> Handle {
        match self {
            Self::Packed(store) => store.handle(index),
            Self::Indexed(store) => store.handle(index),
        }
    }

    #[inline]
    fn key(&self, handle: Handle) -> &[u8] {
        self.key_of(handle)
    }

    #[inline]
    fn key_at(&self, index: usize) -> &[u8] {
        match self {
            Self::Packed(store) => store.key_at(index),
            Self::Indexed(store) => store.key_at(index),
        }
    }

    #[inline]
    fn prefetch_entries(&self, handles: impl Iterator<Item = Handle>) {
        if let Self::Indexed(store) = self {
            store.prefetch_entries(handles);
        }
    }
}

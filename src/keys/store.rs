//! From a handle to its key. The sort is compiled once for each of the two stores.

use super::{Handle, Indexed, MirrorWindow, PackedStore, Rider};

/// Finds keys by their handles. That is all that the in-cache sort needs.
pub(crate) trait Finder: Sync {
    type Handle: Rider;

    /// Whether keys are likely not to be in cache, so that prefetching them pays.
    #[inline(always)]
    fn is_scattered(&self) -> bool {
        true
    }

    fn key(&self, handle: Self::Handle) -> &[u8];

    /// Starts loading whatever `key` must read to find these keys.
    #[inline(always)]
    fn prefetch_entries(&self, _handles: impl Iterator<Item = Self::Handle>) {}
}

/// The keys of one call.
pub(crate) trait Store: Finder<Handle = Handle> {
    fn len(&self) -> usize;

    /// The handle of the key at position `index` of the input.
    fn handle(&self, index: usize) -> Handle;

    /// The handles and the keys from position `first` on. The slices are equally long.
    #[inline(always)]
    fn fetch<'k>(&'k self, first: usize, handles: &mut [Handle], keys: &mut [&'k [u8]]) {
        for ((index, handle), key) in (first..).zip(handles).zip(keys) {
            (*handle, *key) = (self.handle(index), self.key_at(index));
        }
    }

    /// The key at position `index` of the input.
    fn key_at(&self, index: usize) -> &[u8];

    /// Copies a key into a window of this store's mirror, if it can, and makes `handle` name the copy.
    #[inline(always)]
    fn copy_into<'m>(&self, _window: &mut MirrorWindow<'m>, _handle: &mut Handle) -> Option<&'m [u8]> {
        None
    }

    /// Starts loading what position `index` of the input will need, if there is one.
    #[inline(always)]
    fn prefetch_input(&self, _index: usize) {}
}

/// Either store, for code outside the hot loops.
#[derive(Clone, Copy)]
pub(crate) enum AnyStore<'a> {
    Packed(&'a PackedStore),
    Indexed(&'a Indexed<'a>),
}

impl<'a> AnyStore<'a> {
    /// As [`Finder::key`], for as long as the store lives.
    pub fn key_of(self, handle: Handle) -> &'a [u8] {
        match self {
            Self::Packed(store) => store.key(handle),
            Self::Indexed(store) => store.key(handle),
        }
    }
}

impl Finder for AnyStore<'_> {
    type Handle = Handle;

    #[inline]
    fn key(&self, handle: Handle) -> &[u8] {
        self.key_of(handle)
    }

    #[inline]
    fn prefetch_entries(&self, handles: impl Iterator<Item = Handle>) {
        if let Self::Indexed(store) = self {
            store.prefetch_entries(handles);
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
    fn key_at(&self, index: usize) -> &[u8] {
        match self {
            Self::Packed(store) => store.key_at(index),
            Self::Indexed(store) => store.key_at(index),
        }
    }
}

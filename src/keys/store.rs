//! From a handle to its key. The engine is compiled once for each of the two stores.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{ptr, slice};

use super::prefetch;

/// Names one key of a [`Store`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Handle(u64);

impl Handle {
    /// The key's position in the input, for a handle of an [`Indexed`] store.
    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// The keys of one call.
pub(crate) trait Store: Sync {
    /// Whether `key` reads memory to find a key.
    const INDIRECT: bool;

    fn len(&self) -> usize;

    /// The handle of the key at position `index` of the input.
    fn handle(&self, index: usize) -> Handle;

    fn key(&self, handle: Handle) -> &[u8];

    /// Starts loading whatever `key` must read to find the key.
    fn prefetch_entry(&self, handle: Handle);

    /// Whether some key did not fit a handle. The engine asks once it has made every handle and
    /// before its first output, and gives up if so.
    fn overflowed(&self) -> bool;
}

/// Handles that are the key's address and length, so that a key is one memory access away and a
/// `&[u8]` can be rebuilt from its handle.
pub(crate) struct Packed {
    input: *const [&'static [u8]],
    overflowed: AtomicBool,
}

// SAFETY: the store only reads, and what it reads is `Sync`.
unsafe impl Sync for Packed {}

const LENGTH_BITS: u32 = 16;

impl Packed {
    /// # Safety
    /// The keys outlive the store. `input` stays readable and unchanged until the last call of
    /// `handle`, and `key` is given only handles that this store made.
    pub unsafe fn new(input: *const [&[u8]]) -> Self {
        let input = ptr::slice_from_raw_parts(input.cast(), input.len());
        Self { input, overflowed: AtomicBool::new(false) }
    }

    #[cold]
    fn overflow(&self) -> Handle {
        if !self.overflowed() {
            self.overflowed.store(true, Relaxed);
        }
        // An empty key at a dangling address.
        Handle(1 << LENGTH_BITS)
    }
}

impl Store for Packed {
    const INDIRECT: bool = false;

    fn len(&self) -> usize {
        self.input.len()
    }

    #[inline(always)]
    fn handle(&self, index: usize) -> Handle {
        assert!(index < self.len());
        // SAFETY: in bounds, and readable by the promise made to `new`.
        let key = unsafe { self.input.cast::<&[u8]>().add(index).read() };
        let (address, length) = (key.as_ptr().expose_provenance() as u64, key.len() as u64);
        if address >> (64 - LENGTH_BITS) | length >> LENGTH_BITS != 0 {
            return self.overflow();
        }
        Handle(address << LENGTH_BITS | length)
    }

    #[inline(always)]
    fn key(&self, handle: Handle) -> &[u8] {
        debug_assert_ne!(handle, Handle::default());
        let start = ptr::with_exposed_provenance((handle.0 >> LENGTH_BITS) as usize);
        // SAFETY: `handle` packed these parts from a key that is still alive.
        unsafe { slice::from_raw_parts(start, (handle.0 & ((1 << LENGTH_BITS) - 1)) as usize) }
    }

    #[inline(always)]
    fn prefetch_entry(&self, _handle: Handle) {}

    fn overflowed(&self) -> bool {
        self.overflowed.load(Relaxed)
    }
}

/// A function from positions to keys that outlive it.
pub(crate) trait KeyFunction: Sync {
    fn key(&self, index: usize) -> &[u8];
}

impl<'a, F: Fn(usize) -> &'a [u8] + Sync> KeyFunction for (F, PhantomData<&'a [u8]>) {
    fn key(&self, index: usize) -> &[u8] {
        self.0(index)
    }
}

/// How an [`Indexed`] store finds key `i`.
#[derive(Clone, Copy)]
pub(crate) enum Lookup<'a> {
    Slices(&'a [&'a [u8]]),
    Offsets32(&'a [u32], &'a [u8]),
    Offsets64(&'a [u64], &'a [u8]),
    Function(&'a dyn KeyFunction),
}

/// Handles that are positions in the input. Works for keys of any kind and length.
#[derive(Clone, Copy)]
pub(crate) struct Indexed<'a> {
    lookup: Lookup<'a>,
    len: usize,
    /// The address and stride of the array that `lookup` reads, for prefetching only.
    entries: (usize, usize),
}

impl<'a> Indexed<'a> {
    pub fn new(lookup: Lookup<'a>, len: usize, entries: (usize, usize)) -> Self {
        Self { lookup, len, entries }
    }
}

impl Store for Indexed<'_> {
    const INDIRECT: bool = true;

    fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn handle(&self, index: usize) -> Handle {
        Handle(index as u64)
    }

    #[inline(always)]
    fn key(&self, handle: Handle) -> &[u8] {
        let i = handle.index();
        match self.lookup {
            Lookup::Slices(keys) => keys[i],
            Lookup::Offsets32(offsets, bytes) => &bytes[offsets[i] as usize..offsets[i + 1] as usize],
            Lookup::Offsets64(offsets, bytes) => &bytes[offsets[i] as usize..offsets[i + 1] as usize],
            Lookup::Function(function) => function.key(i),
        }
    }

    #[inline(always)]
    fn prefetch_entry(&self, handle: Handle) {
        let (start, stride) = self.entries;
        prefetch::<u8>(ptr::without_provenance(start.wrapping_add(handle.index().wrapping_mul(stride))));
    }

    fn overflowed(&self) -> bool {
        false
    }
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
    const INDIRECT: bool = true;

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
    fn prefetch_entry(&self, handle: Handle) {
        if let Self::Indexed(store) = self {
            store.prefetch_entry(handle);
        }
    }

    fn overflowed(&self) -> bool {
        matches!(self, Self::Packed(store) if store.overflowed())
    }
}

//! From a handle to its key. The engine is compiled once for each of the two stores.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::sync::{PoisonError, RwLock};
use std::{ptr, slice};

use super::{Rec, prefetch, prefetch_far};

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

    /// The handles of the keys from position `first` on.
    #[inline(always)]
    fn handles(&self, first: usize, handles: &mut [Handle]) {
        for (index, handle) in (first..).zip(handles) {
            *handle = self.handle(index);
        }
    }

    fn key(&self, handle: Handle) -> &[u8];

    /// Starts loading what position `index` of the input will need, if there is one.
    #[inline(always)]
    fn prefetch_input(&self, index: usize) {
        self.prefetch_entry(Handle(index as u64));
    }

    /// Starts loading whatever `key` must read to find the key.
    fn prefetch_entry(&self, handle: Handle);
}

/// Handles that are the key's address and length, so that a key is one memory access away and a
/// `&[u8]` can be rebuilt from its handle.
pub(crate) struct Packed {
    input: *const [&'static [u8]],
    /// The few keys that are too long, or lie too high, for a handle.
    oversized: RwLock<Vec<&'static [u8]>>,
}

// SAFETY: the store only reads the input, and what it reads is `Sync`.
unsafe impl Sync for Packed {}

const LENGTH_BITS: u32 = 16;
/// In place of a length: the handle holds a position in `oversized`.
const ESCAPE: u64 = (1 << LENGTH_BITS) - 1;

impl Packed {
    /// # Safety
    /// The keys outlive the store. Each element of `input` stays readable and unchanged until its
    /// last handle is made, and `key` is given only handles that this store made.
    pub unsafe fn new(input: *const [&[u8]]) -> Self {
        Self { input: ptr::slice_from_raw_parts(input.cast(), input.len()), oversized: RwLock::default() }
    }

    /// Whether a sample says that oversized keys, which take a lock, are rare.
    pub fn suits(keys: &[&[u8]]) -> bool {
        keys.iter().step_by(keys.len() / 1024 + 16).all(|key| pack(key).1)
    }

    #[inline(always)]
    fn input(&self, first: usize, len: usize) -> &[&'static [u8]] {
        assert!(first <= self.len() && len <= self.len() - first);
        // SAFETY: in bounds, and readable by the promise made to `new`.
        unsafe { slice::from_raw_parts(self.input.cast::<&[u8]>().add(first), len) }
    }

    /// The handle of a key that is not in the input.
    ///
    /// # Safety
    /// The key outlives every use of the handle.
    #[cfg(feature = "external")]
    #[inline]
    pub unsafe fn adopt(&self, key: &[u8]) -> Handle {
        let (handle, fits) = pack(key);
        // SAFETY: the caller's promise.
        if fits { handle } else { self.escape(unsafe { &*ptr::from_ref(key) }) }
    }

    /// Writes the keys of `recs`, as `key` would give them.
    pub fn unpack(&self, recs: &[Rec], keys: &mut [MaybeUninit<&[u8]>]) {
        // SAFETY: a raw slice has the layout of a reference, and any bits may be stored here.
        let keys = unsafe { &mut *(ptr::from_mut(keys) as *mut [MaybeUninit<*const [u8]>]) };
        // No branch, so that it vectorises.
        let mut escapes = 0;
        for (key, rec) in keys.iter_mut().zip(recs) {
            key.write(unpack(rec.handle));
            escapes |= (rec.handle.0 & ESCAPE) + 1;
        }
        if escapes > ESCAPE {
            keys.iter_mut().zip(recs).for_each(|(key, rec)| _ = key.write(self.key(rec.handle)));
        }
    }

    #[cold]
    fn escape(&self, key: &'static [u8]) -> Handle {
        let mut oversized = self.oversized.write().unwrap_or_else(PoisonError::into_inner);
        oversized.push(key);
        Handle((oversized.len() as u64 - 1) << LENGTH_BITS | ESCAPE)
    }

    #[cold]
    fn unescape(&self, handle: Handle) -> &[u8] {
        self.oversized.read().unwrap_or_else(PoisonError::into_inner)[(handle.0 >> LENGTH_BITS) as usize]
    }
}

/// The handle of a key, and whether the key fits it.
#[inline(always)]
fn pack(key: &[u8]) -> (Handle, bool) {
    let (address, length) = (key.as_ptr().expose_provenance() as u64, key.len() as u64);
    (
        Handle(address << LENGTH_BITS | length),
        address >> (64 - LENGTH_BITS) | (length + 1) >> LENGTH_BITS == 0,
    )
}

#[inline(always)]
fn unpack(handle: Handle) -> *const [u8] {
    ptr::slice_from_raw_parts(
        ptr::with_exposed_provenance((handle.0 >> LENGTH_BITS) as usize),
        (handle.0 & ESCAPE) as usize,
    )
}

impl Store for Packed {
    const INDIRECT: bool = false;

    fn len(&self) -> usize {
        self.input.len()
    }

    #[inline(always)]
    fn handle(&self, index: usize) -> Handle {
        let key = self.input(index, 1)[0];
        let (handle, fits) = pack(key);
        if fits { handle } else { self.escape(key) }
    }

    #[inline(always)]
    fn handles(&self, first: usize, handles: &mut [Handle]) {
        let keys = self.input(first, handles.len());

        // No branch, so that it vectorises.
        let mut all_fit = true;
        for (handle, key) in handles.iter_mut().zip(keys) {
            let fits;
            (*handle, fits) = pack(key);
            all_fit &= fits;
        }
        if !all_fit {
            (first..).zip(handles).for_each(|(index, handle)| *handle = self.handle(index));
        }
    }

    #[inline(always)]
    fn key(&self, handle: Handle) -> &[u8] {
        debug_assert_ne!(handle, Handle::default());
        if handle.0 & ESCAPE == ESCAPE {
            return self.unescape(handle);
        }
        // SAFETY: `pack` took these parts from a key that is still alive.
        unsafe { &*unpack(handle) }
    }

    #[inline(always)]
    fn prefetch_entry(&self, _handle: Handle) {}

    #[inline(always)]
    fn prefetch_input(&self, index: usize) {
        prefetch_far(self.input.cast::<&[u8]>().wrapping_add(index));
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
}

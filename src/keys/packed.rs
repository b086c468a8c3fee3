//! The store for slices that are sorted where they lie.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::DerefMut;
use std::sync::{OnceLock, PoisonError, RwLock};
use std::{ptr, slice};

use super::mirror::{Mirror, MirrorWindow};
use super::record::{LOOKUP as ESCAPE, LOOKUP_BITS as LENGTH_BITS};
use super::{Finder, Handle, Rec, Store, prefetch_far};

/// Handles that are the key's address and length, so that a key is one memory access away and a
/// `&[u8]` can be rebuilt from its handle.
///
/// ```text
/// handle:  address - 1 (48 bits) | length (16 bits)       so that zeros are an empty key, not null
///     or:  position in `oversized` | all ones
/// ```
pub(crate) struct PackedStore {
    input: *const [&'static [u8]],
    /// The few keys that are too long, or lie too high, for a handle.
    oversized: RwLock<Vec<&'static [u8]>>,
    /// The copies of the keys, if any, and the buffer that holds them.
    mirror: OnceLock<(Mirror, Box<dyn Send + Sync>)>,
}

// SAFETY: the store only reads the input, and what it reads is `Sync`.
unsafe impl Sync for PackedStore {}

impl PackedStore {
    /// # Safety
    /// The keys outlive the store. Each element of `input` stays readable and unchanged until its
    /// last handle is made. The store's handles go to no other store, and none of another comes here.
    pub unsafe fn new(input: *const [&[u8]]) -> Self {
        Self {
            input: ptr::slice_from_raw_parts(input.cast(), input.len()),
            oversized: RwLock::default(),
            mirror: OnceLock::new(),
        }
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

    /// Lets keys be copied into `buffer`: those between two neighbours of `borders`, which are rising
    /// addresses, through one window. A store has one mirror at most; later calls give no windows.
    pub fn mirror<B: DerefMut<Target = [u8]> + Send + Sync + 'static>(
        &self,
        buffer: B,
        borders: &[usize],
    ) -> Vec<MirrorWindow<'_>> {
        let mut windows = Vec::new();
        self.mirror.get_or_init(|| {
            let mut owner = Box::new(buffer);
            // SAFETY: the store keeps the owner in its box, and never uses it again.
            let (mirror, opened) = Mirror::new(unsafe { &mut *ptr::from_mut::<[u8]>(&mut owner) }, borders);
            windows = opened;
            (mirror, owner)
        });
        windows
    }

    /// Writes the keys of `recs`: the originals, where a handle is that of a copy.
    #[inline(always)]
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
        if let Some((mirror, _)) = self.mirror.get() {
            for key in keys.iter_mut().take(recs.len()) {
                // SAFETY: it has just been written.
                key.write(mirror.original(unsafe { key.assume_init() }));
            }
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
    let (address, length) = (key.as_ptr().expose_provenance() as u64 - 1, key.len() as u64);
    (Handle(address << LENGTH_BITS | length), fits(address, length + 1))
}

#[inline(always)]
fn fits(address: u64, length_and_one: u64) -> bool {
    address >> (64 - LENGTH_BITS) | length_and_one >> LENGTH_BITS == 0
}

#[inline(always)]
fn unpack(handle: Handle) -> *const [u8] {
    ptr::slice_from_raw_parts(
        ptr::with_exposed_provenance((handle.0 >> LENGTH_BITS) as usize + 1),
        (handle.0 & ESCAPE) as usize,
    )
}

impl Finder for PackedStore {
    type Handle = Handle;

    #[inline(always)]
    fn key(&self, handle: Handle) -> &[u8] {
        if handle.0 & ESCAPE == ESCAPE {
            return self.unescape(handle);
        }
        // SAFETY: `pack` took these parts from a key that is still alive.
        unsafe { &*unpack(handle) }
    }
}

impl Store for PackedStore {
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
    fn fetch<'k>(&'k self, first: usize, handles: &mut [Handle], copies: &mut [&'k [u8]]) {
        let keys = self.input(first, handles.len());
        copies.iter_mut().zip(keys).for_each(|(copy, &key)| *copy = key);
        // No branch, so that it vectorises.
        let (mut addresses, mut lengths) = (0, 0);
        for (handle, &key) in handles.iter_mut().zip(keys) {
            *handle = pack(key).0;
            (addresses, lengths) = (addresses | key.as_ptr().addr(), lengths | (key.len() + 1));
        }
        if !fits(addresses as u64, lengths as u64) {
            (first..).zip(handles).for_each(|(index, handle)| *handle = self.handle(index));
        }
    }

    #[inline(always)]
    fn key_at(&self, index: usize) -> &[u8] {
        self.input(index, 1)[0]
    }

    #[inline(always)]
    fn copy_into<'m>(&self, window: &mut MirrorWindow<'m>, handle: &mut Handle) -> Option<&'m [u8]> {
        let copy = window.copy(self.key(*handle))?;
        let (packed, fits) = pack(copy);
        fits.then(|| {
            *handle = packed;
            copy
        })
    }

    #[inline(always)]
    fn prefetch_input(&self, index: usize) {
        prefetch_far(self.input.cast::<&[u8]>().wrapping_add(index));
    }
}

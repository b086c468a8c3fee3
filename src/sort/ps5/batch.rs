//! The keys that go through a step together, stage by stage, so that their work overlaps.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::hint::select_unpredictable;
use std::ptr;

use crate::keys::simd::Simd;
use crate::keys::word::Plain;
use crate::keys::{Handle, MirrorWindow, Rec, Store, eight_back, prefetch_far, rest_len};

pub(crate) const BATCH: usize = 128;

/// A *pad* for each key of a batch: 16 zeroed bytes, into whose second half a short key is copied, so that a load of
/// eight bytes stays in bounds.
pub(super) type Pads = [Cell<[u8; 16]>; BATCH];

pub(super) fn new_pads() -> Pads {
    [const { Cell::new([0; 16]) }; BATCH]
}

/// Stands in where a batch has no key.
const NO_KEY: *const [u8] = &[0; 8];

pub(super) struct Batch<'k, K> {
    store: &'k K,
    /// Each is `NO_KEY`, a key of the store, or in the second half of a pad.
    keys: [*const [u8]; BATCH],
    pads: &'k Pads,
    handles: [Handle; BATCH],
    len: usize,
}

impl<'k, K: Store> Batch<'k, K> {
    pub fn new(store: &'k K, pads: &'k Pads) -> Self {
        Self { store, keys: [NO_KEY; BATCH], pads, handles: [Handle::default(); BATCH], len: 0 }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.min(BATCH)
    }

    #[inline(always)]
    pub fn handles(&self) -> [Handle; BATCH] {
        self.handles
    }

    /// Takes the `len` keys from input position `first`.
    #[inline(always)]
    pub fn take_keys(&mut self, simd: impl Simd, first: usize, len: usize) {
        let store = self.store;
        let handles = &mut self.handles[..len];
        // SAFETY: a raw slice has the layout of a reference, and each of these is readable for `'k`. One that points into
        // a pad does not outlast the call, since `fetch` has nowhere to keep it.
        let keys = unsafe { &mut *(ptr::from_mut(&mut self.keys[..len]) as *mut [&'k [u8]]) };
        // In a function of its own, since the compiler does not vectorise a loop over two arrays of one structure.
        simd.enter(
            #[inline(always)]
            move || store.fetch(first, handles, keys),
        );
        self.close(len);
    }

    /// Replaces the keys by copies in `window`, where it can.
    #[inline(always)]
    pub fn mirror(&mut self, window: &mut MirrorWindow<'k>) {
        for (key, handle) in self.keys.iter_mut().zip(&mut self.handles).take(self.len) {
            if let Some(copy) = self.store.copy_into(window, handle) {
                *key = copy;
            }
        }
    }

    /// Takes as many of `blocks` as fit, and returns their number.
    #[inline(always)]
    pub fn take_blocks(&mut self, blocks: &[&[Rec]]) -> usize {
        let mut len = 0;
        let mut taken = 0;
        while let Some(block) = blocks.get(taken).filter(|block| len + block.len() <= BATCH) {
            self.store.prefetch_entries(block.iter().map(|rec| rec.handle));
            self.handles[len..].iter_mut().zip(*block).for_each(|(handle, rec)| *handle = rec.handle);
            (len, taken) = (len + block.len(), taken + 1);
        }
        for (key, &handle) in self.keys.iter_mut().zip(&self.handles[..len]) {
            *key = self.store.key(handle);
        }
        self.close(len);
        taken
    }

    #[inline(always)]
    fn close(&mut self, len: usize) {
        self.keys[len..].fill(NO_KEY);
        self.len = len;
    }

    /// Key `index`, unless it is shorter than `least` bytes or than eight.
    #[inline(always)]
    pub fn long_key(&self, index: usize, least: usize) -> Option<&'k [u8]> {
        // SAFETY: it is too long to be in a pad, and the store outlives `'k`.
        (self.keys[index].len() >= least.max(8)).then(|| unsafe { &*self.keys[index] })
    }

    /// If the keys seem short and lie end to end: the first one's address, and the mean bytes of four keys. Then a
    /// few prefetches cover all.
    #[inline(always)]
    pub fn dense(&self) -> Option<(*const u8, usize)> {
        let (first, last) = (self.keys[0].cast::<u8>(), self.keys[BATCH - 1].cast::<u8>());
        let four = last.addr().wrapping_sub(first.addr()) / (BATCH / 4);
        (1..=128).contains(&four).then_some((first, four))
    }

    /// Starts loading a key's byte at `depth`, which it need not have.
    #[inline(always)]
    pub fn prefetch(&self, index: usize, depth: usize) {
        prefetch_far(self.keys[index].cast::<u8>().wrapping_add(depth));
    }

    /// Without masked loads, a key of fewer than eight bytes is slow to read, and a step reads a
    /// key several times. So this replaces each such key with a copy in a pad. Call it once for a batch.
    #[inline(always)]
    pub fn pad<S: Simd>(&mut self, simd: S) -> Padded<'_> {
        let keys = &mut self.keys;
        let pads = self.pads;
        if S::MASKS_LOADS {
            return Padded::new(keys, pads);
        }
        let mut sizes = [0; BATCH];
        sizes.iter_mut().zip(&*keys).for_each(|(size, key)| *size = (key.len().min(8) / 4) as u8);
        let mut replace = |index: usize| {
            pads[index].set([0; 16]);
            let (key, copy) = (keys[index], pads[index].as_ptr().cast::<u8>().wrapping_add(8));
            keys[index] = ptr::slice_from_raw_parts(copy, key.len());
            (key.cast::<u8>(), key.len(), copy)
        };
        each_marked(
            marks(simd, &sizes, 1),
            #[inline(always)]
            |index| {
                let (key, len, copy) = replace(index);
                for at in [0, len - 4] {
                    debug_assert!((4..8).contains(&len));
                    // SAFETY: the key has four to seven bytes, and the pad has room for eight.
                    unsafe { *copy.add(at).cast::<[u8; 4]>() = *key.add(at).cast() };
                }
            },
        );
        each_marked(
            marks(simd, &sizes, 0),
            #[inline(always)]
            |index| {
                let (key, len, copy) = replace(index);
                let key = select_unpredictable(len == 0, copy.cast_const(), key);
                for at in [0, (len / 2) as isize, len as isize - 1] {
                    debug_assert!(len < 4);
                    // SAFETY: `key` has one to three bytes, or is the middle of the pad.
                    unsafe { *copy.offset(at) = *key.offset(at) };
                }
            },
        );
        Padded::new(keys, pads)
    }
}

/// A batch's keys, of which each has eight bytes or lies in a pad, unless loads are masked.
#[derive(Clone, Copy)]
pub(super) struct Padded<'b> {
    keys: &'b [*const [u8]; BATCH],
    /// For the assertions alone: without them, the type is one pointer.
    #[cfg(debug_assertions)]
    pads: &'b Pads,
}

impl<'b> Padded<'b> {
    #[inline(always)]
    fn new(keys: &'b [*const [u8]; BATCH], _pads: &'b Pads) -> Self {
        Self {
            keys,
            #[cfg(debug_assertions)]
            pads: _pads,
        }
    }

    /// Asserts, in a debug build, that a key has eight bytes or lies in a pad.
    #[inline(always)]
    fn check(self, _key: *const [u8]) {
        #[cfg(debug_assertions)]
        assert!(_key.len() >= 8 || self.pads.as_ptr_range().contains(&_key.cast()));
    }
}

/// The keys of a batch, as a classifier reads them.
pub(crate) trait BatchKeys<'b>: Copy {
    fn key(self, index: usize) -> &'b [u8];

    /// The plain word of a key.
    #[inline(always)]
    fn word<S: Simd>(self, simd: S, index: usize, depth: usize) -> u64 {
        Plain::read(simd, self.key(index), depth)
    }

    /// The same at depth 0.
    #[inline(always)]
    fn first_word<S: Simd>(self, simd: S, index: usize) -> u64 {
        self.word(simd, index, 0)
    }
}

impl<'b> BatchKeys<'b> for Padded<'b> {
    #[inline(always)]
    fn key(self, index: usize) -> &'b [u8] {
        // SAFETY: the store and the pads outlive the batch, and only `pad` writes the pads.
        unsafe { &*self.keys[index] }
    }

    #[inline(always)]
    fn word<S: Simd>(self, simd: S, index: usize, depth: usize) -> u64 {
        if S::MASKS_LOADS {
            return Plain::read(simd, self.key(index), depth);
        }
        let key = self.keys[index];
        self.check(key);
        // SAFETY: the key has eight bytes, or its pad has as many before it.
        let eight = unsafe { eight_back(key.cast(), key.len(), depth) };
        Plain::from_rest(eight, rest_len(key.len(), depth))
    }

    #[inline(always)]
    fn first_word<S: Simd>(self, simd: S, index: usize) -> u64 {
        let key = self.keys[index];
        let eight = if S::MASKS_LOADS {
            simd.first_eight(self.key(index))
        } else {
            self.check(key);
            // SAFETY: the key has eight bytes, or is padded with zeros to as many.
            u64::from_be_bytes(unsafe { *key.cast() })
        };
        Plain::from_rest(eight, key.len())
    }
}

/// A bit for each key of a batch.
pub(super) type MarkedKeys = [u64; BATCH / 64];

/// Marks the keys whose kind is `wanted`.
#[inline(always)]
pub(super) fn marks(simd: impl Simd, kinds: &[u8; BATCH], wanted: u8) -> MarkedKeys {
    let mut marks = MarkedKeys::default();
    for (marks, kinds) in marks.iter_mut().zip(kinds.as_chunks().0) {
        *marks = simd.positions_of(kinds, wanted);
    }
    marks
}

/// Calls `body` with each marked key's place. Unlike a test for each key, this seldom mispredicts.
#[inline(always)]
pub(super) fn each_marked(marks: MarkedKeys, mut body: impl FnMut(usize)) {
    for (first, mut bits) in (0..).step_by(64).zip(marks) {
        while bits != 0 {
            body((first + bits.trailing_zeros() as usize) % BATCH);
            bits &= bits - 1;
        }
    }
}

//! The store for keys of any kind, whose handles know their positions in the input.
//!
//! Looking a key up by its position costs a cache miss, or a call. So the bits that the position
//! leaves free hold a *hint*: the key's length, and its distance from a base address that a block
//! of neighbouring keys shares. A key that does not fit is looked up.
//!
//! ```text
//! handle:  position | distance | length (the low 16 bits all ones: no hint)
//! ```

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::{ptr, slice};

use super::record::{LOOKUP, LOOKUP_BITS};
use super::{Finder, Handle, Store, prefetch};

/// The most base addresses: few enough to stay in the first-level cache.
const BLOCKS: usize = 256;
/// Shifting a handle right by this many bits gives the number of its key's block.
const BLOCK_SHIFT: u32 = u64::BITS - BLOCKS.ilog2();
/// The least keys in a block, as a power of two.
const BLOCK_BITS: u32 = 6;

/// A function from positions to keys that outlive it.
pub(crate) trait KeyFunction: Sync {
    fn key(&self, index: usize) -> &[u8];

    /// The keys from position `first` on, in one call.
    fn fetch<'k>(&'k self, first: usize, keys: &mut [&'k [u8]]) {
        keys.iter_mut().zip(first..).for_each(|(key, index)| *key = self.key(index));
    }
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

/// The fields of a handle.
#[derive(Clone, Copy)]
struct Fields {
    length_bits: u32,
    position_shift: u32,
    length_mask: u64,
    distance_mask: u64,
}

impl Fields {
    /// Every handle is a position above [`LOOKUP`].
    const NO_HINTS: Self =
        Self { length_bits: 0, position_shift: LOOKUP_BITS, length_mask: 0, distance_mask: 0 };

    #[inline(always)]
    fn pack(self, index: usize, key: &[u8], base: usize) -> Handle {
        let Self { length_bits, position_shift, length_mask, distance_mask, .. } = self;
        let (distance, length) =
            (key.as_ptr().expose_provenance().wrapping_sub(base) as u64, key.len() as u64);
        let fits = distance & !distance_mask | (length + 1) & !length_mask == 0;
        Handle(
            (index as u64) << position_shift | if fits { distance << length_bits | length } else { LOOKUP },
        )
    }

    /// Packs the keys from position `first` on, in the hope that all fit: that loop vectorises.
    #[inline(always)]
    fn pack_all(self, first: usize, keys: &[&[u8]], base: usize, handles: &mut [Handle]) {
        let mut position = (first as u64) << self.position_shift;
        let (mut distances, mut lengths) = (0, 0);
        for (handle, key) in handles.iter_mut().zip(keys) {
            let (distance, length) =
                (key.as_ptr().expose_provenance().wrapping_sub(base) as u64, key.len() as u64);
            *handle = Handle(position | distance << self.length_bits | length);
            position = position.wrapping_add(1 << self.position_shift);
            (distances, lengths) = (distances | distance, lengths | (length + 1));
        }
        if distances & !self.distance_mask | lengths & !self.length_mask != 0 {
            for ((handle, &key), index) in handles.iter_mut().zip(keys).zip(first..) {
                *handle = self.pack(index, key, base);
            }
        }
    }
}

pub(crate) struct Indexed<'a> {
    lookup: Lookup<'a>,
    len: usize,
    /// The address and stride of the array that `lookup` reads, for prefetching only.
    entries: (usize, usize),
    fields: Fields,
    bases: [usize; BLOCKS],
    /// Nearly all keys have hints, so the input array is seldom read, and not worth prefetching.
    hinted: bool,
}

impl<'a> Indexed<'a> {
    /// A store without hints, for keys whose slices are in cache or are read once.
    pub fn of_slices(keys: &'a [&'a [u8]]) -> Self {
        Self::plain(Lookup::Slices(keys), keys.len(), (0, 0))
    }

    /// A store without hints, of which few keys are read.
    #[cfg(feature = "external")]
    pub fn of_function(keys: &'a dyn KeyFunction, len: usize) -> Self {
        Self::plain(Lookup::Function(keys), len, (0, 0))
    }

    fn plain(lookup: Lookup<'a>, len: usize, entries: (usize, usize)) -> Self {
        Self { lookup, len, entries, fields: Fields::NO_HINTS, bases: [1; BLOCKS], hinted: false }
    }

    /// A store whose hints are shaped by a few keys of each block.
    ///
    /// # Safety
    /// The store's handles go to no other store, and none of another comes here.
    pub unsafe fn new(lookup: Lookup<'a>, len: usize, entries: (usize, usize)) -> Self {
        let bits = |number: usize| usize::BITS - number.leading_zeros();
        let mut store = Self::plain(lookup, len, entries);
        let position_bits = bits(len).max(BLOCK_BITS + BLOCKS.ilog2());
        let block_bits = position_bits - BLOCKS.ilog2();
        let blocks = len.div_ceil(1 << block_bits);
        let (mut spreads, mut lengths) = ([0; BLOCKS], [0; BLOCKS]);
        for block in 0..blocks {
            let (first, last) =
                (block << block_bits, (len - 1).min(block << block_bits | ((1 << block_bits) - 1)));
            // An empty key may have any address.
            let [low, high] =
                [[first, last.min(first + 1)], [last, first.max(last.saturating_sub(1))]].map(|pair| {
                    std::cmp::max_by_key(store.key_at(pair[0]), store.key_at(pair[1]), |key| key.len())
                });
            let (start, end) = (low.as_ptr().addr(), high.as_ptr().addr());
            (spreads[block], lengths[block]) = (start.abs_diff(end), low.len().max(high.len()));
            store.bases[block] = start;
        }
        let usual = |values: &mut [usize; BLOCKS]| {
            values[..blocks].sort_unstable();
            bits(values[blocks * 7 / 8])
        };
        // One bit for the distance's sign, and one for keys beyond the sampled ones. Of what is
        // then left over, each field gets half.
        let (distance_bits, length_bits) = (usual(&mut spreads) + 2, usual(&mut lengths) + 1);
        let position_shift = u64::BITS - position_bits;
        let room = position_shift.checked_sub(distance_bits + length_bits);
        let Some(spare) = room.filter(|_| position_shift >= LOOKUP_BITS && length_bits <= LOOKUP_BITS) else {
            return store;
        };
        let length_bits = LOOKUP_BITS.min(length_bits + spare / 2);
        let distance_mask = (1u64 << (position_shift - length_bits)) - 1;
        store
            .bases
            .iter_mut()
            .for_each(|base| *base = base.wrapping_sub((distance_mask / 2) as usize).max(1));
        store.fields =
            Fields { length_bits, position_shift, length_mask: (1 << length_bits) - 1, distance_mask };
        store.hinted = true;
        store
    }

    /// The key's position in the input.
    #[inline(always)]
    pub fn position(&self, handle: Handle) -> usize {
        (handle.0 >> self.fields.position_shift) as usize
    }

    #[inline(always)]
    fn base(&self, handle: u64) -> usize {
        self.bases[(handle >> BLOCK_SHIFT) as usize]
    }

    /// Out of line, so that the loops that find keys by their hints stay short.
    #[cold]
    #[inline(never)]
    fn look_up(&self, handle: Handle) -> &[u8] {
        self.key_at(self.position(handle))
    }

    #[inline(always)]
    fn prefetch_entry(&self, index: usize) {
        let (start, stride) = self.entries;
        prefetch::<u8>(ptr::without_provenance(start.wrapping_add(index.wrapping_mul(stride))));
    }
}

impl Finder for Indexed<'_> {
    type Handle = Handle;

    #[inline(always)]
    fn key(&self, handle: Handle) -> &[u8] {
        let Fields { length_bits, length_mask, distance_mask, .. } = self.fields;
        let length = handle.0 & length_mask;
        if length == length_mask {
            return match self.lookup {
                Lookup::Slices(keys) => keys[self.position(handle)],
                _ => self.look_up(handle),
            };
        }
        let address = self.base(handle.0).wrapping_add((handle.0 >> length_bits & distance_mask) as usize);
        debug_assert!(address != 0 && (length == 0 || self.position(handle) < self.len));
        // SAFETY: `pack` took these parts from a key that outlives the store.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(address), length as usize) }
    }

    #[inline(always)]
    fn prefetch_entries(&self, handles: impl Iterator<Item = Handle>) {
        if !self.hinted {
            handles.for_each(|handle| self.prefetch_entry(self.position(handle)));
        }
    }
}

impl Store for Indexed<'_> {
    fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    fn handle(&self, index: usize) -> Handle {
        if !self.hinted {
            return Handle((index as u64) << LOOKUP_BITS | LOOKUP);
        }
        self.fields.pack(index, self.key_at(index), self.base((index as u64) << self.fields.position_shift))
    }

    #[inline(always)]
    fn fetch<'k>(&'k self, first: usize, handles: &mut [Handle], keys: &mut [&'k [u8]]) {
        #[inline(always)]
        fn copy<'k>(copies: &mut [&'k [u8]], keys: impl Iterator<Item = &'k [u8]>) {
            copies.iter_mut().zip(keys).for_each(|(copy, key)| *copy = key);
        }
        let end = first + keys.len();
        match self.lookup {
            Lookup::Slices(slices) => copy(keys, slices[first..end].iter().copied()),
            Lookup::Offsets32(offsets, bytes) => {
                copy(
                    keys,
                    offsets[first..=end].windows(2).map(|ends| &bytes[ends[0] as usize..ends[1] as usize]),
                );
            }
            Lookup::Offsets64(offsets, bytes) => {
                copy(
                    keys,
                    offsets[first..=end].windows(2).map(|ends| &bytes[ends[0] as usize..ends[1] as usize]),
                );
            }
            Lookup::Function(function) => function.fetch(first, keys),
        }
        // The keys of a block have one base, so they are packed together.
        let block_bits = BLOCK_SHIFT - self.fields.position_shift;
        let mut done = 0;
        while done < keys.len() {
            let index = first + done;
            let fields = self.fields;
            let len = if self.hinted {
                (keys.len() - done).min((1 << block_bits) - index % (1 << block_bits))
            } else {
                keys.len()
            };
            let base = self.base((index as u64) << fields.position_shift);
            fields.pack_all(index, &keys[done..][..len], base, &mut handles[done..][..len]);
            done += len;
        }
    }

    #[inline(always)]
    fn key_at(&self, i: usize) -> &[u8] {
        match self.lookup {
            Lookup::Slices(keys) => keys[i],
            Lookup::Offsets32(offsets, bytes) => &bytes[offsets[i] as usize..offsets[i + 1] as usize],
            Lookup::Offsets64(offsets, bytes) => &bytes[offsets[i] as usize..offsets[i + 1] as usize],
            Lookup::Function(function) => function.key(i),
        }
    }

    #[inline(always)]
    fn prefetch_input(&self, index: usize) {
        self.prefetch_entry(index);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn a_handle_finds_its_key_and_position_with_or_without_a_hint() {
        let text = vec![7; 1 << 22];
        let far = [1, 2, 3];
        // The last two leave a hint few bits, and none.
        for len in [
            0,
            1,
            63,
            64,
            65,
            20_000,
            1 << 16,
            usize::MAX >> (usize::BITS / 3),
            usize::MAX >> (usize::BITS / 4),
        ] {
            let key = |index: usize| match Random::new(index as u64).below(100) {
                0 => &far[..],
                1 => &[],
                2 => &text[..],
                draw => &text[index % 1000..][..draw % 9],
            };
            let function = (key, PhantomData);
            // SAFETY: its handles go nowhere else.
            let store = unsafe { Indexed::new(Lookup::Function(&function), len, (0, 0)) };
            let first = len.saturating_sub(3000);
            let mut hints = 0;
            let mut handles = vec![Handle::default(); len - first];
            let mut fetched = vec![&far[..]; len - first];
            store.fetch(first, &mut handles, &mut fetched);
            assert!((first..len).zip(fetched).all(|(index, fetched)| ptr::eq(fetched, key(index))));
            for (index, &handle) in (first..len).zip(&handles) {
                assert!(handle == store.handle(index) && store.position(handle) == index, "{index} of {len}");
                assert!(ptr::eq(store.key(handle), key(index)), "{index} of {len}");
                hints += usize::from(!handle.0 & store.fields.length_mask != 0);
            }
            assert!(!(20_000..=1 << 16).contains(&len) || (2700..3000).contains(&hints), "{hints} of {len}");
        }
    }

    #[test]
    fn handles_that_safe_code_can_get_are_checked_by_every_store() {
        let (many, few) = ([&b"key"[..]; 500], [&b"a"[..], b"b"]);
        let foreign = Indexed::of_slices(&many).handle(499);
        // SAFETY: the keys outlive the stores, whose handles go nowhere.
        let (hinted, packed) =
            unsafe { (Indexed::new(Lookup::Slices(&few), 2, (0, 0)), crate::keys::PackedStore::new(&few)) };
        assert!(hinted.key(Handle::default()).is_empty());
        let refused =
            |find: &dyn Fn() -> usize| std::panic::catch_unwind(std::panic::AssertUnwindSafe(find)).is_err();
        assert!(refused(&|| packed.key(foreign).len()));
        assert!(refused(&|| hinted.key(Indexed::of_slices(&many).handle(1 << 47)).len()));
        assert!(few.contains(&hinted.key(foreign)));
    }
}

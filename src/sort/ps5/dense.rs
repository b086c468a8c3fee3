//! Denser copies of [carried](super::carry) keys that use few different bytes, such as bases, digits or hex digits.
//!
//! Each character becomes its rank in the alphabet, in two or four bits. So a word holds 28 or 14 characters instead of
//! seven, and there is less to copy. A *chunk* of 32 characters is padded with zero bits, and followed by a byte that
//! counts its real characters. Packed keys then have the order of the keys, as byte strings.
//!
//! ```text
//! with the alphabet "ACGT":    ranks                            count
//! "GA"                         10 00 00 00  00 … 00             2      the same bits as the next, but fewer are real
//! "GAAA"                       10 00 00 00  00 … 00             4
//! "GATTC"                      10 00 11 11  01 … 00             5
//! ```

use crate::keys::code;
use crate::keys::simd::{Passes, Simd};

/// The characters in a chunk.
const CHUNK: usize = 32;

/// The bytes that some keys hold.
#[derive(Clone, Copy, Default)]
pub(super) struct ByteSet([u128; 2]);

impl ByteSet {
    pub fn add(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.0[usize::from(byte / 128)] |= 1 << (byte % 128));
    }

    pub fn union(self, other: Self) -> Self {
        Self([self.0[0] | other.0[0], self.0[1] | other.0[1]])
    }

    /// None if the bytes are too many.
    pub fn alphabet(self) -> Option<Alphabet> {
        let has = |&byte: &u8| self.0[usize::from(byte / 128)] >> (byte % 128) & 1 == 1;
        let found: Vec<u8> = (0..=u8::MAX).filter(has).collect();
        let mut symbols = [*found.last()?; 16];
        symbols.get_mut(..found.len())?.copy_from_slice(&found);
        Some(Alphabet { symbols, bits: if found.len() <= 4 { 2 } else { 4 } })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Alphabet {
    /// Ascending. The last one is repeated to fill the array.
    symbols: [u8; 16],
    /// The bits of a rank.
    bits: usize,
}

impl Alphabet {
    /// The bytes of a packed chunk, with its count.
    #[inline(always)]
    fn chunk_bytes(&self) -> usize {
        CHUNK / 8 * self.bits + 1
    }

    /// The bytes that a key of `len` characters is packed into.
    #[inline(always)]
    pub fn packed_len(&self, len: usize) -> usize {
        len.div_ceil(CHUNK) * self.chunk_bytes()
    }

    /// Fills `packed`, which has the `key`'s [packed length](Self::packed_len). False if the key has a foreign byte.
    #[inline(always)]
    pub fn pack(&self, simd: impl Simd, key: &[u8], packed: &mut [u8]) -> bool {
        if self.bits == 2 {
            self.pack_as::<2>(simd, key, packed)
        } else {
            self.pack_as::<4>(simd, key, packed)
        }
    }

    #[inline(always)]
    fn pack_as<const BITS: usize>(&self, simd: impl Simd, key: &[u8], packed: &mut [u8]) -> bool {
        let mut is_known = true;
        for (index, packed) in packed.chunks_exact_mut(CHUNK / 8 * BITS + 1).enumerate() {
            let count = (key.len() - index * CHUNK).min(CHUNK);
            // A short last chunk is read from further back, and the ranks that it has twice are shifted out.
            let mut padded = [self.symbols[0]; CHUNK];
            let chars = key[..index * CHUNK + count].last_chunk().unwrap_or_else(|| {
                padded[CHUNK - count..].copy_from_slice(key);
                &padded
            });
            let (ranks, all_known) = simd.passes().dense_ranks::<BITS>(&self.symbols, chars);
            let ranks = ranks << (128 - BITS * count);
            packed[..CHUNK / 8 * BITS].copy_from_slice(&ranks.to_be_bytes()[..CHUNK / 8 * BITS]);
            packed[CHUNK / 8 * BITS] = count as u8;
            is_known &= all_known;
        }
        is_known
    }

    /// The characters of a packed key.
    fn len(&self, packed: &[u8]) -> usize {
        packed.last().map_or(0, |&count| (packed.len() / self.chunk_bytes() - 1) * CHUNK + usize::from(count))
    }

    /// The code of a key after the `previous` one, from their packed forms, which share `same` bytes.
    pub fn code(&self, previous: &[u8], packed: &[u8], same: usize, width: usize) -> u64 {
        let mut lcp = self.len(previous);
        if let Some(byte) = previous.get(same) {
            // If only the counts differ, this lands beyond the previous key's end.
            let bits = same % self.chunk_bytes() * 8 + (byte ^ packed[same]).leading_zeros() as usize;
            lcp = lcp.min(same / self.chunk_bytes() * CHUNK + bits / self.bits);
        }
        let remaining = self.len(packed) - lcp;
        let mut chars = [0; 8];
        for (char, at) in chars.iter_mut().zip(lcp..lcp + remaining.min(width)) {
            let bit = at % CHUNK * self.bits;
            let byte = packed[at / CHUNK * self.chunk_bytes() + bit / 8];
            *char = self.symbols[usize::from(byte << (bit % 8) >> (8 - self.bits))];
        }
        code::from_chars(lcp, u64::from_be_bytes(chars), remaining, width)
    }
}

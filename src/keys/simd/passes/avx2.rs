//! The passes in AVX2, which the AVX-512 back end uses too. A vector holds two records. What is
//! left over at an end goes to the portable twin.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::{Passes, Survey};
use crate::keys::Rec;
use crate::keys::Rider;
use crate::keys::code::{BLIND, LCP_BITS, LCP_SHIFT, OPEN, SHORT_LCPS};
use crate::keys::simd::Portable;
use crate::keys::simd::avx2::Avx2;
use crate::keys::word::{Form, Plain, TAG};

/// The first four records.
#[inline(always)]
fn load(recs: &[Rec<impl Rider>]) -> [__m256i; 2] {
    // SAFETY: four records are two vectors of integers.
    unsafe { recs[..4].as_ptr().cast::<[__m256i; 2]>().read_unaligned() }
}

#[inline(always)]
fn store(recs: &mut [Rec<impl Rider>], vectors: [__m256i; 2]) {
    // SAFETY: as in `load`.
    unsafe { recs[..4].as_mut_ptr().cast::<[__m256i; 2]>().write_unaligned(vectors) }
}

#[inline(always)]
fn splat(value: u64) -> __m256i {
    // SAFETY: any 32 bytes are a vector.
    unsafe { transmute([value; 4]) }
}

impl Avx2 {
    /// The words of the first four records, in the order 0, 2, 1, 3.
    #[inline(always)]
    fn words(self, recs: &[Rec<impl Rider>]) -> __m256i {
        let [low, high] = load(recs);
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm256_unpacklo_epi64(low, high) }
    }

    /// [`code::from_words`](crate::keys::code::from_words) in four lanes, for short codes. Counts of
    /// bytes lie in the lanes' lowest bytes.
    #[inline(always)]
    fn codes(self, previous: __m256i, words: __m256i, depth: usize, width: usize) -> __m256i {
        // SAFETY: `self` proves the CPU features.
        unsafe {
            // Each lane's seven characters from the first on, and then a zero.
            let (low, high) = (0x8001_0203_0405_0607_u64 as i64, 0x8009_0A0B_0C0D_0E0F_u64 as i64);
            let same = _mm256_cmpeq_epi8(previous, words);
            let same = _mm256_shuffle_epi8(same, _mm256_setr_epi64x(low, high, low, high));
            // The carry runs through the bytes of the prefix, and clears them.
            let prefix = _mm256_andnot_si256(_mm256_add_epi64(same, splat(1)), same);
            let shared = _mm256_sad_epu8(_mm256_and_si256(prefix, splat(u64::MAX / 255)), splat(0));
            let shared = _mm256_min_epu8(shared, _mm256_and_si256(previous, splat(TAG)));
            let remaining = _mm256_subs_epu8(_mm256_and_si256(words, splat(TAG)), shared);
            let lcp = _mm256_sub_epi64(
                splat(!(depth as u64) << LCP_SHIFT),
                _mm256_slli_epi64::<{ LCP_SHIFT as i32 }>(shared),
            );
            if width == 0 {
                let open = _mm256_cmpgt_epi8(remaining, splat(0));
                return _mm256_or_si256(lcp, _mm256_and_si256(open, splat(OPEN | BLIND)));
            }
            let room =
                _mm256_min_epu8(splat(width as u64), _mm256_sub_epi8(splat(Plain::CHARS as u64), shared));
            let count = _mm256_min_epu8(remaining, room);
            let blind = _mm256_and_si256(_mm256_cmpeq_epi8(count, splat(0)), splat(BLIND));
            let flags =
                _mm256_and_si256(_mm256_cmpgt_epi8(remaining, room), _mm256_or_si256(blind, splat(OPEN)));
            let chars = _mm256_andnot_si256(
                _mm256_srlv_epi64(splat(u64::MAX), _mm256_slli_epi64::<3>(count)),
                _mm256_sllv_epi64(words, _mm256_slli_epi64::<3>(shared)),
            );
            let chars = _mm256_srli_epi64::<{ LCP_BITS as i32 }>(chars);
            _mm256_or_si256(_mm256_or_si256(lcp, chars), _mm256_or_si256(flags, count))
        }
    }
}

impl Passes for Avx2 {
    #[inline(always)]
    fn dense_ranks<const BITS: usize>(self, symbols: &[u8; 16], chars: &[u8; 32]) -> (u128, bool) {
        // SAFETY: `self` proves the CPU features. Any bytes are a vector, or an integer.
        unsafe {
            let symbols = transmute::<[[u8; 16]; 2], __m256i>([*symbols; 2]);
            let chars = transmute::<[u8; 32], __m256i>(*chars);
            // A binary search in each byte.
            let mut ranks = _mm256_setzero_si256();
            for bit in (0..BITS).rev() {
                let step = _mm256_set1_epi8(1 << bit);
                let tried = _mm256_shuffle_epi8(symbols, _mm256_or_si256(ranks, step));
                let is_reached = _mm256_cmpeq_epi8(_mm256_max_epu8(chars, tried), chars);
                ranks = _mm256_or_si256(ranks, _mm256_and_si256(is_reached, step));
            }
            let is_known =
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_shuffle_epi8(symbols, ranks), chars)) == -1;
            // Neighbours join until they fill a byte. Each half of the vector then collects its bytes, the last first.
            let pairs = _mm256_maddubs_epi16(ranks, _mm256_set1_epi16(0x100 | 1 << BITS));
            let (joined, places) = if BITS == 2 {
                (_mm256_madd_epi16(pairs, _mm256_set1_epi32(0x1_0010)), 0x8080_8080_0004_080C)
            } else {
                (pairs, 0x0002_0406_080A_0C0E)
            };
            let [first, _, second, _] =
                transmute::<__m256i, [u64; 4]>(_mm256_shuffle_epi8(joined, splat(places)));
            (u128::from(first) << (16 * BITS) | u128::from(second), is_known)
        }
    }

    #[inline(always)]
    fn survey<'a, H: Rider + 'a>(self, blocks: impl Iterator<Item = &'a [Rec<H>]>) -> Survey {
        let (mut any, mut all, mut low, mut high) = (splat(0), splat(u64::MAX), splat(u64::MAX), splat(0));
        // SAFETY: `self` proves the CPU features, and any 32 bytes are four integers.
        unsafe {
            let mut add = |words| {
                (any, all) = (_mm256_or_si256(any, words), _mm256_and_si256(all, words));
                (low, high) = (_mm256_min_epu32(low, words), _mm256_max_epu32(high, words));
            };
            for block in blocks {
                let (fours, rest) = block.as_chunks::<4>();
                for four in fours {
                    add(self.words(four));
                }
                for rec in rest {
                    add(splat(rec.word));
                }
            }
            let [any, all, low, high] = transmute::<[__m256i; 4], [[u64; 4]; 4]>([any, all, low, high]);
            (0..4).fold(Survey::NONE, |survey, lane| Survey {
                any: survey.any | any[lane],
                all: survey.all & all[lane],
                low: survey.low.min((low[lane] >> 32) as u32),
                high: survey.high.max((high[lane] >> 32) as u32),
            })
        }
    }

    #[inline(always)]
    fn copy_with_words<H: Rider>(self, recs: &[Rec<H>], copies: &mut [Rec<H>], words: &mut [i64]) {
        let (fours, rest) = recs.as_chunks::<4>();
        let copies = copies.as_chunks_mut::<4>();
        let words = words.as_chunks_mut::<4>();
        for ((four, copy), words) in fours.iter().zip(copies.0).zip(words.0) {
            // SAFETY: `self` proves the CPU features, and any 32 bytes are four integers.
            *words = unsafe {
                let ordered = _mm256_permute4x64_epi64::<0b11_01_10_00>(self.words(four));
                transmute::<__m256i, [i64; 4]>(_mm256_xor_si256(ordered, splat(1 << 63)))
            };
            store(copy, load(four));
        }
        Portable.copy_with_words(rest, copies.1, words.1);
    }

    #[inline(always)]
    fn tied<F: Form>(self, recs: &[Rec<impl Rider>]) -> u64 {
        let mut fours = recs.len().saturating_sub(1) / 4;
        let mut bits = Portable.tied::<F>(&recs[4 * fours..]);
        while fours > 0 {
            fours -= 1;
            let five = &recs[4 * fours..][..5];
            let (words, next) = (self.words(five), self.words(&five[1..]));
            // SAFETY: `self` proves the CPU features.
            let four = unsafe {
                let goes_on = _mm256_cmpgt_epi64(_mm256_and_si256(words, splat(TAG)), splat(F::CHARS as u64));
                let tied = _mm256_and_si256(_mm256_cmpeq_epi64(words, next), goes_on);
                _mm256_movemask_pd(_mm256_castsi256_pd(_mm256_permute4x64_epi64::<0b11_01_10_00>(tied)))
            };
            bits = bits << 4 | four as u64;
        }
        bits
    }

    #[inline(always)]
    fn code_plain(self, mut recs: &mut [Rec<impl Rider>], depth: usize, width: usize) {
        // From the back, so that each word is still there when the next record needs it.
        while depth + Plain::CHARS < SHORT_LCPS
            && let Some(five) = recs.last_chunk_mut::<5>()
        {
            let codes = self.codes(self.words(five), self.words(&five[1..]), depth, width);
            let [low, high] = load(&five[1..]);
            // SAFETY: `self` proves the CPU features.
            store(&mut five[1..], unsafe {
                [_mm256_blend_epi32::<0b0011_0011>(low, codes), _mm256_unpackhi_epi64(codes, high)]
            });
            let left = recs.len() - 4;
            recs = &mut recs[..left];
        }
        Portable.code_plain(recs, depth, width);
    }

    #[inline(always)]
    fn narrow_lcps(self, recs: &[Rec<impl Rider>], lengths: &mut [u16]) -> bool {
        let (eights, rest) = recs.as_chunks::<8>();
        let lengths = lengths.as_chunks_mut::<8>();
        // SAFETY: `self` proves the CPU features, and any 16 bytes are eight integers.
        unsafe {
            let mut longest = _mm_setzero_si128();
            for (eight, lengths) in eights.iter().zip(lengths.0) {
                // The upper halves of the codes 0, 2, 4, 6, and of 1, 3, 5, 7. A long code's first
                // bit is clear, so that it reads as a length of at least `SHORT_LCPS`.
                let halves = _mm256_castps_si256(_mm256_shuffle_ps::<0b11_01_11_01>(
                    _mm256_castsi256_ps(self.words(eight)),
                    _mm256_castsi256_ps(self.words(&eight[4..])),
                ));
                let lcps =
                    _mm256_srli_epi32::<{ LCP_SHIFT as i32 - 32 }>(_mm256_xor_si256(halves, splat(u64::MAX)));
                let (even, odd) = (_mm256_castsi256_si128(lcps), _mm256_extracti128_si256::<1>(lcps));
                let narrow = _mm_packus_epi32(_mm_unpacklo_epi32(even, odd), _mm_unpackhi_epi32(even, odd));
                (*lengths, longest) =
                    (transmute::<__m128i, [u16; 8]>(narrow), _mm_max_epu16(longest, narrow));
            }
            Portable.narrow_lcps(rest, lengths.1)
                | transmute::<__m128i, [u16; 8]>(longest).contains(&u16::MAX)
        }
    }
}

//! The passes in AVX2, which the AVX-512 back end uses too. A vector holds two records. What is
//! left over at an end goes to the portable twin.

use std::arch::x86_64::__m256i;

use super::{Passes, Survey};
use crate::keys::Rec;
use crate::keys::Rider;
use crate::keys::code::{BLIND, LCP_BITS, LCP_SHIFT, OPEN, SHORT_LCPS};
use crate::keys::simd::Portable;
use crate::keys::simd::avx2::Avx2;
use crate::keys::word::{Form, Plain, TAG};

/// A one in each lane of so many bits.
const EACH_8: u64 = 0x0101_0101_0101_0101;
const EACH_16: u64 = 0x0001_0001_0001_0001;
const EACH_32: u64 = 0x0000_0001_0000_0001;

impl Avx2 {
    /// [`code::from_words`](crate::keys::code::from_words) in four lanes, for short codes. Counts of
    /// bytes lie in the lanes' lowest bytes.
    #[inline(always)]
    fn codes(self, previous: __m256i, words: __m256i, depth: usize, width: usize) -> __m256i {
        // Each lane's seven characters from the first on, and then a zero.
        let (low, high) = (0x8001_0203_0405_0607, 0x8009_0A0B_0C0D_0E0F);
        let same = self.equal_8(previous, words);
        let same = self.shuffle_8(same, self.vector([low, high, low, high]));
        // The carry runs through the bytes of the prefix, and clears them.
        let prefix = self.and_not(self.add_64(same, self.splat(1)), same);
        let shared = self.sum_distances_u8(self.and(prefix, self.splat(EACH_8)), self.splat(0));
        let shared = self.min_u8(shared, self.and(previous, self.splat(TAG)));
        let remaining = self.saturating_sub_u8(self.and(words, self.splat(TAG)), shared);
        let lcp = self.sub_64(
            self.splat(!(depth as u64) << LCP_SHIFT),
            self.shift_left_64::<{ LCP_SHIFT as i32 }>(shared),
        );
        if width == 0 {
            let open = self.greater_i8(remaining, self.splat(0));
            return self.or(lcp, self.and(open, self.splat(OPEN | BLIND)));
        }
        let room = self.min_u8(self.splat(width as u64), self.sub_8(self.splat(Plain::CHARS as u64), shared));
        let count = self.min_u8(remaining, room);
        let blind = self.and(self.equal_8(count, self.splat(0)), self.splat(BLIND));
        let flags = self.and(self.greater_i8(remaining, room), self.or(blind, self.splat(OPEN)));
        let chars = self.and_not(
            self.shift_each_right_64(self.splat(u64::MAX), self.shift_left_64::<3>(count)),
            self.shift_each_left_64(words, self.shift_left_64::<3>(shared)),
        );
        let chars = self.shift_right_64::<{ LCP_BITS as i32 }>(chars);
        self.or(self.or(lcp, chars), self.or(flags, count))
    }
}

impl Passes for Avx2 {
    #[inline(always)]
    fn dense_ranks<const BITS: usize>(self, symbols: &[u8; 16], chars: &[u8; 32]) -> (u128, bool) {
        let symbols = self.vector_of_bytes([*symbols; 2]);
        let halves = chars.as_chunks().0;
        let chars = self.vector_of_bytes([halves[0], halves[1]]);
        // A binary search in each byte.
        let mut ranks = self.splat(0);
        for bit in (0..BITS).rev() {
            let step = self.splat(EACH_8 << bit);
            let tried = self.shuffle_8(symbols, self.or(ranks, step));
            let is_reached = self.equal_8(self.max_u8(chars, tried), chars);
            ranks = self.or(ranks, self.and(is_reached, step));
        }
        let is_known = self.signs_8(self.equal_8(self.shuffle_8(symbols, ranks), chars)) == u32::MAX;
        // Neighbours join until they fill a byte. Each half of the vector then collects its bytes, the last first.
        let pairs = self.multiply_add_u8(ranks, self.splat(EACH_16 * (0x100 | 1 << BITS)));
        let (joined, places) = if BITS == 2 {
            (self.multiply_add_i16(pairs, self.splat(EACH_32 * 0x1_0010)), 0x8080_8080_0004_080C)
        } else {
            (pairs, 0x0002_0406_080A_0C0E)
        };
        let [first, _, second, _] = self.to_array(self.shuffle_8(joined, self.splat(places)));
        (u128::from(first) << (16 * BITS) | u128::from(second), is_known)
    }

    #[inline(always)]
    fn survey<'a, H: Rider + 'a>(self, blocks: impl Iterator<Item = &'a [Rec<H>]>) -> Survey {
        let (mut any, mut all) = (self.splat(0), self.splat(u64::MAX));
        let (mut low, mut high) = (self.splat(u64::MAX), self.splat(0));
        let mut add = |words| {
            (any, all) = (self.or(any, words), self.and(all, words));
            (low, high) = (self.min_u32(low, words), self.max_u32(high, words));
        };
        for block in blocks {
            let (fours, rest) = block.as_chunks::<4>();
            for four in fours {
                add(self.words(four));
            }
            for rec in rest {
                add(self.splat(rec.word));
            }
        }
        let [any, all, low, high] =
            [self.to_array(any), self.to_array(all), self.to_array(low), self.to_array(high)];
        (0..4).fold(Survey::NONE, |survey, lane| Survey {
            any: survey.any | any[lane],
            all: survey.all & all[lane],
            low: survey.low.min((low[lane] >> 32) as u32),
            high: survey.high.max((high[lane] >> 32) as u32),
        })
    }

    #[inline(always)]
    fn copy_with_words<H: Rider>(self, recs: &[Rec<H>], copies: &mut [Rec<H>], words: &mut [i64]) {
        let (fours, rest) = recs.as_chunks::<4>();
        let copies = copies.as_chunks_mut::<4>();
        let words = words.as_chunks_mut::<4>();
        for ((four, copy), words) in fours.iter().zip(copies.0).zip(words.0) {
            let ordered = self.permute_64::<0b11_01_10_00>(self.words(four));
            let [a, b, c, d] = self.to_array(self.xor(ordered, self.splat(1 << 63)));
            *words = [a as i64, b as i64, c as i64, d as i64];
            self.copy_recs(four, copy);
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
            let goes_on = self.greater_i64(self.and(words, self.splat(TAG)), self.splat(F::CHARS as u64));
            let tied = self.and(self.equal_64(words, next), goes_on);
            bits = bits << 4 | u64::from(self.signs_64(self.permute_64::<0b11_01_10_00>(tied)));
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
            self.set_words(&mut five[1..], codes);
            let left = recs.len() - 4;
            recs = &mut recs[..left];
        }
        Portable.code_plain(recs, depth, width);
    }

    #[inline(always)]
    fn narrow_lcps(self, recs: &[Rec<impl Rider>], lengths: &mut [u16]) -> bool {
        let (eights, rest) = recs.as_chunks::<8>();
        let lengths = lengths.as_chunks_mut::<8>();
        let mut longest = self.zip_and_narrow_i32(self.splat(0));
        for (eight, lengths) in eights.iter().zip(lengths.0) {
            // The upper halves of the codes 0, 2, 4, 6, and of 1, 3, 5, 7. A long code's first
            // bit is clear, so that it reads as a length of at least `SHORT_LCPS`.
            let halves = self.upper_halves_64(self.words(eight), self.words(&eight[4..]));
            let lcps =
                self.shift_right_32::<{ LCP_SHIFT as i32 - 32 }>(self.xor(halves, self.splat(u64::MAX)));
            let narrow = self.zip_and_narrow_i32(lcps);
            *lengths = self.narrow_to_array(narrow);
            longest = self.narrow_max_u16(longest, narrow);
        }
        Portable.narrow_lcps(rest, lengths.1) | self.narrow_to_array(longest).contains(&u16::MAX)
    }
}

//! NEON. It has neither masked loads nor a mask of a vector's lanes, so loads end where the key does, and
//! comparisons are narrowed to four bits a byte.

#![allow(unsafe_code)]

use std::arch::aarch64::*;
use std::hint::select_unpredictable;

use super::network::{Lanes, transpose_by_zips};
use super::{MAX_RANKED, Rec, Rider, Simd, SplitterWords, portable};
use crate::keys::{least, tail};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Neon(());

impl Neon {
    pub fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("neon").then_some(Self(()))
    }

    /// Four bits for each place at which the two differ.
    #[inline(always)]
    fn differences(self, a: &[u8; 16], b: &[u8; 16]) -> u64 {
        // SAFETY: `self` proves the CPU feature, and each load is a whole array.
        unsafe {
            let same = vreinterpretq_u16_u8(vceqq_u8(vld1q_u8(a.as_ptr()), vld1q_u8(b.as_ptr())));
            !vget_lane_u64::<0>(vreinterpret_u64_u8(vshrn_n_u16::<4>(same)))
        }
    }
}

impl Simd for Neon {
    const RANKED: usize = 16;

    #[inline(always)]
    fn enter<R>(self, body: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "neon")]
        #[inline(never)]
        fn neon<R>(body: impl FnOnce() -> R) -> R {
            body()
        }
        // SAFETY: `detect` found the feature.
        unsafe { neon(body) }
    }

    #[inline(always)]
    fn lanes32(self) -> impl Lanes<u32> {
        self
    }

    #[inline(always)]
    fn lanes64(self) -> impl Lanes<u64> {
        self
    }

    #[inline(always)]
    fn compare(self, a: &[u8], b: &[u8]) -> (usize, bool) {
        self.compare_at(a, b, 0)
    }

    #[inline(always)]
    fn compare_at(self, a: &[u8], b: &[u8], depth: usize) -> (usize, bool) {
        let end = least(a.len(), b.len());
        if end < 16 || end <= depth {
            return portable::compare(tail(a, depth), tail(b, depth));
        }
        let mut at = depth;
        while at < end {
            // The last load starts further back, and the places before `at` are shifted out.
            let start = least(at, end - 16);
            let sixteen = |key: &[u8]| *key[start..].first_chunk().expect("sixteen bytes");
            let differ = self.differences(&sixteen(a), &sixteen(b)) >> (4 * (at - start));
            if differ != 0 {
                at += differ.trailing_zeros() as usize / 4;
                break;
            }
            at = start + 16;
        }
        let last = least(at, end - 1);
        (at - depth, select_unpredictable(at < end, a[last] > b[last], a.len() > b.len()))
    }

    #[inline(always)]
    fn step(self, a: &[u8], b: &[u8], depth: usize) -> usize {
        self.compare_at(a, &b[..least(b.len(), depth + super::STEP)], depth).0
    }

    #[inline(always)]
    fn search(self, splitters: &SplitterWords, word: i64) -> usize {
        // SAFETY: `self` proves the CPU feature, and each load is a whole pair.
        unsafe {
            let word = vdupq_n_s64(word);
            let mut below = vdupq_n_u64(0);
            for pair in splitters.as_chunks::<2>().0 {
                below = vsubq_u64(below, vcgtq_s64(word, vld1q_s64(pair.as_ptr())));
            }
            vaddvq_u64(below) as usize
        }
    }

    #[inline(always)]
    fn rank(self, recs: &[Rec<impl Rider>], ranks: &mut [u8; MAX_RANKED]) {
        // Eight at a time, so that each word is loaded once for eight comparisons.
        for (group, ranks) in recs.chunks(8).zip(ranks.as_chunks_mut::<8>().0) {
            let words: [u64; 8] = std::array::from_fn(|lane| group[lane.min(group.len() - 1)].word);
            // SAFETY: `self` proves the CPU feature, and eight integers are four vectors.
            let smaller: [u64; 8] = unsafe {
                let (words, mut smaller) =
                    (std::mem::transmute::<[u64; 8], [uint64x2_t; 4]>(words), [vdupq_n_u64(0); 4]);
                for other in recs {
                    for (smaller, words) in smaller.iter_mut().zip(words) {
                        *smaller = vsubq_u64(*smaller, vcgtq_u64(words, vdupq_n_u64(other.word)));
                    }
                }
                std::mem::transmute(smaller)
            };
            *ranks = smaller.map(|count| count as u8);
        }
    }

    #[inline(always)]
    fn positions_of(self, block: &[u8; 64], byte: u8) -> u64 {
        const BITS: [u8; 16] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];
        // SAFETY: `self` proves the CPU feature, and the loads are the block's four quarters.
        unsafe {
            let byte = vdupq_n_u8(byte);
            let bits = vld1q_u8(BITS.as_ptr());
            let [a, b, c, d] =
                [0, 16, 32, 48].map(|at| vandq_u8(vceqq_u8(vld1q_u8(block[at..].as_ptr()), byte), bits));
            // Three rounds of adding neighbours gather each eight lanes' bits in one byte.
            let halves = vpaddq_u8(vpaddq_u8(a, b), vpaddq_u8(c, d));
            vgetq_lane_u64::<0>(vreinterpretq_u64_u8(vpaddq_u8(halves, halves)))
        }
    }
}

impl Lanes<u32> for Neon {
    type Vector = uint32x4_t;
    const LANES: usize = 4;

    #[inline(always)]
    fn load(self, values: &[u32]) -> uint32x4_t {
        // SAFETY: so many integers are a vector.
        unsafe { values[..4].as_ptr().cast::<uint32x4_t>().read_unaligned() }
    }

    #[inline(always)]
    fn store(self, vector: uint32x4_t, values: &mut [u32]) {
        // SAFETY: as in `load`.
        unsafe { values[..4].as_mut_ptr().cast::<uint32x4_t>().write_unaligned(vector) }
    }

    #[inline(always)]
    fn order(self, a: uint32x4_t, b: uint32x4_t) -> [uint32x4_t; 2] {
        // SAFETY: `self` proves the CPU feature.
        unsafe { [vminq_u32(a, b), vmaxq_u32(a, b)] }
    }

    #[inline(always)]
    fn transpose(self, square: &mut [uint32x4_t]) {
        // SAFETY: `self` proves the CPU feature.
        transpose_by_zips::<_, 4>(square, |a, b| unsafe { [vzip1q_u32(a, b), vzip2q_u32(a, b)] });
    }
}

impl Lanes<u64> for Neon {
    type Vector = uint64x2_t;
    const LANES: usize = 2;

    #[inline(always)]
    fn load(self, values: &[u64]) -> uint64x2_t {
        // SAFETY: so many integers are a vector.
        unsafe { values[..2].as_ptr().cast::<uint64x2_t>().read_unaligned() }
    }

    #[inline(always)]
    fn store(self, vector: uint64x2_t, values: &mut [u64]) {
        // SAFETY: as in `load`.
        unsafe { values[..2].as_mut_ptr().cast::<uint64x2_t>().write_unaligned(vector) }
    }

    #[inline(always)]
    fn order(self, a: uint64x2_t, b: uint64x2_t) -> [uint64x2_t; 2] {
        // SAFETY: `self` proves the CPU feature.
        unsafe {
            let is_greater = vcgtq_u64(a, b);
            [vbslq_u64(is_greater, b, a), vbslq_u64(is_greater, a, b)]
        }
    }

    #[inline(always)]
    fn transpose(self, square: &mut [uint64x2_t]) {
        // SAFETY: `self` proves the CPU feature.
        transpose_by_zips::<_, 2>(square, |a, b| unsafe { [vzip1q_u64(a, b), vzip2q_u64(a, b)] });
    }
}

//! What the [network](super::network) needs of AVX2 and of AVX-512.

use std::arch::x86_64::*;
use std::mem::transmute;

use super::avx2::Avx2;
use super::avx512::Avx512;
use super::network::{Lanes, transpose_by_zips};

impl Avx2 {
    /// The lower halves of two vectors, and their upper halves.
    #[inline(always)]
    fn join_halves(self, a: __m256i, b: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves the CPU features.
        unsafe { [_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b)] }
    }
}

// SAFETY: a vector is eight such integers.
unsafe impl Lanes<u32> for Avx2 {
    type Vector = __m256i;
    const LANES: usize = 8;

    #[inline(always)]
    fn order(self, a: __m256i, b: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves the CPU features.
        unsafe { [_mm256_min_epu32(a, b), _mm256_max_epu32(a, b)] }
    }

    #[inline(always)]
    fn transpose(self, square: &mut [__m256i]) {
        // Each quarter is transposed where it is, and then two of the quarters change places.
        for four in square.chunks_exact_mut(4) {
            // SAFETY: `self` proves the CPU features.
            transpose_by_zips::<_, 4>(
                four,
                #[inline(always)]
                |a, b| unsafe { [_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b)] },
            );
        }
        for row in 0..4 {
            [square[row], square[row + 4]] = self.join_halves(square[row], square[row + 4]);
        }
    }
}

// SAFETY: a vector is four such integers.
unsafe impl Lanes<u64> for Avx2 {
    type Vector = __m256i;
    const LANES: usize = 4;

    /// AVX2 compares only signed 64-bit integers.
    #[inline(always)]
    fn recode(self, vector: __m256i) -> __m256i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm256_xor_si256(vector, _mm256_set1_epi64x(i64::MIN)) }
    }

    #[inline(always)]
    fn order(self, a: __m256i, b: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves the CPU features.
        unsafe {
            let swap = _mm256_and_si256(_mm256_cmpgt_epi64(a, b), _mm256_xor_si256(a, b));
            [_mm256_xor_si256(a, swap), _mm256_xor_si256(b, swap)]
        }
    }

    #[inline(always)]
    fn transpose(self, square: &mut [__m256i]) {
        for two in square.chunks_exact_mut(2) {
            // SAFETY: `self` proves the CPU features.
            [two[0], two[1]] =
                unsafe { [_mm256_unpacklo_epi64(two[0], two[1]), _mm256_unpackhi_epi64(two[0], two[1])] };
        }
        for row in 0..2 {
            [square[row], square[row + 2]] = self.join_halves(square[row], square[row + 2]);
        }
    }
}

macro_rules! avx512_lanes {
    ($lane:ty, $lanes:literal, $min:ident, $max:ident, $permute:ident) => {
        // SAFETY: a vector is so many integers.
        unsafe impl Lanes<$lane> for Avx512 {
            type Vector = __m512i;
            const LANES: usize = $lanes;

            #[inline(always)]
            fn order(self, a: __m512i, b: __m512i) -> [__m512i; 2] {
                // SAFETY: `self` proves the CPU features.
                unsafe { [$min(a, b), $max(a, b)] }
            }

            #[inline(always)]
            fn transpose(self, square: &mut [__m512i]) {
                // The lanes of the second vector are numbered on from those of the first.
                const ZIPPED: [__m512i; 2] = {
                    let (mut sources, mut at) = ([0; 2 * $lanes], 0);
                    while at < 2 * $lanes {
                        sources[at] = (at / 2 + at % 2 * $lanes) as $lane;
                        at += 1;
                    }
                    // SAFETY: any bytes are a vector.
                    unsafe { transmute::<[$lane; 2 * $lanes], [__m512i; 2]>(sources) }
                };
                transpose_by_zips::<_, $lanes>(
                    square,
                    #[inline(always)]
                    // SAFETY: `self` proves the CPU features.
                    |a, b| unsafe { [$permute(a, ZIPPED[0], b), $permute(a, ZIPPED[1], b)] },
                );
            }
        }
    };
}

avx512_lanes!(u32, 16, _mm512_min_epu32, _mm512_max_epu32, _mm512_permutex2var_epi32);
avx512_lanes!(u64, 8, _mm512_min_epu64, _mm512_max_epu64, _mm512_permutex2var_epi64);

//! AVX2 with BMI2. It has no byte-masked loads, so loads end where the key does and reach back.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::hint::select_unpredictable;
use std::mem::transmute;

use super::network::{Lanes, transpose_by_zips};
use super::{MAX_RANKED, PAGE, Passes, Rec, STEP, Simd, SplitterWords, portable, within_pages_of};
use crate::keys::Rider;
use crate::keys::{least, tail};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2 {
    fast_pext: bool,
}

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        // AMD and Hygon run `pext` in microcode before Zen 3, which is also their first core
        // with vector AES. Intel has run it in hardware from the start.
        #[allow(unused_unsafe, reason = "older compilers declare `__cpuid` unsafe")]
        // SAFETY: every x86-64 CPU has leaf 0.
        let intel = unsafe { __cpuid(0) }.ebx == u32::from_le_bytes(*b"Genu");
        present.then(|| Self { fast_pext: intel || is_x86_feature_detected!("vaes") })
    }

    #[inline(always)]
    fn rank_in<const VECTORS: usize>(self, recs: &[Rec<impl Rider>], ranks: &mut [u8; MAX_RANKED]) {
        let signed = |index: usize| super::signed(recs[index.min(recs.len() - 1)].word);
        // SAFETY: `self` proves the CPU features.
        unsafe {
            let mut words = [_mm256_setzero_si256(); VECTORS];
            for (at, words) in (0..).step_by(4).zip(&mut words) {
                *words = _mm256_setr_epi64x(signed(at), signed(at + 1), signed(at + 2), signed(at + 3));
            }
            let mut smaller = [_mm256_setzero_si256(); VECTORS];
            for other in recs {
                let other =
                    _mm256_xor_si256(_mm256_set1_epi64x(other.word as i64), _mm256_set1_epi64x(i64::MIN));
                for (smaller, words) in smaller.iter_mut().zip(words) {
                    *smaller = _mm256_sub_epi64(*smaller, _mm256_cmpgt_epi64(words, other));
                }
            }
            for (ranks, smaller) in ranks.as_chunks_mut::<4>().0.iter_mut().zip(smaller) {
                let [a, b, c, d] = self.to_array(smaller);
                *ranks = [a as u8, b as u8, c as u8, d as u8];
            }
        }
    }
}

/// Gives intrinsics that take and return only vectors a safe form, as methods.
macro_rules! operations {
    ($($name:ident $(<$constant:ident>)? ($($vector:ident),+) = $intrinsic:ident;)*) => {$(
        #[inline(always)]
        pub(super) fn $name $(<const $constant: i32>)? (self, $($vector: __m256i),+) -> __m256i {
            // SAFETY: `self` proves the CPU features, and the intrinsic touches only registers.
            unsafe { $intrinsic $(::<$constant>)? ($($vector),+) }
        }
    )*};
}

/// The operations that the [passes](super::passes) are written in. A number in a name is the bits of a lane.
impl Avx2 {
    operations! {
        and(a, b) = _mm256_and_si256;
        and_not(inverted, b) = _mm256_andnot_si256;
        or(a, b) = _mm256_or_si256;
        xor(a, b) = _mm256_xor_si256;
        equal_8(a, b) = _mm256_cmpeq_epi8;
        greater_i8(a, b) = _mm256_cmpgt_epi8;
        min_u8(a, b) = _mm256_min_epu8;
        max_u8(a, b) = _mm256_max_epu8;
        sub_8(a, b) = _mm256_sub_epi8;
        saturating_sub_u8(a, b) = _mm256_subs_epu8;
        sum_distances_u8(a, b) = _mm256_sad_epu8;
        shuffle_8(a, places) = _mm256_shuffle_epi8;
        multiply_add_u8(a, factors) = _mm256_maddubs_epi16;
        multiply_add_i16(a, factors) = _mm256_madd_epi16;
        min_u32(a, b) = _mm256_min_epu32;
        max_u32(a, b) = _mm256_max_epu32;
        shift_right_32<BITS>(a) = _mm256_srli_epi32;
        blend_32<FROM_B>(a, b) = _mm256_blend_epi32;
        equal_64(a, b) = _mm256_cmpeq_epi64;
        greater_i64(a, b) = _mm256_cmpgt_epi64;
        add_64(a, b) = _mm256_add_epi64;
        sub_64(a, b) = _mm256_sub_epi64;
        shift_left_64<BITS>(a) = _mm256_slli_epi64;
        shift_right_64<BITS>(a) = _mm256_srli_epi64;
        shift_each_left_64(a, bits) = _mm256_sllv_epi64;
        shift_each_right_64(a, bits) = _mm256_srlv_epi64;
        zip_low_64(a, b) = _mm256_unpacklo_epi64;
        zip_high_64(a, b) = _mm256_unpackhi_epi64;
        permute_64<PLACES>(a) = _mm256_permute4x64_epi64;
    }

    #[inline(always)]
    pub(super) fn vector(self, lanes: [u64; 4]) -> __m256i {
        // SAFETY: any 32 bytes are a vector.
        unsafe { transmute(lanes) }
    }

    #[inline(always)]
    pub(super) fn vector_of_bytes(self, halves: [[u8; 16]; 2]) -> __m256i {
        // SAFETY: any 32 bytes are a vector.
        unsafe { transmute(halves) }
    }

    #[inline(always)]
    pub(super) fn splat(self, value: u64) -> __m256i {
        self.vector([value; 4])
    }

    #[inline(always)]
    pub(super) fn to_array(self, vector: __m256i) -> [u64; 4] {
        // SAFETY: any 32 bytes are four integers.
        unsafe { transmute(vector) }
    }

    /// The top bit of each byte.
    #[inline(always)]
    pub(super) fn signs_8(self, vector: __m256i) -> u32 {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm256_movemask_epi8(vector) as u32 }
    }

    /// The top bit of each of the four lanes.
    #[inline(always)]
    pub(super) fn signs_64(self, vector: __m256i) -> u32 {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm256_movemask_pd(_mm256_castsi256_pd(vector)) as u32 }
    }

    /// The upper 32 bits of each 64, in the order `a0 a1 b0 b1 a2 a3 b2 b3`.
    #[inline(always)]
    pub(super) fn upper_halves_64(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves the CPU features.
        unsafe {
            _mm256_castps_si256(_mm256_shuffle_ps::<0b11_01_11_01>(
                _mm256_castsi256_ps(a),
                _mm256_castsi256_ps(b),
            ))
        }
    }

    /// The eight lanes in the order 0, 4, 1, 5, 2, 6, 3, 7, each saturated to 16 bits.
    #[inline(always)]
    pub(super) fn zip_and_narrow_i32(self, vector: __m256i) -> __m128i {
        // SAFETY: `self` proves the CPU features.
        unsafe {
            let (low, high) = (_mm256_castsi256_si128(vector), _mm256_extracti128_si256::<1>(vector));
            _mm_packus_epi32(_mm_unpacklo_epi32(low, high), _mm_unpackhi_epi32(low, high))
        }
    }

    #[inline(always)]
    pub(super) fn narrow_max_u16(self, a: __m128i, b: __m128i) -> __m128i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm_max_epu16(a, b) }
    }

    #[inline(always)]
    pub(super) fn narrow_to_array(self, vector: __m128i) -> [u16; 8] {
        // SAFETY: any 16 bytes are eight integers.
        unsafe { transmute(vector) }
    }

    /// The words of the first four records, in the order 0, 2, 1, 3.
    #[inline(always)]
    pub(super) fn words(self, recs: &[Rec<impl Rider>]) -> __m256i {
        let [low, high] = load_recs(recs);
        self.zip_low_64(low, high)
    }

    /// Replaces the words of the first four records. The new ones are in the order 0, 2, 1, 3.
    #[inline(always)]
    pub(super) fn set_words(self, recs: &mut [Rec<impl Rider>], words: __m256i) {
        let [low, high] = load_recs(recs);
        let changed = [self.blend_32::<0b0011_0011>(low, words), self.zip_high_64(words, high)];
        // SAFETY: four records are two vectors. Any bits are a word, and each rider keeps its own.
        unsafe { recs[..4].as_mut_ptr().cast::<[__m256i; 2]>().write_unaligned(changed) }
    }

    /// Copies four records as two vectors.
    #[inline(always)]
    pub(super) fn copy_recs<H: Rider>(self, from: &[Rec<H>; 4], to: &mut [Rec<H>; 4]) {
        // SAFETY: four records are two vectors, and these hold records of the same type.
        unsafe { to.as_mut_ptr().cast::<[__m256i; 2]>().write_unaligned(load_recs(from)) }
    }
}

/// The first four records.
#[inline(always)]
fn load_recs<H: Rider>(recs: &[Rec<H>]) -> [__m256i; 2] {
    const { assert!(size_of::<[Rec<H>; 4]>() == size_of::<[__m256i; 2]>()) };
    // SAFETY: four records are two vectors of integers, since a rider has no padding.
    unsafe { recs[..4].as_ptr().cast::<[__m256i; 2]>().read_unaligned() }
}

impl Simd for Avx2 {
    const RANKED: usize = 24;

    #[inline(always)]
    fn enter<R>(self, body: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        #[inline(never)]
        fn avx2<R>(body: impl FnOnce() -> R) -> R {
            body()
        }
        // SAFETY: `detect` found these features.
        unsafe { avx2(body) }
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
    fn passes(self) -> impl Passes {
        self
    }

    #[inline(always)]
    fn compare(self, a: &[u8], b: &[u8]) -> (usize, bool) {
        self.compare_at(a, b, 0)
    }

    #[inline(always)]
    fn compare_at(self, a: &[u8], b: &[u8], depth: usize) -> (usize, bool) {
        let end = least(a.len(), b.len());
        if end < 8 || end < depth {
            return portable::compare(tail(a, depth), tail(b, depth));
        }
        // SAFETY: `self` proves the CPU features, and no load passes `end`.
        let differ = |at: usize, wide: bool| unsafe {
            debug_assert!(at + if wide { 16 } else { 8 } <= end);
            let (x, y) = (a.as_ptr().add(at).cast(), b.as_ptr().add(at).cast());
            let (x, y) = if wide {
                (_mm_loadu_si128(x), _mm_loadu_si128(y))
            } else {
                (_mm_loadl_epi64(x), _mm_loadl_epi64(y))
            };
            u64::from(!_mm_movemask_epi8(_mm_cmpeq_epi8(x, y)) as u16)
        };
        // SAFETY: the same.
        let same_step = |at: usize| unsafe {
            debug_assert!(at + STEP <= end);
            let (x, y) = (a.as_ptr().add(at).cast(), b.as_ptr().add(at).cast());
            _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(x), _mm256_loadu_si256(y))) == -1
        };
        let mut at = depth;
        if end < 16 {
            at += ((differ(0, false) | differ(end - 8, false) << (end - 8)) >> at).trailing_zeros() as usize;
        } else {
            loop {
                let (first, second) = (least(at, end - 16), least(at + 16, end - 16));
                let places = (differ(first, true) | differ(second, true) << (second - first)) >> (at - first);
                // The end of the shorter key counts as a difference.
                let same = least(places.trailing_zeros() as usize, end - at);
                if same <= STEP {
                    at += same;
                    break;
                }
                at += STEP;
                while at + 2 * STEP <= end && same_step(at) {
                    at += STEP;
                }
            }
        }
        let (at, last) = (least(at, end), least(at, end - 1));
        (at - depth, select_unpredictable(at < end, a[last] > b[last], a.len() > b.len()))
    }

    #[inline(always)]
    fn step(self, a: &[u8], b: &[u8], depth: usize) -> usize {
        /// From position `n`, a mask of the last `n` of eight lanes.
        const LAST_LANES: &[i32; 16] = &[0, 0, 0, 0, 0, 0, 0, 0, -1, -1, -1, -1, -1, -1, -1, -1];
        let stop = least(a.len(), least(b.len(), depth + STEP));
        // The lanes may leave out the first three bytes, and those before a key may lie in another page.
        let starts_page = |key: &[u8]| key.as_ptr().addr() % PAGE < STEP;
        if (depth < 3) | (stop == 0) | starts_page(a) | starts_page(b) {
            return self.compare_at(a, &b[..stop], depth).0;
        }
        debug_assert!(stop <= a.len() && stop <= b.len());
        // SAFETY: `self` proves the CPU features. The wide loads are of the 32 bytes before `stop`,
        // less the lanes of four bytes that would start before the keys.
        unsafe {
            let lanes = _mm256_loadu_si256(LAST_LANES.as_ptr().add(least(stop, STEP) / 4).cast());
            let load = |key: &[u8]| {
                let start = key.as_ptr().add(stop).wrapping_sub(STEP);
                debug_assert!(within_pages_of(key, start, STEP));
                _mm256_maskload_epi32(start.cast(), lanes)
            };
            // The end counts as a difference.
            let differ = !u64::from(_mm256_movemask_epi8(_mm256_cmpeq_epi8(load(a), load(b))) as u32);
            (differ >> least(depth + STEP - stop, STEP)).trailing_zeros() as usize
        }
    }

    #[inline(always)]
    fn search(self, splitters: &SplitterWords, word: i64) -> usize {
        // SAFETY: `self` proves the CPU features, and the loads are the array's four quarters.
        unsafe {
            let word = _mm256_set1_epi64x(word);
            let mut below = [word; 4];
            for (below, four) in below.iter_mut().zip(splitters.as_chunks::<4>().0) {
                *below = _mm256_cmpgt_epi64(word, _mm256_loadu_si256(four.as_ptr().cast()));
            }
            let packed = _mm256_packs_epi16(
                _mm256_packs_epi32(below[0], below[1]),
                _mm256_packs_epi32(below[2], below[3]),
            );
            // Two bits a splitter.
            _mm256_movemask_epi8(packed).count_ones() as usize / 2
        }
    }

    #[inline(always)]
    fn rank(self, recs: &[Rec<impl Rider>], ranks: &mut [u8; MAX_RANKED]) {
        debug_assert!(recs.len() <= Self::RANKED);
        match recs.len() {
            0 => {}
            1..=8 => self.rank_in::<2>(recs, ranks),
            9..=16 => self.rank_in::<4>(recs, ranks),
            _ => self.rank_in::<6>(recs, ranks),
        }
    }

    #[inline(always)]
    fn positions_of(self, block: &[u8; 64], byte: u8) -> u64 {
        // SAFETY: `self` proves the CPU features, and the loads are the block's two halves.
        unsafe {
            let byte = _mm256_set1_epi8(byte as i8);
            let low =
                _mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_loadu_si256(block.as_ptr().cast()), byte));
            let high = _mm256_movemask_epi8(_mm256_cmpeq_epi8(
                _mm256_loadu_si256(block[32..].as_ptr().cast()),
                byte,
            ));
            u64::from(low as u32) | u64::from(high as u32) << 32
        }
    }

    #[inline(always)]
    fn extracts_fast(self) -> bool {
        self.fast_pext
    }

    #[inline(always)]
    fn extract(self, word: u64, mask: u64) -> u64 {
        // SAFETY: `self` proves BMI2.
        unsafe { _pext_u64(word, mask) }
    }
}

impl Avx2 {
    /// Keeps the order of unsigned 64-bit integers, which AVX2 compares only as signed ones.
    #[inline(always)]
    fn flip_signs(self, vector: __m256i) -> __m256i {
        // SAFETY: `self` proves the CPU features.
        unsafe { _mm256_xor_si256(vector, _mm256_set1_epi64x(i64::MIN)) }
    }

    /// The lower halves of two vectors, and their upper halves.
    #[inline(always)]
    fn join_halves(self, a: __m256i, b: __m256i) -> [__m256i; 2] {
        // SAFETY: `self` proves the CPU features.
        unsafe { [_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b)] }
    }
}

impl Lanes<u32> for Avx2 {
    type Vector = __m256i;
    const LANES: usize = 8;

    #[inline(always)]
    fn load(self, values: &[u32]) -> __m256i {
        // SAFETY: so many integers are a vector.
        unsafe { values[..8].as_ptr().cast::<__m256i>().read_unaligned() }
    }

    #[inline(always)]
    fn store(self, vector: __m256i, values: &mut [u32]) {
        // SAFETY: as in `load`.
        unsafe { values[..8].as_mut_ptr().cast::<__m256i>().write_unaligned(vector) }
    }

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

impl Lanes<u64> for Avx2 {
    type Vector = __m256i;
    const LANES: usize = 4;

    #[inline(always)]
    fn load(self, values: &[u64]) -> __m256i {
        // SAFETY: so many integers are a vector.
        self.flip_signs(unsafe { values[..4].as_ptr().cast::<__m256i>().read_unaligned() })
    }

    #[inline(always)]
    fn store(self, vector: __m256i, values: &mut [u64]) {
        // SAFETY: as in `load`.
        unsafe { values[..4].as_mut_ptr().cast::<__m256i>().write_unaligned(self.flip_signs(vector)) }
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

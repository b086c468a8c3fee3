//! AVX-512. Masked loads do not touch the bytes that they leave out, so a key's end needs no
//! branch, unless a page ends there too.

#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::hint::select_unpredictable;

use super::avx2::Avx2;
use super::network::{Lanes, transpose_by_zips};
use super::{MAX_RANKED, PAGE, Passes, Rec, STEP, Simd, SplitterWords, within_pages_of};
use crate::keys::Rider;
use crate::keys::least;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx512(Avx2);

/// What a load aims at in place of no bytes, whose address may be in any page.
#[repr(align(128))]
struct Nothing([u8; 2 * STEP]);
static NOTHING: Nothing = Nothing([0; _]);

/// Whether a load of `width` bytes, from among the `len` at `start` or just after them, might reach into the
/// page after the last of them.
#[inline(always)]
fn ends_late(start: *const u8, len: usize, width: usize) -> bool {
    (start.addr() + len + width - 1) % PAGE < width
}

/// The bytes that two keys share, at a page's end. It makes no call, which would cost the loops around it
/// their registers.
#[inline(always)]
fn shared_bytewise(a: &[u8], b: &[u8]) -> usize {
    rarely();
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

#[cold]
#[inline(always)]
fn rarely() {}

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512cd")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl");
        Avx2::detect().filter(|_| present).map(Self)
    }

    /// Whether the CPU slows down so much for wide vectors that AVX2 is faster. Those are the Xeons
    /// before Ice Lake, which brought VBMI2.
    pub fn throttles(self) -> bool {
        !is_x86_feature_detected!("avx512vbmi2")
    }

    /// A mask of the lowest `count` bits; `count` is at most 64.
    #[inline(always)]
    fn lowest(self, count: usize) -> u64 {
        debug_assert!(count <= 64);
        // SAFETY: `self` proves BMI2.
        unsafe { _bzhi_u64(u64::MAX, count as u32) }
    }

    #[inline(always)]
    fn rank_in<const VECTORS: usize, H: Rider>(self, recs: &[Rec<H>], ranks: &mut [u8; MAX_RANKED]) {
        let mut start = recs.as_ptr().cast::<i64>();
        let halves = 2 * recs.len();
        let mut copy;
        if !within_pages_of(recs, start, 8 * VECTORS * size_of::<Rec<H>>()) {
            copy = [Rec::<H>::default(); MAX_RANKED];
            copy[..recs.len()].copy_from_slice(recs);
            start = copy.as_ptr().cast();
        }
        // SAFETY: `self` proves the CPU features. A record is two integers, and each load is
        // masked to those that `recs` has. Each store fills one eight-byte chunk.
        unsafe {
            let even = _mm512_setr_epi64(0, 2, 4, 6, 8, 10, 12, 14);
            let mut words = [_mm512_setzero_si512(); VECTORS];
            for (at, words) in (0..).step_by(16).zip(&mut words) {
                let present = self.lowest(halves.saturating_sub(at).min(16));
                let low = _mm512_maskz_loadu_epi64(present as u8, start.wrapping_add(at));
                let high = _mm512_maskz_loadu_epi64((present >> 8) as u8, start.wrapping_add(at + 8));
                *words = _mm512_permutex2var_epi64(low, even, high);
            }
            let mut smaller = [_mm512_setzero_si512(); VECTORS];
            for other in recs {
                let other = _mm512_set1_epi64(other.word as i64);
                for (smaller, words) in smaller.iter_mut().zip(words) {
                    let above = _mm512_cmpgt_epu64_mask(words, other);
                    *smaller = _mm512_mask_sub_epi64(*smaller, above, *smaller, _mm512_set1_epi64(-1));
                }
            }
            for (ranks, smaller) in ranks.as_chunks_mut::<8>().0.iter_mut().zip(smaller) {
                _mm_storel_epi64(ranks.as_mut_ptr().cast(), _mm512_cvtepi64_epi8(smaller));
            }
        }
    }
}

impl Simd for Avx512 {
    const RANKED: usize = 64;
    const MASKS_LOADS: bool = true;

    #[inline(always)]
    fn enter<R>(self, body: impl FnOnce() -> R) -> R {
        #[target_feature(enable = "avx512f,avx512bw,avx512cd,avx512dq,avx512vl,bmi1,bmi2,lzcnt,popcnt")]
        #[inline(never)]
        fn avx512<R>(body: impl FnOnce() -> R) -> R {
            body()
        }
        // SAFETY: `detect` found these features.
        unsafe { avx512(body) }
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
        self.0
    }

    #[inline(always)]
    fn first_eight(self, bytes: &[u8]) -> u64 {
        let (start, len) = (
            select_unpredictable(bytes.is_empty(), NOTHING.0.as_ptr(), bytes.as_ptr()),
            least(bytes.len(), 8),
        );
        if start.addr() % PAGE > PAGE - 16 {
            rarely();
            // The load ends with the bytes, where otherwise it starts with them.
            let start = start.wrapping_add(len).wrapping_sub(16);
            debug_assert!(within_pages_of(bytes, start, 16));
            // SAFETY: `self` proves the CPU features, and the mask covers only `bytes`.
            let last =
                unsafe { _mm_extract_epi64::<1>(_mm_maskz_loadu_epi8(!(u16::MAX >> len), start.cast())) };
            return (last as u64).swap_bytes() << (64 - 8 * len);
        }
        debug_assert!(bytes.is_empty() || within_pages_of(bytes, start, 16));
        // SAFETY: the same.
        unsafe {
            (_mm_cvtsi128_si64(_mm_maskz_loadu_epi8(self.lowest(len) as u16, start.cast())) as u64)
                .swap_bytes()
        }
    }

    #[inline(always)]
    fn eight_at(self, key: &[u8], depth: usize) -> u64 {
        let at = least(depth, key.len());
        debug_assert!(at <= key.len());
        // SAFETY: the start is at most the length.
        self.first_eight(unsafe { key.get_unchecked(at..) })
    }

    #[inline(always)]
    fn compare(self, a: &[u8], b: &[u8]) -> (usize, bool) {
        let both = least(a.len(), b.len());
        let [x, y] = [a, b].map(|key| select_unpredictable(both == 0, NOTHING.0[1..].as_ptr(), key.as_ptr()));
        let is_late = ends_late(x, both, STEP) | ends_late(y, both, STEP);
        let mut at = 0;
        loop {
            if is_late && both - at < STEP {
                let same = at + shared_bytewise(&a[at..], &b[at..]);
                return (same, a.get(same) > b.get(same));
            }
            let (x, y) = (x.wrapping_add(at), y.wrapping_add(at));
            debug_assert!(both == 0 || within_pages_of(a, x, STEP) && within_pages_of(b, y, STEP));
            // Even masked-out bytes are fetched into cache, so a wider step would miss more.
            let present = self.lowest(least(both - at, STEP)) as u32;
            // SAFETY: `self` proves the CPU features, and the mask ends at `both`.
            let (differ, above) = unsafe {
                let (x, y) =
                    (_mm256_maskz_loadu_epi8(present, x.cast()), _mm256_maskz_loadu_epi8(present, y.cast()));
                (_mm256_cmpneq_epu8_mask(x, y), _mm256_cmpgt_epu8_mask(x, y))
            };
            // The end of the shorter key counts as a difference.
            let same = (differ | !present).trailing_zeros() as usize;
            if same < STEP {
                let above = above | !present & 0u32.wrapping_sub(u32::from(a.len() > b.len()));
                return (at + same, above >> same & 1 == 1);
            }
            at += STEP;
            while let Some((x, y)) = a[at..].first_chunk::<64>().zip(b[at..].first_chunk::<64>()) {
                // SAFETY: `self` proves the CPU features, and each load is a whole array.
                let differ = unsafe {
                    _mm512_cmpneq_epi8_mask(
                        _mm512_loadu_si512(x.as_ptr().cast()),
                        _mm512_loadu_si512(y.as_ptr().cast()),
                    )
                };
                if differ != 0 {
                    let same = differ.trailing_zeros() as usize % 64;
                    return (at + same, x[same] > y[same]);
                }
                at += 64;
            }
        }
    }

    #[inline(always)]
    fn step(self, a: &[u8], b: &[u8], depth: usize) -> usize {
        let stop = least(a.len(), least(b.len(), depth + STEP));
        let start = least(depth, stop);
        let (x, y) = (a.as_ptr().wrapping_add(start), b.as_ptr().wrapping_add(start));
        if stop == 0 || ends_late(x, 0, STEP) || ends_late(y, 0, STEP) {
            return shared_bytewise(&a[start..stop], &b[start..stop]);
        }
        debug_assert!(within_pages_of(a, x, STEP) && within_pages_of(b, y, STEP));
        let present = self.lowest(stop - start) as u32;
        // SAFETY: `self` proves the CPU features, and the mask ends with the shorter key.
        let differ = unsafe {
            _mm256_cmpneq_epu8_mask(
                _mm256_maskz_loadu_epi8(present, x.cast()),
                _mm256_maskz_loadu_epi8(present, y.cast()),
            )
        };
        (differ | !present).trailing_zeros() as usize
    }

    #[inline(always)]
    fn search(self, splitters: &SplitterWords, word: i64) -> usize {
        // SAFETY: `self` proves the CPU features, and the two loads are the array's two halves.
        unsafe {
            let word = _mm512_set1_epi64(word);
            let low = _mm512_cmplt_epi64_mask(_mm512_loadu_si512(splitters.as_ptr().cast()), word);
            let high = _mm512_cmplt_epi64_mask(_mm512_loadu_si512(splitters[8..].as_ptr().cast()), word);
            _mm512_kunpackb(high.into(), low.into()).count_ones() as usize
        }
    }

    #[inline(always)]
    fn rank(self, recs: &[Rec<impl Rider>], ranks: &mut [u8; MAX_RANKED]) {
        match recs.len() {
            0..=8 => self.rank_in::<1, _>(recs, ranks),
            9..=16 => self.rank_in::<2, _>(recs, ranks),
            17..=32 => self.rank_in::<4, _>(recs, ranks),
            33..=48 => self.rank_in::<6, _>(recs, ranks),
            _ => self.rank_in::<8, _>(recs, ranks),
        }
    }

    #[inline(always)]
    fn positions_of(self, block: &[u8; 64], byte: u8) -> u64 {
        // SAFETY: `self` proves the CPU features, and the load is the whole block.
        unsafe {
            _mm512_cmpeq_epi8_mask(_mm512_loadu_si512(block.as_ptr().cast()), _mm512_set1_epi8(byte as i8))
        }
    }

    #[inline(always)]
    fn extracts_fast(self) -> bool {
        true
    }

    #[inline(always)]
    fn extract(self, word: u64, mask: u64) -> u64 {
        // SAFETY: `self` proves BMI2.
        unsafe { _pext_u64(word, mask) }
    }
}

macro_rules! avx512_lanes {
    ($lane:ty, $lanes:literal, $min:ident, $max:ident, $permute:ident) => {
        impl Lanes<$lane> for Avx512 {
            type Vector = __m512i;
            const LANES: usize = $lanes;

            #[inline(always)]
            fn load(self, values: &[$lane]) -> __m512i {
                // SAFETY: so many integers are a vector.
                unsafe { values[..$lanes].as_ptr().cast::<__m512i>().read_unaligned() }
            }

            #[inline(always)]
            fn store(self, vector: __m512i, values: &mut [$lane]) {
                // SAFETY: as in `load`.
                unsafe { values[..$lanes].as_mut_ptr().cast::<__m512i>().write_unaligned(vector) }
            }

            #[inline(always)]
            fn order(self, a: __m512i, b: __m512i) -> [__m512i; 2] {
                // SAFETY: `self` proves the CPU features.
                unsafe { [$min(a, b), $max(a, b)] }
            }

            #[inline(always)]
            fn transpose(self, square: &mut [__m512i]) {
                // The lanes of the second vector are numbered on from those of the first.
                const ZIPPED: [__m512i; 2] = {
                    let mut sources = [0; 2 * $lanes];
                    let mut at = 0;
                    while at < 2 * $lanes {
                        sources[at] = (at / 2 + at % 2 * $lanes) as $lane;
                        at += 1;
                    }
                    // SAFETY: any bytes are a vector.
                    unsafe { std::mem::transmute::<[$lane; 2 * $lanes], [__m512i; 2]>(sources) }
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

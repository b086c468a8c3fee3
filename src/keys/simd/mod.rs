//! The few operations that differ by instruction set. Each algorithm is written once over
//! [`Simd`], whose provided methods are the portable twins. None reads outside its slices, and no
//! masked load reaches into a page that holds none of its slice.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod neon;
pub(crate) mod network;
mod passes;
mod portable;

use std::sync::LazyLock;

use super::{Rec, Rider, hints, least, tail};
use crate::{Error, Result};
use network::Lanes;

/// The most records that any back end ranks at once.
pub(crate) const MAX_RANKED: usize = 64;

/// The bytes that one vector compares.
pub(crate) const STEP: usize = 32;

/// Fifteen ascending splitters, then the largest value, each made [`signed`].
pub(crate) type SplitterWords = [i64; 16];

/// Keeps the order of words. AVX2 compares no unsigned integers.
#[inline(always)]
pub(crate) fn signed(word: u64) -> i64 {
    word as i64 ^ i64::MIN
}

/// The smallest page of any x86-64 system.
#[cfg(target_arch = "x86_64")]
const PAGE: usize = 4096;

/// Whether each page that `len` bytes from `start` touch holds some of `own`. Real processors ignore the
/// lanes that a masked load leaves out, but emulators may fault on them.
#[cfg(target_arch = "x86_64")]
fn within_pages_of<T, U>(own: &[T], start: *const U, len: usize) -> bool {
    let (first, last) = (own.as_ptr().addr(), own.as_ptr_range().end.addr() - 1);
    !own.is_empty() && start.addr() / PAGE >= first / PAGE && (start.addr() + len - 1) / PAGE <= last / PAGE
}

/// A back end. Holding one proves that the CPU can run it.
pub(crate) trait Simd: Copy + Send + Sync + 'static {
    /// The most records that `rank` takes.
    const RANKED: usize;
    /// Whether a key of fewer than eight bytes is as cheap to read as any other.
    const MASKS_LOADS: bool = false;

    /// Runs `body`, which must be `#[inline(always)]`, compiled for this back end.
    fn enter<R>(self, body: impl FnOnce() -> R) -> R;

    /// Its passes over arrays of records.
    #[inline(always)]
    fn passes(self) -> impl Passes {
        Portable
    }

    /// Its vectors of 32-bit and of 64-bit integers.
    #[inline(always)]
    fn lanes32(self) -> impl Lanes<u32> {
        Portable
    }

    #[inline(always)]
    fn lanes64(self) -> impl Lanes<u64> {
        Portable
    }

    /// The first eight bytes as a big-endian integer, padded with zeros.
    #[inline(always)]
    fn first_eight(self, bytes: &[u8]) -> u64 {
        hints::first_eight(bytes)
    }

    /// `first_eight` of what follows `depth`. Near its end, a key is read from further back.
    #[inline(always)]
    fn eight_at(self, key: &[u8], depth: usize) -> u64 {
        if key.len() < 8 {
            return self.first_eight(tail(key, depth));
        }
        hints::eight_of_long(key, depth)
    }

    /// The length of the common prefix, and whether `a > b`.
    #[inline(always)]
    fn compare(self, a: &[u8], b: &[u8]) -> (usize, bool) {
        portable::compare(a, b)
    }

    /// `compare` of what follows `depth`.
    #[inline(always)]
    fn compare_at(self, a: &[u8], b: &[u8], depth: usize) -> (usize, bool) {
        self.compare(tail(a, depth), tail(b, depth))
    }

    /// The length of the common prefix after `depth`, if that is under [`STEP`], or else `STEP`.
    #[inline(always)]
    fn step(self, a: &[u8], b: &[u8], depth: usize) -> usize {
        let b = tail(b, depth);
        portable::compare(tail(a, depth), &b[..least(b.len(), STEP)]).0
    }

    /// How many splitters are below `word`.
    #[inline(always)]
    fn search(self, splitters: &SplitterWords, word: i64) -> usize {
        portable::search(splitters, word)
    }

    /// For each record, how many have a smaller word.
    #[inline(always)]
    fn rank(self, recs: &[Rec<impl Rider>], ranks: &mut [u8; MAX_RANKED]) {
        portable::rank(recs, ranks);
    }

    /// A bit for each place in `block` that holds `byte`.
    #[inline(always)]
    fn positions_of(self, block: &[u8; 64], byte: u8) -> u64 {
        portable::positions_of(block, byte)
    }

    /// Whether `extract` is a single fast instruction.
    #[inline(always)]
    fn extracts_fast(self) -> bool {
        false
    }

    /// The bits of `word` that `mask` selects, packed at the low end.
    #[inline(always)]
    fn extract(self, word: u64, mask: u64) -> u64 {
        portable::extract(word, mask)
    }
}

pub(crate) use passes::{Passes, Survey};
pub(crate) use portable::Portable;

/// A back end chosen at run time. [`with_simd`] turns it into a type.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Backend {
    Portable(Portable),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    Neon(neon::Neon),
}

/// Evaluates `$body` with `$simd` bound to the back end's own type.
macro_rules! with_simd {
    ($backend:expr, |$simd:ident| $body:expr) => {
        match $backend {
            $crate::keys::simd::Backend::Portable($simd) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::keys::simd::Backend::Avx2($simd) => $body,
            #[cfg(target_arch = "x86_64")]
            $crate::keys::simd::Backend::Avx512($simd) => $body,
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            $crate::keys::simd::Backend::Neon($simd) => $body,
        }
    };
}
pub(crate) use with_simd;

impl Backend {
    /// All that this CPU runs, fastest first.
    pub fn available() -> Vec<Self> {
        let mut all = Vec::with_capacity(3);
        #[cfg(target_arch = "x86_64")]
        {
            let wide = avx512::Avx512::detect();
            all.extend([wide.map(Self::Avx512), avx2::Avx2::detect().map(Self::Avx2)]);
            if wide.is_some_and(avx512::Avx512::throttles) {
                all.reverse();
            }
        }
        #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
        all.push(neon::Neon::detect().map(Self::Neon));
        all.push(Some(Self::Portable(Portable)));
        all.into_iter().flatten().collect()
    }

    /// The one that `NUMASORT_SIMD` names, or else the fastest.
    pub fn chosen() -> Result<Self> {
        static CHOSEN: LazyLock<Result<Backend, String>> = LazyLock::new(|| {
            let all = Backend::available();
            let wanted = std::env::var_os("NUMASORT_SIMD").unwrap_or_default();
            let found = all.iter().find(|backend| wanted.is_empty() || wanted == backend.name());
            found.copied().ok_or_else(|| {
                let names: Vec<_> = all.iter().map(|backend| backend.name()).collect();
                format!("NUMASORT_SIMD is {wanted:?}, but this CPU runs only: {}", names.join(", "))
            })
        });
        CHOSEN.clone().map_err(Error::Config)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Portable(_) => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
            Self::Neon(_) => "neon",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_reads(simd: impl Simd) {
        let text: Vec<u8> = (0..80).map(|at| at * 3).collect();
        for (len, other_len) in (0..70).flat_map(|len| [len / 2, len, len + 1, 75].map(|other| (len, other)))
        {
            let a = &text[..len];
            for depth in 0..len + 10 {
                let mut eight = [0; 8];
                eight.iter_mut().zip(tail(a, depth)).for_each(|(padded, &byte)| *padded = byte);
                assert_eq!(simd.eight_at(a, depth), u64::from_be_bytes(eight), "{depth} of {len}");
                for place in (0..=other_len).step_by(1 + depth % 3) {
                    let mut b = text[..other_len].to_vec();
                    b.iter_mut().skip(place).take(1).for_each(|byte| *byte ^= 0x80);
                    let (x, y) = (tail(a, depth), tail(&b, depth));
                    let expected = (x.iter().zip(y).take_while(|(x, y)| x == y).count(), x > y);
                    assert_eq!(simd.compare_at(a, &b, depth), expected, "{len} {other_len} {depth} {place}");
                    assert_eq!(
                        simd.step(a, &b, depth),
                        expected.0.min(STEP),
                        "{len} {other_len} {depth} {place}"
                    );
                }
            }
        }
    }

    fn check_search(simd: impl Simd) {
        let splitters =
            std::array::from_fn(|at| signed(if at < 15 { (at as u64 + 1) << 60 } else { u64::MAX }));
        for (at, splitter) in splitters[..15].iter().enumerate() {
            assert_eq!([*splitter, splitter + 1].map(|word| simd.search(&splitters, word)), [at, at + 1]);
        }
    }

    fn check_ranks_and_positions<S: Simd>(simd: S) {
        let random = &mut crate::random::Random::new(1);
        for len in (0..=S::RANKED).cycle().take(500) {
            let recs: Vec<Rec<u64>> =
                (0..len).map(|_| Rec { word: random.next() & (3 << 62 | 1), handle: 0 }).collect();
            let mut ranks = [0; MAX_RANKED];
            simd.rank(&recs, &mut ranks);
            for (rec, rank) in recs.iter().zip(ranks) {
                assert_eq!(usize::from(rank), recs.iter().filter(|other| other.word < rec.word).count());
            }
            let block = [0; 64].map(|_| [0, b'\n', 0x8A][random.below(3)]);
            let expected: u64 = (0..64).filter(|&at| block[at] == b'\n').map(|at| 1 << at).sum();
            assert_eq!(simd.positions_of(&block, b'\n'), expected);
        }
    }

    #[test]
    fn each_back_end_matches_the_definitions() {
        for backend in Backend::available() {
            with_simd!(backend, |simd| {
                check_reads(simd);
                check_search(simd);
                check_ranks_and_positions(simd);
            });
        }
    }
}

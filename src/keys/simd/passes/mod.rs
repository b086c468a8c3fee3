//! Simple passes that compilers vectorise badly or not at all. Most are over records, in which words alternate with
//! handles. The provided methods are the portable twins.

#[cfg(target_arch = "x86_64")]
mod avx2;

use super::{Portable, signed};
use crate::keys::Rider;
use crate::keys::word::Form;
use crate::keys::{Rec, code};

/// What a radix pass must know of its words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Survey {
    /// The bits that any word has, and that all have.
    pub any: u64,
    pub all: u64,
    /// The least and the greatest upper half.
    pub low: u32,
    pub high: u32,
}

impl Survey {
    const NONE: Self = Self { any: 0, all: u64::MAX, low: u32::MAX, high: 0 };
}

pub(crate) trait Passes: Copy {
    #[inline(always)]
    fn survey<'a, H: Rider + 'a>(self, blocks: impl Iterator<Item = &'a [Rec<H>]>) -> Survey {
        let mut survey = Survey::NONE;
        for block in blocks {
            let Survey { any, all, low, high } = &mut survey;
            for rec in block {
                (*any, *all) = (*any | rec.word, *all & rec.word);
                (*low, *high) = ((*low).min((rec.word >> 32) as u32), (*high).max((rec.word >> 32) as u32));
            }
        }
        survey
    }

    /// Copies records, and their words made [`signed`]. The slices are equally long.
    #[inline(always)]
    fn copy_with_words<H: Rider>(self, recs: &[Rec<H>], copies: &mut [Rec<H>], words: &mut [i64]) {
        for ((copy, word), rec) in copies.iter_mut().zip(words).zip(recs) {
            (*copy, *word) = (*rec, signed(rec.word));
        }
    }

    /// Where each of the `chars` stands among the first `1 << BITS` ascending `symbols`, in 2 or 4 `BITS` each and
    /// end to end, and whether they are all there. Of equal symbols the last counts.
    #[inline(always)]
    fn dense_ranks<const BITS: usize>(self, symbols: &[u8; 16], chars: &[u8; 32]) -> (u128, bool) {
        let mut ranks = 0;
        let mut is_known = true;
        for &char in chars {
            let rank = symbols[1..1 << BITS].iter().filter(|&&symbol| symbol <= char).count();
            is_known &= symbols[rank] == char;
            ranks = ranks << BITS | rank as u128;
        }
        (ranks, is_known)
    }

    /// Of up to 65 records, a bit for each whose word goes on and is the next one's too.
    #[inline(always)]
    fn tied<F: Form>(self, recs: &[Rec<impl Rider>]) -> u64 {
        recs.windows(2).rev().fold(0, |bits, pair| {
            bits << 1 | u64::from((pair[0].word == pair[1].word) & F::goes_on(pair[0].word))
        })
    }

    /// Turns sorted plain words at `depth` into codes, all but the first.
    #[inline(always)]
    fn code_plain(self, recs: &mut [Rec<impl Rider>], depth: usize, width: usize) {
        for at in (1..recs.len()).rev() {
            let code = code::from_words(recs[at - 1].word, recs[at].word, depth, width);
            recs[at].set_code(code);
        }
    }

    /// Writes each code's LCP, or at most `u16::MAX`, and returns whether it wrote that. The slices
    /// are equally long.
    #[inline(always)]
    fn narrow_lcps(self, recs: &[Rec<impl Rider>], lengths: &mut [u16]) -> bool {
        let mut longest = 0;
        for (length, rec) in lengths.iter_mut().zip(recs) {
            *length = code::lcp(rec.code()).min(u16::MAX.into()) as u16;
            longest = longest.max(*length);
        }
        longest == u16::MAX
    }
}

impl Passes for Portable {}

#[cfg(test)]
mod tests {
    use super::*;

    use crate::keys::simd::{Backend, Simd, with_simd};
    use crate::keys::word::{Pivoted, Plain};
    use crate::random::Random;

    fn parts(recs: &[Rec<u64>]) -> Vec<(u64, u64)> {
        recs.iter().map(|rec| (rec.word, rec.handle)).collect()
    }

    fn check(passes: impl Passes, seed: u64) {
        let random = &mut Random::new(seed);
        let len = random.below(66);
        let letters = 1 + random.below(3);
        let rec = |_| {
            let key: Vec<u8> =
                (0..random.below(11)).map(|_| [0xFF, 0, 0x80][random.below(letters)]).collect();
            let handle = random.next();
            Rec { word: Plain::read(Portable, &key, 0), handle }
        };
        let mut recs: Vec<Rec<u64>> = (0..len).map(rec).collect();
        let blocks = recs.chunks(1 + random.below(20));
        assert_eq!(passes.survey(blocks.clone()), Portable.survey(blocks), "seed {seed}");

        let mut symbols = [0; 16].map(|_| random.next() as u8 & 0xC7);
        symbols.sort_unstable();
        let mut chars = [0; 32].map(|_| symbols[random.below(4 * letters * letters) % 16]);
        chars[random.below(32)] ^= 8 * random.below(2) as u8;
        assert_eq!(passes.dense_ranks::<2>(&symbols, &chars), Portable.dense_ranks::<2>(&symbols, &chars));
        assert_eq!(passes.dense_ranks::<4>(&symbols, &chars), Portable.dense_ranks::<4>(&symbols, &chars));

        let mut copies = vec![Rec::default(); len];
        let mut words = vec![0; len];
        passes.copy_with_words(&recs, &mut copies, &mut words);
        assert_eq!(parts(&copies), parts(&recs), "seed {seed}");
        assert!(recs.iter().map(|rec| signed(rec.word)).eq(words), "seed {seed}");

        recs.sort_by_key(|rec| rec.word);
        assert_eq!(passes.tied::<Plain>(&recs), Portable.tied::<Plain>(&recs), "seed {seed}");
        assert_eq!(passes.tied::<Pivoted<5>>(&recs), Portable.tied::<Pivoted<5>>(&recs), "seed {seed}");

        // Around the limits of a narrow length and of a short code, and far past them.
        let depth = [0, 65_528, (1 << 18) - 12, usize::MAX >> 8][random.below(4)] + random.below(16);
        let width = random.below(code::MAX_CHARS + 1);
        copies.copy_from_slice(&recs);
        passes.code_plain(&mut recs, depth, width);
        Portable.code_plain(&mut copies, depth, width);
        assert_eq!(parts(&recs), parts(&copies), "seed {seed}");

        let coded = &recs[len.min(1)..];
        let expected: Vec<u16> = coded.iter().map(|rec| code::lcp(rec.code()).min(65_535) as u16).collect();
        let mut lengths = vec![0; coded.len()];
        assert_eq!(passes.narrow_lcps(coded, &mut lengths), expected.contains(&u16::MAX), "seed {seed}");
        assert_eq!(lengths, expected, "seed {seed}");
    }

    #[test]
    fn each_back_end_matches_its_portable_twin() {
        for (backend, seed) in
            Backend::available().into_iter().flat_map(|backend| (0..3000).map(move |seed| (backend, seed)))
        {
            with_simd!(backend, |simd| check(simd.passes(), seed));
        }
    }
}

//! Scalar twins of the vector operations.

use std::hint::select_unpredictable;

use super::{MAX_RANKED, Rec, Simd, SplitterWords};
use crate::keys::Rider;
use crate::keys::hints::first_eight;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Portable;

impl Simd for Portable {
    const RANKED: usize = 12;

    #[inline(never)]
    fn enter<R>(self, body: impl FnOnce() -> R) -> R {
        body()
    }
}

#[inline(always)]
pub(super) fn compare(a: &[u8], b: &[u8]) -> (usize, bool) {
    let both = a.len().min(b.len());
    let verdict = |at: usize, x: u64, y: u64| {
        let lcp = (at + ((x ^ y).leading_zeros() / 8) as usize).min(both);
        (lcp, select_unpredictable(x == y, a.len() > b.len(), x > y))
    };
    let ((a_words, a_rest), (b_words, b_rest)) = (a[..both].as_chunks(), b[..both].as_chunks());
    for (index, (x, y)) in a_words.iter().zip(b_words).enumerate() {
        if x != y {
            return verdict(8 * index, u64::from_be_bytes(*x), u64::from_be_bytes(*y));
        }
    }
    match (a[..both].last_chunk(), b[..both].last_chunk()) {
        (Some(x), Some(y)) => verdict(both - 8, u64::from_be_bytes(*x), u64::from_be_bytes(*y)),
        _ => verdict(0, first_eight(a_rest), first_eight(b_rest)),
    }
}

#[inline(always)]
pub(super) fn search(splitters: &SplitterWords, word: i64) -> usize {
    let mut below = 0;
    for step in [8, 4, 2, 1] {
        below += select_unpredictable(splitters[below + step - 1] < word, step, 0);
    }
    below
}

#[inline(always)]
pub(super) fn rank(recs: &[Rec<impl Rider>], ranks: &mut [u8; MAX_RANKED]) {
    // Four at a time, so that each word is loaded once for four comparisons.
    for (group, ranks) in recs.chunks(4).zip(ranks.as_chunks_mut::<4>().0) {
        let words: [u64; 4] = std::array::from_fn(|lane| group[lane.min(group.len() - 1)].word);
        let mut smaller = [0u32; 4];
        for other in recs {
            for (smaller, word) in smaller.iter_mut().zip(words) {
                *smaller += u32::from(other.word < word);
            }
        }
        *ranks = smaller.map(|count| count as u8);
    }
}

#[inline(always)]
pub(super) fn positions_of(block: &[u8; 64], byte: u8) -> u64 {
    const LOW_SEVEN: u64 = u64::from_ne_bytes([0x7F; 8]);
    block.as_chunks::<8>().0.iter().rev().fold(0, |positions, &word| {
        let difference = u64::from_le_bytes(word) ^ u64::from_ne_bytes([byte; 8]);
        let high_bit_if_zero = !(((difference & LOW_SEVEN) + LOW_SEVEN) | difference | LOW_SEVEN);
        // The product lines the eight high bits up in the top byte.
        positions << 8 | (high_bit_if_zero >> 7).wrapping_mul(0x0102_0408_1020_4080) >> 56
    })
}

pub(super) fn extract(word: u64, mask: u64) -> u64 {
    (0..64).rev().filter(|bit| mask >> bit & 1 == 1).fold(0, |packed, bit| packed << 1 | word >> bit & 1)
}

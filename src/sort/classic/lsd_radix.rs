//! LSD radix sort, on groups of 11 bits.
//!
//! Keys are cut into columns of seven bytes; the last is padded with zeros and tagged with its
//! length, which keeps the order lexicographic. Columns are sorted from the last to the first. As
//! in Aho, Hopcroft and Ullman's version, a key joins only at its own last column, so the work
//! follows the total length and not the longest key.

use super::{BURST, ClassicPart, counts_to_starts, read_words};
use crate::Result;
use crate::keys::simd::Portable;
use crate::keys::word::{Form, Plain};
use crate::keys::{Rec, prefetch_keys};
use crate::tuning::LSD_RADIX_KEYS;

const DIGIT_BITS: u32 = 11;

pub(super) fn sort(ClassicPart { context, worker, recs, spare }: ClassicPart<'_, '_, '_>) -> Result<()> {
    let least = LSD_RADIX_KEYS.min(context.tuning.local_keys);
    recs.iter_mut()
        .for_each(|rec| rec.set_index(context.key(rec.handle).len().saturating_sub(1) / Plain::CHARS));
    sort_by_word(recs, spare, least);
    // Keys that have not joined still hold their last column's number.
    let mut first = recs.len();
    for column in (0..=recs[recs.len() - 1].index()).rev() {
        worker.check()?;
        first = recs[..first].partition_point(|rec| rec.index() < column);
        read_words(context.keys, &mut recs[first..], column * Plain::CHARS);
        sort_by_word(&mut recs[first..], spare, least);
    }

    let mut previous: &[u8] = &[];
    for burst in recs.chunks_mut(BURST) {
        prefetch_keys(&context.keys, Portable, burst.iter().map(|rec| (rec.handle, 0)));
        for rec in burst {
            let key = context.key(rec.handle);
            rec.set_depth(context.compare(std::mem::replace(&mut previous, key), key).0);
        }
    }
    Ok(())
}

/// Counting sorts from the lowest bits up, skipping bits in which all words agree.
fn sort_by_word(recs: &mut [Rec], spare: &mut [Rec], least: usize) {
    if recs.len() < least {
        return recs.sort_by_key(|rec| rec.word);
    }
    let mut varying = recs.iter().fold(0, |bits, rec| bits | rec.word ^ recs[0].word);
    let (mut to, mut from) = (&mut spare[..recs.len()], recs);
    let mut in_spare = false;
    while varying != 0 {
        let shift = varying.trailing_zeros();
        let digit = |rec: &Rec| (rec.word >> shift) as usize % (1 << DIGIT_BITS);
        let mut next = [0; 1 << DIGIT_BITS];
        from.iter().for_each(|rec| next[digit(rec)] += 1);
        counts_to_starts(&mut next);
        for rec in &*from {
            to[next[digit(rec)] as usize] = *rec;
            next[digit(rec)] += 1;
        }
        (from, to, in_spare) = (to, from, !in_spare);
        varying &= u64::MAX.checked_shl(shift + DIGIT_BITS).unwrap_or(0);
    }
    if in_spare {
        to.copy_from_slice(from);
    }
}

//! Puts long records in order without moving them, and with two keys in memory at most.
//!
//! A bucket of long records may not fit a workspace. Its records are *ranked* instead: a list of them is sorted, so
//! that any few neighbours in the list can be a part. One pass compares each key with a pivot, and notes where the key
//! leaves the pivot, and the key's word from there. Sorting those notes settles all keys but the ties, which get a pass
//! of their own. So a prefix that all keys share is read once, however long it is.

use std::ops::Range;

use super::distribution::Distribution;
use super::texts::Load;
use crate::Result;
use crate::keys::simd::{Backend, Portable, Simd, with_simd};
use crate::keys::word::{Form, Plain};
use crate::random::Random;
use crate::runtime::Worker;
use crate::stream::rows::records::Frames;

/// A record in a load's space.
#[derive(Clone)]
pub(crate) struct Ranked {
    pub range: Range<usize>,
    pub crlf: bool,
    /// Where the key leaves the pivot, as a number that rises with the key: the LCP of the two for a lesser key,
    /// [`AT_PIVOT`] for an equal key, and the LCP's complement for a greater key.
    place: u64,
    /// The key's word at that LCP.
    word: u64,
}

/// The place of a key that equals the pivot.
const AT_PIVOT: u64 = u64::MAX / 2;

/// The records of a bucket, in input order.
pub(crate) fn records(load: &Load, distribution: &Distribution, bucket: usize) -> Result<Vec<Ranked>> {
    let mut records = Vec::with_capacity(distribution.totals[bucket].rows);
    let mut frames = Frames::default();
    for (number, stripe) in distribution.stripes().iter().enumerate() {
        let mut rest = distribution.fragment(number, bucket);
        let mut add = |range| records.push(Ranked { range, crlf: stripe.crlf, place: 0, word: 0 });
        if stripe.lone && !rest.is_empty() {
            add(rest);
            continue;
        }
        // The records have moved, so only framing can tell where each ends.
        while !rest.is_empty() {
            let start = rest.start;
            frames.clear();
            rest.start +=
                load.format.frame(&load.space.padded()[start..], 0..rest.len(), stripe.crlf, &mut frames)?;
            for record in &frames.records {
                // The span lacks the record's last byte.
                add(start + record.range().start..start + record.range().end + 1);
            }
        }
    }
    Ok(records)
}

/// Sorts `records`, whose keys share `depth` bytes, stably.
pub(crate) fn rank(
    worker: &Worker<'_, '_>,
    backend: Backend,
    load: &Load,
    records: &mut [Ranked],
    depth: usize,
) -> Result<()> {
    let keys = Keys { load, are_bare: load.bare_end().is_some() };
    let mut pivot_frames = Frames::default();
    let mut frames = Frames::default();
    let mut random = Random::new(records.len() as u64);
    // Ranges of records that are not yet in order, each with its depth.
    let mut ties = vec![(0..records.len(), depth)];
    while let Some((range, depth)) = ties.pop() {
        let tied = &mut records[range.clone()];
        let pivot = keys.of(&tied[random.below(tied.len())], &mut pivot_frames)?;
        for record in &mut *tied {
            worker.check()?;
            let key = keys.of(record, &mut frames)?;
            let (more, is_above) =
                with_simd!(backend, |simd| simd.enter(|| simd.compare_at(key, pivot, depth)));
            let lcp = depth + more;
            record.word = Plain::read(Portable, key, lcp);
            record.place = match is_above {
                true => !(lcp as u64),
                false if lcp == pivot.len() => AT_PIVOT,
                false => lcp as u64,
            };
        }
        tied.sort_by_key(|record| (record.place, record.word));
        let mut start = range.start;
        for same in tied.chunk_by(|a, b| (a.place, a.word) == (b.place, b.word)) {
            let Ranked { place, word, .. } = same[0];
            if same.len() > 1 && Plain::goes_on(word) {
                let lcp = place.min(!place) as usize;
                ties.push((start..start + same.len(), lcp + Plain::CHARS));
            }
            start += same.len();
        }
    }
    Ok(())
}

/// Finds the keys of a load's records.
struct Keys<'l> {
    load: &'l Load,
    are_bare: bool,
}

impl<'l> Keys<'l> {
    /// A record's key. A bare line is read where it lies, and any other record is framed in `frames`.
    fn of<'f>(&self, record: &Ranked, frames: &'f mut Frames) -> Result<&'f [u8]>
    where
        'l: 'f,
    {
        let text = &self.load.space.padded()[record.range.start..];
        if self.are_bare {
            return Ok(&text[..record.range.len() - 1]);
        }
        Ok(frames.of_record(&*self.load.format, (text, record.range.len()), record.crlf, None)?.key())
    }
}

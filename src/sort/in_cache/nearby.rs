//! Finishes a sort in which every record is already near its place.
//!
//! A record moves right past each smaller word after it, and left past each larger one before it.
//! Counting those is the same few vector compares for every record, with no branch, wherever the
//! unsorted ranges begin and end.

use crate::keys::simd::{Passes, Simd};
use crate::keys::{Rec, Rider};

/// The most records in an unsorted range.
pub(super) const NEARBY: usize = 8;
const CHUNK: usize = 128;
const LANES: usize = 16;

/// A copy of one chunk, with the range before and after it.
pub(super) struct Nearby<H> {
    words: [i64; CHUNK + 3 * NEARBY],
    recs: [Rec<H>; CHUNK + NEARBY],
    places: [i64; CHUNK],
}

impl<H: Rider> Default for Nearby<H> {
    fn default() -> Self {
        Self { words: [0; _], recs: [Rec::default(); _], places: [0; _] }
    }
}

impl<H: Rider> Nearby<H> {
    /// Sorts by word, stably. Any two records that are out of order are less than [`NEARBY`] apart.
    #[inline(always)]
    pub fn sort(&mut self, simd: impl Simd, recs: &mut [Rec<H>]) {
        simd.enter(
            #[inline(always)]
            || {
                self.words[..NEARBY].fill(i64::MIN);
                let mut kept = 0;
                for start in (0..recs.len()).step_by(CHUNK) {
                    let len = (recs.len() - start).min(CHUNK + NEARBY);
                    let known = kept.min(len);
                    simd.passes().copy_with_words(
                        &recs[start + known..start + len],
                        &mut self.recs[known..len],
                        &mut self.words[NEARBY..][known..len],
                    );
                    self.words[NEARBY + len..][..NEARBY].fill(i64::MAX);
                    for first in (0..len.min(CHUNK)).step_by(LANES) {
                        self.find_places(first);
                    }
                    for (&place, rec) in self.places.iter().zip(&self.recs[..len]) {
                        recs[start.wrapping_add(place as usize)] = *rec;
                    }
                    // The next chunk's first records may just have been overwritten.
                    self.words.copy_within(CHUNK..CHUNK + 2 * NEARBY, 0);
                    self.recs.copy_within(CHUNK.., 0);
                    kept = NEARBY;
                }
            },
        );
    }

    #[inline(always)]
    fn find_places(&mut self, first: usize) {
        let words = &self.words[first..][..LANES + 2 * NEARBY];
        for (lane, place) in self.places[first..][..LANES].iter_mut().enumerate() {
            let own = NEARBY + lane;
            *place = (first + lane) as i64;
            for distance in 1..NEARBY {
                *place += i64::from(words[own + distance] < words[own])
                    - i64::from(words[own - distance] > words[own]);
            }
        }
    }
}

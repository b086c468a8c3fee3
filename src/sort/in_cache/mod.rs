//! The in-cache sort: sorts records that fit in cache by their cached words.
//!
//! It sorts by the words that the records bring: in [`groups`] where many are equal, or else by
//! [`radix`] passes. Records whose words are equal and go on form a *tie*. A tie gets new, pivoted
//! words and is sorted by those, which may leave smaller ties. Keys are read only for ties, and
//! prefetched. There is no recursion, and every step is stable.
//!
//! The code of a tie's first position is about the tie as a whole, so it keeps its LCP. Its
//! characters are read again, since another key may have come first.

mod blocks;
mod groups;
mod nearby;
mod radix;
mod short;
mod ties;

use std::ops::Range;

use crate::keys::simd::{Passes, Simd};
use crate::keys::word::{Form, MANY, Pivoted, Plain};
use crate::keys::{Finder, Handle, Rec, Rider, Store, code, prefetch_keys};
use crate::tuning::{CACHED_KEYS, TIE_BURST, TIE_LEAD};
pub(crate) use blocks::{Unsorted, concatenate, prefetch_block};
use groups::WordGroups;
use radix::Radix;
use short::{ENOUGH_TIES, ShortTies};
pub(crate) use ties::grow;
use ties::{Tie, Ties, pivoted_code};

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct InCacheSorter<H: Rider = Handle> {
    radix: Radix<H>,
    groups: WordGroups,
    ties: Ties,
    short: ShortTies<H>,
}

impl InCacheSorter {
    /// Makes the records of some input positions, with their words at `depth`.
    pub fn load(keys: &impl Store, simd: impl Simd, positions: Range<usize>, depth: usize, recs: &mut [Rec]) {
        recs.iter_mut().zip(positions).for_each(|(rec, index)| rec.handle = keys.handle(index));
        Self::read_words(keys, simd, recs, depth, recs.len() > CACHED_KEYS);
    }
}

impl<H: Rider> InCacheSorter<H> {
    /// Gives each record its plain word at `depth`. Keys that may be `scattered` are prefetched.
    pub fn read_words(
        keys: &impl Finder<Handle = H>,
        simd: impl Simd,
        recs: &mut [Rec<H>],
        depth: usize,
        scattered: bool,
    ) {
        simd.enter(
            #[inline(always)]
            || {
                for burst in recs.chunks_mut(MANY) {
                    if scattered {
                        prefetch_keys(keys, simd, burst.iter().map(|rec| (rec.handle, depth)));
                    }
                    for rec in burst {
                        rec.word = Plain::read(simd, keys.key(rec.handle), depth);
                    }
                }
            },
        );
    }

    /// Sorts records that hold plain words at `depth`, fewer than 2^32 of them, into `recs`.
    /// With a `width`, all but the first get their codes.
    pub fn sort(
        &mut self,
        keys: &impl Finder<Handle = H>,
        simd: impl Simd,
        source: Unsorted<'_, H>,
        [recs, spare]: [&mut [Rec<H>]; 2],
        depth: usize,
        width: Option<usize>,
    ) {
        let code = width.map(|width| {
            #[inline(always)]
            move |previous, rec: Rec<H>| code::from_words(previous, rec.word, depth, width)
        });
        self.sort_words::<Plain>(simd, source, [recs, spare], (0, depth), code, width);
        loop {
            let short = self.ties.short.items().len();
            if short < ENOUGH_TIES
                && let Some(tie) = self.ties.long.pop()
            {
                self.break_long(keys, simd, tie, [recs, spare], width);
            } else if short > 0 {
                simd.enter(
                    #[inline(always)]
                    || self.short.step(keys, simd, recs, &mut self.ties, &mut self.radix.nearby, width),
                );
            } else {
                return;
            }
        }
    }

    /// Sorts by word, and notes the ties. `origin` is the first record's position and the words'
    /// depth. `code` gives a record's code after a word. For plain words, `plain_width` is the width
    /// that it does so with, which allows coding many at once.
    #[inline(always)]
    fn sort_words<F: Form>(
        &mut self,
        simd: impl Simd,
        source: Unsorted<'_, H>,
        [recs, spare]: [&mut [Rec<H>]; 2],
        origin: (u32, usize),
        code: Option<impl Fn(u64, Rec<H>) -> u64>,
        plain_width: Option<usize>,
    ) {
        let Self { radix, groups, ties, .. } = self;
        simd.enter(
            #[inline(always)]
            || {
                let whole = [&*spare];
                let blocks = source.blocks(&whole);
                if recs.len() > ranked(simd) && groups.gather(simd, blocks, recs.len()) {
                    if let Some(code) = code {
                        let repeat = |word| code::from_chars(origin.1 + F::shared(word, word), 0, 0, 0);
                        groups.place::<F, H>(blocks, recs, &mut ties.equals, repeat);
                        let mut previous = 0;
                        for (at, word) in groups.firsts() {
                            let first = Rec { word, ..recs[at] };
                            recs[at].set_code(code(std::mem::replace(&mut previous, word), first));
                        }
                    } else {
                        groups.place::<F, H>(blocks, recs, &mut ties.equals, |_| 0);
                    }
                } else {
                    radix.sort(simd, source, recs, spare);
                    ties.equals.of_records::<F>(simd, recs);
                    if let Some(width) = plain_width {
                        simd.passes().code_plain(recs, origin.1, width);
                    } else if let Some(code) = code {
                        let mut previous = 0;
                        for rec in recs {
                            rec.set_code(code(std::mem::replace(&mut previous, rec.word), *rec));
                        }
                    }
                }
                ties.add::<F>(|_| origin);
            },
        );
    }

    /// Sorts one long tie by its next word, and notes the smaller ties that are left.
    #[inline(always)]
    fn break_long(
        &mut self,
        keys: &impl Finder<Handle = H>,
        simd: impl Simd,
        tie: Tie,
        [recs, spare]: [&mut [Rec<H>]; 2],
        width: Option<usize>,
    ) {
        let depth = tie.depth;
        let spare = &mut spare[..tie.range().len()];
        let next = self.ties.long.items().last().copied().unwrap_or_default();
        let (word, varies) = simd.enter(
            #[inline(always)]
            || refill(keys, simd, recs, [tie, next], spare),
        );
        let recs = &mut recs[tie.range()];
        let first_code = recs[0].code();
        if varies || <Pivoted>::goes_on(word) {
            let code = width.map(|width| {
                #[inline(always)]
                move |previous, rec| pivoted_code::<6, _>(keys, simd, previous, rec, depth, width)
            });
            self.sort_words::<Pivoted>(simd, Unsorted::Spare, [recs, spare], (tie.start, depth), code, None);
        } else if width.is_some() {
            let repeat = code::from_chars(depth + <Pivoted>::shared(word, word), 0, 0, 0);
            recs[1..].iter_mut().for_each(|rec| rec.set_code(repeat));
        }
        if let Some(width) = width {
            let first = &mut recs[0];
            first.set_code(code::reread(simd, keys.key(first.handle), first_code, width));
        }
    }
}

fn ranked<S: Simd>(_: S) -> usize {
    S::RANKED
}

/// Copies a tie's records to `spare`, each with a new, pivoted word. Returns one of the words, and whether they differ.
///
/// The tie's first [`TIE_LEAD`] keys have been prefetched. This prefetches the others, and that many of the `next` tie.
#[inline(always)]
fn refill<K: Finder>(
    keys: &K,
    simd: impl Simd,
    recs: &[Rec<K::Handle>],
    [tie, next]: [Tie; 2],
    copy: &mut [Rec<K::Handle>],
) -> (u64, bool) {
    let depth = tie.depth;
    let next_depth = next.depth;
    let tie = &recs[tie.range()];
    let next = &recs[next.range()];
    let pivot = <Pivoted>::pivot(keys.key(tie[tie.len() / 2].handle), depth);
    let (mut any, mut all) = (0, u64::MAX);
    let own = tie[tie.len().min(TIE_LEAD)..].chunks(TIE_BURST).map(|burst| (burst, depth));
    let mut ahead =
        own.chain(next[..next.len().min(TIE_LEAD)].chunks(TIE_BURST).map(|burst| (burst, next_depth)));
    for (burst, copies) in tie.chunks(TIE_BURST).zip(copy.chunks_mut(TIE_BURST)) {
        let copies = &mut copies[..burst.len()];
        <Pivoted>::read_many(
            simd,
            burst.len(),
            #[inline(always)]
            |index| (keys.key(burst[index].handle), pivot, depth),
            #[inline(always)]
            |index, word| {
                copies[index] = Rec { word, ..burst[index] };
                (any, all) = (any | word, all & word);
            },
        );
        if let Some((coming, depth)) = ahead.next() {
            prefetch_keys(keys, simd, coming.iter().map(|rec| (rec.handle, depth)));
        }
    }
    for (coming, depth) in ahead {
        prefetch_keys(keys, simd, coming.iter().map(|rec| (rec.handle, depth)));
    }
    (any, any != all)
}

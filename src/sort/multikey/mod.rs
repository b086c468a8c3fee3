//! The multikey sort on cached words, for records that fit in cache.
//!
//! It sorts by the words that the records bring: in [`groups`] where many are equal, or else by
//! [`radix`] passes. Records whose words are equal and go on form a *tie*. A tie gets new, pivoted
//! words and is sorted by those, which may leave smaller ties. Keys are read only for ties, and
//! prefetched. There is no recursion, and every step is stable.
//!
//! The code of a tie's first position is about the tie as a whole, so it keeps its LCP. Its
//! characters are read again, since another key may have come first.

mod groups;
mod nearby;
mod radix;
mod short;
mod ties;

use std::ops::Range;

use crate::keys::simd::{Passes, Simd};
use crate::keys::word::{Form, MANY, Pivoted, Plain};
use crate::keys::{Rec, Store, code, prefetch_far, prefetch_keys};
use groups::Groups;
use radix::Radix;
use short::{ENOUGH_TIES, ShortTies};
use ties::{Tie, Ties};

/// Keys that are prefetched at once. Page walks overlap only within a burst.
const BURST: usize = 16;
/// How many keys before its use a burst starts.
const LEAD: usize = 24;
/// How many blocks before its first use a block is prefetched.
const BLOCKS_AHEAD: usize = 3;
/// Fewer keys than this were read a moment ago.
const CACHED_KEYS: usize = 384;

/// Where the unsorted records are.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    Spare,
    Blocks(&'a [&'a [Rec]]),
}

impl<'a> Source<'a> {
    #[inline(always)]
    fn blocks(self, spare: &'a [&'a [Rec]; 1]) -> &'a [&'a [Rec]] {
        match self {
            Self::Spare => spare,
            Self::Blocks(blocks) => blocks,
        }
    }
}

/// Copies `blocks` into `recs`, end to end.
#[inline(always)]
pub(crate) fn concatenate(blocks: &[&[Rec]], mut recs: &mut [Rec]) {
    for (index, block) in blocks.iter().enumerate() {
        prefetch_block(blocks, index);
        recs.split_off_mut(..block.len()).expect("room for the blocks").copy_from_slice(block);
    }
}

/// Announces that block `index` is read for the first time. Blocks may lie scattered, and are too
/// short for the hardware prefetcher.
#[inline(always)]
pub(crate) fn prefetch_block(blocks: &[&[Rec]], index: usize) {
    if let Some(soon) = blocks.get(index + BLOCKS_AHEAD) {
        soon.iter().step_by(4).for_each(|rec| prefetch_far(rec));
    }
}

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct Multikey {
    radix: Radix,
    groups: Groups,
    ties: Ties,
    short: ShortTies,
}

impl Multikey {
    /// Makes the records of some input positions, with their words at `depth`.
    pub fn load(keys: &impl Store, simd: impl Simd, positions: Range<usize>, depth: usize, recs: &mut [Rec]) {
        recs.iter_mut().zip(positions).for_each(|(rec, index)| rec.handle = keys.handle(index));
        Self::read_words(keys, simd, recs, depth, recs.len() > CACHED_KEYS);
    }

    /// Gives each record its plain word at `depth`. Keys that may be `scattered` are prefetched.
    pub fn read_words(keys: &impl Store, simd: impl Simd, recs: &mut [Rec], depth: usize, scattered: bool) {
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
        keys: &impl Store,
        simd: impl Simd,
        source: Source<'_>,
        [recs, spare]: [&mut [Rec]; 2],
        depth: usize,
        width: Option<usize>,
    ) {
        let code = width.map(|width| {
            #[inline(always)]
            move |previous, rec: Rec| code::from_words(previous, rec.word, depth, width)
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
        source: Source<'_>,
        [recs, spare]: [&mut [Rec]; 2],
        origin: (u32, usize),
        code: Option<impl Fn(u64, Rec) -> u64>,
        plain_width: Option<usize>,
    ) {
        let Self { radix, groups, ties, .. } = self;
        simd.enter(
            #[inline(always)]
            || {
                let whole = [&*spare];
                let blocks = source.blocks(&whole);
                if recs.len() > ranked(simd) && groups.gather(simd, radix, blocks, recs.len()) {
                    if let Some(code) = code {
                        let repeat = |word| code::from_chars(origin.1 + F::shared(word, word), 0, 0, 0);
                        groups.place::<F>(blocks, recs, &mut ties.equals, repeat);
                        let mut previous = 0;
                        for (at, word) in groups.firsts() {
                            recs[at].word =
                                code(std::mem::replace(&mut previous, word), Rec { word, ..recs[at] });
                        }
                    } else {
                        groups.place::<F>(blocks, recs, &mut ties.equals, |_| 0);
                    }
                } else {
                    radix.sort(simd, source, recs, spare);
                    ties.equals.of_records::<F>(simd, recs);
                    if let Some(width) = plain_width {
                        simd.passes().code_plain(recs, origin.1, width);
                    } else if let Some(code) = code {
                        let mut previous = 0;
                        for rec in recs {
                            (previous, rec.word) = (rec.word, code(previous, *rec));
                        }
                    }
                }
                ties.add::<F>(|_| origin);
            },
        );
    }

    #[inline(always)]
    fn break_long(
        &mut self,
        keys: &impl Store,
        simd: impl Simd,
        tie: Tie,
        [recs, spare]: [&mut [Rec]; 2],
        width: Option<usize>,
    ) {
        let (depth, spare) = (tie.depth, &mut spare[..tie.range().len()]);
        let next = self.ties.long.items().last().copied().unwrap_or_default();
        let (word, varies) = simd.enter(
            #[inline(always)]
            || refill(keys, simd, recs, [tie, next], spare),
        );
        let recs = &mut recs[tie.range()];
        let first_code = recs[0].word;
        if varies || <Pivoted>::goes_on(word) {
            let code = width.map(|width| {
                #[inline(always)]
                move |previous, rec| pivoted_code::<6>(keys, simd, previous, rec, depth, width)
            });
            self.sort_words::<Pivoted>(simd, Source::Spare, [recs, spare], (tie.start, depth), code, None);
        } else if width.is_some() {
            let repeat = code::from_chars(depth + <Pivoted>::shared(word, word), 0, 0, 0);
            recs[1..].iter_mut().for_each(|rec| rec.word = repeat);
        }
        if let Some(width) = width {
            recs[0].word = code::reread(simd, keys.key(recs[0].handle), first_code, width);
        }
    }
}

fn ranked<S: Simd>(_: S) -> usize {
    S::RANKED
}

/// Copies a tie with pivoted words. Returns one of them, and whether they differ. The keys up to
/// [`LEAD`] are on their way; this announces the others, and as many of the `next` tie.
#[inline(always)]
fn refill(
    keys: &impl Store,
    simd: impl Simd,
    recs: &[Rec],
    [tie, next]: [Tie; 2],
    copy: &mut [Rec],
) -> (u64, bool) {
    let (depth, next_depth, tie, next) = (tie.depth, next.depth, &recs[tie.range()], &recs[next.range()]);
    let pivot = <Pivoted>::pivot(keys.key(tie[tie.len() / 2].handle), depth);
    let (mut any, mut all) = (0, u64::MAX);
    let own = tie[tie.len().min(LEAD)..].chunks(BURST).map(|burst| (burst, depth));
    let mut ahead = own.chain(next[..next.len().min(LEAD)].chunks(BURST).map(|burst| (burst, next_depth)));
    for (burst, copies) in tie.chunks(BURST).zip(copy.chunks_mut(BURST)) {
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

/// The code of a record after a pivoted word, from a key that is still in cache.
#[inline(always)]
fn pivoted_code<const CHARS: usize>(
    keys: &impl Store,
    simd: impl Simd,
    previous: u64,
    rec: Rec,
    depth: usize,
    width: usize,
) -> u64 {
    let (key, lcp) = (keys.key(rec.handle), depth + Pivoted::<CHARS>::shared(previous, rec.word));
    if width == 0 {
        code::from_chars(lcp, 0, key.len().saturating_sub(lcp), 0)
    } else {
        code::read(simd, key, lcp, width)
    }
}

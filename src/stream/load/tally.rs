//! Counts short lines that recur, in place of moving them.
//!
//! Each worker has a *tally*: a hash table in which a line has two possible slots, and stays once it has one. A line
//! that finds both slots taken is distributed as usual. So a line may be in several tallies and stripes, and the sort
//! of its bucket brings the copies together. Only bare lines are counted, since their copies cannot be told apart.

use std::sync::LazyLock;

use super::totals::Totals;
use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Span, least, prefetch_far};
use crate::memory::Buffer;
use crate::random::MULTIPLIER;
use crate::sort::ps5::Classifier;
use crate::stream::rows::bytes::PADDING;
use crate::tuning::stream::*;

/// The bytes of the longest line that is counted: a slot, less a byte for the length and four for the count.
const LONGEST: usize = 27;
/// The bytes of a slot: half a cache line.
pub(crate) const SLOT: usize = 32;

/// A line and how often it came.
///
/// ```text
/// the line, padded with zeros (27 bytes) | its length plus one (1; 0 if vacant) | the count (4, little-endian)
/// ```
///
/// [`same_line`], [`SHAPES`], [`count`] and [`add`] rely on this layout.
#[derive(Clone, Copy, Default)]
pub(crate) struct CountedLine(pub [u8; SLOT]);

impl CountedLine {
    pub fn len(&self) -> usize {
        usize::from(self.0[LONGEST]) - 1
    }

    pub fn count(&self) -> usize {
        (quarter(&self.0, 3) >> 32) as usize
    }

    /// The size of all the line's copies.
    pub fn totals(&self) -> Totals {
        Totals { bytes: (self.len() + 1) * self.count(), rows: self.count() }
    }

    /// Divides the copies among counted lines of at most [`SECTION_WEIGHT`] bytes each, so that parts can be cut
    /// between them.
    fn split(self) -> impl Iterator<Item = Self> {
        const MOST_COPIES: usize = SECTION_WEIGHT / (LONGEST + 1);
        (0..self.count()).step_by(MOST_COPIES).map(move |done| {
            let copies = (self.count() - done).min(MOST_COPIES) as u32;
            let mut line = self;
            line.0[LONGEST + 1..].copy_from_slice(&copies.to_le_bytes());
            line
        })
    }
}

/// Eight bytes of a slot. The count is the upper half of quarter 3.
#[inline(always)]
fn quarter(slot: &[u8; SLOT], number: usize) -> u64 {
    u64::from_le_bytes(slot.as_chunks().0[number])
}

/// Whether two slots hold the same line, whatever their counts.
#[inline(always)]
fn same_line(a: &[u8; SLOT], b: &[u8; SLOT]) -> bool {
    let differs = |number| quarter(a, number) ^ quarter(b, number);
    differs(0) | differs(1) | differs(2) | differs(3) << 32 == 0
}

/// For each length of line: a mask of the line's bytes, and the slot of a line of as many zeros. `bytes & mask | zeros`
/// is then the line's slot, with a count of 0. The last pair stands for all longer lines, and matches no stored slot.
static SHAPES: LazyLock<[[[u8; SLOT]; 2]; LONGEST + 2]> = LazyLock::new(|| {
    std::array::from_fn(|len| {
        let mut mask = [0; SLOT];
        let mut zeros = [0; SLOT];
        mask[..len % (LONGEST + 1)].fill(0xFF);
        zeros[LONGEST] = len as u8 + 1;
        [mask, zeros]
    })
});

/// How many slots a tally should have, or `None` if the sorted `sample` suggests that counting does not pay. Each
/// worker has about so many `lines` to distribute, and `workspace` bytes.
pub(crate) fn slots_for(sample: &[&[u8]], lines: usize, workspace: usize) -> Option<usize> {
    let mut short = 0;
    let mut distinct = 0;
    // How many distinct lines were sampled once, twice, and more often.
    let mut seen = [0usize; 3];
    for copies in
        sample.chunk_by(|a, b| a.len() <= LONGEST && a == b).filter(|copies| copies[0].len() <= LONGEST)
    {
        short += copies.len();
        distinct += 1;
        seen[copies.len().min(3) - 1] += 1;
    }
    // Chao's estimate of the number of distinct lines, from the lines seen once and twice. It errs on the low side.
    let [once, twice, _] = seen;
    let estimate = distinct + once.saturating_mul(once) / (2 * twice + 2);
    let most = 1 << (workspace / TALLY_PARTS / SLOT).clamp(TALLY_SLOTS[0], TALLY_SLOTS[1]).ilog2();
    let slots = estimate.saturating_mul(TALLY_SLOTS_PER_LINE).clamp(TALLY_SLOTS[0], most).next_power_of_two();
    let most_are_short = 2 * short > sample.len();
    (most_are_short && estimate <= slots && slots * LINES_PER_SLOT <= lines).then_some(slots)
}

/// One worker's hash table of counted lines.
pub(crate) struct Tally {
    slots: Buffer<u8>,
    /// The number of lines looked up so far. No count can be higher, so keeping this within 32 bits protects them all.
    seen: u64,
    /// How many more stripes to leave alone, after a stripe of which few lines were counted.
    pause: usize,
}

impl Tally {
    /// `slots` is a power of two, at least 2.
    pub fn new(slots: usize) -> Result<Self> {
        Ok(Self { slots: Buffer::new(slots * SLOT + PADDING)?, seen: 0, pause: 0 })
    }

    /// Counts what it can of `lines` of the padded `text`, and leaves the others in their order.
    pub fn absorb(&mut self, backend: Backend, text: &[u8], lines: &mut Vec<Span>) {
        if self.pause > 0 || self.seen + lines.len() as u64 > u32::MAX.into() {
            self.pause = self.pause.saturating_sub(1);
            return;
        }
        self.seen += lines.len() as u64;
        let len = self.slots.len() - PADDING;
        let slots = self.slots[..len].as_chunks_mut().0;
        let left = with_simd!(backend, |simd| simd.enter(
            #[inline(always)]
            || count(slots, text, lines)
        ));
        if (lines.len() - left) * LINES_PER_TALLIED < lines.len() {
            self.pause = TALLY_PAUSE;
        }
        lines.truncate(left);
    }

    /// Lists the counted lines by bucket, and adds them to each bucket's `totals`.
    pub fn finish(self, backend: Backend, classifier: &Classifier<'_>, totals: &mut [Totals]) -> Tallied {
        let slots = self.slots[..self.slots.len() - PADDING].as_chunks::<SLOT>().0;
        let line_at = |span: &Span| CountedLine(slots[span.start as usize / SLOT]);
        let taken = (0..).step_by(SLOT).zip(slots).filter(|(_, slot)| slot[LONGEST] != 0);
        let spans: Vec<Span> =
            taken.map(|(start, slot)| Span { start, len: CountedLine(*slot).len() as u32 }).collect();
        let mut buckets = Vec::new();
        classifier.classify_spans(backend, &self.slots, &spans, &mut buckets);

        // A counting sort. Bucket b is counted at index b + 2, so the running sums put its start at b + 1. Placing the
        // lines moves that on to the bucket's end, which is the start of bucket b + 1.
        let mut starts = vec![0; totals.len() + 2];
        let mut repeats = 0;
        for (line, &bucket) in spans.iter().map(line_at).zip(&buckets) {
            totals[usize::from(bucket)] += line.totals();
            repeats += line.count() as u64 - 1;
            starts[usize::from(bucket) + 2] += line.split().count() as u32;
        }
        (1..starts.len()).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        let mut lines = vec![CountedLine::default(); starts.pop().unwrap_or(0) as usize];
        for (line, &bucket) in spans.iter().map(line_at).zip(&buckets) {
            let next = &mut starts[usize::from(bucket) + 1];
            line.split().for_each(|copies| lines[std::mem::replace(next, *next + 1) as usize] = copies);
        }
        Tallied { lines, starts, repeats }
    }
}

/// Counts `lines` of the padded `text` in `slots`. Moves the lines that it cannot count to the front of `lines`, and
/// returns their number.
///
/// Lines go in *bursts*. One burst is looked up while the next burst's slots are prefetched. Counts change in a loop of
/// their own, since the processor may hold a read back until the address of each earlier write is known.
#[inline(always)]
fn count(slots: &mut [[u8; SLOT]], text: &[u8], lines: &mut [Span]) -> usize {
    const BURST: usize = TALLY_AHEAD;
    let shapes = &*SHAPES;
    let shift = 64 - slots.len().ilog2();
    let mut left = 0;
    // For this burst and the next: each line as a slot would hold it, and the index of the first of its two slots.
    let mut wanted = [[[0; SLOT]; BURST]; 2];
    let mut places = [[0; BURST]; 2];
    for first in (0..lines.len() + BURST).step_by(BURST) {
        let (next, this) = (first / BURST % 2, (first / BURST + 1) % 2);
        // For each line of this burst: its likely slot, and a bit that is set if that slot holds something else.
        let mut found = [0; BURST];
        let mut missed = 0u64;
        for (index, wanted) in wanted[next].iter_mut().enumerate() {
            let line = lines.get(first + index).copied().unwrap_or_default();
            let [mask, zeros] = &shapes[least(line.len as usize, LONGEST + 1)];
            let bytes: [u8; SLOT] = *text[line.start as usize..].first_chunk().expect("padding");
            *wanted = std::array::from_fn(|at| bytes[at] & mask[at] | zeros[at]);
        }
        for index in 0..BURST {
            let eight = |number| quarter(&wanted[next][index], number);
            let mixed = (eight(0) ^ eight(2).rotate_left(29)).wrapping_mul(0xD6E8_FEB8_6659_FD93);
            let mixed = mixed.rotate_left(32) ^ eight(1) ^ eight(3).rotate_left(19);
            places[next][index] = (mixed.wrapping_mul(MULTIPLIER) >> shift) as usize;
            prefetch_far(slots.as_ptr().wrapping_add(places[next][index]));

            // The first eight bytes pick one of the two slots without a branch, and are nearly always right.
            let wanted = &wanted[this][index];
            let place = places[this][index];
            found[index] = place ^ usize::from(quarter(&slots[place], 0) != quarter(wanted, 0));
            missed |= u64::from(!same_line(&slots[found[index]], wanted)) << index;
        }
        // `first` was the next burst's first line, and now becomes this burst's. The first turn only prefetches.
        let Some(first) = first.checked_sub(BURST) else { continue };
        let len = BURST.min(lines.len() - first);
        for (index, &at) in found[..len].iter().enumerate() {
            add(&mut slots[at], !missed >> index & 1);
        }
        // The missed lines get a careful look at both their slots.
        missed &= (1 << len) - 1;
        while missed != 0 {
            let index = missed.trailing_zeros() as usize % BURST;
            missed &= missed - 1;
            let wanted = &wanted[this][index];
            let place = places[this][index];
            let line = lines[first + index];
            let usable = |&at: &usize| slots[at][LONGEST] == 0 || same_line(&slots[at], wanted);
            match [place, place ^ 1].into_iter().find(usable).filter(|_| line.len as usize <= LONGEST) {
                Some(at) => {
                    slots[at][..=LONGEST].copy_from_slice(&wanted[..=LONGEST]);
                    add(&mut slots[at], 1);
                }
                None => {
                    lines[left] = line;
                    left += 1;
                }
            }
        }
    }
    left
}

#[inline(always)]
fn add(slot: &mut [u8; SLOT], copies: u64) {
    let counted = quarter(slot, 3) + (copies << 32);
    slot[24..].copy_from_slice(&counted.to_le_bytes());
}

/// The counted lines of one tally, bucket by bucket.
pub(crate) struct Tallied {
    lines: Vec<CountedLine>,
    /// Where in `lines` each bucket starts, and where the last one ends.
    starts: Vec<u32>,
    /// The number of copies, not counting each line's first.
    pub repeats: u64,
}

impl Tallied {
    pub fn of(&self, bucket: usize) -> &[CountedLine] {
        &self.lines[self.starts[bucket] as usize..self.starts[bucket + 1] as usize]
    }
}

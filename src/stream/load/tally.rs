//! Counts short lines that recur, in place of moving them.
//!
//! Each worker has a hash table, in which a line has two possible slots and stays once it has one. A line that
//! finds both taken is distributed as usual. So a line may be in several tables and stripes, and the sort of
//! its bucket brings those together. This is only for lines that are their own keys, whose copies are alike.

use std::sync::LazyLock;

use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Span, least, prefetch_far};
use crate::memory::Buffer;
use crate::random::MULTIPLIER;
use crate::sort::ps5::Classifier;
use crate::stream::rows::bytes::PADDING;
use crate::tuning::stream::*;

const LONGEST: usize = 27;
pub(crate) const SLOT: usize = 32;

/// A line and how often it came.
///
/// ```text
/// the line, padded with zeros (27 bytes) | its length plus one (1; 0 if vacant) | the count (4, little-endian)
/// ```
#[derive(Clone, Copy, Default)]
pub(crate) struct CountedLine(pub [u8; SLOT]);

impl CountedLine {
    pub fn len(&self) -> usize {
        usize::from(self.0[LONGEST]) - 1
    }

    pub fn count(&self) -> usize {
        (word(&self.0, 3) >> 32) as usize
    }

    /// What all its copies take, each with its end.
    pub fn bytes(&self) -> usize {
        (self.len() + 1) * self.count()
    }

    /// Entries for the same copies, none of which stands for more than [`SECTION_WEIGHT`] bytes.
    fn split(self) -> impl Iterator<Item = Self> {
        const MOST: usize = SECTION_WEIGHT / (LONGEST + 1);
        (0..self.count()).step_by(MOST).map(move |done| {
            let mut part = self;
            part.0[LONGEST + 1..].copy_from_slice(&((self.count() - done).min(MOST) as u32).to_le_bytes());
            part
        })
    }
}

#[inline(always)]
fn word(slot: &[u8; SLOT], number: usize) -> u64 {
    u64::from_le_bytes(slot.as_chunks().0[number])
}

/// Whether two slots hold the same line.
#[inline(always)]
fn same_line(a: &[u8; SLOT], b: &[u8; SLOT]) -> bool {
    let differs = |number| word(a, number) ^ word(b, number);
    differs(0) | differs(1) | differs(2) | differs(3) << 32 == 0
}

/// By length: the bytes of a slot that the line takes, and the slot of as many zeros. The last pair stands for
/// all longer lines.
static SHAPES: LazyLock<[[[u8; SLOT]; 2]; LONGEST + 2]> = LazyLock::new(|| {
    std::array::from_fn(|len| {
        let [mut mask, mut zeros] = [[0; SLOT]; 2];
        mask[..len % (LONGEST + 1)].fill(0xFF);
        zeros[LONGEST] = len as u8 + 1;
        [mask, zeros]
    })
});

/// How many slots a table should have, if this sorted sample suggests that counting pays for a worker with so many
/// `lines` and this `workspace`.
pub(crate) fn slots_for(sample: &[&[u8]], lines: usize, workspace: usize) -> Option<usize> {
    let (mut short, mut distinct, mut seen) = (0, 0, [0usize; 3]);
    for copies in
        sample.chunk_by(|a, b| a.len() <= LONGEST && a == b).filter(|copies| copies[0].len() <= LONGEST)
    {
        (short, distinct) = (short + copies.len(), distinct + 1);
        seen[copies.len().min(3) - 1] += 1;
    }
    // Chao's estimate of the number of distinct lines, from those seen once and twice. It errs on the low side.
    let estimate = distinct + seen[0].saturating_mul(seen[0]) / (2 * seen[1] + 2);
    let most = 1 << (workspace / TALLY_PARTS / SLOT).clamp(TALLY_SLOTS[0], TALLY_SLOTS[1]).ilog2();
    let slots = estimate.saturating_mul(TALLY_SLOTS_PER_LINE).clamp(TALLY_SLOTS[0], most).next_power_of_two();
    (2 * short > sample.len() && estimate <= slots && slots * LINES_PER_SLOT <= lines).then_some(slots)
}

/// One worker's table.
pub(crate) struct Tally {
    slots: Buffer<u8>,
    /// All lines that it has looked at. No count can be higher.
    seen: u64,
    /// Stripes to leave alone, after one that it did little for.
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

    /// Its entries by bucket. Their bytes and rows are added to `totals`.
    pub fn finish(self, backend: Backend, classifier: &Classifier<'_>, totals: &mut [[usize; 2]]) -> Tallied {
        let slots = self.slots[..self.slots.len() - PADDING].as_chunks::<SLOT>().0;
        let entry = |line: &Span| CountedLine(slots[line.start as usize / SLOT]);
        let taken = (0..).step_by(SLOT).zip(slots).filter(|(_, slot)| slot[LONGEST] != 0);
        let lines: Vec<Span> =
            taken.map(|(start, slot)| Span { start, len: CountedLine(*slot).len() as u32 }).collect();
        let (mut buckets, mut starts, mut repeats) = (Vec::new(), vec![0; totals.len() + 2], 0);
        classifier.classify_spans(backend, &self.slots, &lines, &mut buckets);
        for (entry, &bucket) in lines.iter().map(entry).zip(&buckets) {
            let [bytes, rows] = &mut totals[usize::from(bucket)];
            (*bytes, *rows) = (*bytes + entry.bytes(), *rows + entry.count());
            repeats += entry.count() as u64 - 1;
            starts[usize::from(bucket) + 2] += entry.split().count() as u32;
        }
        (1..starts.len()).for_each(|bucket| starts[bucket] += starts[bucket - 1]);
        let mut entries = vec![CountedLine::default(); starts.pop().unwrap_or(0) as usize];
        for (entry, &bucket) in lines.iter().map(entry).zip(&buckets) {
            let next = &mut starts[usize::from(bucket) + 1];
            entry.split().for_each(|part| entries[std::mem::replace(next, *next + 1) as usize] = part);
        }
        Tallied { entries, starts, repeats }
    }
}

/// Moves the lines that it cannot count to the front of `lines`, and returns their number.
///
/// One burst is looked up while the next one's slots are on their way. Counts change in a loop of their own,
/// since a load may have to wait until the address of each earlier store is known.
#[inline(always)]
fn count(slots: &mut [[u8; SLOT]], text: &[u8], lines: &mut [Span]) -> usize {
    const BURST: usize = TALLY_AHEAD;
    let (shapes, shift, mut left) = (&*SHAPES, 64 - slots.len().ilog2(), 0);
    let (mut wanted, mut places) = ([[[0; SLOT]; BURST]; 2], [[0; BURST]; 2]);
    for first in (0..lines.len() + BURST).step_by(BURST) {
        let (next, this) = (first / BURST % 2, (first / BURST + 1) % 2);
        let (mut found, mut missed) = ([0; BURST], 0u64);
        for (index, wanted) in wanted[next].iter_mut().enumerate() {
            let line = lines.get(first + index).copied().unwrap_or_default();
            let [mask, zeros] = &shapes[least(line.len as usize, LONGEST + 1)];
            let bytes: [u8; SLOT] = *text[line.start as usize..].first_chunk().expect("padding");
            *wanted = std::array::from_fn(|at| bytes[at] & mask[at] | zeros[at]);
        }
        for index in 0..BURST {
            let part = |number| word(&wanted[next][index], number);
            let mixed = (part(0) ^ part(2).rotate_left(29)).wrapping_mul(0xD6E8_FEB8_6659_FD93);
            let mixed = mixed.rotate_left(32) ^ part(1) ^ part(3).rotate_left(19);
            places[next][index] = (mixed.wrapping_mul(MULTIPLIER) >> shift) as usize;
            prefetch_far(slots.as_ptr().wrapping_add(places[next][index]));

            // The first word picks the slot without a branch, and is nearly always right.
            let (wanted, place) = (&wanted[this][index], places[this][index]);
            found[index] = place ^ usize::from(word(&slots[place], 0) != word(wanted, 0));
            missed |= u64::from(!same_line(&slots[found[index]], wanted)) << index;
        }
        let Some(first) = first.checked_sub(BURST) else { continue };
        let len = BURST.min(lines.len() - first);
        for (index, &at) in found[..len].iter().enumerate() {
            add(&mut slots[at], !missed >> index & 1);
        }
        missed &= (1 << len) - 1;
        while missed != 0 {
            let index = missed.trailing_zeros() as usize % BURST;
            missed &= missed - 1;
            let (wanted, place, line) = (&wanted[this][index], places[this][index], lines[first + index]);
            let usable = |&at: &usize| slots[at][LONGEST] == 0 || same_line(&slots[at], wanted);
            match [place, place ^ 1].into_iter().find(usable).filter(|_| line.len as usize <= LONGEST) {
                Some(at) => {
                    slots[at][..=LONGEST].copy_from_slice(&wanted[..=LONGEST]);
                    add(&mut slots[at], 1);
                }
                None => (lines[left], left) = (line, left + 1),
            }
        }
    }
    left
}

#[inline(always)]
fn add(slot: &mut [u8; SLOT], copies: u64) {
    let counted = word(slot, 3) + (copies << 32);
    slot[24..].copy_from_slice(&counted.to_le_bytes());
}

/// The entries of one table, bucket by bucket.
pub(crate) struct Tallied {
    entries: Vec<CountedLine>,
    /// Each bucket's start, and the last one's end.
    starts: Vec<u32>,
    /// The lines that were not the first of their kind.
    pub repeats: u64,
}

impl Tallied {
    pub fn of(&self, bucket: usize) -> &[CountedLine] {
        &self.entries[self.starts[bucket] as usize..self.starts[bucket + 1] as usize]
    }
}

//! Sorts records of which many have equal words: a hash table gathers those into *groups*, only
//! the groups are sorted, and each record moves once.
//!
//! An entry of the table remembers its last word alone, so nothing probes or branches. A word that
//! comes back after another took its entry starts a new group. That group is the later one, as
//! are all its records, so the result is still stable.

use std::hint::select_unpredictable;

use super::blocks::Unsorted;
use super::radix::Radix;
use super::ties::{Equals, grow};
use crate::keys::simd::Simd;
use crate::keys::word::Form;
use crate::keys::{Rec, Rider, prefetch_far};
use crate::random::MULTIPLIER;
use crate::tuning::{BLOCKS_AHEAD, GROUP_SLOTS, LONGEST_GROUPING_PAUSE};

/// A *ticket* says where a record goes: its group's number in the top bits, and its number within the group in these.
const NUMBER_BITS: u32 = 18;
const NUMBER: u32 = (1 << NUMBER_BITS) - 1;
const MOST_GROUPS: usize = 1 << (32 - NUMBER_BITS);
/// Records between two looks at whether grouping pays.
const CHUNK: usize = 64;

#[derive(Clone, Copy)]
struct WordEntry {
    word: u64,
    ticket: u32,
}

/// An empty entry. No key has the word `u64::MAX`.
const VACANT: WordEntry = WordEntry { word: u64::MAX, ticket: u32::MAX };

/// After a try that did not pay, grouping skips some inputs: `left` more now, and `length` after the next failure.
#[derive(Clone, Copy, Default)]
struct Pause {
    length: u8,
    left: u8,
}

/// Reusable space, and what recent tries showed.
#[derive(Default)]
pub(super) struct WordGroups {
    table: Vec<WordEntry>,
    tickets: Vec<u32>,
    /// The groups by number. While hashing, each has its word and its last ticket. While placing, it has the code that
    /// its records get and its first position.
    numbered: Vec<WordGroup>,
    sorted: Vec<WordGroup>,
    radix: Radix<u64>,
    len: usize,
    /// A pause for each size of input, by the logarithm of its number of records.
    pauses: [Pause; NUMBER_BITS as usize],
}

/// A group, in the form of a record so that the radix sort can take it: its word, and a ticket in place of a handle.
type WordGroup = Rec<u64>;

fn ticket(group: &WordGroup) -> u32 {
    group.handle as u32
}

impl WordGroups {
    /// Gathers `len` records into sorted groups, unless too few are equal.
    #[inline(always)]
    pub fn gather(&mut self, simd: impl Simd, blocks: &[&[Rec<impl Rider>]], len: usize) -> bool {
        let class = len.ilog2() as usize;
        let Some(&Pause { length, left }) = self.pauses.get(class) else { return false };
        if left > 0 {
            self.pauses[class].left -= 1;
            return false;
        }
        if !simd.enter(
            #[inline(always)]
            || self.hash(blocks, len),
        ) {
            self.pauses[class] = Pause { length: (2 * length + 1).min(LONGEST_GROUPING_PAUSE), left: length };
            return false;
        }
        self.pauses[class] = Pause::default();
        grow(&mut self.sorted, self.len);
        self.radix.sort(simd, Unsorted::Spare, &mut self.sorted[..self.len], &mut self.numbered[..self.len]);
        true
    }

    /// Gives each record a ticket. If the table has the record's word, the ticket is one above that entry's last;
    /// otherwise it opens a new group. Gives up, and returns false, once there are too many groups.
    #[inline(always)]
    fn hash(&mut self, blocks: &[&[Rec<impl Rider>]], len: usize) -> bool {
        let entries = (2 * len).next_power_of_two().min(GROUP_SLOTS);
        let most = (len * 3 / 4).min(MOST_GROUPS - CHUNK);
        self.table.clear();
        self.table.resize(entries, VACANT);
        grow(&mut self.tickets, len);
        grow(&mut self.numbered, most + CHUNK);
        // No hash is above the mask. It is there so that the compiler sees that, and checks no index.
        let mask = entries - 1;
        let table = &mut self.table[..=mask];
        let groups = &mut self.numbered[..];
        let shift = 64 - entries.ilog2();
        let mut count = 0;
        let mut seen = 0;
        for (index, block) in blocks.iter().enumerate() {
            // A later block loads record by record, so that no burst of misses holds up the work.
            let mut soon = blocks.get(index + BLOCKS_AHEAD).unwrap_or(block).as_ptr();
            for chunk in block.chunks(CHUNK) {
                let tickets = &mut self.tickets[seen..][..chunk.len()];
                let fresh_words = &mut groups[count..][..CHUNK];
                let first = count as u32;
                let mut next = 0;
                for (rec, ticket) in chunk.iter().zip(&mut *tickets) {
                    prefetch_far(soon);
                    soon = soon.wrapping_add(1);
                    let word = rec.word;
                    let hash = (word.wrapping_mul(MULTIPLIER) >> shift) as usize;
                    debug_assert!(hash <= mask);
                    let entry = &mut table[hash & mask];
                    let fresh = entry.word != word;
                    *ticket = select_unpredictable(
                        fresh,
                        (first + next) << NUMBER_BITS,
                        entry.ticket.wrapping_add(1),
                    );
                    *entry = WordEntry { word, ticket: *ticket };
                    fresh_words[next as usize % CHUNK].word = word;
                    next += u32::from(fresh);
                }
                count += next as usize;
                for &ticket in &*tickets {
                    groups[(ticket >> NUMBER_BITS) as usize].handle = ticket.into();
                }
                seen += chunk.len();
                if count > most || count == seen && seen >= CHUNK + len / 16 {
                    return false;
                }
            }
        }
        self.len = count;
        true
    }

    /// Moves the gathered records to `recs`, and lists those that tie. Each gets the code that
    /// `repeat` gives for its word: that of a key which equals the one before.
    #[inline(always)]
    pub fn place<F: Form, H: Rider>(
        &mut self,
        blocks: &[&[Rec<H>]],
        recs: &mut [Rec<H>],
        equals: &mut Equals,
        repeat: impl Fn(u64) -> u64,
    ) {
        let sorted = &self.sorted[..self.len];
        let numbered = &mut self.numbered[..self.len];
        let mut end = 0;
        equals.of_groups::<F>(sorted.iter().map(
            #[inline(always)]
            |group| {
                numbered[(ticket(group) >> NUMBER_BITS) as usize] =
                    Rec::coded(repeat(group.word), end.into());
                end += (ticket(group) & NUMBER) + 1;
                (group.word, end)
            },
        ));
        let mut tickets = &self.tickets[..];
        for block in blocks {
            for (rec, &ticket) in block.iter().zip(tickets) {
                let group = numbered[(ticket >> NUMBER_BITS) as usize];
                recs[group.handle as usize + (ticket & NUMBER) as usize] =
                    Rec::coded(group.code(), rec.handle);
            }
            tickets = &tickets[block.len()..];
        }
    }

    /// Each group's first position and word, in order.
    #[inline(always)]
    pub fn firsts(&self) -> impl Iterator<Item = (usize, u64)> {
        self.sorted[..self.len].iter().scan(0, |end, group| {
            Some((std::mem::replace(end, *end + (ticket(group) & NUMBER) as usize + 1), group.word))
        })
    }
}

//! Bentley and Sedgewick's multikey quicksort, with seven cached bytes as one character and a
//! stable, branch-free partition. The radix sort uses it for their small buckets.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::{ClassicPart, read_words};
use crate::Result;
use crate::keys::word::{Form, Plain};
use crate::keys::{AnyStore, Rec};
use crate::random::mix;
use crate::runtime::Worker;
use crate::tuning::{INSERTION_KEYS, KEYS_PER_CHECK};

/// Records that hold their words at `depth`.
pub(super) struct PendingRange {
    pub range: Range<usize>,
    pub depth: usize,
    /// The LCP of whichever record comes first.
    pub lcp: usize,
}

pub(super) fn sort(ClassicPart { context, worker, recs, spare }: ClassicPart<'_, '_, '_>) -> Result<()> {
    read_words(context.keys, recs, 0);
    finish(
        context.keys,
        worker,
        recs,
        spare,
        &mut vec![PendingRange { range: 0..recs.len(), depth: 0, lcp: 0 }],
    )
}

/// Does all `tasks`.
pub(super) fn finish(
    keys: AnyStore<'_>,
    worker: &Worker<'_, '_>,
    recs: &mut [Rec],
    spare: &mut [Rec],
    tasks: &mut Vec<PendingRange>,
) -> Result<()> {
    while let Some(PendingRange { range, depth, lcp }) = tasks.pop() {
        let start = range.start;
        let part = &mut recs[range.clone()];
        // Deals with a range of equal words.
        let equal = |tasks: &mut Vec<PendingRange>, same: &mut [Rec], start: usize, lcp: usize| {
            let word = same[0].word;
            let depth = depth + Plain::shared(word, word);
            if same.len() > 1 && Plain::goes_on(word) {
                read_words(keys, same, depth);
                tasks.push(PendingRange { range: start..start + same.len(), depth, lcp });
            } else {
                same.iter_mut().for_each(|rec| rec.set_depth(depth));
                same[0].set_depth(lcp);
            }
        };
        if part.len() <= INSERTION_KEYS {
            insertion_sort(part);
            let mut at = start;
            let mut previous = None;
            for same in part.chunk_by_mut(|a, b| a.word == b.word) {
                let word = same[0].word;
                equal(
                    tasks,
                    same,
                    at,
                    previous.replace(word).map_or(lcp, |previous| depth + Plain::shared(previous, word)),
                );
                at += same.len();
            }
            continue;
        } else if part.len() > KEYS_PER_CHECK {
            worker.check()?;
        }

        let pivot = choose_pivot(part, start);
        let Partition { less, same, below, above } = partition(part, spare, pivot);
        let (middle, larger) = part[less..].split_at_mut(same);
        if !larger.is_empty() {
            tasks.push(PendingRange {
                range: start + less + same..range.end,
                depth,
                lcp: depth + Plain::shared(pivot, above),
            });
        }
        equal(tasks, middle, start + less, if less > 0 { depth + Plain::shared(below, pivot) } else { lcp });
        if less > 0 {
            tasks.push(PendingRange { range: start..start + less, depth, lcp });
        }
    }
    Ok(())
}

/// The median of three words of a `part`, which is at position `start`.
#[inline(always)]
fn choose_pivot(part: &[Rec], start: usize) -> u64 {
    let mut samples = [1, 2, 3]
        .map(|draw| part[(mix((draw * start + part.len() + draw) as u64) % part.len() as u64) as usize].word);
    samples.sort_unstable();
    samples[1]
}

struct Partition {
    /// The records below the pivot, and those equal to it.
    less: usize,
    same: usize,
    /// The nearest words on either side of the pivot.
    below: u64,
    above: u64,
}

/// Orders a `part` around the `pivot`, stably. Records below it close up in place, equal ones fill `spare` from its
/// front, and larger ones fill it from its back.
#[inline(always)]
fn partition(part: &mut [Rec], spare: &mut [Rec], pivot: u64) -> Partition {
    let spare = &mut spare[..part.len()];
    let (mut less, mut same, mut top) = (0, 0, part.len());
    let (mut below, mut above) = (0, u64::MAX);
    for index in 0..part.len() {
        let rec = part[index];
        let (smaller, larger) = (rec.word < pivot, rec.word > pivot);
        part[less] = rec;
        spare[select_unpredictable(larger, top - 1, same)] = rec;
        less += usize::from(smaller);
        same += usize::from(rec.word == pivot);
        top -= usize::from(larger);
        below = below.max(select_unpredictable(smaller, rec.word, 0));
        above = above.min(select_unpredictable(larger, rec.word, u64::MAX));
    }
    let (middle, larger) = part[less..].split_at_mut(same);
    middle.copy_from_slice(&spare[..same]);
    larger.iter_mut().zip(spare.iter().rev()).for_each(|(slot, rec)| *slot = *rec);
    Partition { less, same, below, above }
}

fn insertion_sort(recs: &mut [Rec]) {
    for index in 1..recs.len() {
        let rec = recs[index];
        let mut at = index;
        while at > 0 && recs[at - 1].word > rec.word {
            recs[at] = recs[at - 1];
            at -= 1;
        }
        recs[at] = rec;
    }
}

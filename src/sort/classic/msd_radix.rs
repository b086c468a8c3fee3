//! MSD radix sort: 257 buckets a byte, one of them for keys that have ended. The bytes come from
//! cached words, so keys are read once in seven levels, and bytes that all keys share are skipped.

use super::quicksort::{self, PendingRange};
use super::{ClassicPart, counts_to_starts, read_words};
use crate::Result;
use crate::keys::word::{Form, Plain, tag};
use crate::tuning::MSD_RADIX_KEYS;

pub(super) fn sort(ClassicPart { context, worker, recs, spare }: ClassicPart<'_, '_, '_>) -> Result<()> {
    read_words(context.keys, recs, 0);
    let mut tasks = vec![PendingRange { range: 0..recs.len(), depth: 0, lcp: 0 }];
    let mut small = Vec::new();
    while let Some(task) = tasks.pop() {
        let part = &mut recs[task.range.clone()];
        let (least, most) =
            part.iter().fold((u64::MAX, 0), |(least, most), rec| (rec.word.min(least), rec.word.max(most)));
        if part.len() < MSD_RADIX_KEYS.min(context.tuning.local_keys)
            || least == most && !Plain::goes_on(least)
        {
            small.push(task);
            quicksort::finish(context.keys, worker, recs, spare, &mut small)?;
            continue;
        }
        worker.check()?;
        let shared = Plain::shared(least, most);
        if least == most {
            read_words(context.keys, part, task.depth + shared);
            tasks.push(PendingRange { depth: task.depth + shared, ..task });
            continue;
        }
        // After seven shared bytes, the "byte" is the tag, which tells apart the keys that go on.
        let digit =
            |word: u64| usize::from(tag(word) > shared) * (1 + usize::from(word.to_be_bytes()[shared]));
        let mut next = [0; 257];
        part.iter().for_each(|rec| next[digit(rec.word)] += 1);
        counts_to_starts(&mut next);
        for rec in &*part {
            let slot = &mut next[digit(rec.word)];
            spare[*slot as usize] = *rec;
            *slot += 1;
        }
        part.copy_from_slice(&spare[..part.len()]);
        let mut end = part.len();
        for start in next.iter().rev().map(|&start| start as usize).chain([0]) {
            if start < end {
                let lcp = if start == 0 { task.lcp } else { task.depth + shared };
                tasks.push(PendingRange {
                    range: task.range.start + start..task.range.start + end,
                    depth: task.depth,
                    lcp,
                });
                end = start;
            }
        }
    }
    Ok(())
}

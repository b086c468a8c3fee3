//! Sorting by a compacted trie: insert every key, then walk it.

use super::{ClassicPart, quicksort};
use crate::Result;
use crate::keys::Rec;
use crate::sort::patricia::Patricia;
use crate::tuning::TRIE_BATCH;

pub(super) fn sort(ClassicPart { context, worker, recs, spare }: ClassicPart<'_, '_, '_>) -> Result<()> {
    let mut trie = Patricia::new();
    let mut keys = Vec::new();
    // A node's value is one more than its first key's position, and `spare` links each key to the next equal one in
    // the same way. Inserting backwards makes those lists run forwards.
    for end in (1..=recs.len()).rev().step_by(TRIE_BATCH) {
        worker.check()?;
        keys.clear();
        keys.extend(recs[..end].iter().rev().take(TRIE_BATCH).map(|rec| context.key(rec.handle)));
        if trie.bytes() + Patricia::growth(&keys) >= context.tuning.position_limit.saturating_sub(64) {
            drop(trie);
            return quicksort::sort(ClassicPart { context, worker, recs, spare });
        }
        trie.insert(&keys, |index, next| {
            let position = end - 1 - index;
            spare[position].handle = recs[position].handle;
            spare[position].set_index(next as usize);
            Ok(position as u32 + 1)
        })?;
    }
    let _counted = context.call.reserve(trie.bytes())?;
    let mut sorted = recs.iter_mut();
    trie.walk(|mut lcp, key, mut next| {
        while let Some(position) = next.checked_sub(1) {
            let rec = spare[position as usize];
            *sorted.next().expect("a place for each key") = Rec::at_depth(lcp, rec.handle);
            (next, lcp) = (rec.index() as u32, key.len());
        }
        Ok(())
    })
}

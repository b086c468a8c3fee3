//! Sorting by a compacted trie: insert every key, then walk it. A key's LCP is the least depth
//! that the walk has climbed to since the key before.

use super::{BURST, Part};
use crate::Result;
use crate::keys::Rec;
use crate::sort::patricia::{NONE, Patricia};

pub(super) fn sort(Part { context, worker, recs, spare }: Part<'_, '_, '_>) -> Result<()> {
    let mut trie = Patricia::new(context.tuning.position_limit);
    // Backwards, so that each node's list of equal keys, linked through `spare`, runs forwards.
    for (index, rec) in recs.iter().enumerate().rev() {
        if index % BURST == 0 {
            worker.check()?;
        }
        let next = std::mem::replace(trie.entry(context.key(rec.handle))?, index as u32);
        spare[index].handle = rec.handle;
        spare[index].set_index(next as usize);
    }
    let _counted = context.call.reserve(trie.bytes())?;
    let (mut sorted, mut lcp) = (recs.iter_mut(), 0);
    for (depth, label, mut index) in trie.walk() {
        lcp = lcp.min(depth);
        while index != NONE {
            let rec = spare[index as usize];
            *sorted.next().expect("a place for each key") = Rec::at_depth(lcp, rec.handle);
            (index, lcp) = (rec.index() as u32, depth + label.len());
        }
    }
    Ok(())
}

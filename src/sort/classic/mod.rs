//! The classic sequential string sorters, for [`parts`](super::parts).
//!
//! Each sorts stably and leaves every record's LCP as its depth; [`sort`] turns those into codes.
//! They are compiled once, for either store and without vector code.

mod lsd_radix;
mod msd_radix;
mod quicksort;
mod ternary_tree;
mod trie;

use super::Algorithm;
use crate::Result;
use crate::context::Context;
use crate::keys::simd::Portable;
use crate::keys::word::Plain;
use crate::keys::{AnyStore, Finder, Rec, code, prefetch_keys};
use crate::runtime::Worker;

/// Keys that are prefetched at once.
const BURST: usize = 128;

/// A part, and what its sorter needs.
struct ClassicPart<'a, 'w, 'env> {
    context: &'a Context<'a>,
    worker: &'a Worker<'w, 'env>,
    recs: &'a mut [Rec],
    spare: &'a mut [Rec],
}

pub(super) fn sort(
    algorithm: Algorithm,
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    recs: &mut [Rec],
    spare: &mut [Rec],
) -> Result<()> {
    let part = ClassicPart { context, worker, recs, spare };
    match algorithm {
        Algorithm::MsdRadix => msd_radix::sort(part),
        Algorithm::LsdRadix => lsd_radix::sort(part),
        Algorithm::MultikeyQuicksort => quicksort::sort(part),
        Algorithm::Trie => trie::sort(part),
        Algorithm::TernaryTree => ternary_tree::sort(part),
        _ => unreachable!("not a classic sorter"),
    }?;
    for burst in recs.chunks_mut(BURST) {
        worker.check()?;
        prefetch_keys(&context.keys, Portable, burst.iter().map(|rec| (rec.handle, rec.depth())));
        burst.iter_mut().for_each(|rec| {
            rec.set_code(code::read(Portable, context.key(rec.handle), rec.depth(), context.width))
        });
    }
    Ok(())
}

/// Gives each record its plain word at `depth`.
fn read_words(keys: AnyStore<'_>, recs: &mut [Rec], depth: usize) {
    for burst in recs.chunks_mut(BURST) {
        prefetch_keys(&keys, Portable, burst.iter().map(|rec| (rec.handle, depth)));
        burst.iter_mut().for_each(|rec| rec.word = Plain::read(Portable, keys.key(rec.handle), depth));
    }
}

/// Turns counts into the positions at which their buckets start.
fn counts_to_starts(counts: &mut [u32]) {
    let mut sum = 0;
    counts.iter_mut().for_each(|count| sum += std::mem::replace(count, sum));
}

//! Sorting input that lies on one node, without making that node's memory serve everything.
//!
//! The first step's stripes, with their buffers and slots, go to the other nodes. If many keys will tie,
//! each stripe also copies its keys there as it reads them, so that the holder serves each key once.

use super::distribute::Step;
use crate::context::Context;
use crate::keys::{AnyStore, MirrorWindow, Store};
use crate::memory::Buffer;
use crate::runtime::{Reservation, Segment, cut, group_at};
use crate::topology;

/// A window of the mirror for each stripe of the first step, or none if copying does not pay or fit.
/// `homes` gives each stripe's group.
pub(super) fn mirror<'c>(
    context: &Context<'c>,
    step: &Step<'_>,
    homes: &[Segment],
) -> Option<(Vec<MirrorWindow<'c>>, Reservation<'c>)> {
    let AnyStore::Packed(store) = context.keys else { return None };
    if !step.classifier.many_ties {
        return None;
    }
    // An empty key may have any address.
    let start = |first: usize| {
        (first..store.len()).take(8).map(|index| store.key_at(index)).find(|key| !key.is_empty())
    };
    let mut borders: Vec<usize> = step
        .stripes
        .iter()
        .map(|stripe| Some(start(stripe.units.start)?.as_ptr().addr()))
        .collect::<Option<_>>()?;
    borders.push(start(store.len().saturating_sub(8))?.as_ptr().addr());
    let span = borders[borders.len() - 1].checked_sub(borders[0]).filter(|_| borders.is_sorted())?;

    // The mirror spans the gaps between the keys too, so each gap must be small, such as a separator, or an allocator's
    // header.
    let sample = cut(0..store.len(), 256)
        .map(|interval| interval.len() * (2 * store.key_at(interval.start).len() + 32));
    if span > sample.sum::<usize>() || topology::memory_left().is_some_and(|left| span as u64 > left / 2) {
        return None;
    }
    let counted = context.call.reserve(span).ok()?;
    let buffer = Buffer::<u8>::new(span).ok()?;
    for (stripe, pair) in borders.windows(2).enumerate() {
        context.call.place(&buffer, pair[0] - borders[0]..pair[1] - borders[0], group_at(homes, stripe));
    }
    Some((store.mirror(buffer, &borders), counted))
}

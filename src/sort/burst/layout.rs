//! The van Emde Boas order of the trie's nodes: the top half of the levels first, then each
//! subtree below them, each laid out in the same way. A path then crosses few pages.

use super::buckets::{Buckets, CHILD, ENTRIES};
use crate::Result;
use crate::memory::huge_vec;
use crate::tuning::BURST_DEPTH;

pub(super) fn rearrange(buckets: &mut Buckets) -> Result<()> {
    let mut order = Vec::new();
    lay_out(buckets, 0, 2 * BURST_DEPTH, &mut order, &mut Vec::new());
    let mut places = vec![0; order.len()];
    order.iter().zip(0..).for_each(|(&node, place)| places[node] = place);

    let size = ENTRIES * buckets.stride;
    let mut nodes = huge_vec(buckets.nodes.len())?;
    order.iter().for_each(|&node| nodes.extend_from_slice(&buckets.nodes[node * size..][..size]));
    for entry in nodes.iter_mut().step_by(buckets.stride).filter(|entry| **entry >= CHILD) {
        *entry = CHILD | places[(*entry - CHILD) as usize];
    }
    buckets.nodes = nodes;
    Ok(())
}

/// Adds `levels` levels from `node` down to `order`, and the nodes just under them to `below`.
/// `levels` is a power of two, and halves with each call.
fn lay_out(buckets: &Buckets, node: usize, levels: usize, order: &mut Vec<usize>, below: &mut Vec<usize>) {
    if levels == 1 {
        order.push(node);
        return below.extend((node * ENTRIES..(node + 1) * ENTRIES).filter_map(|entry| buckets.child(entry)));
    }
    let mut middle = Vec::new();
    lay_out(buckets, node, levels / 2, order, &mut middle);
    middle.into_iter().for_each(|node| lay_out(buckets, node, levels / 2, order, below));
}

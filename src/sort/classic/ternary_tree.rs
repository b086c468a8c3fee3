//! Sorting by a ternary search tree whose characters are seven-byte words.
//!
//! Keys go in in random order, which balances the tree whatever the input. A key gets nodes only
//! as far as it takes to tell it from the others. Equal keys are counted at their node, and placed
//! in input order at the end.

use super::{BURST, ClassicPart};
use crate::context::Context;
use crate::keys::simd::Portable;
use crate::keys::word::{Form, Plain};
use crate::keys::{Rec, prefetch_keys};
use crate::random::Random;
use crate::runtime::Worker;
use crate::{Error, Result};

const LOWER: usize = 0;
const EQUAL: usize = 1;
const HIGHER: usize = 2;

struct TernaryNode {
    word: u64,
    /// The children's numbers, or 0 for none. Node 0 is no child: it only points to the root.
    children: [u32; 3],
    /// Without an equal child: the one key that goes on from here, or how many end here.
    keys: u32,
}

pub(super) fn sort(ClassicPart { context, worker, recs, spare }: ClassicPart<'_, '_, '_>) -> Result<()> {
    let mut order = context.call.scratch::<u32>(recs.len(), worker.group)?;
    let mut random = Random::new(recs.len() as u64);
    for index in 0..order.len() {
        let other = random.below(index + 1);
        (order[index], order[other]) = (order[other], index as u32);
    }
    // Each record of `spare` notes its key's node.
    spare.copy_from_slice(recs);
    let mut nodes = build(context, worker, &order, recs, spare)?;
    let _counted = context.call.reserve(size_of_val(&*nodes))?;
    place_leaves(&mut nodes, recs);
    for rec in &*spare {
        let next = &mut nodes[rec.index()].keys;
        recs[*next as usize].handle = rec.handle;
        *next += 1;
    }
    Ok(())
}

/// Inserts the keys of `recs` in this `order`, and notes each key's node in `spare`.
fn build(
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    order: &[u32],
    recs: &[Rec],
    spare: &mut [Rec],
) -> Result<Vec<TernaryNode>> {
    let mut nodes = vec![TernaryNode { word: 0, children: [0; 3], keys: 0 }];
    let add = |nodes: &mut Vec<TernaryNode>,
               spare: &mut [Rec],
               (parent, side): (usize, usize),
               index: u32,
               word: u64| {
        if nodes.len() >= context.tuning.position_limit {
            return Err(Error::Input(format!(
                "a ternary tree has at most {} nodes",
                context.tuning.position_limit
            )));
        }
        nodes.try_reserve(1).map_err(|_| Error::OutOfMemory { bytes: size_of_val(&**nodes) })?;
        nodes[parent].children[side] = nodes.len() as u32;
        spare[index as usize].set_index(nodes.len());
        nodes.push(TernaryNode {
            word,
            children: [0; 3],
            keys: if Plain::goes_on(word) { index } else { 1 },
        });
        Ok(())
    };
    for burst in order.chunks(BURST) {
        worker.check()?;
        prefetch_keys(&context.keys, Portable, burst.iter().map(|&index| (recs[index as usize].handle, 0)));
        for &index in burst {
            let key = context.key(recs[index as usize].handle);
            let mut link = (0, EQUAL);
            let mut depth = 0;
            let mut word = Plain::read(Portable, key, 0);
            loop {
                let at = nodes[link.0].children[link.1] as usize;
                if at == 0 {
                    break add(&mut nodes, spare, link, index, word)?;
                }
                link = (at, usize::from(word >= nodes[at].word) + usize::from(word > nodes[at].word));
                if link.1 != EQUAL {
                    continue;
                } else if !Plain::goes_on(word) {
                    nodes[at].keys += 1;
                    spare[index as usize].set_index(at);
                    break;
                }
                depth += Plain::CHARS;
                word = Plain::read(Portable, key, depth);
                if nodes[at].children[EQUAL] == 0 {
                    let resident = nodes[at].keys;
                    add(
                        &mut nodes,
                        spare,
                        link,
                        resident,
                        Plain::read(Portable, context.key(recs[resident as usize].handle), depth),
                    )?;
                }
            }
        }
    }
    Ok(nodes)
}

/// Visits the leaves in order. Each gets its first position in `keys`, and its positions in `recs` get their LCPs.
fn place_leaves(nodes: &mut [TernaryNode], recs: &mut [Rec]) {
    let mut position = 0;
    let mut lcp = 0;
    // A node, its depth and whether its lower side is done.
    let mut pending = vec![(nodes[0].children[EQUAL], 0, false)];
    // The last word seen at each depth.
    let mut words = vec![None];
    while let Some((at, level, lower_done)) = pending.pop() {
        let node = &mut nodes[at as usize];
        if at == 0 {
            continue;
        } else if !lower_done {
            pending.extend([(at, level, true), (node.children[LOWER], level, false)]);
            continue;
        }
        words.resize(level + 1, None);
        if let Some(previous) = words[level].replace(node.word) {
            lcp = level * Plain::CHARS + Plain::shared(previous, node.word);
        }
        pending.extend([(node.children[HIGHER], level, false), (node.children[EQUAL], level + 1, false)]);
        if node.children[EQUAL] == 0 {
            let count = if Plain::goes_on(node.word) { 1 } else { node.keys as usize };
            let length = level * Plain::CHARS + Plain::shared(node.word, node.word);
            recs[position..position + count].iter_mut().for_each(|rec| rec.set_depth(length));
            recs[position].set_depth(lcp);
            node.keys = position as u32;
            position += count;
        }
    }
}

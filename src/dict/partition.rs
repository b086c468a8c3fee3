//! Two-level partitioning, after Jia, Zhang, Li, Chen, Liu and Ding.
//!
//! Lower-level partitions hold the keys with one first byte; a heavy one is split again, past the
//! prefix that its keys share. The min-heap greedy merge then groups them into upper-level ones.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::format::{CODES, Partition, PrefixTable, TABLE};
use crate::keys::simd::{Portable, Simd};
use crate::tuning::DICT_PARTS_PER_GROUP;

/// Keys that are all prefixes of one another would otherwise need a table each.
const MAX_TABLES: usize = 4096;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Grouping {
    #[default]
    TwoLevel,
    /// The paper's baseline BP_PLA: equal ranges, with their borders moved to first-byte borders.
    #[cfg(feature = "lab")]
    AdjustedLines,
}

pub(super) struct Partitioning {
    pub tables: Vec<PrefixTable>,
    /// In the order of their keys; `array` and `root` are still to be set.
    pub parts: Vec<Partition>,
    /// For each part, its ranks and how many bytes its root stands for.
    pub spans: Vec<(Range<usize>, usize)>,
}

pub(super) fn code_at(key: &[u8], depth: usize) -> usize {
    key.get(depth).map_or(0, |&byte| usize::from(byte) + 1)
}

/// `keys` are distinct and sorted.
pub(super) fn partition(keys: &[&[u8]], groups: usize, grouping: Grouping) -> Partitioning {
    let deep = grouping == Grouping::TwoLevel && groups > 1;
    let heavy = if deep { (keys.len() / (groups * DICT_PARTS_PER_GROUP)).max(1) } else { usize::MAX };
    let mut result = Partitioning { tables: Vec::new(), parts: Vec::new(), spans: Vec::new() };
    let mut pending = vec![(0..keys.len(), 0, (0, 0))];
    while let Some((ranks, depth, parent)) = pending.pop() {
        let number = result.tables.len() as u32;
        let is_root = result.tables.is_empty();
        let splits = is_root || ranks.len() > heavy && result.tables.len() < MAX_TABLES;
        if !is_root {
            result.tables[parent.0 as usize].entries[parent.1 as usize] =
                if splits { TABLE | number } else { result.parts.len() as u32 + 1 };
        }
        if !splits {
            result.parts.push(Partition { first_rank: ranks.start as u32, parent, ..Partition::default() });
            result.spans.push((ranks, depth));
            continue;
        }
        // The least LCP in a sorted range is that of its two ends.
        let skip = match &keys[ranks.clone()] {
            [first, .., last] if deep => &first[depth..Portable.compare(first, last).0],
            _ => &[],
        };
        result.tables.push(PrefixTable { skip: skip.to_vec(), parent, entries: [0; CODES] });
        let depth = depth + skip.len();
        let mut end = ranks.end;
        while end > ranks.start {
            let code = code_at(keys[end - 1], depth);
            let start =
                ranks.start + keys[ranks.start..end].partition_point(|key| code_at(key, depth) < code);
            pending.push((start..end, depth + usize::from(code > 0), (number, code as u32)));
            end = start;
        }
    }
    let sizes: Vec<usize> = result.spans.iter().map(|(ranks, _)| ranks.len()).collect();
    let assigned = match grouping {
        Grouping::TwoLevel => greedy_merge(&sizes, groups),
        #[cfg(feature = "lab")]
        Grouping::AdjustedLines => result
            .spans
            .iter()
            .map(|(ranks, _)| ranks.start.midpoint(ranks.end) * groups / keys.len())
            .collect(),
    };
    result.parts.iter_mut().zip(assigned).for_each(|(part, group)| part.group = group as u32);
    result
}

/// The ranks of each lower partition, with heavy ones split again.
#[cfg(feature = "lab")]
pub(crate) fn lower_partitions(keys: &[&[u8]], groups: usize) -> Vec<Range<usize>> {
    partition(keys, groups, Grouping::TwoLevel).spans.into_iter().map(|(ranks, _)| ranks).collect()
}

/// Gives each size, largest first, to the group that has least so far.
pub(crate) fn greedy_merge(sizes: &[usize], groups: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..sizes.len()).collect();
    order.sort_by_key(|&index| Reverse(sizes[index]));
    let mut heap: BinaryHeap<_> = (0..groups).map(|group| Reverse((0, group))).collect();
    let mut assigned = vec![0; sizes.len()];
    for index in order {
        let mut least = heap.peek_mut().expect("at least one group");
        least.0.0 += sizes[index];
        assigned[index] = least.0.1;
    }
    assigned
}

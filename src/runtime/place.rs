//! Which group works on which part of an input.

use std::ops::Range;

use super::{Call, Placement, Threads, lock};
use crate::memory::{Room, fill_vec};
use crate::tuning::{PROBES_PER_GROUP, SCRATCH_PER_INPUT, SEGMENTS_PER_GROUP, VALUES_PER_TASK};
use crate::{Result, os};

/// Consecutive items that one group works on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    pub range: Range<usize>,
    pub group: usize,
}

/// Cuts `range` into `parts` nearly equal ranges, leaving out empty ones.
pub(crate) fn cut(range: Range<usize>, parts: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let (start, len) = (range.start, range.len());
    let parts = parts.clamp(1, len.max(1));
    let border = move |part: usize| start + share(len, part, parts);
    (0..parts).map(move |part| border(part)..border(part + 1)).filter(|range| !range.is_empty())
}

/// `len * numerator / denominator`, without overflow.
pub(crate) fn share(len: usize, numerator: usize, denominator: usize) -> usize {
    (len as u128 * numerator as u128 / denominator as u128) as usize
}

/// Segments for `len` items, given each one's group and weight.
fn apportion(len: usize, shares: &[(usize, usize)]) -> Vec<Segment> {
    let total = shares.iter().map(|&(_, weight)| weight).sum();
    let mut before = 0;
    let segment = |&(group, weight): &(usize, usize)| {
        before += weight;
        Segment { range: share(len, before - weight, total)..share(len, before, total), group }
    };
    shares.iter().map(segment).filter(|segment| !segment.range.is_empty()).collect()
}

/// The group of item `index`, or of the last item if there is no such.
pub(crate) fn group_at(segments: &[Segment], index: usize) -> usize {
    segments[segments.partition_point(|segment| segment.range.end <= index).min(segments.len() - 1)].group
}

impl Call<'_> {
    /// Segments for `len` items that may go anywhere, in proportion to the groups' workers.
    pub fn spread(&self, len: usize) -> Vec<Segment> {
        let alone = matches!(self.threads, Threads::Caller) && !self.layout.emulated;
        apportion(len, if alone { &[(0, 1)] } else { &self.layout.shares })
    }

    /// Where the scratch for `len` items should lie if `holder` has all the input, so that every node's
    /// memory is about equally busy. `None` if it should stay with the holder.
    pub fn relief(&self, len: usize, holder: usize) -> Option<Vec<Segment>> {
        let groups = self.layout.groups.len();
        // With the input counting as one part, each node serves (SCRATCH_PER_INPUT + 1) / groups of them.
        let own = (SCRATCH_PER_INPUT + 1).saturating_sub(groups);
        let weight = |group| (group, if group == holder { own } else { SCRATCH_PER_INPUT + 1 });
        (groups > 1 && self.workers() > 1 && self.layout.helping)
            .then(|| apportion(len, &(0..groups).map(weight).collect::<Vec<_>>()))
    }

    /// `len` items in pieces of at most `most`, each with its group by [`spread`](Self::spread).
    pub fn pieces(&self, len: usize, most: usize) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        self.spread(len).into_iter().flat_map(move |Segment { range, group }| {
            cut(range.clone(), range.len().div_ceil(most)).map(move |piece| (group, piece))
        })
    }

    /// [`map`](Self::map) for `items` that may go anywhere. Each group gets a stretch of them.
    #[cfg(feature = "arrow")]
    pub fn map_evenly<T: Send, R: Send>(
        &self,
        phase: &'static str,
        items: Vec<T>,
        body: impl Fn(&super::Worker<'_, '_>, T) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        let homes = self.spread(items.len());
        let tasks = items.into_iter().enumerate().map(|(index, item)| (group_at(&homes, index), item));
        self.map(phase, 0, tasks, body)
    }

    /// The vector of `value(0)` to `value(len - 1)`, filled in parallel.
    pub fn tabulate<T: Copy + Send>(
        &self,
        phase: &'static str,
        len: usize,
        value: impl Fn(usize) -> T + Sync,
    ) -> Result<Vec<T>> {
        let pieces: Vec<_> = self
            .pieces(len, VALUES_PER_TASK)
            .map(|(group, range)| (group, range.len(), range.start))
            .collect();
        self.concatenate(phase, &pieces, |&start, room| room.extend(start..start + room.len(), &value))
    }

    /// The numbers below `len` that `keep` accepts, found in parallel.
    pub fn filter(
        &self,
        phase: &'static str,
        len: usize,
        piece: usize,
        keep: impl Fn(usize) -> bool + Sync,
    ) -> Result<Vec<usize>> {
        let pieces = self.map(phase, len, self.pieces(len, piece), |worker, range| {
            worker.advance(range.len());
            let kept: Vec<usize> = range.filter(|&index| keep(index)).collect();
            Ok((worker.home, kept.len(), kept))
        })?;
        self.concatenate(phase, &pieces, |kept, room| room.extend(kept, |&index| index))
    }

    /// A vector that is filled in parallel, piece by piece. A piece is a group, a length and what
    /// `fill` needs to fill a room of that length. The vector has capacity for one more element.
    pub fn concatenate<'p, P: Sync, T: Copy + Send>(
        &self,
        phase: &'static str,
        pieces: &'p [(usize, usize, P)],
        fill: impl Fn(&'p P, &mut Room<'_, T>) + Sync,
    ) -> Result<Vec<T>> {
        let len: usize = pieces.iter().map(|&(_, len, _)| len).sum();
        fill_vec(len, 1, |mut free| {
            let tasks = pieces.iter().map(|(group, len, piece)| (*group, (piece, free.split_off(*len))));
            let filled = self.map(phase, len, tasks, |worker, (piece, mut room)| {
                let len = room.len();
                fill(piece, &mut room);
                worker.advance(len);
                Ok(())
            });
            filled.map(drop)
        })
    }

    /// Segments for `len` keys that stay where they are: each goes to the group nearest to the
    /// node that holds it. `address` finds a key's bytes, if it has any.
    pub fn locate(&self, len: usize, address: &dyn Fn(usize) -> Option<usize>) -> Vec<Segment> {
        if self.follows_pages() {
            let holders =
                |indices: &[usize]| self.holders(indices.iter().map(|&index| address(index).unwrap_or(0)));
            match follow(len, self.layout.groups.len(), holders) {
                Ok(Some(segments)) => return segments,
                Ok(None) => {}
                Err(error) => lock(&self.stats).refused.page_query = Some(error.to_string()),
            }
        }
        self.spread(len)
    }

    /// Whether the memory at `addresses` serves `group` as well as scratch would. Emulated nodes
    /// share all their memory.
    pub fn is_near(&self, addresses: Range<usize>, group: usize) -> bool {
        let mostly = |holders: Vec<Option<usize>>| {
            8 * holders.iter().filter(|&&holder| holder == Some(group)).count() >= 7 * holders.len()
        };
        !self.layout.is_real()
            || self.follows_pages() && self.holders(probes(addresses, PROBES_PER_GROUP)).is_ok_and(mostly)
    }

    fn follows_pages(&self) -> bool {
        self.layout.is_real()
            && self.layout.placement == Placement::Local
            && !matches!(self.threads, Threads::Caller)
    }

    /// The group nearest to each address, where a page is present.
    fn holders(&self, addresses: impl Iterator<Item = usize>) -> std::io::Result<Vec<Option<usize>>> {
        let group = |node: Option<usize>| self.layout.home_of(node?);
        Ok(os::page_nodes(&addresses.collect::<Vec<_>>())?.into_iter().map(group).collect())
    }
}

/// Up to `count` places in `range`, at uneven offsets, which do not fall in step with an interleaving.
fn probes(range: Range<usize>, count: usize) -> impl Iterator<Item = usize> {
    cut(range, count)
        .enumerate()
        .map(|(probe, range)| range.start + probe.wrapping_mul(0x9E37_79B9) % range.len())
}

/// Samples which group holds the items, and bisects where that changes. `None` if the holders
/// are unknown or interleaved.
fn follow(
    len: usize,
    groups: usize,
    holders: impl Fn(&[usize]) -> std::io::Result<Vec<Option<usize>>>,
) -> std::io::Result<Option<Vec<Segment>>> {
    let probes: Vec<usize> = probes(0..len, if groups > 1 { groups * PROBES_PER_GROUP } else { 1 }).collect();
    let known: Vec<(usize, usize)> =
        probes.iter().zip(holders(&probes)?).filter_map(|(&index, group)| Some((index, group?))).collect();
    // A lone probe that differs from both neighbours is a stray key, not a segment.
    let intervals: Vec<_> = known.chunk_by(|a, b| a.1 == b.1).collect();
    let solid: Vec<(usize, usize)> = intervals
        .iter()
        .filter(|interval| interval.len() > 1)
        .flat_map(|interval| interval.iter().copied())
        .collect();
    let intervals: Vec<_> = solid.chunk_by(|a, b| a.1 == b.1).collect();
    if intervals.is_empty()
        || intervals.len() > groups * SEGMENTS_PER_GROUP
        || 4 * solid.len() < 3 * known.len()
    {
        return Ok(None);
    }
    let mut segments: Vec<Segment> = Vec::new();
    for (index, interval) in intervals.iter().enumerate() {
        let (mut inside, group) = interval[interval.len() - 1];
        let mut end = len;
        if let Some(next) = intervals.get(index + 1) {
            end = next[0].0;
            while end - inside > 1 {
                let middle = inside.midpoint(end);
                *(if holders(&[middle])?[0] == Some(group) { &mut inside } else { &mut end }) = middle;
            }
        }
        segments.push(Segment { range: segments.last().map_or(0, |last| last.range.end)..end, group });
    }
    Ok(Some(segments))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(holder: impl Fn(usize) -> Option<usize>) -> Option<Vec<(Range<usize>, usize)>> {
        let segments =
            follow(1_000_000, 3, |indices| Ok(indices.iter().map(|&index| holder(index)).collect())).unwrap();
        segments.map(|segments| segments.into_iter().map(|segment| (segment.range, segment.group)).collect())
    }

    #[test]
    fn borders_are_exact_in_any_node_order() {
        let holder =
            |index| Some([2, 0, 1, 0][[123_456, 500_001, 900_000].partition_point(|&end| end <= index)]);
        assert_eq!(
            found(holder),
            Some(vec![
                (0..123_456, 2),
                (123_456..500_001, 0),
                (500_001..900_000, 1),
                (900_000..1_000_000, 0)
            ])
        );
    }

    #[test]
    fn interleaved_or_unknown_pages_give_no_segments() {
        assert_eq!(found(|index| Some(index / 300 % 3)), None);
        assert_eq!(found(|_| None), None);
    }
}

//! Where a column's values lie after a hop: one *slot* for each stripe, on the node that writes it.
//!
//! All columns use the same memory in turn. So that a narrow column does not crowd into the first node's part of it,
//! each group has a region of its own, and its stripes' slots start at the start of that region.

use crate::Result;
use crate::memory::{Pod, cast};
use crate::runtime::{Call, Scratch, Segment};

/// A slot's size is a multiple of this many bytes: a cache line, which any value's size divides.
const LINE: usize = 64;
const WORD: usize = size_of::<u128>();

pub(super) struct Staging<'c> {
    pub words: Scratch<'c, u128>,
    /// Each group's range of the words.
    regions: Vec<Segment>,
    /// Each stripe's range of the words, in rising order.
    slots: Vec<Segment>,
}

impl<'c> Staging<'c> {
    /// Slots of these `sizes` in bytes. They take the memory of `old` if that has room on every node.
    pub fn new(call: &'c Call<'c>, old: Option<Self>, sizes: &[usize]) -> Result<Self> {
        let words_of = |stripe: usize| sizes[stripe].next_multiple_of(LINE) / WORD;
        let homes = call.spread(sizes.len());
        let needs = |home: &Segment| home.range.clone().map(words_of).sum::<usize>();
        let has_room = |old: &Self| {
            homes.iter().all(|home| {
                old.regions
                    .iter()
                    .any(|region| region.group == home.group && region.range.len() >= needs(home))
            })
        };
        let (words, regions) = match old.filter(has_room) {
            Some(old) => (old.words, old.regions),
            None => {
                let regions = end_to_end(0, homes.iter().map(|home| (home.group, needs(home))));
                (call.spread_scratch(&regions, 1)?, regions)
            }
        };
        let slots_of = |home: &Segment| {
            let region =
                regions.iter().find(|region| region.group == home.group).expect("each group's region");
            end_to_end(region.range.start, home.range.clone().map(|stripe| (home.group, words_of(stripe))))
        };
        let slots = homes.iter().flat_map(slots_of).collect();
        Ok(Self { words, regions, slots })
    }

    /// A task for each stripe: its group, its number and its slot.
    pub fn slots_mut(&mut self) -> impl Iterator<Item = (usize, (usize, &mut [u128]))> {
        let mut rest = &mut self.words[..];
        let mut passed = 0;
        self.slots.iter().enumerate().map(move |(stripe, Segment { range, group })| {
            let up_to_end = rest.split_off_mut(..range.end - passed).expect("slots within the words");
            let slot = &mut up_to_end[range.start - passed..];
            passed = range.end;
            (*group, (stripe, slot))
        })
    }

    /// All of the memory, as values.
    #[inline(always)]
    pub fn values<T: Pod>(&self) -> &[T] {
        cast::<u128, T>(&self.words)
    }

    /// Where among those values a stripe's slot starts.
    #[inline(always)]
    pub fn start<T>(&self, stripe: usize) -> usize {
        WORD * self.slots[stripe].range.start / size_of::<T>()
    }
}

/// Ranges from `start` on, for pairs of a group and a length.
fn end_to_end(mut start: usize, lens: impl Iterator<Item = (usize, usize)>) -> Vec<Segment> {
    let segment = |(group, len)| {
        start += len;
        Segment { range: start - len..start, group }
    };
    lens.map(segment).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::group_at;
    use crate::{Runtime, Topology};

    #[test]
    fn a_narrow_column_stays_on_its_stripes_nodes() {
        let runtime = Runtime::builder().topology(Topology::emulated(&[1, 1, 1]).unwrap()).build().unwrap();
        let call = runtime.call(true).unwrap();
        let wide = Staging::new(&call, None, &[1600; 9]).unwrap();
        let address = wide.words.as_ptr();
        let regions = wide.regions.clone();
        let narrow = Staging::new(&call, Some(wide), &[100; 9]).unwrap();
        assert_eq!(narrow.words.as_ptr(), address);
        let holders = narrow.slots.iter().map(|slot| group_at(&regions, slot.range.start));
        assert!(holders.eq([0, 0, 0, 1, 1, 1, 2, 2, 2]));
    }
}

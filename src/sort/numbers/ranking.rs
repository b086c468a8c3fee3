//! Finds the stable order of keys that fit in cache, by sorting one integer for each.
//!
//! ```text
//! an integer:  | the highest bits of the key's distance from the least key | the key's position |
//! ```
//!
//! If bits had to be dropped, keys may tie. Each tie is ranked again, from its own least key.

use std::ops::Range;

use super::in_cache::IntegerSorter;
use super::key::{Key, Ruler, greater, lesser};
use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::memory::try_grow;

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct Ranker {
    integers: Vec<u64>,
    sorter: IntegerSorter<u64>,
    ties: Vec<Range<usize>>,
}

impl Ranker {
    /// The positions of `keys`, which are fewer than 2^32, in their stable order.
    pub fn order<const N: usize>(&mut self, backend: Backend, keys: &[Key<N>]) -> Result<&[u64]> {
        try_grow(&mut self.integers, keys.len())?;
        self.sorter.make_room(keys.len())?;
        let Self { integers, sorter, ties } = self;
        let integers = &mut integers[..keys.len()];
        let position_bits = usize::BITS - keys.len().leading_zeros();
        let mask = (1 << position_bits) - 1;
        with_simd!(backend, |simd| simd.enter(
            #[inline(always)]
            || {
                let ruler = ruler_for(keys.iter().copied(), position_bits);
                for ((integer, &key), position) in integers.iter_mut().zip(keys).zip(0..) {
                    *integer = ruler.measure(key) << position_bits | position;
                }
                sorter.sort(backend, integers);
                if ruler.shift > 0 {
                    note_ties(integers, 0, mask, ties);
                }
                while let Some(tie) = ties.pop() {
                    let tied = &mut integers[tie.clone()];
                    let key_of = |integer: u64| keys[(integer & mask) as usize];
                    let ruler = ruler_for(tied.iter().map(|&integer| key_of(integer)), position_bits);
                    for integer in &mut *tied {
                        *integer = ruler.measure(key_of(*integer)) << position_bits | *integer & mask;
                    }
                    sorter.sort(backend, tied);
                    if ruler.shift > 0 {
                        note_ties(tied, tie.start, mask, ties);
                    }
                }
                integers.iter_mut().for_each(|integer| *integer &= mask);
            }
        ));
        Ok(integers)
    }
}

/// The ruler that leaves `position_bits` free.
#[inline(always)]
fn ruler_for<const N: usize>(keys: impl Iterator<Item = Key<N>>, position_bits: u32) -> Ruler<N> {
    let (mut least, mut most) = ([u64::MAX; N], [0; N]);
    for key in keys {
        (least, most) = (lesser(least, key), greater(most, key));
    }
    Ruler::new(least, most, 64 - position_bits)
}

/// Notes the runs of sorted `integers` that differ only within `mask`. They start at `offset` among all.
#[inline(always)]
fn note_ties(integers: &[u64], offset: usize, mask: u64, ties: &mut Vec<Range<usize>>) {
    let is_tied = |pair: &[u64]| pair[0] ^ pair[1] <= mask;
    if !integers.windows(2).fold(false, |any, pair| any | is_tied(pair)) {
        return;
    }
    let mut at = 0;
    while let Some(start) = integers[at..].windows(2).position(is_tied).map(|skipped| at + skipped) {
        at = start + 1 + integers[start..].windows(2).take_while(|pair| is_tied(pair)).count();
        ties.push(offset + start..offset + at);
    }
}

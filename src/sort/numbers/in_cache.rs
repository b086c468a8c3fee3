//! Sorts unsigned integers that fit in cache.
//!
//! One counting pass deals them into *groups* of about four, by where they lie between the least and the greatest.
//! If most lie near the least, their distance from it counts by its logarithm.
//! Consecutive groups are then packed into windows of 16 for the [network](crate::keys::simd::network). A window may
//! take in the start of the next group too, which does no harm: those integers stay behind all others, and the next
//! window writes them again. A group that outgrows a window is sorted in the same way, within its own narrower bounds.
//!
//! ```text
//! groups:    |3 1 2|5 4|8 9 6 7|…
//! windows:   [3 1 2 5 4 8 9]             with seven in place of 16
//!                      [8 9 6 7 …]
//! ```

#![allow(unsafe_code)]

use std::hint::select_unpredictable;
use std::ops::Range;

use super::key::logarithm;
use crate::Result;
use crate::keys::simd::network::{Lane, WINDOW, sort_windows};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::memory::try_grow;
use crate::tuning::numbers::*;

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct IntegerSorter<W> {
    dealt: Vec<W>,
    /// For each group: its size, and then where its next integer goes.
    counts: Vec<u32>,
    windows: Vec<u32>,
    /// The groups that are still to be sorted.
    large: Vec<Range<usize>>,
}

/// Whether `values` rise. It looks at many at once, and stops soon after the first that does not.
#[inline(always)]
pub(super) fn is_sorted<W: Lane>(values: &[W]) -> bool {
    let rises = |(these, next): (&[W], &[W])| these.iter().zip(next).fold(true, |all, (a, b)| all & (a <= b));
    values.len() < 2 || values.chunks(2 * WINDOW).zip(values[1..].chunks(2 * WINDOW)).all(rises)
}

impl<W: Lane> IntegerSorter<W> {
    /// Takes the memory for sorting up to `len` integers, which are fewer than 2^32.
    pub fn make_room(&mut self, len: usize) -> Result<()> {
        try_grow(&mut self.dealt, len + WINDOW)?;
        try_grow(&mut self.counts, len / LEAST_GROUP + WINDOW)?;
        try_grow(&mut self.windows, len / LEAST_GROUP + 2 * WINDOW)
    }

    /// There must be [room](Self::make_room) for the `values`.
    pub fn sort(&mut self, backend: Backend, values: &mut [W]) {
        self.large.push(0..values.len());
        with_simd!(backend, |simd| simd.enter(
            #[inline(always)]
            || while let Some(group) = self.large.pop() {
                if !is_sorted(&values[group.clone()]) {
                    self.pass(simd, &mut values[group.clone()], group.start);
                }
            }
        ));
    }

    /// Sorts `values` but for their large groups, which it notes. They start at `offset` among all.
    #[inline(always)]
    fn pass(&mut self, simd: impl Simd, values: &mut [W], offset: usize) {
        let (len, noted) = (values.len(), self.large.len());
        let windows = if len <= WINDOW {
            self.dealt[..len].copy_from_slice(values);
            self.windows[0] = 0;
            1
        } else {
            let (least, most) = values
                .iter()
                .fold((W::MAX, W::default()), |(least, most), &value| (least.min(value), most.max(value)));
            let (least, range) = (least.into(), most.into() - least.into());
            let is_wide = size_of_val(values) > WIDE_PASS_BYTES;
            let most_groups =
                if is_wide { size_of_val(values) / NARROW_GROUP_BYTES } else { len / LEAST_GROUP };
            let shift_for = |greatest: u64| u64::BITS - (greatest / most_groups as u64).leading_zeros();
            let shift = shift_for(range);
            let probes = values.iter().step_by(len / SKEW_PROBES);
            let near =
                probes.take(SKEW_PROBES).filter(|&&value| value.into() - least < range / NEAR_PARTS).count();
            let windows = if shift > 0 && 2 * near > SKEW_PROBES {
                let shift = shift_for(logarithm(range).into());
                let group_of = |value| (logarithm(value - least) >> shift) as usize;
                // SAFETY: no value is above `least + range`, and the logarithm never falls.
                unsafe { self.deal(values, offset, group_of(least + range) + 1, group_of) }
            } else {
                let group_of = |value| ((value - least) >> shift) as usize;
                // SAFETY: no value is above `least + range`.
                unsafe { self.deal(values, offset, group_of(least + range) + 1, group_of) }
            };
            if shift == 0 {
                self.large.truncate(noted);
                return values.copy_from_slice(&self.dealt[..len]);
            }
            windows
        };
        self.dealt[len..len + WINDOW].fill(W::MAX);
        sort_windows(W::lanes(simd), &self.dealt, &self.windows[..windows], values);
        for group in &self.large[noted..] {
            let own = group.start - offset..group.end - offset;
            values[own.clone()].copy_from_slice(&self.dealt[own]);
        }
    }

    /// Copies `values` to `dealt`, group by group. Notes the large groups, and returns the number of windows.
    ///
    /// # Safety
    /// `group_of` gives each of the values one answer, below `groups`.
    #[inline(always)]
    unsafe fn deal(
        &mut self,
        values: &[W],
        offset: usize,
        groups: usize,
        group_of: impl Fn(u64) -> usize,
    ) -> usize {
        let (counts, dealt) = (&mut self.counts[..groups], &mut self.dealt[..values.len()]);
        counts.fill(0);
        let group_of = |value: W| {
            debug_assert!(group_of(value.into()) < groups);
            group_of(value.into())
        };
        for &value in values {
            // SAFETY: the caller's promise.
            unsafe { *counts.get_unchecked_mut(group_of(value)) += 1 };
        }

        let windows = &mut self.windows[..groups + 2];
        let (mut start, mut window_end, mut opened) = (0, WINDOW as u32, 1);
        windows[0] = 0;
        for count in counts.iter_mut() {
            let end = start + *count;
            if *count > WINDOW as u32 {
                self.large.push(offset + start as usize..offset + end as usize);
            }
            let opens = end > window_end;
            // SAFETY: each group opens one window at most.
            unsafe { *windows.get_unchecked_mut(opened) = start };
            opened += usize::from(opens);
            window_end = select_unpredictable(opens, start + WINDOW as u32, window_end);
            *count = std::mem::replace(&mut start, end);
        }

        let mut next_place = |value: W| {
            // SAFETY: the caller's promise.
            let next = unsafe { counts.get_unchecked_mut(group_of(value)) };
            std::mem::replace(next, *next + 1) as usize
        };
        // SAFETY: a group has as many places as it was counted to have values.
        let mut put = |place: usize, value: W| unsafe { *dealt.get_unchecked_mut(place) = value };
        let (bursts, rest) = values.as_chunks::<UNROLLED>();
        for &burst in bursts {
            let places = burst.map(&mut next_place);
            (0..UNROLLED).for_each(|index| put(places[index], burst[index]));
        }
        rest.iter().for_each(|&value| put(next_place(value), value));
        opened
    }
}

//! Sorts unsigned integers that fit in cache.
//!
//! One counting pass deals them into *groups* of about four, by where they lie between the least and the greatest.
//! If most crowd around one point, their distance from it counts by its logarithm.
//! Consecutive groups are then packed into windows of 16 for the [network](crate::keys::simd::network). A window may
//! take in the start of the next group too, which does no harm: those integers stay behind all others, and the next
//! window writes them again. A group that outgrows a window is sorted in the same way, within its own narrower bounds.
//!
//! ```text
//! groups:    |3 1 2|5 4|8 9 6 7|…
//! windows:   [3 1 2 5 4 8 9]             with seven in place of 16
//!                      [8 9 6 7 …]
//! ```

use std::hint::select_unpredictable;
use std::ops::Range;

use super::key::logarithm;
use super::strays;
use crate::Result;
use crate::keys::simd::network::{Lane, WINDOW, sort_windows};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Clamped, Masked};
use crate::memory::{Zeroable, try_grow};
use crate::tuning::numbers::*;

/// A group's number is a `u16`.
const MOST_GROUPS: usize = 1 << u16::BITS;

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct IntegerSorter<W> {
    dealt: Vec<W>,
    /// Each integer's group.
    groups: Vec<u16>,
    /// For each group: its size, and then where its next integer goes.
    counts: Vec<u32>,
    windows: Vec<u32>,
    /// The groups that are still to be sorted.
    large: Vec<Range<usize>>,
}

/// Whether each of the `values` and the next are `in_order`. It looks at many at once, and stops soon after the first
/// that are not.
#[inline(always)]
pub(super) fn is_sorted_by<W: Copy>(values: &[W], in_order: impl Fn(W, W) -> bool) -> bool {
    if size_of::<W>() > size_of::<u64>() {
        // No vector has lanes so wide.
        return values.is_sorted_by(|&a, &b| in_order(a, b));
    }
    let rises =
        |(these, next): (&[W], &[W])| these.iter().zip(next).fold(true, |all, (&a, &b)| all & in_order(a, b));
    values.len() < 2 || values.chunks(2 * WINDOW).zip(values[1..].chunks(2 * WINDOW)).all(rises)
}

impl<W: Lane + Zeroable> IntegerSorter<W> {
    /// Takes the memory for sorting up to `len` integers, which are fewer than 2^32.
    pub fn make_room(&mut self, len: usize) -> Result<()> {
        try_grow(&mut self.dealt, len + WINDOW)?;
        try_grow(&mut self.groups, len)?;
        try_grow(&mut self.counts, (len / LEAST_GROUP).min(MOST_GROUPS).next_power_of_two())?;
        try_grow(&mut self.windows, len / LEAST_GROUP + 2 * WINDOW)
    }

    /// There must be [room](Self::make_room) for the `values`.
    pub fn sort(&mut self, backend: Backend, values: &mut [W]) {
        let Some(kept) = strays::set_apart(values, &mut self.dealt) else {
            return self.sort_by_passes(backend, values);
        };
        self.sort_by_passes(backend, &mut values[kept..]);
        strays::merge(values, kept, &mut self.dealt);
    }

    fn sort_by_passes(&mut self, backend: Backend, values: &mut [W]) {
        self.large.push(0..values.len());
        with_simd!(backend, |simd| simd.enter(
            #[inline(always)]
            || while let Some(group) = self.large.pop() {
                if !is_sorted_by(&values[group.clone()], |a, b| a <= b) {
                    self.pass(simd, &mut values[group.clone()], group.start);
                }
            }
        ));
    }

    /// Sorts `values` but for their large groups, which it notes. They start at `offset` among all.
    #[inline(always)]
    fn pass(&mut self, simd: impl Simd, values: &mut [W], offset: usize) {
        let len = values.len();
        let noted = self.large.len();
        let windows = if len <= WINDOW {
            self.dealt[..len].copy_from_slice(values);
            self.windows[0] = 0;
            1
        } else {
            let (least, most) = values
                .iter()
                .fold((W::MAX, W::default()), |(least, most), &value| (least.min(value), most.max(value)));
            let origin = least;
            let least = origin.into();
            let range = most.into() - origin.into();
            let is_wide = size_of_val(values) > WIDE_PASS_BYTES;
            let wanted = if is_wide { size_of_val(values) / NARROW_GROUP_BYTES } else { len / LEAST_GROUP };
            let most_groups = wanted.min(MOST_GROUPS);
            let shift_for = |greatest: u64| u64::BITS - (greatest / most_groups as u64).leading_zeros();
            let shift = shift_for(range);
            let groups = &mut self.groups[..len];
            let last = if let Some(centre) = crowd(values, range).filter(|_| shift > 0) {
                let below = logarithm(centre - least);
                let place = move |value: u64| {
                    let distance = logarithm(value.abs_diff(centre));
                    if value < centre { below - distance } else { below + distance }
                };
                let shift = shift_for(place(most.into()).into());
                label(values, groups, most, move |value| place(value.into()) >> shift)
            } else {
                label(values, groups, most, move |value| value.distance_from(origin, shift))
            };
            // No value's group is above that of the greatest, since neither measure ever falls.
            self.counts[..=last].fill(0);
            count(groups, Masked::new(&mut self.counts, last + 1));
            let windows = lay_out(&mut self.counts[..=last], &mut self.windows, &mut self.large, offset);
            deal(
                values,
                groups,
                Masked::new(&mut self.counts, last + 1),
                Clamped::new(&mut self.dealt[..len]),
            );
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
}

/// The point around which most `values` crowd, if they take up only a small part of their `range`.
fn crowd<W: Lane>(values: &[W], range: u64) -> Option<u64> {
    let mut probes: [u64; SKEW_PROBES] =
        std::array::from_fn(|at| values[at * (values.len() / SKEW_PROBES)].into());
    // If most crowd together, the middle one of three is likely among them.
    let middle = probes[0].clamp(probes[1].min(probes[2]), probes[1].max(probes[2]));
    let near = probes.iter().filter(|probe| probe.abs_diff(middle) < range / NEAR_PARTS).count();
    if 4 * near < 3 * SKEW_PROBES {
        return None;
    }
    probes.sort_unstable();
    probes.windows(2).min_by_key(|pair| pair[1] - pair[0]).map(|pair| pair[0])
}

/// Writes the group of each of the `values`, and returns that of the greatest, `most`.
#[inline(always)]
fn label<W: Lane>(values: &[W], groups: &mut [u16], most: W, group_of: impl Fn(W) -> u32) -> usize {
    for (group, &value) in groups.iter_mut().zip(values) {
        *group = group_of(value) as u16;
    }
    group_of(most) as usize
}

// These three loops have no use for vectors, and need all registers. So each is a function of its own.

/// Adds one to the count of each of the `groups`.
#[inline(never)]
fn count(groups: &[u16], mut counts: Masked<'_, u32>) {
    for &group in groups {
        *counts.at(group.into()) += 1;
    }
}

/// Turns each group's count into its start. Notes the `large` ones, and returns the number of `windows`.
#[inline(never)]
fn lay_out(counts: &mut [u32], windows: &mut [u32], large: &mut Vec<Range<usize>>, offset: usize) -> usize {
    // Each group opens one window at most.
    let mut windows = Clamped::new(&mut windows[..counts.len() + 2]);
    let mut start = 0;
    let mut window_end = WINDOW as u32;
    let mut opened = 1;
    *windows.at(0) = 0;
    for count in counts {
        let end = start + *count;
        if *count > WINDOW as u32 {
            large.push(offset + start as usize..offset + end as usize);
        }
        let opens = end > window_end;
        *windows.at(opened) = start;
        opened += usize::from(opens);
        window_end = select_unpredictable(opens, start + WINDOW as u32, window_end);
        *count = std::mem::replace(&mut start, end);
    }
    opened
}

/// Copies `values` to `dealt`, group by group. `starts` come from the counts of these `groups`.
#[inline(never)]
fn deal<W: Lane>(values: &[W], groups: &[u16], mut starts: Masked<'_, u32>, mut dealt: Clamped<'_, W>) {
    let mut next_place = |group: u16| {
        let next = starts.at(group.into());
        std::mem::replace(next, *next + 1) as usize
    };
    let mut put = |place: usize, value: W| *dealt.at(place) = value;
    let (bursts, rest) = values.as_chunks::<UNROLLED>();
    let groups = groups.as_chunks::<UNROLLED>();
    for (&burst, groups) in bursts.iter().zip(groups.0) {
        let mut places = [0; UNROLLED];
        for index in 0..UNROLLED {
            places[index] = next_place(groups[index]);
        }
        for index in 0..UNROLLED {
            put(places[index], burst[index]);
        }
    }
    rest.iter().zip(groups.1).for_each(|(&value, &group)| put(next_place(group), value));
}

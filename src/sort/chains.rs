//! Moves blocks between the equal *slots* of an array, in place and on any number of workers.
//!
//! A task takes a block to its target slot, then takes the displaced block to its own target, and so on, until a
//! target is free. Other tasks cut into a long chain, each at its own slots.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::Backoff;

use crate::keys::prefetch_far;
use crate::memory::as_atomics;
use crate::tuning::{RELOCATED_CHAINS, RELOCATED_CHAINS_AHEAD};

/// Each slot has a state: one of these, or `TARGET` plus the slot that its block must go to.
const FREE: usize = 0;
const BEING_READ: usize = 1;
const TARGET: usize = 2;

/// The state of a slot whose block has this `target`, or that has no block to move. The latter is zero.
pub(super) fn state(target: Option<usize>) -> usize {
    target.map_or(FREE, |target| TARGET + target)
}

/// An array of slots, each of so many `bytes`.
#[derive(Clone, Copy)]
pub(super) struct Slots {
    pub start: *mut u8,
    pub bytes: usize,
}

impl Slots {
    fn at(self, slot: usize) -> *mut u8 {
        self.start.wrapping_add(slot * self.bytes)
    }
}

/// A block on its way.
type Hand = [MaybeUninit<u8>];

pub(super) struct Chains<'a> {
    /// A block has a part in each of these.
    arrays: Vec<Slots>,
    states: &'a [AtomicUsize],
}

// SAFETY: the states say who may use which slot, and its bytes are only copied.
unsafe impl Sync for Chains<'_> {}

impl<'a> Chains<'a> {
    pub fn new(arrays: Vec<Slots>, states: &'a mut [usize]) -> Self {
        Self { arrays, states: as_atomics(states) }
    }

    pub fn slots(&self) -> usize {
        self.states.len()
    }

    /// Calls `copy` with each part of the block in `slot`, its place in the `hand`, and its bytes.
    fn parts(&self, slot: usize, hand: &mut Hand, copy: impl Fn(*mut u8, *mut u8, usize)) {
        debug_assert!(
            slot < self.slots() && hand.len() >= self.arrays.iter().map(|array| array.bytes).sum::<usize>()
        );
        self.arrays.iter().fold(0, |before, array| {
            copy(array.at(slot), hand.as_mut_ptr().wrapping_add(before).cast(), array.bytes);
            before + array.bytes
        });
    }

    /// Copies the block out of `slot`, if it is still there, and returns its target.
    ///
    /// # Safety
    /// As for [`empty`](Self::empty).
    unsafe fn take(&self, slot: usize, hand: &mut Hand) -> Option<usize> {
        let claim = |state| (state >= TARGET).then_some(BEING_READ);
        let state = self.states[slot].fetch_update(Relaxed, Relaxed, claim).ok()?;
        // SAFETY: a slot is written only once it is free.
        self.parts(slot, hand, |slot, hand, bytes| unsafe { ptr::copy_nonoverlapping(slot, hand, bytes) });
        self.states[slot].store(FREE, Release);
        Some(state - TARGET)
    }

    /// Follows the chain of each block that is still in one of the `slots`.
    ///
    /// # Safety
    /// The arrays have each slot that holds a block or is a target, and only such calls use those meanwhile. No two
    /// blocks have the same target.
    pub unsafe fn empty(&self, mut slots: Range<usize>) {
        let bytes = self.arrays.iter().map(|array| array.bytes).sum::<usize>().max(1);
        let mut space = Box::<[u8]>::new_uninit_slice((RELOCATED_CHAINS + 1) * bytes);
        let mut hands: Vec<(Option<usize>, &mut Hand)> =
            space.chunks_mut(bytes).map(|hand| (None, hand)).collect();
        let Some((_, mut other)) = hands.pop() else { return };
        while !slots.is_empty() || hands.iter().any(|(target, _)| target.is_some()) {
            // One line of each block first, so that their page walks overlap.
            for slot in hands.iter().filter_map(|(target, _)| *target) {
                self.arrays.iter().for_each(|array| prefetch_far(array.at(slot)));
                prefetch_far(&self.states[slot]);
            }
            for chain in 0..RELOCATED_CHAINS + RELOCATED_CHAINS_AHEAD {
                if let Some(&(Some(slot), _)) = hands.get(chain) {
                    for array in &self.arrays {
                        (64..=array.bytes)
                            .step_by(64)
                            .for_each(|at| prefetch_far(array.at(slot).wrapping_add(at)));
                    }
                }
                let Some((carried, hand)) =
                    chain.checked_sub(RELOCATED_CHAINS_AHEAD).map(|chain| &mut hands[chain])
                else {
                    continue;
                };
                let Some(target) = *carried else {
                    // SAFETY: the caller's promise.
                    *carried = slots.find_map(|slot| unsafe { self.take(slot, hand) });
                    continue;
                };
                // SAFETY: the same.
                *carried = unsafe { self.take(target, other) };
                let backoff = Backoff::new();
                // Another worker is in the middle of one `take`.
                while self.states[target].load(Acquire) != FREE {
                    backoff.snooze();
                }
                // SAFETY: the slot is free, and is the target of this block alone.
                self.parts(target, hand, |slot, hand, bytes| unsafe {
                    ptr::copy_nonoverlapping(hand, slot, bytes)
                });
                std::mem::swap(hand, &mut other);
            }
        }
    }
}

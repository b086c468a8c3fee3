//! Arrays of bare numbers, which are their own keys.

use std::alloc::Layout;

use super::coding::{Bits, Coding};
use super::in_cache::{IntegerSorter, is_sorted_by};
use super::key::Key;
use crate::Result;
use crate::keys::simd::network::Lane;
use crate::keys::simd::{Backend, Simd, with_simd};

/// Numbers that the sort in cache takes as they are.
#[derive(Clone, Copy)]
pub(super) enum Form {
    Narrow(Coding),
    Wide(Coding),
}

impl Form {
    /// The size and alignment of one number.
    pub fn layout(self) -> Layout {
        match self {
            Self::Narrow(_) => Layout::new::<u32>(),
            Self::Wide(_) => Layout::new::<u64>(),
        }
    }
}

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct ValueSorter {
    pub narrow: IntegerSorter<u32>,
    pub wide: IntegerSorter<u64>,
}

/// Sorts numbers in cache. On an error they are unchanged.
pub(super) fn sort<W: Lane + Bits>(
    sorter: &mut IntegerSorter<W>,
    backend: Backend,
    coding: Coding,
    values: &mut [W],
) -> Result<()> {
    sorter.make_room(values.len())?;
    let codec = coding.codec();
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || {
            if !codec.is_identity() {
                values.iter_mut().for_each(|value| *value = codec.encode(*value));
            }
            if is_sorted_by(values, |a, b| a >= b) {
                values.reverse();
            } else if !is_sorted_by(values, |a, b| a <= b) {
                sorter.sort(backend, values);
            }
            if !codec.is_identity() {
                values.iter_mut().for_each(|value| *value = codec.decode(*value));
            }
        }
    ));
    Ok(())
}

/// Writes `key_of` each of the `values`.
pub(super) fn read_keys<B: Bits, const N: usize>(
    backend: Backend,
    values: &[B],
    keys: &mut [Key<N>],
    key_of: impl Fn(B) -> B,
) {
    with_simd!(backend, |simd| simd.enter(
        #[inline(always)]
        || for (key, &value) in keys.iter_mut().zip(values) {
            let value: u128 = key_of(value).into();
            *key = std::array::from_fn(|limb| (value >> (64 * (N - 1 - limb))) as u64);
        }
    ));
}

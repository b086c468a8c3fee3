//! Arrays of bare numbers, which are their own keys.

#![allow(unsafe_code)]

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

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct ValueSorter {
    pub narrow: IntegerSorter<u32>,
    pub wide: IntegerSorter<u64>,
}

impl ValueSorter {
    /// # Safety
    /// The caller has the `len` numbers of this `form` at `start` to itself.
    pub unsafe fn sort_at(&mut self, backend: Backend, form: Form, start: *mut u8, len: usize) -> Result<()> {
        use std::slice::from_raw_parts_mut;
        // SAFETY: the caller's promise.
        unsafe {
            match form {
                Form::Narrow(coding) => {
                    sort(&mut self.narrow, backend, coding, from_raw_parts_mut(start.cast(), len))
                }
                Form::Wide(coding) => {
                    sort(&mut self.wide, backend, coding, from_raw_parts_mut(start.cast(), len))
                }
            }
        }
    }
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

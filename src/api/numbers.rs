//! The numeric sorts, on a [`Runtime`] and as free functions.

use std::ops::Range;

use super::global::expect;
use super::{Number, NumericKey, Runtime, elements};
use crate::keys::simd::Backend;
use crate::runtime::Call;
use crate::sort::numbers::packed::{self, FixedKeys};
use crate::sort::numbers::{self, ArraySort, Coding, Column, Key, NumberSorter, Rows};
use crate::tuning::numbers::{LARGEST_MOVED, NumberTuning};
use crate::{Error, Result, Stats};

/// Sorts numbers in place, on all CPUs that the process may use. Floats are ordered as `total_cmp` orders them.
///
/// ```
/// let mut numbers = vec![2.5, -1.0, f64::INFINITY, 0.0];
/// numasort::sort_numbers(&mut numbers);
/// assert_eq!(numbers, [-1.0, 0.0, 2.5, f64::INFINITY]);
/// ```
///
/// # Panics
/// Where [`Runtime::sort_numbers`] returns an error.
#[track_caller]
pub fn sort_numbers<T: Number>(numbers: &mut [T]) {
    let is_small = numbers.len() < 2 * NumberTuning::DEFAULT.stripe_rows;
    let sort_small = |backend| numbers::sort_small(backend, T::KIND, T::as_bits(numbers));
    if !is_small || Backend::chosen().and_then(sort_small).is_err() {
        expect(|runtime| runtime.sort_numbers(numbers));
    }
}

/// Sorts any elements, stably, by a number or a tuple of numbers.
///
/// ```
/// use std::cmp::Reverse;
///
/// let mut stock = [("fig", 3u32, 0.5), ("pear", 7, 0.3), ("plum", 3, 0.2)];
/// numasort::sort_by_number(&mut stock, |&(_, count, price)| (Reverse(count), price));
/// assert_eq!(stock.map(|item| item.0), ["pear", "plum", "fig"]);
/// ```
///
/// # Panics
/// Where [`Runtime::sort_by_number`] returns an error. If `key` panics, no element is lost.
#[track_caller]
pub fn sort_by_number<T: Sync, K: NumericKey>(elements: &mut [T], key: impl Fn(&T) -> K + Sync) {
    expect(|runtime| runtime.sort_by_number(elements, key));
}

/// Sorts `keys`, stably, and moves each of the `values` with its key.
///
/// ```
/// let (mut years, mut names) = ([1843, 1815, 1843], ["notes", "birth", "letter"]);
/// numasort::sort_pairs(&mut years, &mut names);
/// assert_eq!((years, names), ([1815, 1843, 1843], ["birth", "notes", "letter"]));
/// ```
///
/// # Panics
/// Where [`Runtime::sort_pairs`] returns an error.
#[track_caller]
pub fn sort_pairs<K: NumericKey, V>(keys: &mut [K], values: &mut [V]) {
    expect(|runtime| runtime.sort_pairs(keys, values));
}

/// The positions of numeric keys in stable sorted order.
///
/// ```
/// assert_eq!(numasort::argsort_numbers(&[30, -10, 20]), [1, 2, 0]);
/// ```
///
/// # Panics
/// Where [`Runtime::argsort_numbers`] returns an error.
#[track_caller]
pub fn argsort_numbers<K: NumericKey>(keys: &[K]) -> Vec<usize> {
    expect(|runtime| runtime.argsort_numbers(keys)).0
}

impl Runtime {
    /// Sorts numbers in place. Floats are ordered as [`f64::total_cmp`] orders them.
    ///
    /// Beside a few megabytes for each worker, it takes at most 3% of the array's size.
    ///
    /// # Errors
    /// If memory or a thread is refused, or the [`Control`](crate::Control) stops the call. All numbers are then still
    /// there, in some order.
    pub fn sort_numbers<T: Number>(&self, numbers: &mut [T]) -> Result<Stats> {
        let len = numbers.len();
        let coding = Coding::ascending(T::KIND);
        Ok(self.run(len, |call| ArraySort::new(self.number_sorter(call), coding).run(T::as_bits(numbers)))?.1)
    }

    /// Sorts any elements, stably, by a numeric key.
    ///
    /// Elements of up to 256 bytes are sorted in place, as numbers are. Larger ones are moved last, through a copy.
    ///
    /// `key` runs on any of the threads, a few times for each element. If it panics, all elements are still there, in
    /// some order. If its answers vary, the order is unspecified.
    ///
    /// # Errors
    /// As [`sort_numbers`](Self::sort_numbers).
    pub fn sort_by_number<T: Sync, K: NumericKey>(
        &self,
        elements: &mut [T],
        key: impl Fn(&T) -> K + Sync,
    ) -> Result<Stats> {
        let len = elements.len();
        let sort = |call: &Call<'_>| {
            if size_of::<T>() > LARGEST_MOVED {
                let order = self.numeric_permutation(call, elements, &key)?;
                let _order = call.reserve(size_of_val(&order[..]))?;
                return elements::permute(call, elements, order);
            }
            self.sort_rows(call, elements, None, &key)
        };
        Ok(self.run(len, sort)?.1)
    }

    /// Sorts `keys`, stably, and moves each of the `values` with its key, as [`sort_by_number`](Self::sort_by_number)
    /// moves elements.
    ///
    /// # Errors
    /// [`Error::Input`] if the slices differ in length. Otherwise as [`sort_numbers`](Self::sort_numbers); each value is
    /// then still beside its key.
    pub fn sort_pairs<K: NumericKey, V>(&self, keys: &mut [K], values: &mut [V]) -> Result<Stats> {
        let len = keys.len();
        if values.len() != len {
            return Err(Error::Input(format!("there are {len} keys but {} values", values.len())));
        }
        let sort = |call: &Call<'_>| {
            if size_of::<V>() <= LARGEST_MOVED {
                return self.sort_rows(call, keys, Some(Column::new(values)), &itself);
            }
            let order = self.numeric_permutation(call, keys, &itself)?;
            let _copies = call.reserve(len * (size_of::<usize>() + size_of::<K>()))?;
            let sorted = call.tabulate("permute", len, |at| keys[order[at]])?;
            elements::permute(call, values, order)?;
            // The values have moved, so nothing may stop the keys now.
            elements::overwrite(call, keys, &sorted);
            Ok(())
        };
        Ok(self.run(len, sort)?.1)
    }

    /// The positions of numeric keys in stable sorted order.
    ///
    /// # Errors
    /// If memory or a thread is refused, or the [`Control`](crate::Control) stops the call.
    pub fn argsort_numbers<K: NumericKey>(&self, keys: &[K]) -> Result<(Vec<usize>, Stats)> {
        self.run(keys.len(), |call| self.order_by(call, keys, &itself))
    }

    pub(super) fn order_by<T: Sync, K: NumericKey>(
        &self,
        call: &Call<'_>,
        elements: &[T],
        key: &(impl Fn(&T) -> K + Sync),
    ) -> Result<Vec<usize>> {
        packed::order(self.number_sorter(call), &KeysOf(elements, key), elements.len(), usize::MAX)
    }

    pub(crate) fn number_sorter<'c>(&'c self, call: &'c Call<'c>) -> NumberSorter<'c> {
        NumberSorter { call, backend: self.settings.backend, tuning: &self.settings.tuning.numbers }
    }

    /// Sorts `elements` with the column `beside` them.
    fn sort_rows<T: Sync, K: NumericKey>(
        &self,
        call: &Call<'_>,
        elements: &mut [T],
        beside: Option<Column<'_>>,
        key: &(impl Fn(&T) -> K + Sync),
    ) -> Result<()> {
        let sorter = self.number_sorter(call);
        match limbs::<K>() {
            1 => sort_rows::<T, K, 1>(sorter, elements, beside, key),
            2 => sort_rows::<T, K, 2>(sorter, elements, beside, key),
            3 => sort_rows::<T, K, 3>(sorter, elements, beside, key),
            _ => sort_rows::<T, K, 4>(sorter, elements, beside, key),
        }
    }
}

fn itself<K: NumericKey>(key: &K) -> K {
    *key
}

const fn limbs<K: NumericKey>() -> usize {
    const { assert!(K::BITS <= packed::MOST_BITS, "a numeric key has at most 256 bits") };
    K::BITS.div_ceil(64)
}

fn sort_rows<T: Sync, K: NumericKey, const N: usize>(
    sorter: NumberSorter<'_>,
    elements: &mut [T],
    beside: Option<Column<'_>>,
    key: &(impl Fn(&T) -> K + Sync),
) -> Result<()> {
    let read_keys = |elements: &[T], keys: &mut [Key<N>]| {
        for (element, limbs) in elements.iter().zip(keys) {
            let mut packed = [0; N];
            key(element).pack(&mut packed, 64 * N - K::BITS, false);
            *limbs = packed;
        }
    };
    sorter.sort(Rows::new(elements, beside, read_keys))
}

struct KeysOf<'a, T, F>(&'a [T], &'a F);

impl<T: Sync, K: NumericKey, F: Fn(&T) -> K + Sync> FixedKeys for KeysOf<'_, T, F> {
    fn bits(&self) -> usize {
        K::BITS.min(64 * limbs::<K>())
    }

    fn pack<const N: usize>(&self, rows: Range<usize>, records: &mut [Key<N>]) {
        self.0[rows].iter().zip(records).for_each(|(element, limbs)| self.1(element).pack(limbs, 0, false));
    }
}

//! The numeric sorts against the standard ones. The tests and the fuzzer share this.

use std::cmp::{Ordering, Reverse};

use super::oracle::pick;
use crate::random::{Random, mix};
use crate::sort::numbers;
use crate::{Number, NumericKey, Runtime, Stats};

/// A number that can be made of any bits.
pub(crate) trait Tested: Number {
    /// From the lowest bits.
    fn from_bits(bits: u128) -> Self;
    fn compare(&self, other: &Self) -> Ordering;
}

macro_rules! tested {
    ($($compare:ident: $($number:ty),*;)*) => {$($(
        impl Tested for $number {
            fn from_bits(bits: u128) -> Self {
                Self::from_le_bytes(*bits.to_le_bytes().first_chunk().expect("16 bytes at most"))
            }

            fn compare(&self, other: &Self) -> Ordering {
                self.$compare(other)
            }
        }
    )*)*};
}
tested! {
    cmp: u8, i8, u16, i16, u32, i32, u64, i64, u128, i128, usize, isize;
    total_cmp: f32, f64;
}

/// Up to `most` patterns of so many `bits`: even, skewed, clustered, few, extreme or in some order.
pub(crate) fn awkward_bits(random: &mut Random, bits: usize, most: usize) -> Vec<u128> {
    let len = random.below(most + 1) >> pick(random, &[0, 0, 0, 3, 7]);
    let shape = random.below(9);
    let seed = random.next();
    let wide = |seed: u64| (u128::from(mix(seed)) << 64 | u128::from(mix(!seed))) >> (128 - bits);
    let sign = 1 << (bits - 1);
    let values = pick(random, &[1, 2, 5, 60, 900]);
    let infinity = if bits == 32 { f32::INFINITY.to_bits().into() } else { f64::INFINITY.to_bits().into() };
    let extremes =
        [0, 1, sign - 1, sign, sign + 1, u128::MAX, u128::MAX - 1, infinity, infinity + 1, infinity | sign];
    let stray_odds = pick(random, &[3, 50, usize::MAX, usize::MAX]);
    let step = pick(random, &[0, 1, bits / 2]);
    let pattern = |index: usize| match if random.below(stray_odds) == 0 { random.below(6) } else { shape } {
        0 => wide(random.next()),
        1 => wide(random.next()) >> random.below(bits),
        2 => wide(seed).wrapping_add(
            (wide(random.next()) >> random.below(bits)).wrapping_mul(pick(random, &[1, u128::MAX])),
        ),
        3 => wide(seed ^ random.below(values) as u64),
        4 => wide(seed ^ random.below(values) as u64).wrapping_add(random.below(40) as u128),
        5 => pick(random, &extremes),
        6 => (index as u128) << step,
        7 => ((len - index) as u128) << step,
        _ => ((len - index) / values) as u128,
    };
    (0..len).map(pattern).collect()
}

fn stable_order<K>(keys: &[K], compare: impl Fn(&K, &K) -> Ordering) -> Vec<usize> {
    let mut order: Vec<usize> = (0..keys.len()).collect();
    order.sort_by(|&a, &b| compare(&keys[a], &keys[b]));
    order
}

/// Checks the three stable sorts. `PAD` bytes more make their elements larger.
fn check_keys<K: NumericKey, const PAD: usize>(
    runtime: &Runtime,
    keys: &[K],
    compare: impl Fn(&K, &K) -> Ordering,
    case: &str,
) {
    let order = stable_order(keys, &compare);
    let is_sorted =
        |sorted: &[K]| sorted.iter().zip(&order).all(|(key, &index)| compare(key, &keys[index]).is_eq());
    let value = |index: usize| (index as u32, [index as u8; PAD]);
    assert!(runtime.argsort_numbers(keys).unwrap().0 == order, "argsort, {case}");

    let mut sorted = keys.to_vec();
    let mut values = Vec::from_iter((0..keys.len()).map(value));
    runtime.sort_pairs(&mut sorted, &mut values).unwrap();
    assert!(is_sorted(&sorted) && values.into_iter().eq(order.iter().copied().map(value)), "pairs, {case}");

    let mut elements: Vec<_> = keys.iter().copied().zip((0..).map(value)).collect();
    runtime.sort_by_number(&mut elements, |element| element.0).unwrap();
    let (sorted, values): (Vec<K>, Vec<_>) = elements.into_iter().unzip();
    assert!(
        is_sorted(&sorted) && values.into_iter().eq(order.iter().copied().map(value)),
        "elements, {case}"
    );
}

/// Checks `sort_numbers`, and its way for small arrays.
pub(crate) fn check_numbers<T: Tested>(runtime: &Runtime, patterns: &[u128], case: &str) -> Stats {
    let mut expected: Vec<T> = patterns.iter().copied().map(T::from_bits).collect();
    let mut sorted = expected.clone();
    let mut small = expected.clone();
    expected.sort_by(T::compare);
    let stats = runtime.sort_numbers(&mut sorted).unwrap();
    numbers::sort_small(runtime.settings.backend, T::KIND, T::as_bits(&mut small)).unwrap();
    for sorted in [sorted, small] {
        assert!(
            sorted.iter().zip(&expected).all(|(a, b)| a.compare(b).is_eq()),
            "{}, {case}",
            std::any::type_name::<T>()
        );
    }
    stats
}

fn check_type<T: Tested>(runtime: &Runtime, patterns: &[u128], case: &str) -> Stats {
    let keys: Vec<T> = patterns.iter().copied().map(T::from_bits).collect();
    check_keys::<T, 0>(runtime, &keys, T::compare, case);
    check_numbers::<T>(runtime, patterns, case)
}

/// Tuples of each number of limbs, with members that straddle two.
fn check_tuples(runtime: &Runtime, patterns: &[u128], case: &str) -> Stats {
    fn keys<K>(patterns: &[u128], key: impl Fn(u128, u128) -> K) -> Vec<K> {
        patterns.iter().zip(patterns.iter().rev()).map(|(&bits, &other)| key(bits, other)).collect()
    }
    let one = keys(patterns, |a, b| (a as i8, Reverse(f32::from_bits(b as u32))));
    check_keys::<_, 300>(runtime, &one, |a, b| a.0.cmp(&b.0).then(b.1.0.total_cmp(&a.1.0)), case);
    let two = keys(patterns, |a, b| Reverse((b as u16, Reverse(a as i64))));
    check_keys::<_, 3>(runtime, &two, Ord::cmp, case);
    let three = keys(patterns, |a, b| (b as u8 & 3, a as i128, b as u32));
    check_keys::<_, 0>(runtime, &three, Ord::cmp, case);
    let four = keys(patterns, |a, b| (Reverse(a), (b >> 64) as i64, b as u32, (b >> 32) as i32));
    check_keys::<_, 0>(runtime, &four, Ord::cmp, case);
    check_numbers::<u128>(runtime, patterns, case)
}

/// Checks the sorts of one type on some patterns of its bits, and returns what `sort_numbers` reported.
type Check = fn(&Runtime, &[u128], &str) -> Stats;

/// Each type's bits and its check.
pub(crate) const TYPES: [(usize, Check); 15] = [
    (8, check_type::<u8>),
    (8, check_type::<i8>),
    (16, check_type::<u16>),
    (16, check_type::<i16>),
    (32, check_type::<u32>),
    (32, check_type::<i32>),
    (32, check_type::<f32>),
    (64, check_type::<u64>),
    (64, check_type::<i64>),
    (64, check_type::<f64>),
    (128, check_type::<u128>),
    (128, check_type::<i128>),
    (usize::BITS as usize, check_numbers::<usize>),
    (usize::BITS as usize, check_numbers::<isize>),
    (128, check_tuples),
];

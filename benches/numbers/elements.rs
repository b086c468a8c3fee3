//! What is sorted, and how each Rust peer sorts it.

use std::cmp::Ordering;

use numasort::{Runtime, Stats};
use rayon::prelude::*;
use rdst::{RadixKey, RadixSort as _};
use voracious_radix_sort::{RadixSort as _, Radixable};

use crate::common::numbers::{draw, mix};

pub trait Element: Copy + Send + Sync + PartialOrd + RadixKey {
    const NAME: &str;

    fn draw(shape: &str, seed: u64, index: usize, len: usize) -> Self;
    fn compare(&self, other: &Self) -> Ordering;
    /// What tells it from the others.
    fn fingerprint(&self) -> u64;
    fn numasort(runtime: &Runtime, elements: &mut [Self]) -> Stats;
    fn voracious(elements: &mut [Self], threads: usize);

    fn rayon(elements: &mut [Self]) {
        elements.par_sort_unstable_by(Self::compare);
    }

    fn rdst(elements: &mut [Self]) {
        elements.radix_sort_unstable();
    }
}

macro_rules! numbers {
    ($($number:ident by $compare:ident),*) => {$(
        impl Element for $number {
            const NAME: &str = stringify!($number);

            fn draw(shape: &str, seed: u64, index: usize, len: usize) -> Self {
                draw(shape, seed, index, len)
            }

            #[inline]
            fn compare(&self, other: &Self) -> Ordering {
                self.$compare(other)
            }

            fn fingerprint(&self) -> u64 {
                mix(self.to_le_bytes().into_iter().fold(0, |bits, byte| bits << 8 | u64::from(byte)))
            }

            fn numasort(runtime: &Runtime, elements: &mut [Self]) -> Stats {
                runtime.sort_numbers(elements).unwrap()
            }

            fn voracious(elements: &mut [Self], threads: usize) {
                elements.voracious_mt_sort(threads);
            }
        }
    )*};
}
numbers!(u32 by cmp, u64 by cmp, i64 by cmp, f32 by total_cmp, f64 by total_cmp);

/// 16 bytes.
#[derive(Clone, Copy)]
#[repr(C, align(16))]
pub struct Pair {
    value: u64,
    key: u64,
}

/// 100 bytes.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub struct Record {
    key: u64,
    value: [u32; 23],
}

macro_rules! records {
    ($($record:ident as $name:literal: $value:expr, $index:expr;)*) => {$(
        impl Element for $record {
            const NAME: &str = $name;

            fn draw(shape: &str, seed: u64, index: usize, len: usize) -> Self {
                Self { key: draw(shape, seed, index, len), value: $value(index) }
            }

            #[inline]
            fn compare(&self, other: &Self) -> Ordering {
                { self.key }.cmp(&{ other.key })
            }

            fn fingerprint(&self) -> u64 {
                mix(mix(self.key) ^ $index(self.value))
            }

            fn numasort(runtime: &Runtime, elements: &mut [Self]) -> Stats {
                runtime.sort_by_number(elements, |element| element.key).unwrap()
            }

            fn voracious(elements: &mut [Self], threads: usize) {
                elements.voracious_mt_sort(threads);
            }
        }

        impl PartialEq for $record {
            fn eq(&self, other: &Self) -> bool {
                self.compare(other).is_eq()
            }
        }

        impl PartialOrd for $record {
            fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
                Some(self.compare(other))
            }
        }

        impl RadixKey for $record {
            const LEVELS: usize = 8;

            #[inline]
            fn get_level(&self, level: usize) -> u8 {
                (self.key >> (8 * level)) as u8
            }
        }

        impl Radixable<u64> for $record {
            type Key = u64;

            #[inline]
            fn key(&self) -> u64 {
                self.key
            }
        }
    )*};
}
records! {
    Pair as "pairs": |index| index as u64, u64::from;
    Record as "records": |index| [index as u32; 23], |value: [u32; 23]| u64::from(value[22]);
}

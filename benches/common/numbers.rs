//! Seeded arrays of numbers, in the shapes that real ones have.

use rayon::prelude::*;

pub const SHAPES: [&str; 5] = ["uniform", "normal", "skewed", "few-valued", "nearly-sorted"];

/// SplitMix64's output for a counter.
pub fn mix(number: u64) -> u64 {
    let value = number.wrapping_add(1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ value >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ value >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ value >> 31
}

/// A number in `0.0..1.0`.
fn fraction(bits: u64) -> f64 {
    (bits >> 11) as f64 / (1u64 << 53) as f64
}

pub trait Drawn: Copy + Send + Sync {
    /// Anywhere in an integer's range, or from 0 to 1.
    fn uniform(bits: u64) -> Self;
    /// From a standard normal `deviate`. An integer's deviation is a 4,096th of its range.
    fn normal(deviate: f64) -> Self;
    /// With a logarithm that is this `fraction` of the greatest integer's.
    fn skewed(fraction: f64) -> Self;
}

macro_rules! drawn {
    ($($number:ty: $uniform:expr, $mean:expr, $deviation:expr, $bits:expr;)*) => {$(
        impl Drawn for $number {
            fn uniform(bits: u64) -> Self {
                $uniform(bits) as Self
            }

            fn normal(deviate: f64) -> Self {
                ($mean + $deviation * deviate) as Self
            }

            fn skewed(fraction: f64) -> Self {
                (fraction * $bits).exp2() as Self
            }
        }
    )*};
}

drawn! {
    u32: |bits| bits >> 32, 31f64.exp2(), 20f64.exp2(), 32.0;
    u64: u64::from, 63f64.exp2(), 52f64.exp2(), 64.0;
    i64: u64::from, 0.0, 52f64.exp2(), 63.0;
    f32: fraction, 0.0, 1.0, 32.0;
    f64: fraction, 0.0, 1.0, 64.0;
}

/// Number `index` of `len` in a `shape`. There are 100 few values, and one in 100 of a nearly sorted array is random.
pub fn draw<T: Drawn>(shape: &str, seed: u64, index: usize, len: usize) -> T {
    let bits = mix(mix(seed) ^ index as u64);
    match shape {
        "uniform" => T::uniform(bits),
        "normal" => T::normal(
            (-2.0 * (1.0 - fraction(bits)).ln()).sqrt() * (std::f64::consts::TAU * fraction(mix(bits))).cos(),
        ),
        "skewed" => T::skewed(fraction(bits)),
        "few-valued" => T::uniform(mix(bits % 100)),
        _ if mix(bits).is_multiple_of(100) => T::uniform(bits),
        _ => T::uniform(u64::MAX / 2 / len as u64 * index as u64),
    }
}

pub fn numbers<T: Drawn>(shape: &str, seed: u64, len: usize) -> Vec<T> {
    (0..len).into_par_iter().map(|index| draw(shape, seed, index, len)).collect()
}

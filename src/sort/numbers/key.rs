//! Keys: unsigned integers of `N` 64-bit *limbs*, the highest first. So they compare as arrays do.

pub(crate) type Key<const N: usize> = [u64; N];

/// `a < b`, without a branch.
#[inline(always)]
pub(super) fn is_less<const N: usize>(a: &Key<N>, b: &Key<N>) -> bool {
    (0..N).rev().fold(false, |less, limb| (a[limb] < b[limb]) | (a[limb] == b[limb]) & less)
}

#[inline(always)]
pub(super) fn lesser<const N: usize>(a: Key<N>, b: Key<N>) -> Key<N> {
    if is_less(&a, &b) { a } else { b }
}

#[inline(always)]
pub(super) fn greater<const N: usize>(a: Key<N>, b: Key<N>) -> Key<N> {
    if is_less(&a, &b) { b } else { a }
}

/// `a - b`, wrapping.
#[inline(always)]
pub(super) fn minus<const N: usize>(mut a: Key<N>, b: Key<N>) -> Key<N> {
    let mut borrow = false;
    for limb in (0..N).rev() {
        let (difference, first) = a[limb].overflowing_sub(b[limb]);
        let (difference, second) = difference.overflowing_sub(borrow.into());
        (a[limb], borrow) = (difference, first | second);
    }
    a
}

/// The key after this one, if there is one.
pub(super) fn successor<const N: usize>(key: Key<N>) -> Option<Key<N>> {
    (key != [u64::MAX; N]).then(|| minus(key, [u64::MAX; N]))
}

pub(super) fn predecessor<const N: usize>(key: Key<N>) -> Option<Key<N>> {
    (key != [0; N]).then(|| minus(key, std::array::from_fn(|limb| (limb == N - 1).into())))
}

/// A number in floating point, below 2^31. It never falls as the number rises.
#[inline(always)]
pub(super) fn logarithm(number: u64) -> u32 {
    // Unlike a count of leading zeros, this becomes vector code on every back end.
    (((number as f64 + 1.0).to_bits() - 1f64.to_bits()) >> 28) as u32
}

/// The distance from a least key, cut down to its highest bits. It never falls as keys rise.
#[derive(Clone, Copy)]
pub(super) struct Ruler<const N: usize> {
    least: Key<N>,
    /// The low bits that are dropped.
    pub shift: u32,
}

impl<const N: usize> Ruler<N> {
    /// For the keys from `least` to `most`, in up to 64 `bits`.
    #[inline(always)]
    pub fn new(least: Key<N>, most: Key<N>, bits: u32) -> Self {
        let range = minus(most, least);
        let first = range.iter().position(|&limb| limb != 0);
        let width = first.map_or(0, |limb| 64 * (N - limb) as u32 - range[limb].leading_zeros());
        Self { least, shift: width.saturating_sub(bits) }
    }

    #[inline(always)]
    pub fn measure(&self, key: Key<N>) -> u64 {
        let distance = minus(key, self.least);
        if N == 1 {
            return distance[0] >> self.shift;
        }
        let limb = N - 1 - self.shift as usize / 64 % N;
        let above = if limb > 0 { distance[limb - 1] } else { 0 };
        distance[limb] >> (self.shift % 64) | above << 1 << (63 - self.shift % 64)
    }
}

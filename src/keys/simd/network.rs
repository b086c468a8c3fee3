//! A sorting network for windows of 16 integers, which sorts as many windows at once as a vector has lanes.
//!
//! The windows are transposed, so that vector `i` holds element `i` of each. A comparator is then a minimum and a
//! maximum of two vectors, and nothing moves between lanes until the windows are transposed back.

use super::{Portable, Simd};

/// The integers in a window.
pub(crate) const WINDOW: usize = 16;

/// An unsigned integer that vectors have lanes for.
pub(crate) trait Lane: Copy + Default + Ord + Into<u64> {
    const MAX: Self;

    fn lanes(simd: impl Simd) -> impl Lanes<Self>;

    /// The low bits of `(self - origin) >> shift`, computed in this width.
    fn distance_from(self, origin: Self, shift: u32) -> u32;
}

impl Lane for u32 {
    const MAX: Self = Self::MAX;

    #[inline(always)]
    fn lanes(simd: impl Simd) -> impl Lanes<Self> {
        simd.lanes32()
    }

    #[inline(always)]
    fn distance_from(self, origin: Self, shift: u32) -> u32 {
        (self - origin) >> shift
    }
}

impl Lane for u64 {
    const MAX: Self = Self::MAX;

    #[inline(always)]
    fn lanes(simd: impl Simd) -> impl Lanes<Self> {
        simd.lanes64()
    }

    #[inline(always)]
    fn distance_from(self, origin: Self, shift: u32) -> u32 {
        ((self - origin) >> shift) as u32
    }
}

/// What the network needs of a back end.
pub(crate) trait Lanes<W: Lane>: Copy {
    type Vector: Copy;
    /// It divides [`WINDOW`].
    const LANES: usize;

    /// The first `LANES` of the `values`, in the form that `order` compares.
    fn load(self, values: &[W]) -> Self::Vector;

    /// The reverse of `load`.
    fn store(self, vector: Self::Vector, values: &mut [W]);

    /// The lesser and the greater in each lane.
    fn order(self, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2];

    /// Swaps the rows and columns of `LANES` vectors.
    fn transpose(self, square: &mut [Self::Vector]);
}

impl<W: Lane> Lanes<W> for Portable {
    type Vector = W;
    const LANES: usize = 1;

    #[inline(always)]
    fn load(self, values: &[W]) -> W {
        values[0]
    }

    #[inline(always)]
    fn store(self, vector: W, values: &mut [W]) {
        values[0] = vector;
    }

    #[inline(always)]
    fn order(self, a: W, b: W) -> [W; 2] {
        [std::hint::select_unpredictable(a < b, a, b), std::hint::select_unpredictable(a < b, b, a)]
    }

    #[inline(always)]
    fn transpose(self, _: &mut [W]) {}
}

/// Transposes `LANES` vectors with one operation, which takes the lanes of two vectors in turns.
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_endian = "little")))]
#[inline(always)]
pub(super) fn transpose_by_zips<V: Copy, const LANES: usize>(square: &mut [V], zip: impl Fn(V, V) -> [V; 2]) {
    let square: &mut [V; LANES] = square.try_into().expect("a square");
    for _ in 0..LANES.ilog2() {
        let before = *square;
        for row in 0..LANES / 2 {
            [square[2 * row], square[2 * row + 1]] = zip(before[row], before[row + LANES / 2]);
        }
    }
}

/// M. W. Green's network of 60 comparators, one layer to a line.
#[inline(always)]
fn sort_columns<W: Lane, L: Lanes<W>>(lanes: L, rows: &mut [L::Vector; WINDOW]) {
    macro_rules! compare {
        ($($low:literal $high:literal),*) => {
            $([rows[$low], rows[$high]] = lanes.order(rows[$low], rows[$high]);)*
        };
    }
    compare!(0 13, 1 12, 2 15, 3 14, 4 8, 5 6, 7 11, 9 10);
    compare!(0 5, 1 7, 2 9, 3 4, 6 13, 8 14, 10 15, 11 12);
    compare!(0 1, 2 3, 4 5, 6 8, 7 9, 10 11, 12 13, 14 15);
    compare!(0 2, 1 3, 4 10, 5 11, 6 7, 8 9, 12 14, 13 15);
    compare!(1 2, 3 12, 4 6, 5 7, 8 10, 9 11, 13 14);
    compare!(1 4, 2 6, 5 8, 7 10, 9 13, 11 14);
    compare!(2 4, 3 6, 9 12, 11 13);
    compare!(3 5, 6 8, 7 9, 10 12);
    compare!(3 4, 5 6, 7 8, 9 10, 11 12);
    compare!(6 7, 8 9);
}

/// Sorts the window of `from` at each of the rising `starts`, and writes it to the same place in `to`. Where windows
/// overlap, the later one counts. Only the last may pass the end of `to`, and what lies beyond is dropped.
#[inline(always)]
pub(crate) fn sort_windows<W: Lane, L: Lanes<W>>(lanes: L, from: &[W], starts: &[u32], to: &mut [W]) {
    let mut last_window = [W::MAX; WINDOW];
    for starts in starts.chunks(L::LANES) {
        // Lanes that are left over repeat the last window.
        let start = |lane: usize| starts[lane.min(starts.len() - 1)] as usize;
        let mut rows = [lanes.load(&last_window); WINDOW];
        for lane in 0..L::LANES {
            let window = &from[start(lane)..][..WINDOW];
            for square in 0..WINDOW / L::LANES {
                rows[square * L::LANES + lane] = lanes.load(&window[square * L::LANES..]);
            }
        }
        for square in 0..WINDOW / L::LANES {
            lanes.transpose(&mut rows[square * L::LANES..][..L::LANES]);
        }
        sort_columns(lanes, &mut rows);
        for square in 0..WINDOW / L::LANES {
            lanes.transpose(&mut rows[square * L::LANES..][..L::LANES]);
        }
        for lane in 0..L::LANES {
            let window = to.get_mut(start(lane)..start(lane) + WINDOW).unwrap_or(&mut last_window);
            for square in 0..WINDOW / L::LANES {
                lanes.store(rows[square * L::LANES + lane], &mut window[square * L::LANES..]);
            }
        }
    }
    if let Some(rest) =
        starts.last().map(|&start| &mut to[start as usize..]).filter(|rest| rest.len() < WINDOW)
    {
        rest.copy_from_slice(&last_window[..rest.len()]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::simd::{Backend, with_simd};

    /// A network that sorts all inputs of two values sorts every input.
    fn check<W: Lane>(simd: impl Simd, [low, high]: [W; 2]) {
        let from: Vec<W> = (0..WINDOW << WINDOW)
            .map(|at| if (at / WINDOW) >> (at % WINDOW) & 1 == 0 { low } else { high })
            .collect();
        let starts: Vec<u32> = (0..from.len() as u32).step_by(WINDOW).collect();
        let mut to = vec![W::MAX; from.len() - 3];
        let mut expected = from.clone();
        sort_windows(W::lanes(simd), &from, &starts, &mut to);
        expected.chunks_mut(WINDOW).for_each(<[W]>::sort);
        assert!(to == expected[..to.len()]);
    }

    #[test]
    fn each_back_end_sorts_every_window() {
        for backend in Backend::available() {
            with_simd!(backend, |simd| {
                check(simd, [7u32, 1 << 31]);
                check(simd, [u64::from(u32::MAX), 1 << 63]);
            });
        }
    }
}

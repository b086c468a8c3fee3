//! The low-memory sort: a parallel quicksort that swaps the caller's elements, down to subarrays
//! small enough for the in-cache sort to take in a sliver of extra memory.
//!
//! A subarray lies between two earlier pivots, so its keys share what those share, and comparisons
//! skip that prefix.

use std::sync::Mutex;

use super::in_cache::{InCacheSorter, Unsorted};
use crate::Result;
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Indexed, Rec, Store, prefetch_far, tail};
use crate::random::Random;
use crate::runtime::{Call, Worker, lock};
use crate::tuning::{LEAST_LEAF_KEYS, MOST_LEAF_KEYS};

/// What the in-cache sort may take for one key: two records, a slice, groups and ties.
const LEAF_BYTES_PER_KEY: usize = 256;
const BURST: usize = 64;

#[derive(Default)]
struct Leaves {
    in_cache: InCacheSorter,
    recs: Vec<Rec>,
}

struct InPlaceSort {
    backend: Backend,
    leaf_keys: usize,
    groups: usize,
    leaves: Vec<Mutex<Leaves>>,
}

struct Subarray<'a, T> {
    keys: &'a mut [T],
    /// The two earlier pivots that it lies between, if any.
    bounds: [Option<&'a [u8]>; 2],
    /// Levels left before the pivots count as hopeless.
    levels: u32,
}

pub(crate) fn sort<T: AsRef<[u8]> + Send + Sync>(
    call: &Call<'_>,
    backend: Backend,
    keys: &mut [T],
) -> Result<()> {
    let len = keys.len();
    let text = keys.iter().step_by(len / 256 + 1).map(|key| key.as_ref().len().min(256)).sum::<usize>()
        * (len / 256);
    // Scratch may take a 64th of the slices and their text. The text is only estimated, so a third of it counts.
    let leaf_keys =
        ((size_of_val(keys) + text / 3) / 64 / (LEAF_BYTES_PER_KEY * call.workers())).min(MOST_LEAF_KEYS);
    let _counted = call.reserve(leaf_keys * LEAF_BYTES_PER_KEY * call.workers())?;
    let sorter = InPlaceSort {
        backend,
        leaf_keys,
        groups: call.layout.groups.len(),
        leaves: (0..call.workers()).map(|_| Mutex::default()).collect(),
    };
    let piece = Subarray { keys, bounds: [None; 2], levels: 2 * (len + 1).ilog2() + 4 };
    call.phase("sort", len, |caller| caller.spawn(0, |worker| sorter.sort(worker, piece)))
}

impl InPlaceSort {
    fn sort<'env, T: AsRef<[u8]> + Send + Sync>(
        &'env self,
        worker: &Worker<'_, 'env>,
        mut piece: Subarray<'env, T>,
    ) -> Result<()> {
        loop {
            worker.check()?;
            let Subarray { keys, bounds: [low, high], levels } = piece;
            let depth =
                low.zip(high).map_or(0, |(low, high)| crate::keys::simd::Portable.compare(low, high).0);
            if keys.len() <= self.leaf_keys.max(1024) || levels == 0 {
                worker.advance(keys.len());
                if (LEAST_LEAF_KEYS..=self.leaf_keys).contains(&keys.len()) {
                    self.sort_leaf(worker, keys, depth);
                } else {
                    keys.sort_unstable_by(|a, b| tail(a.as_ref(), depth).cmp(tail(b.as_ref(), depth)));
                }
                return Ok(());
            }
            let mut random = Random::new(keys.len() as u64);
            let mut sample: [(&[u8], usize); 31] =
                std::array::from_fn(|_| random.below(keys.len())).map(|index| (keys[index].as_ref(), index));
            let median = sample.select_nth_unstable(15).1.1;
            keys.swap(0, median);

            let (pivot, others) = keys.split_first_mut().expect("a large piece");
            // If the pivot is the lower bound again, its copies go left and are done.
            let repeated = low == Some(pivot.as_ref());
            let left = with_simd!(self.backend, |simd| simd.enter(
                #[inline(always)]
                || partition(simd, others, pivot.as_ref(), depth, repeated)
            ));
            keys.swap(0, left);
            let (left, rest) = keys.split_at_mut(left);
            let (pivot, right) = rest.split_first_mut().expect("the pivot");
            let pivot = Some(T::as_ref(pivot));
            if !repeated {
                let left = Subarray { keys: left, bounds: [low, pivot], levels: levels - 1 };
                worker.spawn((2 * worker.home + 1) % self.groups, move |worker| self.sort(worker, left));
            }
            piece = Subarray { keys: right, bounds: [pivot, high], levels: levels - 1 };
        }
    }

    fn sort_leaf<T: AsRef<[u8]>>(&self, worker: &Worker<'_, '_>, keys: &mut [T], depth: usize) {
        let leaves = &mut *lock(&self.leaves[worker.id]);
        let order = leaves.order(
            self.backend,
            &keys.iter().map(|key| tail(key.as_ref(), depth)).collect::<Vec<_>>(),
            self.leaf_keys,
        );
        // Follows each cycle of the permutation, marking its places as their own sources.
        for start in 0..keys.len() {
            let mut at = start;
            loop {
                let source = order[at].index();
                order[at].set_index(at);
                if source == start || source == at {
                    break;
                }
                keys.swap(at, source);
                at = source;
            }
        }
    }
}

impl Leaves {
    /// Records whose indices are the positions of `keys` in sorted order.
    fn order(&mut self, backend: Backend, keys: &[&[u8]], most: usize) -> &mut [Rec] {
        let store = Indexed::of_slices(keys);
        self.recs.resize(2 * most, Rec::default());
        let (recs, spare) = self.recs[..2 * store.len()].split_at_mut(store.len());
        with_simd!(backend, |simd| {
            InCacheSorter::load(&store, simd, 0..store.len(), 0, spare);
            self.in_cache.sort(&store, simd, Unsorted::Spare, [recs, spare], 0, None);
        });
        recs.iter_mut().for_each(|rec| rec.set_index(store.position(rec.handle)));
        recs
    }
}

/// Moves the keys below `pivot`, or up to it if `or_equal`, to the front, and counts them.
#[inline(always)]
fn partition<T: AsRef<[u8]>>(
    simd: impl Simd,
    keys: &mut [T],
    pivot: &[u8],
    depth: usize,
    or_equal: bool,
) -> usize {
    let mut left = 0;
    let mut goes_left = [false; BURST];
    for start in (0..keys.len()).step_by(BURST) {
        let end = keys.len().min(start + BURST);
        keys[end..]
            .iter()
            .take(BURST)
            .for_each(|key| prefetch_far(key.as_ref().as_ptr().wrapping_add(depth)));
        for (goes_left, key) in goes_left.iter_mut().zip(&keys[start..end]) {
            let key = key.as_ref();
            *goes_left = if or_equal {
                !simd.compare_at(key, pivot, depth).1
            } else {
                simd.compare_at(pivot, key, depth).1
            };
        }
        for (index, goes_left) in (start..end).zip(goes_left) {
            keys.swap(left, index);
            left += usize::from(goes_left);
        }
    }
    left
}

//! A caller's own sequential sorter under the parallel merge.

use std::cmp::Ordering;

use super::elements::arrange;
use super::{Keys, Runtime};
use crate::keys::Finder;
use crate::keys::simd::{Simd, with_simd};
use crate::keys::{Handle, Indexed, Rec, Store, code};
use crate::memory::{huge_vec, zeroed_vec};
use crate::runtime::Call;
use crate::{Error, Result, Stats};

/// A key on loan to the sorter of [`Runtime::sort_with`]. Items compare as their keys do.
#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    key: &'a [u8],
    handle: Handle,
}

impl<'a> Item<'a> {
    /// The key's bytes.
    pub fn key(&self) -> &'a [u8] {
        self.key
    }
}

impl AsRef<[u8]> for Item<'_> {
    fn as_ref(&self) -> &[u8] {
        self.key
    }
}

impl PartialEq for Item<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Eq for Item<'_> {}

impl PartialOrd for Item<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Item<'_> {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.key.cmp(other.key)
    }
}

impl Runtime {
    /// Sorts `keys` with `sorter` running on each of several parts, and the parallel merge on top.
    ///
    /// The result is stable even if `sorter` is not. A part that comes back out of order, or with
    /// other items, is an error.
    ///
    /// The calling thread sleeps while the workers run `sorter`. So if `sorter` waits for a thread pool
    /// such as rayon's, and every thread of that pool is in this call, nothing ever ends. To call it from
    /// inside such a pool, lend the pool's threads with [`host_threads`](crate::Builder::host_threads),
    /// or use a runtime with [`threads(1)`](crate::Builder::threads). The same goes for key functions.
    ///
    /// ```
    /// let mut keys = ["b", "c", "a"];
    /// numasort::Runtime::new()?.sort_with(&mut keys, |part| part.sort_unstable())?;
    /// assert_eq!(keys, ["a", "b", "c"]);
    /// # Ok::<(), numasort::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`sort`](Self::sort), and if `sorter` gets a part wrong.
    pub fn sort_with<T: AsRef<[u8]> + Sync>(
        &self,
        keys: &mut [T],
        sorter: impl Fn(&mut [Item<'_>]) + Sync,
    ) -> Result<Stats> {
        let len = keys.len();
        let sort = |call: &Call<'_>| {
            let order =
                Keys::from(&*keys).with_store(call, |store| self.custom_permutation(call, store, &sorter))?;
            arrange(call, keys, order)
        };
        Ok(self.run(len, sort)?.1)
    }

    /// `recs` has consecutive positions. They come back once each, or not at all: `elements.rs` moves elements by them.
    pub(super) fn sort_part(
        &self,
        store: &Indexed<'_>,
        sorter: &dyn Fn(&mut [Item<'_>]),
        recs: &mut [Rec],
    ) -> Result<()> {
        let first = store.position(recs[0].handle);
        let mut items = huge_vec(recs.len())?;
        items.extend(recs.iter().map(|rec| Item { key: store.key(rec.handle), handle: rec.handle }));
        sorter(&mut items);

        let mut seen = zeroed_vec::<u8>(recs.len())?;
        for item in &items {
            match seen.get_mut(store.position(item.handle).wrapping_sub(first)) {
                Some(seen @ 0) => *seen = 1,
                _ => {
                    return Err(Error::Input(
                        "the part sorter lost an item and returned another twice".into(),
                    ));
                }
            }
        }
        for equal in items.chunk_by_mut(|a, b| a == b) {
            equal.sort_unstable_by_key(|item| store.position(item.handle));
        }
        recs.iter_mut().zip(&items).for_each(|(rec, item)| rec.handle = item.handle);
        match with_simd!(self.settings.backend, |simd| code_run(
            store,
            simd,
            &[],
            recs,
            self.settings.cache_chars
        )) {
            Some(_) => Err(Error::Input("the part sorter returned keys that are out of order".into())),
            None => Ok(()),
        }
    }
}

/// Gives records that follow the key `previous` their codes. Returns the first that is out of
/// order, if any.
pub(super) fn code_run<'k>(
    store: &'k impl Store,
    simd: impl Simd,
    mut previous: &'k [u8],
    recs: &mut [Rec],
    width: usize,
) -> Option<usize> {
    simd.enter(
        #[inline(always)]
        || {
            for index in 0..recs.len() {
                crate::keys::prefetch(store.key(recs[(index + 16).min(recs.len() - 1)].handle).as_ptr());
                let key = store.key(recs[index].handle);
                let (lcp, descends) = simd.compare(previous, key);
                if descends {
                    return Some(index);
                }
                recs[index].set_code(code::read(simd, key, lcp, width));
                previous = key;
            }
            None
        },
    )
}

//! The sorting calls of a [`Runtime`]. The generic ones are thin: the sort is compiled here,
//! once, and not again for each element type.

use super::elements::arrange;
use super::gather::gather_bytes;
use super::sinks::{Position, index_sink, with_lcps};
use super::{Keys, Lcps, Offset, Runtime};
use crate::context::Sink;
use crate::keys::{AnyStore, Indexed, Store, prefetch};
use crate::memory::zeroed_vec;
use crate::runtime::Call;
use crate::sort::shortcuts::presorted::{self, Direction};
use crate::sort::{self, Method};
use crate::{Algorithm, Result, Stats};

/// The sorted order of some keys.
pub(crate) enum Order<I> {
    Presorted(Direction),
    Indices(I),
}

impl Runtime {
    /// Sorts `keys` as `[u8]` orders them, stably.
    ///
    /// `&[u8]` and `&str` take the fastest path. If `as_ref` panics, `keys` is unchanged.
    ///
    /// # Errors
    /// If memory or a thread is refused, the [`Control`](crate::Control) stops the call, the algorithm's limit
    /// on keys is passed, or a caller's splitter gives invalid cuts. `keys` is then unchanged.
    pub fn sort<T: AsRef<[u8]> + Sync>(&self, keys: &mut [T]) -> Result<Stats> {
        Ok(self.run(keys.len(), |call| self.sort_elements(call, keys, None))?.1)
    }

    /// Sorts as [`sort`](Self::sort) does, and returns the LCPs.
    ///
    /// # Errors
    /// As [`sort`](Self::sort).
    pub fn sort_with_lcps<T: AsRef<[u8]> + Sync>(&self, keys: &mut [T]) -> Result<(Lcps, Stats)> {
        let mut lcps = self.new_lcps(keys.len())?;
        let ((), stats) = self.run(keys.len(), |call| self.sort_elements(call, keys, Some(&mut lcps)))?;
        Ok((lcps, stats))
    }

    /// Sorts any elements, stably, by a key borrowed from each.
    ///
    /// `key` runs on any of the threads, perhaps several times an element. If it panics, `elements` is
    /// unchanged; if its answers vary, the order is unspecified.
    ///
    /// # Errors
    /// As [`sort`](Self::sort).
    pub fn sort_by_key<T: Sync>(
        &self,
        elements: &mut [T],
        key: impl Fn(&T) -> &[u8] + Sync,
    ) -> Result<Stats> {
        let len = elements.len();
        let sort = |call: &Call<'_>| {
            let order = Keys::by(elements, |element| key(element))
                .with_store(call, |store| self.permutation(call, store, None))?;
            arrange(call, elements, order)
        };
        Ok(self.run(len, sort)?.1)
    }

    /// Sorts with at most 2% of the input's size (elements and their bytes) in extra memory, plus
    /// 20 kB a worker. Equal keys may change places.
    ///
    /// It is slower than [`sort`](Self::sort), and its first passes use few workers. After a
    /// panic or a cancellation, all elements are still there, in some order.
    ///
    /// # Errors
    /// As [`sort`](Self::sort), but `keys` may then be in another order.
    pub fn sort_unstable_in_place<T: AsRef<[u8]> + Send + Sync>(&self, keys: &mut [T]) -> Result<Stats> {
        Ok(self.run(keys.len(), |call| sort::in_place::sort(call, self.settings.backend, keys))?.1)
    }

    /// The positions of the keys in stable sorted order.
    ///
    /// # Errors
    /// As [`sort`](Self::sort).
    pub fn argsort<'a>(&self, keys: impl Into<Keys<'a>>) -> Result<(Vec<usize>, Stats)> {
        let keys = keys.into();
        self.run(keys.len(), |call| self.indices(call, &keys, None))
    }

    /// As [`argsort`](Self::argsort), with the LCPs in sorted order.
    ///
    /// # Errors
    /// As [`sort`](Self::sort).
    pub fn argsort_with_lcps<'a>(&self, keys: impl Into<Keys<'a>>) -> Result<(Vec<usize>, Lcps, Stats)> {
        let keys = keys.into();
        let mut lcps = self.new_lcps(keys.len())?;
        let (order, stats) = self.run(keys.len(), |call| self.indices(call, &keys, Some(&mut lcps)))?;
        Ok((order, lcps, stats))
    }

    /// A sorted copy of a column (see [`Keys::column`]): new offsets from 0, and new bytes.
    ///
    /// # Errors
    /// As [`sort`](Self::sort) and [`Keys::column`].
    pub fn sort_column<O: Offset>(&self, offsets: &[O], bytes: &[u8]) -> Result<(Vec<O>, Vec<u8>, Stats)> {
        let keys = Keys::column(offsets, bytes);
        let ((offsets, bytes), stats) = self.run(keys.len(), |call| {
            let order: Vec<usize> = self.indices(call, &keys, None)?;
            let sorted = call.tabulate("gather", order.len(), |at| {
                prefetch(&offsets[order[(at + 16).min(order.len() - 1)]]);
                &bytes[offsets[order[at]].position() as usize..offsets[order[at] + 1].position() as usize]
            })?;
            Ok(gather_bytes(call, &sorted, usize::MAX)?.expect("no limit"))
        })?;
        Ok((offsets, bytes, stats))
    }

    /// Scratch memory that is enough to sort `keys` keys with pS5 or LCP-mergesort, in bytes.
    /// Results are not scratch. Moving elements other than by `argsort` takes their size on top.
    ///
    /// It allows for a second distribution of all keys, which few inputs need;
    /// [`Stats::peak_scratch`] says what a call took.
    pub fn scratch_estimate(&self, keys: usize) -> usize {
        let tuning = &self.settings.tuning;
        let runs = if self.layout().shares.len() > 1 { 16 } else { 0 };
        let per_worker = 2 * 16 * tuning.local_keys.min(keys);
        keys.saturating_mul(2 * 20 + 4 + runs).saturating_add(self.threads() * per_worker)
    }

    pub(crate) fn method(&self) -> Method<'static> {
        Method::Builtin(self.settings.algorithm)
    }

    /// Sorts into `sink`, or returns the order that the keys already have.
    pub(super) fn sort_store(
        &self,
        call: &Call<'_>,
        store: AnyStore<'_>,
        method: Method<'_>,
        sink: &mut dyn Sink,
        lcps: Option<&mut Lcps>,
    ) -> Result<Option<Direction>> {
        let context = self.context(call, store);
        if lcps.is_none()
            && matches!(method, Method::Builtin(Algorithm::Auto))
            && let Some(direction) = presorted::detect(&context)?
        {
            return Ok(Some(direction));
        }
        with_lcps(&context, sink, lcps, |sink| sort::sort(&context, method, self.splitter(), sink))
            .map(|()| None)
    }

    pub(crate) fn order_store<P: Position>(
        &self,
        call: &Call<'_>,
        store: &Indexed<'_>,
        method: Method<'_>,
        lcps: Option<&mut Lcps>,
    ) -> Result<Order<Vec<P>>> {
        let mut indices = zeroed_vec::<P>(store.len())?;
        let found = self.sort_store(
            call,
            AnyStore::Indexed(store),
            method,
            &mut index_sink(&mut indices, store),
            lcps,
        )?;
        Ok(found.map_or(Order::Indices(indices), Order::Presorted))
    }

    pub(crate) fn indices<P: Position>(
        &self,
        call: &Call<'_>,
        keys: &Keys<'_>,
        lcps: Option<&mut Lcps>,
    ) -> Result<Vec<P>> {
        let len = keys.len();
        match keys.with_store(call, |store| self.order_store(call, store, self.method(), lcps))? {
            Order::Indices(indices) => Ok(indices),
            Order::Presorted(Direction::Ascending) => call.tabulate("permute", len, P::narrow),
            Order::Presorted(Direction::Descending) => {
                call.tabulate("permute", len, |at| P::narrow(len - 1 - at))
            }
        }
    }
}

//! Sorting keys that lie in one text, which is in cache: a bucket of the external sort, or of burstsort.

use super::in_cache::{InCacheSorter, Unsorted, grow};
use crate::keys::simd::{Backend, Simd, with_simd};
use crate::keys::{Rec, Span, Spans};
#[cfg(feature = "external")]
use {
    super::{Algorithm, sort_part},
    crate::keys::{AnyStore, Finder, Indexed, Store},
    crate::{Result, context::Context, runtime::Worker},
};

/// Holds only reusable space.
#[derive(Default)]
pub(crate) struct SpanSorter {
    in_cache: InCacheSorter<Span>,
    recs: Vec<Rec<Span>>,
}

impl SpanSorter {
    /// Sorts `keys`, which share `depth` bytes, stably. With a `width`, all but the first get their codes.
    pub fn sort(
        &mut self,
        backend: Backend,
        text: Spans<'_>,
        keys: &[Span],
        depth: usize,
        width: Option<usize>,
    ) -> &[Rec<Span>] {
        grow(&mut self.recs, 2 * keys.len());
        let (recs, spare) = self.recs[..2 * keys.len()].split_at_mut(keys.len());
        with_simd!(backend, |simd| {
            simd.enter(
                #[inline(always)]
                || {
                    spare
                        .iter_mut()
                        .zip(keys)
                        .for_each(|(rec, &key)| *rec = Rec { word: text.word(key, depth), handle: key })
                },
            );
            self.in_cache.sort(&text, simd, Unsorted::Spare, [recs, spare], depth, width);
        });
        recs
    }

    /// The same by an algorithm other than pS5, always with codes. The context's own keys play no part.
    #[cfg(feature = "external")]
    pub fn sort_by(
        &mut self,
        algorithm: Algorithm,
        context: &Context<'_>,
        worker: &Worker<'_, '_>,
        text: Spans<'_>,
        keys: &[Span],
    ) -> Result<&[Rec<Span>]> {
        let slices: Vec<&[u8]> = keys.iter().map(|&key| text.key(key)).collect();
        let store = Indexed::of_slices(&slices);
        let mut recs: Vec<Rec> = (0..keys.len()).map(|index| Rec::at_depth(0, store.handle(index))).collect();
        let context = Context { keys: AnyStore::Indexed(&store), ..*context };
        let mut spare = recs.clone();
        sort_part(algorithm, &context, worker, &mut recs, &mut spare)?;
        self.recs.clear();
        self.recs.extend(recs.iter().map(|rec| Rec::coded(rec.code(), keys[store.position(rec.handle)])));
        Ok(&self.recs)
    }
}

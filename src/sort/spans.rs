//! The two halves of pS5 for keys in a text that is in cache: finding their buckets, and sorting one bucket.
//! The external sort uses them to move the keys themselves.

#![cfg_attr(not(feature = "external"), allow(dead_code))]

use super::in_cache::{InCacheSorter, Source, grow};
use super::ps5::{BATCH, BatchKeys, Classifier, Routes};
use super::{Algorithm, sort_part};
use crate::Result;
use crate::context::Context;
use crate::keys::simd::{Backend, Portable, Simd, with_simd};
use crate::keys::{AnyStore, Finder, Indexed, Rec, Span, Spans, Store};
use crate::runtime::Worker;

#[derive(Clone, Copy)]
struct SpanBatch<'b>(Spans<'b>, &'b [Span; BATCH]);

impl<'b> BatchKeys<'b> for SpanBatch<'b> {
    #[inline(always)]
    fn key(self, index: usize) -> &'b [u8] {
        &self.0.text[self.1[index].range()]
    }

    #[inline(always)]
    fn word<S: Simd>(self, _: S, index: usize, depth: usize) -> u64 {
        self.0.word(self.1[index], depth)
    }
}

/// A batch of one key.
impl<'b> BatchKeys<'b> for &'b [u8] {
    fn key(self, _: usize) -> &'b [u8] {
        self
    }
}

impl Classifier<'_> {
    /// Appends the bucket of each of `keys`, which lie in the padded `text`.
    pub fn classify_spans(&self, backend: Backend, text: &[u8], keys: &[Span], buckets: &mut Vec<u16>) {
        let (text, mut routes) = (Spans { text, scattered: false }, Routes::default());
        let (whole, rest) = keys.as_chunks::<BATCH>();
        let mut last = [Span::default(); BATCH];
        last[..rest.len()].copy_from_slice(rest);
        for (batch, len) in whole.iter().map(|batch| (batch, BATCH)).chain([(&last, rest.len())]) {
            let found = with_simd!(backend, |simd| self.classify(
                simd,
                SpanBatch(text, batch),
                len,
                None,
                &mut routes
            ));
            buckets.extend_from_slice(&found[..len]);
        }
    }

    pub fn bucket_of(&self, key: &[u8]) -> u16 {
        self.classify(Portable, key, 1, None, &mut Routes::default())[0]
    }
}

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
            self.in_cache.sort(&text, simd, Source::Spare, [recs, spare], depth, width);
        });
        recs
    }

    /// The same by an algorithm other than pS5, always with codes. The context's own keys play no part.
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
        let (context, mut spare) = (Context { keys: AnyStore::Indexed(&store), ..*context }, recs.clone());
        sort_part(algorithm, &context, worker, &mut recs, &mut spare)?;
        self.recs.clear();
        self.recs.extend(recs.iter().map(|rec| Rec::coded(rec.code(), keys[store.position(rec.handle)])));
        Ok(&self.recs)
    }
}

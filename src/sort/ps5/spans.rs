//! Finding the buckets of keys in a text that is in cache. The external sort then moves the keys themselves.

use super::batch::{BATCH, BatchKeys};
use super::classifier::{Classifier, Routes};
use crate::keys::simd::{Backend, Portable, Simd, with_simd};
use crate::keys::{Span, Spans};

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
        let text = Spans { text, scattered: false };
        let mut routes = Routes::default();
        let (whole, rest) = keys.as_chunks::<BATCH>();
        // Any key will do for the rest of the last batch, if it is as long as the classifier's depth.
        let Some(&filler) = keys.first() else { return };
        let mut last = [filler; BATCH];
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

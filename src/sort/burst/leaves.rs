//! Sorting one bucket of the burst trie, by the in-cache sort.

use super::items::{Items, copy_short};
use crate::Result;
use crate::context::{Context, specialised};
use crate::keys::simd::{Simd, with_simd};
use crate::keys::{Handle, Rec, Span, Spans, prefetch_far, tail};
use crate::memory::extend_huge;
use crate::sort::in_cache::{InCacheSorter, Unsorted};
use crate::sort::spans::SpanSorter;
use crate::tuning::{BURST_BUFFERED_KEYS, SAMPLED_TIES, TIE_LEAD};

/// Each key in the string buffer follows its position in the bucket, of this many bytes.
const POSITION: usize = 4;

/// Holds only reusable space.
#[derive(Default)]
pub(super) struct BucketSorter {
    direct: InCacheSorter,
    buffered: SpanSorter,
    /// The string buffer: the keys' bytes below the bucket, side by side.
    buffer: Vec<u8>,
    /// Each key in the buffer. A span starts `depth` bytes early, where nothing is read, so that LCPs come out whole.
    spans: Vec<Span>,
}

impl BucketSorter {
    /// Sorts `recs`, which have the handles of `items`, and whose keys share `depth` bytes. All but the first get
    /// their codes.
    pub fn sort<const COPY: bool>(
        &mut self,
        context: &Context<'_>,
        items: &Items<COPY>,
        depth: usize,
        [recs, spare]: [&mut [Rec]; 2],
    ) -> Result<()> {
        let spare = &mut spare[..recs.len()];
        let width = Some(context.width);
        spare.copy_from_slice(recs);
        // Short keys are read about once either way, so the buffer would only add a copy.
        let rests = recs.iter().take(SAMPLED_TIES).map(|rec| tail(context.key(rec.handle), depth).len());
        let are_long = rests.sum::<usize>() > SAMPLED_TIES.min(recs.len()) * *BURST_BUFFERED_KEYS.start();
        let is_buffered = (COPY || context.tuning.burst.string_buffer && are_long)
            && recs.len() <= 4 * context.tuning.burst_keys.max(16)
            && with_simd!(context.backend, |simd| simd.enter(
                #[inline(always)]
                || self.fill_buffer(context, simd, items, depth, spare)
            ))?;
        if !is_buffered {
            specialised!(context, |keys, simd| {
                InCacheSorter::<Handle>::read_words(keys, simd, spare, depth, true);
                self.direct.sort(keys, simd, Unsorted::Spare, [recs, spare], depth, width)
            });
            return Ok(());
        }
        let text = Spans { text: &self.buffer, scattered: false };
        for (rec, sorted) in
            recs.iter_mut().zip(self.buffered.sort(context.backend, text, &self.spans, depth, width))
        {
            let position = &self.buffer[sorted.handle.start as usize + depth - POSITION..][..POSITION];
            let position = u32::from_ne_bytes(position.try_into().expect("four bytes"));
            *rec = Rec::coded(sorted.code(), spare[position as usize].handle);
        }
        Ok(())
    }

    /// Copies the keys to the string buffer, or returns false if one is too long for that.
    #[inline(always)]
    fn fill_buffer<const COPY: bool>(
        &mut self,
        context: &Context<'_>,
        simd: impl Simd,
        items: &Items<COPY>,
        depth: usize,
        recs: &[Rec],
    ) -> Result<bool> {
        self.spans.clear();
        let mut end = depth;
        for (position, (handle, copy)) in items.iter().enumerate() {
            if !COPY && position % TIE_LEAD == 0 {
                // In bursts, so that the page walks overlap.
                for rec in recs.iter().skip(position + TIE_LEAD).take(TIE_LEAD) {
                    let rest = tail(context.key(rec.handle), depth);
                    prefetch_far(rest.as_ptr());
                    prefetch_far(rest.as_ptr().wrapping_add(rest.len().min(64)));
                    prefetch_far(rest.as_ptr().wrapping_add(rest.len().min(128)));
                }
            }
            let rest = copy.unwrap_or_else(|| tail(context.key(handle), depth));
            if rest.len() > *BURST_BUFFERED_KEYS.end() {
                return Ok(false);
            }
            if self.buffer.len() < end + POSITION + rest.len() + 8 {
                extend_huge(&mut self.buffer, end + 2 * BURST_BUFFERED_KEYS.end())?;
            }
            self.buffer[end..end + POSITION].copy_from_slice(&(position as u32).to_ne_bytes());
            copy_short(simd, &mut self.buffer[end + POSITION..], rest);
            self.spans
                .push(Span { start: (end + POSITION - depth) as u32, len: (depth + rest.len()) as u32 });
            end += POSITION + rest.len();
        }
        Ok(true)
    }
}

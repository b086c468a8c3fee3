//! Orders one stripe by bucket: copies it aside, finds each record's bucket, and writes the records back over it.
//!
//! Invariant: the records of one bucket keep their order, on which the sort's stability rests.

use super::tally::Tally;
use super::workspace::{Counts, Workspace};
use crate::Result;
use crate::keys::simd::Backend;
use crate::keys::{Span, Spans};
use crate::sort::in_cache::grow;
use crate::sort::ps5::Classifier;
use crate::stream::rows::bytes::Bytes;
use crate::stream::rows::records::{Format, Frames, find_lines, gather};

/// What is the same for all stripes of a load.
pub(crate) struct Scatterer<'a> {
    pub format: &'a dyn Format,
    pub bare_end: Option<u8>,
    pub backend: Backend,
}

/// What must be known of a stripe's records to frame them.
#[derive(Clone, Copy)]
pub(crate) struct Framing {
    pub crlf: bool,
    /// Where the records lie in the load's space, if this is their [first reading](Format::frame_first).
    pub first_at: Option<usize>,
}

impl Scatterer<'_> {
    /// Replaces `frames` by the frames of some records of `text` from byte `at` on, and returns where the rest starts.
    fn frame(
        &self,
        text: &Bytes,
        at: usize,
        Framing { crlf, first_at }: Framing,
        frames: &mut Frames,
    ) -> Result<usize> {
        frames.clear();
        match first_at {
            Some(position) => self.format.frame_first(position, text.padded(), at..text.len(), crlf, frames),
            None => self.format.frame(text.padded(), at..text.len(), crlf, frames),
        }
    }

    /// The number of a stripe's records. They are framed, so that a bad one is found before anything is written.
    fn count(&self, stripe: &[u8], framing: Framing, text: &mut Bytes, frames: &mut Frames) -> Result<usize> {
        if let Some(end) = self.bare_end {
            return Ok(memchr::memchr_iter(end, stripe).count());
        }
        text.clear();
        text.push(stripe)?;
        let mut at = 0;
        let mut count = 0;
        while at < text.len() {
            at = self.frame(text, at, framing, frames)?;
            count += frames.keys.len();
        }
        Ok(count)
    }

    /// Orders a stripe's records by bucket. Lines that `tally` counts are left out, and the others close up.
    /// Fills the workspace's counts, and `starts` with the byte at which each bucket starts and the last one ends.
    pub fn scatter(
        &self,
        workspace: &mut Workspace,
        classifier: Option<&Classifier<'_>>,
        tally: Option<&mut Tally>,
        stripe: &mut [u8],
        framing: Framing,
        starts: &mut [u32],
    ) -> Result<()> {
        let Workspace { text, frames, counts, .. } = workspace;
        let Some(classifier) = classifier else {
            // There is one bucket, so nothing moves.
            let bytes = stripe.len() as u32;
            starts[1] = bytes;
            counts.clear();
            counts.push(Counts { bytes, rows: self.count(stripe, framing, text, frames)? as u32 });
            return Ok(());
        };
        text.clear();
        text.push(stripe)?;
        self.order(workspace, classifier, tally, stripe, framing, starts)
    }

    /// Does what [`scatter`](Self::scatter) does, for records that are in the workspace's text and go to `out`.
    pub fn order(
        &self,
        workspace: &mut Workspace,
        classifier: &Classifier<'_>,
        tally: Option<&mut Tally>,
        out: &mut [u8],
        framing: Framing,
        starts: &mut [u32],
    ) -> Result<()> {
        let Workspace { text, records, frames, buckets, ordered, counts, .. } = workspace;
        counts.clear();
        records.clear();
        buckets.clear();
        if let Some(end) = self.bare_end {
            find_lines(self.backend, text, 0..text.len(), end, records);
            if let Some(tally) = tally {
                tally.absorb(self.backend, text.padded(), records);
            }
            classifier.classify_spans(self.backend, text.padded(), records, buckets);
        } else {
            let mut at = 0;
            while at < text.len() {
                at = self.frame(text, at, framing, frames)?;
                classifier.classify_spans(self.backend, frames.bytes.padded(), &frames.keys, buckets);
                records.extend_from_slice(&frames.records);
            }
        }

        // A counting sort of the spans. Copying the records in that order then writes one stream.
        counts.resize(starts.len() - 1, Counts::default());
        for (&bucket, record) in buckets.iter().zip(&*records) {
            let counts = &mut counts[usize::from(bucket)];
            counts.bytes += record.len + 1;
            counts.rows += 1;
        }
        // For now, `starts` holds the index in `ordered` of each bucket's next record.
        let mut first = 0;
        for (next, counts) in starts.iter_mut().zip(&*counts) {
            *next = first;
            first += counts.rows;
        }
        grow(ordered, records.len());
        for (&bucket, &record) in buckets.iter().zip(&*records) {
            let next = &mut starts[usize::from(bucket)];
            ordered[std::mem::replace(next, *next + 1) as usize] = record;
        }
        starts[0] = 0;
        (0..counts.len()).for_each(|bucket| starts[bucket + 1] = starts[bucket] + counts[bucket].bytes);
        let ordered: &[Span] = &ordered[..records.len()];
        let text = Spans { text: text.padded(), scattered: false };
        gather(self.backend, text, ordered.iter().copied(), out, starts[counts.len()] as usize);
        Ok(())
    }
}

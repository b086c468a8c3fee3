//! Orders one stripe by bucket: copies it aside, finds each record's bucket, and writes the records back over it.

use super::tally::Tally;
use super::workspace::Workspace;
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
    /// Where they lie in the load's space, if this is their [first reading](Format::frame_first).
    pub first_at: Option<usize>,
}

impl Scatterer<'_> {
    /// Holds only the frames of some records of `text` from `at` on, and returns where the rest starts.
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
        let (mut at, mut count) = (0, 0);
        while at < text.len() {
            at = self.frame(text, at, framing, frames)?;
            count += frames.keys.len();
        }
        Ok(count)
    }

    /// Orders a stripe's records by bucket, stably, but for those that `tally` takes.
    /// Fills its row of the table, and the workspace's counts.
    pub fn scatter(
        &self,
        workspace: &mut Workspace,
        classifier: Option<&Classifier<'_>>,
        tally: Option<&mut Tally>,
        stripe: &mut [u8],
        framing: Framing,
        table: &mut [u32],
    ) -> Result<()> {
        let Workspace { text, frames, counts, .. } = workspace;
        let Some(classifier) = classifier else {
            table[1] = stripe.len() as u32;
            counts.clear();
            counts.push([stripe.len() as u32, self.count(stripe, framing, text, frames)? as u32]);
            return Ok(());
        };
        text.clear();
        text.push(stripe)?;
        self.order(workspace, classifier, tally, stripe, framing, table)
    }

    /// The same for the records in the workspace's text, which go to `out`.
    pub fn order(
        &self,
        workspace: &mut Workspace,
        classifier: &Classifier<'_>,
        tally: Option<&mut Tally>,
        out: &mut [u8],
        framing: Framing,
        table: &mut [u32],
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
        counts.resize(table.len() - 1, [0; 2]);
        for (&bucket, record) in buckets.iter().zip(&*records) {
            let [bytes, rows] = &mut counts[usize::from(bucket)];
            (*bytes, *rows) = (*bytes + record.len + 1, *rows + 1);
        }
        let mut first = 0;
        for (next, &[_, rows]) in table.iter_mut().zip(&*counts) {
            (*next, first) = (first, first + rows);
        }
        grow(ordered, records.len());
        for (&bucket, &record) in buckets.iter().zip(&*records) {
            let next = &mut table[usize::from(bucket)];
            ordered[std::mem::replace(next, *next + 1) as usize] = record;
        }
        table[0] = 0;
        (0..counts.len()).for_each(|bucket| table[bucket + 1] = table[bucket] + counts[bucket][0]);
        let ordered: &[Span] = &ordered[..records.len()];
        let text = Spans { text: text.padded(), scattered: false };
        gather(self.backend, text, ordered.iter().copied(), out, table[counts.len()] as usize);
        Ok(())
    }
}

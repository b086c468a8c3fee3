//! Merging runs that the caller has sorted.

use std::ops::Range;

use super::custom::code_run;
use super::lcps::Lengths;
use super::sinks::{index_sink, with_lcps};
use super::{Keys, Lcps, Runtime};
use crate::keys::Finder;
use crate::keys::simd::{Portable, Simd, with_simd};
use crate::keys::{AnyStore, Indexed, Rec, Store, code};
use crate::memory::zeroed_vec;
use crate::merge::{self, Merge};
use crate::runtime::{Call, cut};
use crate::{Error, Result, Stats};

/// What is known of a run besides its keys.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Known<'a> {
    lengths: Option<Lengths<'a>>,
    /// The cached characters, and how many a key has.
    chars: (&'a [u8], usize),
}

impl<'a> Known<'a> {
    pub fn new(lengths: Option<&'a [usize]>) -> Self {
        Self { lengths: lengths.map(Lengths::Plain), ..Self::default() }
    }
}

/// Sorted keys, for [`Runtime::merge`].
#[derive(Debug)]
pub struct Run<'a, T> {
    keys: &'a [T],
    known: Known<'a>,
}

impl<'a, T> Run<'a, T> {
    /// Keys alone. The merge computes their LCPs, and fails if they are out of order.
    pub fn new(keys: &'a [T]) -> Self {
        Self { keys, known: Known::default() }
    }

    /// Keys with the LCPs from their sort or merge. If those hold cached characters, the merge
    /// seldom reads a key. They are trusted: with wrong ones the order is unspecified.
    pub fn with_lcps(keys: &'a [T], lcps: &'a Lcps) -> Self {
        Self { keys, known: Known { lengths: Some(Lengths::Packed(lcps)), chars: lcps.all_chars() } }
    }

    /// Keys with LCPs from elsewhere, trusted in the same way. The first is ignored.
    pub fn with_lcp_lengths(keys: &'a [T], lengths: &'a [usize]) -> Self {
        Self { keys, known: Known::new(Some(lengths)) }
    }
}

impl Runtime {
    /// Merges sorted runs. Of equal keys, those of earlier runs come first.
    ///
    /// ```
    /// use numasort::{Run, Runtime};
    ///
    /// let (merged, lcps, _) = Runtime::new()?.merge(&[Run::new(&["ant", "cat"]), Run::new(&["car"])])?;
    /// assert_eq!(merged, [&"ant", &"car", &"cat"]);
    /// assert!(lcps.lengths().eq([0, 0, 2]));
    /// # Ok::<(), numasort::Error>(())
    /// ```
    ///
    /// # Errors
    /// As [`sort`](Self::sort), and if a run without LCPs is not sorted, or has another number of LCPs than of
    /// keys.
    pub fn merge<'a, T: AsRef<[u8]> + Sync>(&self, runs: &[Run<'a, T>]) -> Result<(Vec<&'a T>, Lcps, Stats)> {
        let mut len = 0usize;
        let mut spans = Vec::new();
        for run in runs {
            let end = len.checked_add(run.keys.len()).ok_or(Error::OutOfMemory { bytes: usize::MAX })?;
            spans.push((std::mem::replace(&mut len, end)..end, run.known));
        }
        let element = |index: usize| {
            let run = spans.partition_point(|(span, _)| span.end <= index);
            &runs[run].keys[index - spans[run].0.start]
        };
        let mut lcps = self.new_lcps(len)?;
        let (merged, stats) = self.run(len, |call| {
            let keys = Keys::from_fn(len, |index| element(index).as_ref());
            let order = self.merge_order(call, &keys, &spans, Some(&mut lcps))?;
            call.tabulate("permute", len, |at| element(order[at]))
        })?;
        Ok((merged, lcps, stats))
    }

    /// The merged order of `keys`, which are the sorted `spans` one after another.
    pub(crate) fn merge_order(
        &self,
        call: &Call<'_>,
        keys: &Keys<'_>,
        spans: &[(Range<usize>, Known<'_>)],
        lcps: Option<&mut Lcps>,
    ) -> Result<Vec<usize>> {
        for (run, (span, known)) in spans.iter().enumerate() {
            if let Some(lengths) = known.lengths.filter(|lengths| lengths.len() != span.len()) {
                return Err(Error::Input(format!(
                    "run {run} has {} keys but {} LCPs",
                    span.len(),
                    lengths.len()
                )));
            }
        }
        keys.with_store(call, |store| {
            let mut order = zeroed_vec::<usize>(store.len())?;
            let groups = call.layout.groups.len();
            let mut buffers = spans
                .iter()
                .enumerate()
                .map(|(run, (span, _))| call.scratch::<Rec>(span.len(), run * groups / spans.len()))
                .collect::<Result<Vec<_>>>()?;
            let mut tasks = Vec::new();
            for (run, buffer) in buffers.iter_mut().enumerate() {
                let group = buffer.group;
                let len = buffer.len();
                let mut free = &mut buffer[..];
                let pieces = cut(0..len, len.div_ceil(self.settings.tuning.pass_keys));
                tasks.extend(pieces.filter_map(|piece| {
                    Some((group, (run, piece.start, free.split_off_mut(..piece.len())?)))
                }));
            }
            let disorder = call.map("scan", store.len(), tasks, |worker, (run, start, recs)| {
                worker.advance(recs.len());
                let (span, known) = &spans[run];
                let found = with_simd!(self.settings.backend, |simd| self
                    .code_piece(store, simd, span.start, start, *known, recs));
                Ok(found.map(|index| (run, start + index)))
            })?;
            if let Some((run, index)) = disorder.into_iter().flatten().next() {
                return Err(Error::Input(format!(
                    "run {run} is not sorted: its key {index} is below the one before"
                )));
            }

            let runs =
                buffers.iter().map(|buffer| merge::CodedRun { recs: buffer, group: buffer.group }).collect();
            let context = self.context(call, AnyStore::Indexed(store));
            with_lcps(&context, &mut index_sink(&mut order, store), lcps, |sink| {
                merge::merge(&context, self.splitter(), vec![Merge { runs, sink, group: None }])
            })?;
            call.release(buffers);
            Ok(order)
        })
    }

    /// Makes the records from position `start` of the run that begins at key `base`.
    fn code_piece(
        &self,
        store: &Indexed<'_>,
        simd: impl Simd,
        base: usize,
        start: usize,
        known: Known<'_>,
        recs: &mut [Rec],
    ) -> Option<usize> {
        let width = self.settings.cache_chars;
        recs.iter_mut().zip(base + start..).for_each(|(rec, index)| rec.handle = store.handle(index));
        let Known { lengths: Some(lengths), chars: (chars, cached) } = known else {
            let previous = if start > 0 { store.key_at(base + start - 1) } else { &[] };
            return code_run(store, simd, previous, recs, width);
        };
        for (at, rec) in (start..).zip(recs) {
            let key = store.key(rec.handle);
            let lcp = lengths.get(at).min(key.len());
            let code = match &chars[at * cached..][..cached] {
                [] => code::read(Portable, key, lcp, width),
                chars => {
                    code::from_chars(lcp, Portable.first_eight(chars), key.len() - lcp, width.min(cached))
                }
            };
            rec.set_code(code);
        }
        None
    }
}

//! Merges front-coded runs with all workers, in rounds.
//!
//! A window of each run is decoded, its stored LCPs becoming codes. All rows up to the least of
//! the windows' last keys are safe to merge, and the in-memory parallel merge does that.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use super::rows::{Batch, Frames, Layout, framed_keys};
use super::run::RunReader;
use super::spill::Batches;
use super::stream::{Border, Cursor};
use crate::api::Lengths;
use crate::context::Sink;
use crate::keys::simd::Portable;
use crate::keys::{AnyStore, Finder, Packed, Rec, code};
use crate::memory::Shared;
use crate::merge::{self, Merge};
use crate::runtime::Call;
use crate::{Result, Runtime};

/// What a row takes beside its frame: a record and its growth, a slice and an LCP.
const ROW_BYTES: usize = 56;
/// Larger rounds only miss the cache more. It is per worker.
const MOST_ROUND_BYTES: usize = 16 << 20;

/// A run's decoded rows, in two halves, so that one can be refilled while the other is in use.
struct Window {
    reader: Option<RunReader>,
    /// The older half first.
    halves: [Frames; 2],
    /// Those from `merged` on are still to merge.
    recs: Vec<Rec>,
    merged: usize,
    /// Which of `recs` have keys too long for a handle.
    oversized: Vec<(usize, &'static [u8])>,
}

impl Window {
    fn wants_more(&self) -> bool {
        self.reader.is_some() && self.recs.len() - self.merged <= self.halves[1].count
    }

    fn refill(&mut self, store: &Packed, bytes: usize, width: usize) -> Result<()> {
        let merged = std::mem::take(&mut self.merged);
        self.recs.drain(..merged);
        self.oversized.retain_mut(|(index, _)| index.checked_sub(merged).map(|new| *index = new).is_some());
        self.halves.swap(0, 1);
        let (frames, kept) = (&mut self.halves[1], self.recs.len());
        frames.clear();
        while let Some(reader) =
            self.reader.as_mut().filter(|_| frames.bytes.len() + ROW_BYTES * frames.count < bytes)
        {
            if reader.advance()? {
                frames.push(reader.row())?;
                self.recs.push(Rec { word: reader.lcp() as u64, ..Rec::default() });
            } else {
                self.reader = None;
            }
        }
        for (index, key) in (kept..).zip(framed_keys(&frames.bytes)) {
            // SAFETY: this half stays as it is until all its records are merged and handed on.
            let key: &'static [u8] = unsafe { &*std::ptr::from_ref(key) };
            // The frames go on after all but the last key, so a plain load will do.
            let lcp = self.recs[index].word as usize;
            let chars =
                frames.bytes[key.as_ptr().addr() - frames.bytes.as_ptr().addr() + lcp..].first_chunk();
            let word = chars.map_or_else(
                || code::read(Portable, key, lcp, width),
                |&chars| code::from_chars(lcp, u64::from_be_bytes(chars), key.len() - lcp, width),
            );
            // SAFETY: the key stays, as above.
            let handle = unsafe { store.adopt(key) };
            self.recs[index] = Rec { word, handle };
            if !Packed::suits(&[key]) {
                self.oversized.push((index, key));
            }
        }
        Ok(())
    }
}

pub(super) struct Rounds {
    windows: Vec<Window>,
    budget: usize,
    /// They point into the windows.
    keys: Vec<&'static [u8]>,
    lcps: Vec<usize>,
    border: Border,
}

impl Rounds {
    pub fn new(readers: Vec<RunReader>, budget: usize) -> Self {
        let window = |reader| Window {
            reader: Some(reader),
            halves: Default::default(),
            recs: Vec::new(),
            merged: 0,
            oversized: Vec::new(),
        };
        Self {
            windows: readers.into_iter().map(window).collect(),
            budget,
            keys: Vec::new(),
            lcps: Vec::new(),
            border: Border::default(),
        }
    }
}

struct RoundSink<'a> {
    store: &'a Packed,
    keys: Shared<'a, MaybeUninit<&'static [u8]>>,
    lcps: Shared<'a, usize>,
}

// SAFETY: it lends no storage.
unsafe impl Sink for RoundSink<'_> {
    fn code_width(&self) -> Option<usize> {
        Some(0)
    }

    unsafe fn put(&self, at: usize, recs: &[Rec]) {
        // SAFETY: the caller keeps the positions disjoint.
        let (keys, lcps) =
            unsafe { (self.keys.part(at..at + recs.len()), self.lcps.part(at..at + recs.len())) };
        self.store.unpack(recs, keys);
        lcps.iter_mut().zip(recs).for_each(|(lcp, rec)| *lcp = code::lcp(rec.word));
    }
}

impl Batches for Rounds {
    fn advance(&mut self, runtime: &Runtime, call: &Call<'_>) -> Result<bool> {
        self.keys.clear();
        // A store for this round alone, so that its list of oversized keys does not grow.
        // SAFETY: it has no input, and only adopts keys.
        let store = unsafe { Packed::new(&[]) };
        for window in &mut self.windows {
            for &(index, key) in &window.oversized {
                // SAFETY: the key is still in its window.
                window.recs[index].handle = unsafe { store.adopt(key) };
            }
        }
        let (runs, groups, width) =
            (self.windows.len(), call.layout.groups.len(), runtime.settings.cache_chars);
        let half = (self.budget / 2).min(MOST_ROUND_BYTES * call.workers()) / (2 * runs.max(1)) + 1;
        let hungry = self.windows.iter_mut().enumerate().filter(|(_, window)| window.wants_more());
        call.map("unspill", 0, hungry.map(|(run, window)| (run * groups / runs, window)), |_, window| {
            window.refill(&store, half, width)
        })?;

        // Of equal keys, later runs must wait for the rest of the run that sets the bound.
        let unfinished = self.windows.iter().enumerate().filter(|(_, window)| window.reader.is_some());
        let bound =
            unfinished.filter_map(|(run, window)| Some((store.key(window.recs.last()?.handle), run))).min();
        let mut ready = Vec::new();
        for (run, window) in self.windows.iter_mut().enumerate() {
            let waiting = &window.recs[window.merged..];
            let count = waiting
                .partition_point(|rec| bound.is_none_or(|bound| (store.key(rec.handle), run) <= bound));
            window.merged += count;
            ready.push(merge::Run { recs: &waiting[..count], group: run * groups / runs });
        }
        let len = ready.iter().map(|run| run.recs.len()).sum();
        if len == 0 {
            return Ok(false);
        }
        self.keys.reserve_exact(len);
        self.lcps.resize(self.lcps.len().max(len), 0);
        let sink = RoundSink {
            store: &store,
            keys: Shared::new(self.keys.spare_capacity_mut()),
            lcps: Shared::new(&mut self.lcps),
        };
        merge::merge(
            &runtime.context(call, AnyStore::Packed(&store)),
            runtime.settings.splitter,
            vec![Merge { runs: ready, sink: &sink, group: None }],
        )?;
        // SAFETY: the merge wrote every position.
        unsafe { self.keys.set_len(len) };
        self.lcps[0] = self.border.cross(&self.keys);
        Ok(true)
    }

    fn batch(&self) -> Batch<'_> {
        // SAFETY: the keys are framed, in windows that change only in `advance`.
        unsafe { Batch::new(&self.keys, Lengths::Plain(&self.lcps), self.border.continues, Layout::Framed) }
    }
}

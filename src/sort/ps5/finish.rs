//! The last phases of a sort: a task for each bucket, all at once or in [waves](super::carry).

use std::sync::Mutex;

use super::bucket::BucketSorter;
use super::carry::{self, Cargo, Cart, CopySorter, Haul, Probe};
use super::dense::Alphabet;
use super::distribution::Part;
use super::home::Way;
use super::input::Input;
use crate::Result;
use crate::context::{Context, Piece};
use crate::keys::Store;
use crate::runtime::{Reservation, cut, lock};
use crate::topology;
use crate::tuning::{CARRIED_WAVES, PARTS_PER_WORKER, PROBED_BUCKETS};

pub(super) struct Finish<'a, 'c> {
    pub context: &'c Context<'c>,
    pub ways: &'a [Way<'c>],
    /// In the order of their segments and keys.
    pub parts: &'a [Part],
    /// One for each worker.
    pub sorters: &'a [Mutex<BucketSorter<'a>>],
    /// A part's keys. They are only read until its sort writes to its piece.
    pub input: &'a (dyn Fn(&Part) -> Input<'a> + Sync),
    /// Where a part goes. It is asked for once.
    pub piece: &'a (dyn Fn(&Part) -> Piece<'c> + Sync),
}

/// The memory for carrying.
struct Carts<'c> {
    waves: usize,
    /// For each segment: one cart for each task that copies.
    buffers: Vec<Vec<Cart<'c>>>,
    /// The most bytes of copies that a worker takes for one bucket.
    bucket_bytes: usize,
    _sorters: Reservation<'c>,
}

impl<'a, 'c> Finish<'a, 'c> {
    /// Sorts every part, and returns their pieces in order.
    pub fn sort(&self) -> Result<Vec<Piece<'c>>> {
        let probe = self.probe()?;
        let segments: Vec<&[Part]> = self.parts.chunk_by(|a, b| a.segment == b.segment).collect();
        let Some(mut carts) = self.carts(&segments, probe) else {
            return self.sort_parts(self.parts.iter().map(|part| (part, None)), probe, 0);
        };
        let mut pieces: Vec<Vec<Piece<'c>>> = segments.iter().map(|_| Vec::new()).collect();
        let mut alphabet = probe.and_then(|probe| probe.alphabet());
        for number in 0..carts.waves {
            let wave: Vec<&[Part]> =
                segments.iter().map(|parts| of_wave(parts, number, carts.waves)).collect();
            let mut hauls = self.haul(&wave, alphabet, &mut carts.buffers)?;
            // The probe has missed a byte. Later waves would probably meet it too, so none is packed from here on.
            if hauls.iter().any(Option::is_none) && alphabet.take().is_some() {
                hauls = self.haul(&wave, None, &mut carts.buffers)?;
            }
            let parts = wave.iter().zip(&hauls).flat_map(|(parts, hauls)| {
                let copies = move |number, part| {
                    hauls.as_deref().filter(|_| is_carried(part)).map(|hauls| (hauls, number))
                };
                parts.iter().enumerate().map(move |(number, part)| (part, copies(number, part)))
            });
            let mut sorted = self.sort_parts(parts, probe, carts.bucket_bytes)?.into_iter();
            pieces
                .iter_mut()
                .zip(wave)
                .for_each(|(pieces, parts)| pieces.extend(sorted.by_ref().take(parts.len())));
        }
        let (bytes, handles): (Vec<_>, Vec<_>) =
            carts.buffers.into_iter().flatten().map(|cart| (cart.bytes, cart.handles)).unzip();
        self.context.call.release(bytes);
        self.context.call.release(handles);
        Ok(pieces.into_iter().flatten().collect())
    }

    fn group_of(&self, part: &Part) -> usize {
        self.ways[part.segment].group_of(part)
    }

    fn cargo(&self, part: &Part) -> Cargo<'a> {
        let blocks = match is_carried(part).then(|| (self.input)(part)) {
            Some(Input::Blocks(blocks)) => blocks,
            _ => Vec::new(),
        };
        Cargo { blocks, depth: part.bucket.depth }
    }

    /// Looks at a few buckets, if the sort is large enough for that to decide anything.
    fn probe(&self) -> Result<Option<Probe>> {
        let context = self.context;
        let tuning = self.context.tuning;
        let parts: Vec<&Part> = self.parts.iter().filter(|part| is_carried(part)).collect();
        if parts.iter().map(|part| part.len).sum::<usize>() < tuning.probed_keys {
            return Ok(None);
        }
        let chosen = cut(0..parts.len(), PROBED_BUCKETS.min(parts.len()))
            .map(|range| parts[range.start + range.len() / 2]);
        let tasks = chosen.map(|part| (self.group_of(part), part));
        let probes =
            context.call.map("sample", 0, tasks, |_, part| Ok(Probe::new(context, &self.cargo(part))))?;
        Ok(probes.into_iter().reduce(Probe::join))
    }

    /// None if carrying does not pay, or takes too much memory.
    fn carts(&self, segments: &[&[Part]], probe: Option<Probe>) -> Option<Carts<'c>> {
        let context = self.context;
        let call = self.context.call;
        let [key_bytes, copy_bytes] = probe?.carried_bytes(context, context.keys.len() / segments.len())?;
        if self.ways.iter().any(|way| way.relief.is_some()) {
            return None;
        }
        // Each wave must have enough buckets to keep all workers busy.
        let waves = (self.parts.len() / (call.workers() * PARTS_PER_WORKER)).clamp(1, CARRIED_WAVES);
        let slices = (call.workers() * PARTS_PER_WORKER).div_ceil(segments.len());
        let keys =
            |parts: &[Part]| parts.iter().filter(|part| is_carried(part)).map(|part| part.len).sum::<usize>();
        // Twice what the probe expects. What stays untouched costs nothing.
        let room = |keys: usize| 2 * keys;
        let slice_keys: Vec<usize> = segments
            .iter()
            .map(|parts| {
                let largest_wave = (0..waves).map(|number| keys(of_wave(parts, number, waves))).max();
                room(largest_wave.unwrap_or(0).div_ceil(slices))
            })
            .collect();
        let largest = self.parts.iter().filter(|part| is_carried(part)).map(|part| part.len).max()?;
        let bucket_bytes = copy_bytes * room(largest);
        let sorters = call.workers() * (bucket_bytes + CopySorter::KEY_BYTES * largest);
        let bytes = sorters + slices * copy_bytes * slice_keys.iter().sum::<usize>();
        // With many workers for few buckets, the waves would be too large.
        let is_much =
            bytes.saturating_mul(context.tuning.carried_parts) > key_bytes.saturating_mul(context.keys.len());
        if is_much || topology::memory_free().is_some_and(|left| bytes as u64 > left / 2) {
            return None;
        }
        let buffers = segments.iter().zip(slice_keys).map(|(parts, keys)| {
            (0..slices).map(|_| Cart::new(call, self.group_of(&parts[0]), keys, copy_bytes).ok()).collect()
        });
        Some(Carts {
            waves,
            buffers: buffers.collect::<Option<_>>()?,
            bucket_bytes,
            _sorters: call.reserve(sorters).ok()?,
        })
    }

    /// Copies the keys of each segment's parts in a `wave`. A segment gets none if they did not fit its `buffers`
    /// or the `alphabet`.
    fn haul<'b>(
        &self,
        wave: &[&[Part]],
        alphabet: Option<Alphabet>,
        buffers: &'b mut [Vec<Cart<'c>>],
    ) -> Result<Vec<Option<Vec<Haul<'b>>>>> {
        let context = self.context;
        let call = self.context.call;
        let slices = buffers[0].len();
        let tasks = wave.iter().copied().flatten().map(|part| (self.group_of(part), part));
        let mut listed = call.map("carry", 0, tasks, |_, part| Ok(self.cargo(part)))?.into_iter();
        let cargoes: Vec<Vec<Cargo<'_>>> =
            wave.iter().map(|parts| listed.by_ref().take(parts.len()).collect()).collect();

        let tasks = wave.iter().zip(&cargoes).zip(buffers).flat_map(|((parts, cargo), buffers)| {
            let group = parts.first().map_or(0, |part| self.group_of(part));
            buffers.iter_mut().enumerate().map(move |(number, buffer)| (group, (cargo, number, buffer)))
        });
        let phase = if alphabet.is_some() { "pack" } else { "carry" };
        let hauled = call.map(phase, 0, tasks, |worker, (cargo, number, buffer)| {
            carry::haul(context, worker, cargo, [number, slices], alphabet, buffer)
        });
        let mut hauled = hauled?.into_iter();
        Ok(wave.iter().map(|_| Vec::from_iter(hauled.by_ref().take(slices)).into_iter().collect()).collect())
    }

    /// Sorts some `parts`. One that has been carried comes with its wave's hauls and its number in that wave.
    fn sort_parts<'h>(
        &self,
        parts: impl Iterator<Item = (&'a Part, Option<(&'h [Haul<'h>], usize)>)>,
        probe: Option<Probe>,
        bucket_bytes: usize,
    ) -> Result<Vec<Piece<'c>>> {
        let context = self.context;
        let tasks: Vec<_> = parts.map(|task| (self.group_of(task.0), task)).collect();
        let keys = tasks.iter().map(|(_, (part, _))| part.len).sum();
        let words_decide = probe.is_some_and(|probe| !probe.most_keys_tie());
        context.call.map("sort", keys, tasks, |worker, (part, copies)| {
            let mut piece = (self.piece)(part);
            let mut sorter = lock(&self.sorters[worker.id]);
            if copies.is_some_and(|(hauls, number)| sorter.copies().collect(hauls, number, bucket_bytes)) {
                sorter.sort_copies(context, worker, part.bucket.depth, &mut piece);
            } else {
                sorter.sort(context, worker, (self.input)(part), part.bucket, words_decide, &mut piece)?;
            }
            Ok(piece)
        })
    }
}

/// Those of a segment's `parts` that are in wave `number` of `waves`.
fn of_wave(parts: &[Part], number: usize, waves: usize) -> &[Part] {
    &parts[parts.len() * number / waves..parts.len() * (number + 1) / waves]
}

/// Whether a part's keys may be carried.
fn is_carried(part: &Part) -> bool {
    part.origin.is_some() && !part.bucket.equal && !part.bucket.linked
}

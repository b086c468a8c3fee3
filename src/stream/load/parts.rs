//! Cuts a distributed load into parts that one worker sorts in its workspace.
//!
//! A part is usually a whole bucket, or one of the finer buckets that a large one is [refined](super::refine) into. A
//! node's parts in order are then one run. A bucket that is still too large for a workspace is cut in one of three
//! ways, so that the memory is bounded for any input:
//!
//! - Equal keys are cut anywhere.
//! - Long records are [ranked](super::ranking), and cut between ranks.
//! - Other records are cut by stripes. The later parts go to further runs of the node, its *runs*, which the merge
//!   puts together again.

#![allow(unsafe_code)]

use std::ops::Range;
use std::sync::Arc;

use super::distribution::Distribution;
use super::ranking::{self, Ranked};
use super::refine::{Refined, Refiner};
use super::sample::weight;
use super::scatter::Scatterer;
use super::tally::CountedLine;
use super::texts::Load;
use super::workspace::Workspaces;
use crate::memory::Shared;
use crate::runtime::{Call, Worker};
use crate::sort::ps5::Bucket;
use crate::tuning::PARTS_PER_WORKER;
use crate::tuning::stream::{LARGEST_REFINED_PARTS, RANKED_RECORD_BYTES, TALLY_PARTS};
use crate::{Result, Runtime};

/// Which rows a sort must deliver.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wanted {
    /// At least this many from the start, or all.
    pub limit: Option<usize>,
    /// The limit counts distinct keys.
    pub distinct: bool,
}

#[derive(Clone)]
pub(crate) struct LoadPart {
    /// The index of the node's share that this part comes from, and of its run among that share's.
    pub share: usize,
    pub run: usize,
    /// The group that sorts it.
    pub group: usize,
    /// Its bucket among those of the share, or of `refined`.
    pub bucket: usize,
    pub refined: Option<Arc<Refined>>,
    /// It holds the bucket's fragments of these stripes or bundles, this range of its counted lines, and these records.
    pub stripes: Range<usize>,
    pub counted: Range<usize>,
    pub ranked: Vec<Ranked>,
    pub bytes: usize,
}

impl LoadPart {
    /// What its bucket's keys have in common.
    pub fn keys(&self, share: &Distribution) -> Bucket {
        self.refined.as_ref().map_or(&share.buckets, |refined| &refined.buckets)[self.bucket]
    }

    /// Its bucket's bytes and records.
    fn totals(&self, share: &Distribution) -> [usize; 2] {
        self.refined.as_ref().map_or(&share.totals, |refined| &refined.totals)[self.bucket]
    }

    /// What its bucket has of a stripe or bundle.
    fn bytes_in(&self, share: &Distribution, stripe: usize) -> usize {
        match &self.refined {
            Some(refined) => refined.bytes(stripe, self.bucket),
            None => share.fragment(stripe, self.bucket).len(),
        }
    }

    pub fn counted_lines<'a>(&'a self, share: &'a Distribution) -> impl Iterator<Item = &'a CountedLine> {
        let coarse = self.refined.is_none().then(|| share.counted(self.bucket));
        let finer = self.refined.iter().flat_map(|refined| &refined.counted[self.bucket]);
        coarse.into_iter().flatten().chain(finer).skip(self.counted.start).take(self.counted.len())
    }
}

/// The parts of all `shares`: share by share, in order of key.
pub(crate) fn cut(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    shares: &[Distribution],
    wanted: Wanted,
) -> Result<Vec<LoadPart>> {
    let most = most_weight(runtime, call, workspaces, shares);
    let mut parts: Vec<LoadPart> =
        shares.iter().enumerate().flat_map(|(number, share)| whole_buckets(number, share, wanted)).collect();
    if runtime.settings.algorithm.distributes() {
        parts = refine(runtime, call, workspaces, load, shares, parts, most.min(workspaces.plan.coarse))?;
    }
    let cutter = Cutter { runtime, workspaces, load, shares, most };
    let is_large = |part: &LoadPart| part.bytes > cutter.fitting_bytes(part);
    let mut parts = replace(call, "count", shares, parts, is_large, |worker, part| cutter.cut(worker, part))?;
    for (number, part) in parts.iter_mut().enumerate() {
        part.group = shares[part.share].share.group_for(call, number);
    }
    Ok(parts)
}

/// Has all workers replace each of the `chosen` parts by its `pieces`.
fn replace(
    call: &Call<'_>,
    phase: &'static str,
    shares: &[Distribution],
    parts: Vec<LoadPart>,
    chosen: impl Fn(&LoadPart) -> bool,
    pieces: impl Fn(&Worker<'_, '_>, &LoadPart) -> Result<Vec<LoadPart>> + Sync,
) -> Result<Vec<LoadPart>> {
    let numbered = parts.iter().filter(|part| chosen(part)).enumerate();
    let tasks = numbered.map(|(number, part)| (shares[part.share].share.group_for(call, number), part));
    let mut pieces = call.map(phase, 0, tasks, |worker, part| pieces(worker, part))?.into_iter();
    let mut replaced = Vec::with_capacity(parts.len());
    for part in parts {
        if chosen(&part) { replaced.extend(pieces.next().expect("its pieces")) } else { replaced.push(part) }
    }
    Ok(replaced)
}

/// Replaces those of some `whole` buckets that take more workspace than `most` by finer ones.
fn refine(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    shares: &[Distribution],
    whole: Vec<LoadPart>,
    most: usize,
) -> Result<Vec<LoadPart>> {
    // One worker refines a bucket, so one that is much of the load is left for all to share.
    let largest = load.bytes().div_ceil(call.workers().min(LARGEST_REFINED_PARTS));
    let is_coarse = |part: &LoadPart| {
        let share = &shares[part.share];
        let totals @ [bytes, rows] = part.totals(share);
        share.weight(totals) > most
            && !part.keys(share).equal
            && bytes / rows < RANKED_RECORD_BYTES
            && bytes <= largest
    };
    let scatterer =
        Scatterer { format: &*load.format, bare_end: load.bare_end(), backend: runtime.settings.backend };
    let refiner = Refiner { scatterer, plan: &workspaces.plan, space: Shared::new(&mut load.space[..]) };
    replace(call, "refine", shares, whole, is_coarse, |worker, part| {
        // SAFETY: each bucket is in one part, and no two buckets have a byte in common.
        let refined = unsafe {
            refiner.refine(worker, &mut workspaces.each.of(worker), &shares[part.share], part.bucket)
        }?;
        let Some(refined) = refined.map(Arc::new) else { return Ok(vec![part.clone()]) };
        let filled = refined.totals.iter().enumerate().filter(|(_, total)| total[1] > 0);
        let finer = |(bucket, &[bytes, _]): (usize, &[usize; 2])| LoadPart {
            bucket,
            refined: Some(Arc::clone(&refined)),
            stripes: 0..refined.bundles.len(),
            bytes,
            ..part.clone()
        };
        Ok(filled.map(finer).collect())
    })
}

/// The most workspace that a part should take.
fn most_weight(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    shares: &[Distribution],
) -> usize {
    let workspace = workspaces.plan.workspace;
    let has_tallies = shares.iter().any(|share| !share.tallied.is_empty());
    let most = workspace - if has_tallies { workspace / TALLY_PARTS } else { 0 };
    if runtime.settings.algorithm.distributes() {
        return most;
    }
    // Each share is one bucket, which all workers should share.
    let total: usize = shares.iter().map(|share| share.weight(share.totals[0])).sum();
    most.min(total.div_ceil(call.workers() * PARTS_PER_WORKER))
}

/// The buckets of share `number` that hold wanted rows, each as one part.
fn whole_buckets(number: usize, share: &Distribution, wanted: Wanted) -> impl Iterator<Item = LoadPart> {
    let mut delivered = 0;
    let filled = share.totals.iter().enumerate().filter(|(_, total)| total[1] > 0);
    filled.map_while(move |(bucket, &[bytes, rows])| {
        let is_wanted = wanted.limit.is_none_or(|limit| delivered < limit);
        // Equal keys share a bucket, so each bucket has a key of its own.
        delivered += if wanted.distinct { 1 } else { rows };
        is_wanted.then(|| LoadPart {
            share: number,
            run: 0,
            group: share.share.group,
            bucket,
            refined: None,
            stripes: 0..share.stripes.len(),
            counted: 0..usize::MAX,
            ranked: Vec::new(),
            bytes,
        })
    })
}

struct Cutter<'a> {
    runtime: &'a Runtime,
    workspaces: &'a Workspaces,
    load: &'a Load,
    shares: &'a [Distribution],
    /// The most workspace that a part should take.
    most: usize,
}

impl Cutter<'_> {
    /// The most bytes that a part of the bucket `whole` should have. Equal keys are cut into pieces of output.
    fn fitting_bytes(&self, whole: &LoadPart) -> usize {
        let share = &self.shares[whole.share];
        let fitting =
            (whole.bytes as f64 * self.most as f64 / share.weight(whole.totals(share)) as f64) as usize;
        if whole.keys(share).equal { fitting.min(self.workspaces.plan.piece) } else { fitting }
    }

    fn cut(&self, worker: &Worker<'_, '_>, whole: &LoadPart) -> Result<Vec<LoadPart>> {
        let share = &self.shares[whole.share];
        let [bytes, rows] = whole.totals(share);
        let ranks = whole.refined.is_none()
            && bytes / rows >= RANKED_RECORD_BYTES
            && rows > 1
            && !share.buckets[whole.bucket].equal
            && share.counted(whole.bucket).next().is_none()
            && self.runtime.settings.algorithm.distributes();
        if ranks { self.by_rank(worker, whole) } else { Ok(self.by_stripes(whole)) }
    }

    /// Parts that each fit, or are one record.
    fn by_rank(&self, worker: &Worker<'_, '_>, whole: &LoadPart) -> Result<Vec<LoadPart>> {
        let share = &self.shares[whole.share];
        let Workspaces { plan, overdraft, .. } = self.workspaces;
        let mut records = ranking::records(self.load, share, whole.bucket)?;
        let longest = records.iter().map(|record| record.range.len()).max().unwrap_or(0);
        // Most of the worker's workspace is held by the buffers that it keeps.
        let frames =
            if self.load.bare_end().is_some() { 0 } else { weight(longest, 1.0, 2.0 * share.growth) };
        let _excess = overdraft.take(frames.saturating_sub(plan.workspace / 4));
        let depth = share.buckets[whole.bucket].depth;
        ranking::rank(worker, self.runtime.settings.backend, self.load, &mut records, depth)?;

        let fitting = self.fitting_bytes(whole);
        let mut parts: Vec<LoadPart> = Vec::new();
        for record in records {
            if parts.last().is_none_or(|part| part.bytes + record.range.len() > fitting) {
                parts.push(LoadPart { stripes: 0..0, counted: 0..0, bytes: 0, ..whole.clone() });
            }
            let part = parts.last_mut().expect("a part");
            part.bytes += record.range.len();
            part.ranked.push(record);
        }
        Ok(parts)
    }

    /// Parts that each fit, or are one fragment.
    fn by_stripes(&self, whole: &LoadPart) -> Vec<LoadPart> {
        let share = &self.shares[whole.share];
        let fitting = self.fitting_bytes(whole);
        let stripes = whole.stripes.len();
        let mut parts = Vec::new();
        let mut part = LoadPart { bytes: 0, ..whole.clone() };
        let fragments = (0..stripes).map(|stripe| whole.bytes_in(share, stripe));
        for (unit, more) in fragments.chain(whole.counted_lines(share).map(CountedLine::bytes)).enumerate() {
            if part.bytes > 0 && more > 0 && part.bytes + more > fitting {
                let mut full = part.clone();
                full.stripes.end = unit.min(stripes);
                full.counted.end = unit.saturating_sub(stripes);
                (part.stripes.start, part.counted.start) = (full.stripes.end, full.counted.end);
                part.run += usize::from(!whole.keys(share).equal);
                part.bytes = 0;
                parts.push(full);
            }
            part.bytes += more;
        }
        parts.push(part);
        parts
    }
}

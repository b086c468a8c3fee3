//! Cuts a distributed load into parts that one worker sorts in its workspace.
//!
//! A part is usually a whole bucket, or one of the finer buckets that a large one is [refined](super::refine) into. A
//! share's parts in order are then one run. A bucket that is still too large for a workspace is cut in one of three
//! ways, so that the memory is bounded for any input:
//!
//! - Equal keys are cut between any stripes, since they are in order already.
//! - Long records are [ranked](super::ranking), and cut between ranks.
//! - Other records are cut between stripes too. Such parts overlap in their keys, so the bucket's second part goes to a
//!   second run of the share, its third to a third, and the merge puts them together again.
//!
//! Invariant: of two equal keys, the one in the earlier run or part came first in the input. Only counted lines, whose
//! copies cannot be told apart, are exempt.

use std::ops::Range;
use std::sync::Arc;

use super::claims::{BucketId, claim};
use super::distribution::Distribution;
use super::ranking::{self, Ranked};
use super::refine::{Refined, Refiner};
use super::sample::footprint;
use super::scatter::Scatterer;
use super::tally::CountedLine;
use super::texts::Load;
use super::totals::Totals;
use super::workspace::Workspaces;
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

/// A bucket, or some of one: the records that `stripes`, `counted` and `ranked` name together.
#[derive(Clone)]
pub(crate) struct LoadPart {
    /// The index of the share that this part comes from.
    pub share: usize,
    /// Which of that share's runs the part goes to. It is 0 unless its bucket was cut between stripes.
    pub run: usize,
    /// The group that sorts the part.
    pub group: usize,
    /// The index of the part's bucket in `refined`, or else in the share's distribution.
    pub bucket: usize,
    pub refined: Option<Arc<Refined>>,
    /// The stripes whose fragments of the bucket belong to the part. With `refined`, these are bundles.
    pub stripes: Range<usize>,
    /// Which of the bucket's counted lines belong to the part. The range may reach past the last.
    pub counted: Range<usize>,
    /// The part's records, if its bucket was ranked. The two ranges are then empty.
    pub ranked: Vec<Ranked>,
    /// The size of all the part's records.
    pub bytes: usize,
}

impl LoadPart {
    /// What the keys of the part's bucket have in common.
    pub fn keys(&self, distribution: &Distribution) -> Bucket {
        match &self.refined {
            Some(refined) => refined.buckets[self.bucket],
            None => distribution.buckets()[self.bucket],
        }
    }

    /// The size of the part's whole bucket.
    fn totals(&self, distribution: &Distribution) -> Totals {
        self.refined.as_ref().map_or(&distribution.totals, |refined| &refined.totals)[self.bucket]
    }

    /// The bytes that the part's bucket has in a stripe or bundle.
    fn bytes_in(&self, distribution: &Distribution, stripe: usize) -> usize {
        match &self.refined {
            Some(refined) => refined.bytes(stripe, self.bucket),
            None => distribution.fragment(stripe, self.bucket).len(),
        }
    }

    pub fn counted_lines<'a>(
        &'a self,
        distribution: &'a Distribution,
    ) -> impl Iterator<Item = &'a CountedLine> {
        let coarse = self.refined.is_none().then(|| distribution.counted(self.bucket));
        let finer = self.refined.iter().flat_map(|refined| &refined.counted[self.bucket]);
        coarse.into_iter().flatten().chain(finer).skip(self.counted.start).take(self.counted.len())
    }

    /// The group that is to work on this part, as task `number` of a phase.
    fn group_for(&self, call: &Call<'_>, distributions: &[Distribution], number: usize) -> usize {
        distributions[self.share].share.group_for(call, number)
    }
}

/// The parts of all `distributions`: share by share, in order of key.
pub(crate) fn cut(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    distributions: &[Distribution],
    wanted: Wanted,
) -> Result<Vec<LoadPart>> {
    let most_footprint = most_footprint(runtime, call, workspaces, distributions);
    let numbered = distributions.iter().enumerate();
    let mut parts: Vec<LoadPart> =
        numbered.flat_map(|(share, distribution)| whole_buckets(share, distribution, wanted)).collect();
    if runtime.settings.algorithm.distributes() {
        let most_unrefined = most_footprint.min(workspaces.plan.coarse);
        parts = refine(runtime, call, workspaces, load, distributions, parts, most_unrefined)?;
    }
    let mut parts =
        Cutter { runtime, workspaces, load, distributions, most_footprint }.cut_large(call, parts)?;
    for (number, part) in parts.iter_mut().enumerate() {
        part.group = part.group_for(call, distributions, number);
    }
    Ok(parts)
}

/// Puts the next of the `replacements` in the place of each part that `is_chosen`.
fn replace(
    parts: Vec<LoadPart>,
    is_chosen: impl Fn(&LoadPart) -> bool,
    replacements: Vec<Vec<LoadPart>>,
) -> Vec<LoadPart> {
    let mut replacements = replacements.into_iter();
    let mut replaced = Vec::with_capacity(parts.len());
    for part in parts {
        if is_chosen(&part) {
            replaced.extend(replacements.next().expect("a replacement for each chosen part"));
        } else {
            replaced.push(part);
        }
    }
    replaced
}

/// Has the workers replace each of the `whole` buckets whose footprint passes `most_footprint` by finer ones.
fn refine(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    load: &mut Load,
    distributions: &[Distribution],
    whole: Vec<LoadPart>,
    most_footprint: usize,
) -> Result<Vec<LoadPart>> {
    // One worker refines a bucket alone. So a bucket that is much of the load is cut instead, for all workers to sort.
    let most_bytes = load.bytes().div_ceil(call.workers().min(LARGEST_REFINED_PARTS));
    let is_coarse = |part: &LoadPart| {
        let distribution = &distributions[part.share];
        let totals = part.totals(distribution);
        distribution.footprint(totals) > most_footprint
            && !part.keys(distribution).equal
            && totals.bytes / totals.rows < RANKED_RECORD_BYTES
            && totals.bytes <= most_bytes
    };
    let coarse: Vec<&LoadPart> = whole.iter().filter(|part| is_coarse(part)).collect();
    let ids: Vec<_> = coarse.iter().map(|part| BucketId { share: part.share, bucket: part.bucket }).collect();

    let scatterer =
        Scatterer { format: &*load.format, bare_end: load.bare_end(), backend: runtime.settings.backend };
    let refiner = Refiner { scatterer, plan: &workspaces.plan };
    let claimed = coarse.into_iter().zip(claim(&mut load.space, distributions, &ids)).enumerate();
    let tasks =
        claimed.map(|(number, (part, claim))| (part.group_for(call, distributions, number), (part, claim)));
    let finer = call.map("refine", 0, tasks, |worker, (part, claim)| {
        let distribution = &distributions[part.share];
        let refined =
            refiner.refine(worker, &mut workspaces.each.of(worker), distribution, part.bucket, claim)?;
        Ok(refined.map_or_else(|| vec![part.clone()], |refined| finer_buckets(part, refined)))
    })?;
    Ok(replace(whole, is_coarse, finer))
}

/// The finer buckets that the bucket `whole` has become, each as one part. Empty ones are left out.
fn finer_buckets(whole: &LoadPart, refined: Refined) -> Vec<LoadPart> {
    let refined = Arc::new(refined);
    let filled = refined.totals.iter().enumerate().filter(|(_, totals)| totals.rows > 0);
    let part = |(bucket, totals): (usize, &Totals)| LoadPart {
        bucket,
        refined: Some(Arc::clone(&refined)),
        stripes: 0..refined.bundles.len(),
        bytes: totals.bytes,
        ..whole.clone()
    };
    filled.map(part).collect()
}

/// The most bytes of workspace that a part should take.
fn most_footprint(
    runtime: &Runtime,
    call: &Call<'_>,
    workspaces: &Workspaces,
    distributions: &[Distribution],
) -> usize {
    let workspace = workspaces.plan.workspace;
    let has_tallies = distributions.iter().any(|distribution| !distribution.tallied.is_empty());
    let most = workspace - if has_tallies { workspace / TALLY_PARTS } else { 0 };
    if runtime.settings.algorithm.distributes() {
        return most;
    }
    // Each share is one bucket, which must make several parts for each worker.
    let total: usize =
        distributions.iter().map(|distribution| distribution.footprint(distribution.totals[0])).sum();
    most.min(total.div_ceil(call.workers() * PARTS_PER_WORKER))
}

/// The buckets of share number `share` that hold wanted rows, each as one part.
fn whole_buckets(
    share: usize,
    distribution: &Distribution,
    wanted: Wanted,
) -> impl Iterator<Item = LoadPart> {
    let mut delivered = 0;
    let filled = distribution.totals.iter().enumerate().filter(|(_, totals)| totals.rows > 0);
    filled.map_while(move |(bucket, &Totals { bytes, rows })| {
        let is_wanted = wanted.limit.is_none_or(|limit| delivered < limit);
        // Equal keys fall into the same bucket, so each bucket adds at least one distinct key.
        delivered += if wanted.distinct { 1 } else { rows };
        is_wanted.then(|| LoadPart {
            share,
            run: 0,
            group: distribution.share.group,
            bucket,
            refined: None,
            stripes: 0..distribution.stripes().len(),
            counted: 0..usize::MAX,
            ranked: Vec::new(),
            bytes,
        })
    })
}

/// Cuts the buckets that are too large for a workspace.
struct Cutter<'a> {
    runtime: &'a Runtime,
    workspaces: &'a Workspaces,
    load: &'a Load,
    distributions: &'a [Distribution],
    /// The most bytes of workspace that a part should take.
    most_footprint: usize,
}

impl Cutter<'_> {
    /// Has the workers replace each of the `whole` buckets that is too large by several parts.
    fn cut_large(&self, call: &Call<'_>, whole: Vec<LoadPart>) -> Result<Vec<LoadPart>> {
        let is_large = |part: &LoadPart| part.bytes > self.fitting_bytes(part);
        let large = whole.iter().filter(|part| is_large(part)).enumerate();
        let tasks = large.map(|(number, part)| (part.group_for(call, self.distributions, number), part));
        let smaller = call.map("count", 0, tasks, |worker, part| self.cut(worker, part))?;
        Ok(replace(whole, is_large, smaller))
    }

    /// The most bytes of records that a part of the bucket `whole` should have. Equal keys can be cut at no cost, so
    /// their parts are no larger than a piece of output.
    fn fitting_bytes(&self, whole: &LoadPart) -> usize {
        let distribution = &self.distributions[whole.share];
        let footprint = distribution.footprint(whole.totals(distribution));
        let fitting = (whole.bytes as f64 * self.most_footprint as f64 / footprint as f64) as usize;
        if whole.keys(distribution).equal { fitting.min(self.workspaces.plan.piece) } else { fitting }
    }

    fn cut(&self, worker: &Worker<'_, '_>, whole: &LoadPart) -> Result<Vec<LoadPart>> {
        let distribution = &self.distributions[whole.share];
        let Totals { bytes, rows } = whole.totals(distribution);
        let suits_ranking = whole.refined.is_none()
            && bytes / rows >= RANKED_RECORD_BYTES
            && rows > 1
            && !whole.keys(distribution).equal
            && distribution.counted(whole.bucket).next().is_none()
            && self.runtime.settings.algorithm.distributes();
        if suits_ranking { self.by_rank(worker, whole) } else { Ok(self.by_stripes(whole)) }
    }

    /// Parts that each fit, or are one record.
    fn by_rank(&self, worker: &Worker<'_, '_>, whole: &LoadPart) -> Result<Vec<LoadPart>> {
        let distribution = &self.distributions[whole.share];
        let Workspaces { plan, overdraft, .. } = self.workspaces;
        let mut records = ranking::records(self.load, distribution, whole.bucket)?;
        let longest = records.iter().map(|record| record.range.len()).max().unwrap_or(0);
        // Ranking holds two frames at once: the pivot's and one other.
        let for_frames = if self.load.bare_end().is_some() {
            0
        } else {
            footprint(longest, 1.0, 2.0 * distribution.growth)
        };
        // Only a quarter of the workspace counts as free. The rest is held by the buffers that the worker keeps.
        let _excess = overdraft.take(for_frames.saturating_sub(plan.workspace / 4));
        let depth = whole.keys(distribution).depth;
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

    /// Parts that each fit, or are one fragment or one counted line.
    fn by_stripes(&self, whole: &LoadPart) -> Vec<LoadPart> {
        let distribution = &self.distributions[whole.share];
        let fitting = self.fitting_bytes(whole);
        let stripes = whole.stripes.len();
        // The bytes of each unit that cannot be cut: first the fragments, and then the counted lines.
        let fragments = (0..stripes).map(|stripe| whole.bytes_in(distribution, stripe));
        let units = fragments.chain(whole.counted_lines(distribution).map(|line| line.totals().bytes));

        let mut parts = Vec::new();
        let mut part = LoadPart { bytes: 0, ..whole.clone() };
        for (unit, unit_bytes) in units.enumerate() {
            if part.bytes > 0 && unit_bytes > 0 && part.bytes + unit_bytes > fitting {
                let mut full = part.clone();
                full.stripes.end = unit.min(stripes);
                full.counted.end = unit.saturating_sub(stripes);
                part.stripes.start = full.stripes.end;
                part.counted.start = full.counted.end;
                part.run += usize::from(!whole.keys(distribution).equal);
                part.bytes = 0;
                parts.push(full);
            }
            part.bytes += unit_bytes;
        }
        parts.push(part);
        parts
    }
}

//! Merges a sample of the keys as K runs of some shape, with each splitter.

use super::results::{ShapedMerge, Spread, merge_seconds, name};
use super::splitters::NamedSplitters;
use super::sweep::{RunShape, Sweep};
use crate::random::mix;
use crate::{Error, Result, Run, Runtime, Stats};

/// The merge whose work is counted makes jobs for this many workers, so that the counts are the same on any machine.
const PLANNED_WORKERS: usize = 16;
/// In that merge a job may have as few keys as this, so that even a small sample makes jobs for all those workers.
const LEAST_JOB_KEYS: usize = 256;
/// The repeated key of [`RunShape::MostlyEqual`] is cut to this many bytes, since a suffix may have millions.
const REPEATED_BYTES: usize = 256;

/// A shape of runs, and their number.
#[derive(Clone, Copy)]
pub(super) struct Case {
    shape: RunShape,
    ways: usize,
}

/// Each shape with each number of runs.
pub(super) fn cases(sweep: &Sweep, keys: usize) -> Vec<Case> {
    let shapes = sweep.shapes.iter().filter(|_| keys.min(sweep.merge_keys) > 0);
    shapes.flat_map(|&shape| sweep.ways.iter().map(move |&ways| Case { shape, ways: ways.into() })).collect()
}

/// A sample of up to `most` evenly spaced keys of `sorted`, and the same keys dealt to `ways` runs of that `shape`.
fn deal<'k>(
    sorted: &[&'k [u8]],
    most: usize,
    shape: RunShape,
    ways: usize,
) -> (Vec<&'k [u8]>, Vec<Vec<&'k [u8]>>) {
    let is_rare = |index: usize| mix(!(index as u64)).is_multiple_of(10);
    let mut sample: Vec<&[u8]> = sorted.iter().copied().step_by(sorted.len().div_ceil(most)).collect();
    if shape == RunShape::MostlyEqual {
        let middle = sample[sample.len() / 2];
        let repeated = &middle[..middle.len().min(REPEATED_BYTES)];
        let len = sample.len();
        sample = (0..len).filter(|&index| is_rare(index)).map(|index| sample[index]).collect();
        let place = sample.partition_point(|&key| key < repeated);
        sample.splice(place..place, vec![repeated; len - sample.len()]);
    }
    let mut runs = vec![Vec::new(); ways];
    for (index, &key) in sample.iter().enumerate() {
        let run = match shape {
            RunShape::Disjoint => index / sample.len().div_ceil(ways),
            RunShape::OneLong if !is_rare(index) => 0,
            _ => (mix(index as u64) % ways as u64) as usize,
        };
        runs[run].push(key);
    }
    (sample, runs)
}

/// One result for each splitter.
pub(super) fn measure(
    sweep: &Sweep,
    known: &NamedSplitters,
    sorted: &[&[u8]],
    Case { shape, ways }: Case,
) -> Result<Vec<ShapedMerge>> {
    let (sample, runs) = deal(sorted, sweep.merge_keys, shape, ways);
    let runs: Vec<_> = runs.iter().map(|run| Run::new(run)).collect();
    let merge = |runtime: &Runtime, splitter: &str| -> Result<Stats> {
        let (merged, _, stats) = runtime.merge(&runs)?;
        let is_right = merged.iter().zip(&sample).all(|(&&a, &b)| std::ptr::eq(a, b) || a == b);
        if is_right {
            Ok(stats)
        } else {
            Err(Error::Input(format!("wrong result with {splitter} on {ways} runs")))
        }
    };

    let splitters = sweep.splitters(known);
    let mut timed = vec![Vec::new(); splitters.len()];
    for _ in 0..sweep.repeats {
        for (splitter, timed) in splitters.iter().zip(&mut timed) {
            timed.push(merge(&sweep.build(Runtime::builder(), splitter, known)?, splitter)?);
        }
    }
    let result = |(splitter, timed): (&'static str, Vec<Stats>)| {
        let mut counting = sweep.build(Runtime::builder().threads(1).trace(true), splitter, known)?;
        counting.settings.tuning.merge.planned_workers = Some(PLANNED_WORKERS);
        counting.settings.tuning.min_job = LEAST_JOB_KEYS;
        let Stats { counters, trace, .. } = merge(&counting, splitter)?;
        let tasks = trace.iter().flat_map(|trace| trace.tasks()).filter(|task| task.phase == "merge");
        let largest = tasks.map(|task| task.size).max().unwrap_or(0);
        Ok(ShapedMerge {
            shape: name(shape),
            ways,
            splitter,
            keys: sample.len(),
            threads: timed[0].threads,
            seconds: Spread::of(timed.iter().map(merge_seconds)),
            planned_workers: PLANNED_WORKERS,
            jobs: counters.merge_jobs(),
            largest_job_over_mean: largest as f64 * counters.merge_jobs() as f64 / sample.len() as f64,
            split_key_reads: counters.split_key_reads,
            split_chars: counters.split_chars,
            merge_key_reads: counters.local_key_reads + counters.remote_key_reads,
            merge_chars: counters.merge_chars,
        })
    };
    splitters.into_iter().zip(timed).map(result).collect()
}

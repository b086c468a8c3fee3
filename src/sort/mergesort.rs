//! Sequential LCP-mergesort: binary merges while a run fits in cache, then K-way merges.

use std::mem::swap;

use crate::Result;
use crate::context::{Context, specialised};
use crate::keys::simd::Simd;
use crate::keys::{Rec, Store, code};
use crate::merge::{BinaryMerge, Merger};
use crate::runtime::Worker;

pub(super) fn sort(
    context: &Context<'_>,
    worker: &Worker<'_, '_>,
    recs: &mut [Rec],
    spare: &mut [Rec],
) -> Result<()> {
    let tuning = context.tuning;
    let len = recs.len();
    let run_lengths = || {
        std::iter::successors(Some(tuning.leaf_keys), |run| run.checked_mul(tuning.fan_in))
            .take_while(|&run| run < len)
    };
    // The leaves go to the array from which the last pass ends in `recs`.
    let leaves_in_spare = run_lengths().count() % 2 == 1;
    for (recs, spare) in recs.chunks_mut(tuning.leaf_keys).zip(spare.chunks_mut(tuning.leaf_keys)) {
        worker.check()?;
        match (
            specialised!(context, |keys, simd| binary_sort(keys, simd, context.width, recs, spare)),
            leaves_in_spare,
        ) {
            (true, false) => recs.copy_from_slice(spare),
            (false, true) => spare.copy_from_slice(recs),
            _ => {}
        }
    }
    let (mut from, mut to) = if leaves_in_spare { (spare, recs) } else { (recs, spare) };
    for run in run_lengths() {
        let group = run.saturating_mul(tuning.fan_in);
        for (runs, out) in from.chunks(group).zip(to.chunks_mut(group)) {
            let mut merger = Merger::new(context, &runs.chunks(run).collect::<Vec<_>>());
            for chunk in out.chunks_mut(tuning.merge_chunk) {
                worker.check()?;
                merger.fill(context, chunk);
            }
        }
        swap(&mut from, &mut to);
    }
    Ok(())
}

/// Bottom-up binary LCP-mergesort. Returns whether the result is in `spare`.
#[inline(always)]
fn binary_sort(
    keys: &impl Store,
    simd: impl Simd,
    width: usize,
    recs: &mut [Rec],
    spare: &mut [Rec],
) -> bool {
    for rec in &mut *recs {
        rec.set_code(code::read(simd, keys.key(rec.handle), 0, width));
    }
    let (mut from, mut to) = (recs, spare);
    let mut run = 1;
    let mut in_spare = false;
    while run < from.len() {
        for (pair, out) in from.chunks(2 * run).zip(to.chunks_mut(2 * run)) {
            match pair.split_at(run.min(pair.len())) {
                (alone, []) => out.copy_from_slice(alone),
                (a, b) => BinaryMerge::new([a, b], [a[0].code(), b[0].code()]).fill(keys, simd, width, out),
            }
        }
        swap(&mut from, &mut to);
        (run, in_spare) = (2 * run, !in_spare);
    }
    in_spare
}

//! Splitting by LCP level. An *area* is all keys with the same first `width` bytes. It ends in
//! each run at the first LCP below `width`, which a scan of the codes finds without reading keys.
//!
//! The width adapts: it shrinks while areas come too small, and grows when one would be too
//! large. Consecutive small areas make one job.

use super::{Cut, Runs, Split};
use crate::keys::{Rec, code};
use crate::tuning::{AREAS_PER_JOB, FIRST_AREA_WIDTH, MOST_JOBS_PER_SPLIT, SMALL_AREAS};

pub(super) struct LcpLevel;

impl Split for LcpLevel {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Cut> {
        let len = runs.total();
        let jobs = jobs.min(MOST_JOBS_PER_SPLIT);
        let key = |rec: &Rec| runs.key_of(rec);
        let base = shared_by_all(runs);

        // Jobs end up a little over the target, so it is a little under their share.
        let target = (len / (jobs + jobs / 2)).max(1);
        let mut cut: Cut = vec![0; runs.count()];
        let mut cuts = Vec::new();
        let mut width = base + FIRST_AREA_WIDTH;
        // Records in the job that is being gathered, and records after it.
        let (mut gathered, mut left) = (0, len);
        let mut small_areas = 0;
        for _ in 0..jobs * AREAS_PER_JOB {
            if left + gathered <= target + target / 2 {
                break;
            }
            let rests: Vec<&[Rec]> =
                cut.iter().enumerate().map(|(run, &taken)| &runs.records(run)[taken..]).collect();
            let heads = rests.iter().filter_map(|rest| rest.first()).map(key);
            let Some(least) = heads.min_by(|a, b| runs.compare(a, b).1) else { break };
            // The area must end within `reach` records of each run.
            let reach = (target / runs.count()).max(1);
            for probe in rests.iter().filter_map(|rest| rest.get(reach)) {
                width = width.max(runs.compare(least, key(probe)).0 + 1);
            }
            // A key shorter than the width has only its copies in its area; they are cut by position.
            let prefix = &least[..width.min(least.len())];
            let only_copies = least.len() < width;
            let belongs = |rec: &Rec| {
                let (shared, order) = runs.compare(key(rec), prefix);
                if only_copies { order.is_eq() } else { shared == prefix.len() }
            };
            for (rest, taken) in
                rests.iter().zip(&mut cut).filter(|(rest, _)| rest.first().is_some_and(belongs))
            {
                let followers = &rest[1..rest.len().min(target)];
                let area = 1 + if only_copies {
                    count_copies(runs, followers, least.len())
                } else {
                    followers.iter().take_while(|rec| code::lcp(rec.code()) >= width).count()
                };
                (*taken, gathered, left) = (*taken + area, gathered + area, left - area);
                if only_copies && area == target {
                    break;
                }
            }
            small_areas += 1;
            if gathered >= target {
                cuts.push(cut.clone());
                (gathered, small_areas) = (0, 0);
            } else if small_areas % SMALL_AREAS == 0 {
                width = base + ((width - base) / 2).max(1);
            }
        }
        cuts
    }
}

/// How many bytes all keys of the `runs` share.
fn shared_by_all(runs: &Runs<'_>) -> usize {
    let first = runs.key(0, 0);
    let ends = (0..runs.count()).flat_map(|run| [runs.key(run, 0), runs.key(run, runs.len(run) - 1)]);
    // The first key is not compared with itself, for it may be very long.
    ends.skip(1).map(|end| runs.compare(first, end).0).min().unwrap_or(0)
}

/// How many of the `followers` of a key of `len` bytes are copies of it.
fn count_copies(runs: &Runs<'_>, followers: &[Rec], len: usize) -> usize {
    let is_copy = |rec: &&Rec| {
        code::is_repeat(rec.code()) || code::lcp(rec.code()) == len && runs.key_of(rec).len() == len
    };
    followers.iter().take_while(is_copy).count()
}

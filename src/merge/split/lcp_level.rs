//! Splitting by LCP level. An *area* is all keys with the same first `width` bytes. It ends in
//! each run at the first LCP below `width`, which a scan of the codes finds without reading keys.
//!
//! The width adapts: it shrinks while areas come too small, and grows when one would be too
//! large. Consecutive small areas make one job.

use super::{Binary, Cut, Split, total};
use crate::context::Context;
use crate::keys::{Rec, code};
use crate::merge::Run;
use crate::tuning::{AREAS_PER_JOB, FIRST_AREA_WIDTH, SMALL_AREAS};

pub(super) struct LcpLevel {
    /// A larger job is halved first, so that no worker scans much more than its share.
    pub longest_scan: usize,
}

impl Split for LcpLevel {
    fn cuts(&self, context: &Context<'_>, runs: &[Run<'_>], parts: usize) -> Vec<Cut> {
        let len = total(runs);
        if len > self.longest_scan {
            return Binary.cuts(context, runs, parts);
        }
        let key = |rec: &Rec| context.key(rec.handle);
        let ends = runs.iter().flat_map(|run| [&run.recs[0], &run.recs[run.recs.len() - 1]]);
        let base = ends.map(|end| context.compare(key(&runs[0].recs[0]), key(end)).0).min().unwrap_or(0);

        // Jobs end up a little over the target, so it is a little under their share.
        let target = (len / (parts + parts / 2)).max(1);
        let (mut cut, mut cuts): (Cut, _) = (vec![0; runs.len()], Vec::new());
        let (mut width, mut gathered, mut left, mut small_areas) = (base + FIRST_AREA_WIDTH, 0, len, 0);
        for _ in 0..parts * AREAS_PER_JOB {
            if left + gathered <= target + target / 2 {
                break;
            }
            let rests: Vec<&[Rec]> = runs.iter().zip(&cut).map(|(run, &taken)| &run.recs[taken..]).collect();
            let Some(least) = rests.iter().filter_map(|rest| rest.first()).map(key).min() else { break };
            // The area must end within `reach` records of each run.
            let reach = (target / runs.len()).max(1);
            for probe in rests.iter().filter_map(|rest| rest.get(reach)) {
                width = width.max(context.compare(least, key(probe)).0 + 1);
            }
            // A key shorter than the width has only its copies in its area; they are cut by position.
            let (prefix, only_copies) = (&least[..width.min(least.len())], least.len() < width);
            let belongs =
                |rec: &Rec| if only_copies { key(rec) == least } else { key(rec).starts_with(prefix) };
            for (rest, taken) in
                rests.iter().zip(&mut cut).filter(|(rest, _)| rest.first().is_some_and(belongs))
            {
                let followers = &rest[1..rest.len().min(target)];
                let area = 1 + if only_copies {
                    let is_copy = |rec: &&Rec| {
                        code::is_repeat(rec.code())
                            || code::lcp(rec.code()) == least.len() && key(rec).len() == least.len()
                    };
                    followers.iter().take_while(is_copy).count()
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

//! Cuts a merge into jobs beforehand, for runs whose records each stand for many rows.

use std::ops::Range;

use super::CodedRun;
use super::split::{self, AnySplitter, Guarded};
use crate::Result;
use crate::context::Context;
use crate::runtime::{PerWorker, Worker, cut};
use crate::tuning::MOST_JOBS_PER_SPLIT;

/// A range of each run.
type JobRanges = Vec<Range<usize>>;

struct Planner<'a> {
    splitter: Guarded<'a>,
    runs: &'a [CodedRun<'a>],
    parts: &'a (dyn Fn(&[Range<usize>]) -> usize + Sync),
    /// Where the jobs that each worker has found start.
    starts: PerWorker<Vec<Vec<usize>>>,
}

/// Where each job starts in each run, in order. `parts` says into how many jobs some ranges of the runs
/// should be cut.
pub(crate) fn plan_jobs(
    context: &Context<'_>,
    splitter: AnySplitter<'_>,
    runs: &[CodedRun<'_>],
    parts: &(dyn Fn(&[Range<usize>]) -> usize + Sync),
) -> Result<Vec<Vec<usize>>> {
    let workers = context.call.workers();
    let splitter = Guarded::new(context, splitter, split::total(runs).div_ceil(workers));
    let planner = Planner { splitter, runs, parts, starts: PerWorker::new(workers) };
    let whole = runs.iter().map(|run| 0..run.recs.len()).collect();
    context.call.phase("split", 0, |caller| planner.plan(caller, whole, false))?;
    let mut starts: Vec<Vec<usize>> =
        planner.starts.all().flat_map(|mut own| std::mem::take(&mut *own)).collect();
    starts.sort_by_cached_key(|start| start.iter().sum::<usize>());
    Ok(starts)
}

fn records(job: &JobRanges) -> usize {
    job.iter().map(Range::len).sum()
}

impl Planner<'_> {
    fn keep(&self, worker: &Worker<'_, '_>, job: &JobRanges) {
        self.starts.of(worker).push(job.iter().map(|range| range.start).collect());
    }

    /// A job is `lopsided` if the split that made it left it nearly as large as before.
    fn plan<'env>(&'env self, worker: &Worker<'_, 'env>, job: JobRanges, lopsided: bool) {
        let parts = (self.parts)(&job).min(records(&job)).min(MOST_JOBS_PER_SPLIT);
        if parts <= 1 {
            return self.keep(worker, &job);
        }
        worker.spawn(worker.group, move |worker| {
            let pieces = self.pieces(worker, &job, parts, lopsided)?;
            if pieces.len() < 2 {
                self.keep(worker, &job);
                return Ok(());
            }
            for piece in pieces {
                let lopsided = self.splitter.is_lopsided(records(&piece), records(&job));
                self.plan(worker, piece, lopsided);
            }
            Ok(())
        });
    }

    fn pieces(
        &self,
        worker: &Worker<'_, '_>,
        job: &JobRanges,
        parts: usize,
        lopsided: bool,
    ) -> Result<Vec<JobRanges>> {
        let present: Vec<usize> = (0..job.len()).filter(|&run| !job[run].is_empty()).collect();
        let range =
            |&run: &usize| CodedRun { recs: &self.runs[run].recs[job[run].clone()], ..self.runs[run] };
        let runs: Vec<CodedRun<'_>> = present.iter().map(range).collect();
        // One run needs no keys to be cut, and then need not be in order.
        let mut cuts = match runs[..] {
            [run] => cut(0..run.recs.len(), parts).map(|piece| vec![piece.end]).collect(),
            _ => self.splitter.cuts(worker, &runs, parts, lopsided)?,
        };
        cuts.push(runs.iter().map(|run| run.recs.len()).collect());
        let mut piece: JobRanges = job.iter().map(|range| range.start..range.start).collect();
        let next = |cut: Vec<usize>| {
            for (&run, taken) in present.iter().zip(cut) {
                piece[run] = piece[run].end..(job[run].start + taken).clamp(piece[run].end, job[run].end);
            }
            piece.clone()
        };
        Ok(cuts.into_iter().map(next).filter(|piece| records(piece) > 0).collect())
    }
}

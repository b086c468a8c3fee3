//! The parallel K-way merge. A job owns a stretch of each run and a piece of the output. Large
//! jobs are split before they start, and a running job splits again when a worker is idle.

#![allow(unsafe_code)]

use std::sync::Mutex;

use super::split::{self, Cut, Split, Splitter};
use super::{Merger, Method, Run};
use crate::Result;
use crate::context::{Context, Piece, Sink};
use crate::keys::Rec;
use crate::runtime::{self, Segment, Worker, group_at, lock};
use crate::tuning::{JOBS_PER_RESPLIT, JOBS_PER_WORKER, MOST_JOBS_PER_SPLIT};

/// Runs to merge into one sink.
pub(crate) struct Merge<'a> {
    pub runs: Vec<Run<'a>>,
    pub sink: &'a dyn Sink,
    /// The group that should do it, or `None` for all.
    pub group: Option<usize>,
}

struct Job<'a> {
    merge: usize,
    /// None is empty.
    runs: Vec<Run<'a>>,
    piece: Piece<'a>,
    /// The split that made this job left it nearly as large as before.
    lopsided: bool,
}

struct Driver<'a> {
    context: &'a Context<'a>,
    splitter: &'a dyn Split,
    /// Larger jobs are split before they start.
    job_keys: usize,
    /// For each merge, which group writes which output positions.
    homes: Vec<Vec<Segment>>,
    /// Per worker, its finished pieces and their merges.
    finished: Vec<Mutex<Vec<(usize, Piece<'a>)>>>,
}

/// Does all `merges` at once. Each has a sink of its own.
pub(crate) fn merge(context: &Context<'_>, splitter: Splitter, merges: Vec<Merge<'_>>) -> Result<()> {
    let call = context.call;
    let (mut jobs, mut homes) = (Vec::new(), Vec::new());
    for (index, Merge { mut runs, sink, group }) in merges.into_iter().enumerate() {
        context.open(sink)?;
        runs.retain(|run| !run.recs.is_empty());
        let len = split::total(&runs);
        homes.push(group.map_or_else(|| call.spread(len), |group| vec![Segment { range: 0..len, group }]));
        // SAFETY: this is the sink's only piece.
        jobs.push(Job { merge: index, runs, piece: unsafe { Piece::new(sink, 0, len) }, lopsided: false });
    }
    jobs.retain(|job| !job.runs.is_empty());
    let total: usize = jobs.iter().map(|job| job.piece.room()).sum();
    let splitter = splitter.build(total.div_ceil(call.workers()));
    let driver = Driver {
        context,
        splitter: &*splitter,
        job_keys: total.div_ceil(call.workers() * JOBS_PER_WORKER).max(context.tuning.min_job),
        homes,
        finished: (0..call.workers()).map(|_| Mutex::default()).collect(),
    };
    call.phase("merge", total, |caller| jobs.into_iter().for_each(|job| driver.spawn(caller, job)))?;

    let mut pieces: Vec<_> = driver.finished.into_iter().flat_map(runtime::unwrap).collect();
    pieces.sort_unstable_by_key(|(merge, piece)| (*merge, piece.position()));
    context.mend_borders("merge", pieces.into_iter().map(|(_, piece)| piece).collect())
}

impl<'a> Driver<'a> {
    fn spawn<'env>(&'env self, worker: &Worker<'_, 'env>, job: Job<'a>) {
        let middle = job.piece.position() + job.piece.room() / 2;
        let group = group_at(&self.homes[job.merge], middle);
        worker.spawn(group, move |worker| self.start(worker, job));
    }

    fn start<'env>(&'env self, worker: &Worker<'_, 'env>, mut job: Job<'a>) -> Result<()> {
        let parts = job.piece.room().div_ceil(self.job_keys);
        if parts > 1 && self.split(worker, &mut job, parts.min(MOST_JOBS_PER_SPLIT)) {
            return Ok(());
        }
        self.run(worker, job)
    }

    /// Hands all unwritten output of `job` to new jobs, or returns false if it cannot be split.
    fn split<'env>(&'env self, worker: &Worker<'_, 'env>, job: &mut Job<'a>, parts: usize) -> bool {
        let len = job.piece.room();
        let pieces = worker.splitting(|| {
            let by = |splitter: &dyn Split| apply(&job.runs, splitter.cuts(self.context, &job.runs, parts));
            let pieces = if job.lopsided { Vec::new() } else { by(self.splitter) };
            // Halving always leaves a quarter on each side, which bounds the depth of splitting.
            if pieces.len() > 1 { pieces } else { by(&split::Binary) }
        });
        if pieces.len() < 2 {
            return false;
        }
        for runs in pieces.into_iter().rev() {
            let size = split::total(&runs);
            self.spawn(
                worker,
                Job {
                    merge: job.merge,
                    runs,
                    piece: job.piece.split_off(size),
                    lopsided: size > len - len / 8,
                },
            );
        }
        true
    }

    fn run<'env>(&'env self, worker: &Worker<'_, 'env>, mut job: Job<'a>) -> Result<()> {
        let tuning = self.context.tuning;
        let runs = job.runs.clone();
        let mut merger = Merger::new(self.context, &runs.iter().map(|run| run.recs).collect::<Vec<_>>());
        let mut chunk = vec![Rec::default(); tuning.merge_chunk.min(job.piece.room())];
        let (mut may_split, mut resplit) = (true, false);
        while job.piece.room() > 0 {
            worker.check()?;
            let chunk = &mut chunk[..tuning.merge_chunk.min(job.piece.room())];
            merger.fill(self.context, chunk);
            job.piece.push(chunk);
            worker.advance(chunk.len());
            if may_split && job.piece.room() >= 2 * tuning.min_job && worker.someone_starves() {
                let rest = runs
                    .iter()
                    .enumerate()
                    .map(|(index, run)| Run { recs: merger.progress(index).0, ..*run });
                job.runs = rest.filter(|run| !run.recs.is_empty()).collect();
                let parts = (job.piece.room() / tuning.min_job).min(JOBS_PER_RESPLIT);
                resplit = self.split(worker, &mut job, parts);
                may_split = false;
            }
        }
        worker.count(|counters| {
            counters.resplits += u64::from(resplit);
            *match merger.method {
                Method::Copy(_) => &mut counters.copy_jobs,
                Method::Binary(_) => &mut counters.binary_jobs,
                Method::Multiway(_) => &mut counters.multiway_jobs,
            } += 1;
            for (index, run) in runs.iter().enumerate() {
                let local = run.group == worker.group;
                *(if local { &mut counters.local_key_reads } else { &mut counters.remote_key_reads }) +=
                    merger.progress(index).1;
            }
        });
        lock(&self.finished[worker.id]).push((job.merge, job.piece));
        Ok(())
    }
}

/// The runs between each cut and the next, without empty runs or parts.
///
/// Every record lands in exactly one part, even if inconsistent keys made the cuts cross.
fn apply<'a>(runs: &[Run<'a>], mut cuts: Vec<Cut>) -> Vec<Vec<Run<'a>>> {
    cuts.push(runs.iter().map(|run| run.recs.len()).collect());
    let mut taken = vec![0; runs.len()];
    let part = |cut: Cut| -> Vec<Run<'a>> {
        let stretch = |((run, taken), end): ((&Run<'a>, &mut usize), usize)| {
            let start = std::mem::replace(taken, end.clamp(*taken, run.recs.len()));
            Run { recs: &run.recs[start..*taken], ..*run }
        };
        runs.iter().zip(&mut taken).zip(cut).map(stretch).filter(|run| !run.recs.is_empty()).collect()
    };
    cuts.into_iter().map(part).filter(|runs| !runs.is_empty()).collect()
}

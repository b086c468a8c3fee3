//! The parallel K-way merge. A job owns a range of each run and a piece of the output. Large
//! jobs are split before they start, and a running job splits again when a worker is idle.

use std::sync::{Arc, Mutex};

use super::policy::JobPolicy;
use super::split::{self, AnySplitter, Cut, Guarded, Runs, SharedCuts, Splitter};
use super::{CodedRun, MergeKind, Merger};
use crate::Result;
use crate::context::{Context, Piece, Sink};
use crate::keys::Rec;
use crate::runtime::{self, Segment, Worker, cut, group_at, lock};
use crate::tuning::JOBS_PER_RESPLIT;

/// Runs to merge into one sink.
pub(crate) struct Merge<'a> {
    pub runs: Vec<CodedRun<'a>>,
    pub sink: &'a mut dyn Sink,
    /// The group that should do it, or `None` for all.
    pub group: Option<usize>,
}

struct Job<'a> {
    merge: usize,
    /// None is empty.
    runs: Vec<CodedRun<'a>>,
    piece: Piece<'a>,
    /// The split that made this job left it nearly as large as before.
    lopsided: bool,
}

struct Driver<'a> {
    context: &'a Context<'a>,
    splitter: Guarded<'a>,
    /// Each job's worker finds the job's ends itself.
    is_merge_path: bool,
    policy: JobPolicy,
    /// For each merge, which group writes which output positions.
    homes: Vec<Vec<Segment>>,
    /// Per worker, its finished pieces and their merges.
    finished: Vec<Mutex<Vec<(usize, Piece<'a>)>>>,
}

/// Does all `merges` at once. Each has a sink of its own.
pub(crate) fn merge(context: &Context<'_>, splitter: AnySplitter<'_>, merges: Vec<Merge<'_>>) -> Result<()> {
    let call = context.call;
    let mut jobs = Vec::new();
    let mut homes = Vec::new();
    for (index, Merge { mut runs, sink, group }) in merges.into_iter().enumerate() {
        context.open(sink)?;
        runs.retain(|run| !run.recs.is_empty());
        let len = split::total(&runs);
        homes.push(group.map_or_else(|| call.spread(len), |group| vec![Segment { range: 0..len, group }]));
        jobs.push(Job { merge: index, runs, piece: Piece::whole(sink, len), lopsided: false });
    }
    jobs.retain(|job| !job.runs.is_empty());
    let total: usize = jobs.iter().map(|job| job.piece.room()).sum();
    let policy = JobPolicy::new(context, total);
    let driver = Driver {
        context,
        splitter: Guarded::new(context, splitter, policy.share()),
        is_merge_path: matches!(splitter, AnySplitter::Builtin(Splitter::MergePath)),
        policy,
        homes,
        finished: (0..call.workers()).map(|_| Mutex::default()).collect(),
    };
    call.phase("merge", total, |caller| jobs.into_iter().for_each(|job| driver.spawn(caller, job)))?;

    let mut pieces: Vec<_> = driver.finished.into_iter().flat_map(runtime::unwrap).collect();
    pieces.sort_unstable_by_key(|(merge, piece)| (*merge, piece.position()));
    context.mend_borders("merge", pieces.into_iter().map(|(_, piece)| piece).collect())
}

impl<'a> Driver<'a> {
    /// The group that should write `piece`.
    fn home(&self, merge: usize, piece: &Piece<'_>) -> usize {
        group_at(&self.homes[merge], piece.position() + piece.room() / 2)
    }

    fn spawn<'env>(&'env self, worker: &Worker<'_, 'env>, job: Job<'a>) {
        worker.spawn(self.home(job.merge, &job.piece), move |worker| self.start(worker, job));
    }

    fn start<'env>(&'env self, worker: &Worker<'_, 'env>, mut job: Job<'a>) -> Result<()> {
        let jobs = job.piece.room().div_ceil(self.policy.job_limit());
        if jobs > 1 && self.split(worker, &mut job, jobs)? {
            return Ok(());
        }
        self.run(worker, job)
    }

    /// Hands all unwritten output of `job` to about `jobs` new ones, or returns false if it cannot be split.
    fn split<'env>(&'env self, worker: &Worker<'_, 'env>, job: &mut Job<'a>, jobs: usize) -> Result<bool> {
        if self.is_merge_path {
            self.split_by_rank(worker, job, jobs);
            return Ok(true);
        }
        let len = job.piece.room();
        let shares = apply(&job.runs, self.splitter.cuts(worker, &job.runs, jobs, job.lopsided)?);
        if shares.len() < 2 {
            return Ok(false);
        }
        for runs in shares.into_iter().rev() {
            let size = split::total(&runs);
            let lopsided = self.splitter.is_lopsided(size, len);
            self.spawn(worker, Job { merge: job.merge, runs, piece: job.piece.split_off(size), lopsided });
        }
        Ok(true)
    }

    /// The merge path: only the output is cut here. The task that gets a piece of it finds the records for it.
    fn split_by_rank<'env>(&'env self, worker: &Worker<'_, 'env>, job: &mut Job<'a>, jobs: usize) {
        let known = SharedCuts::new(job.runs.iter().map(|run| run.recs.len()).collect());
        let merge = job.merge;
        let shared = Arc::new((job.runs.clone(), known));
        for ranks in cut(0..job.piece.room(), jobs).collect::<Vec<_>>().into_iter().rev() {
            let piece = job.piece.split_off(ranks.len());
            let shared = Arc::clone(&shared);
            worker.spawn(self.home(merge, &piece), move |worker| {
                let (all, known) = &*shared;
                let [start, end] = Runs::booked(self.context, worker, all, |runs| {
                    [ranks.start, ranks.end].map(|rank| known.find(runs, rank))
                });
                let between = |(index, run): (usize, &CodedRun<'a>)| CodedRun {
                    recs: &run.recs[start[index]..end[index]],
                    ..*run
                };
                let runs = all.iter().enumerate().map(between).filter(|run| !run.recs.is_empty()).collect();
                self.start(worker, Job { merge, runs, piece, lopsided: false })
            });
        }
    }

    fn run<'env>(&'env self, worker: &Worker<'_, 'env>, mut job: Job<'a>) -> Result<()> {
        let tuning = self.context.tuning;
        let runs = job.runs.clone();
        let mut merger = Merger::new(self.context, &runs.iter().map(|run| run.recs).collect::<Vec<_>>());
        let mut chunk = vec![Rec::default(); tuning.merge_chunk.min(job.piece.room())];
        let mut may_split = true;
        let mut resplit = false;
        self.policy.start(job.piece.room());
        while job.piece.room() > 0 {
            worker.check()?;
            let before = job.piece.room();
            let chunk = &mut chunk[..tuning.merge_chunk.min(job.piece.room())];
            merger.fill(self.context, chunk);
            job.piece.push(chunk);
            worker.advance(chunk.len());
            let left = job.piece.room();
            if self.policy.may_resplit(before, left)
                && may_split
                && left >= 2 * tuning.min_job
                && worker.someone_starves()
            {
                let rest = runs
                    .iter()
                    .enumerate()
                    .map(|(index, run)| CodedRun { recs: merger.progress(index).0, ..*run });
                job.runs = rest.filter(|run| !run.recs.is_empty()).collect();
                self.policy.hand_back(left);
                resplit = self.split(worker, &mut job, (left / tuning.min_job).min(JOBS_PER_RESPLIT))?;
                // The job goes on with what it has kept: nothing, or all.
                self.policy.start(job.piece.room());
                self.policy.may_resplit(left, job.piece.room());
                may_split = false;
            }
        }
        worker.count(|counters| {
            counters.merge_chars += merger.compared();
            counters.resplits += u64::from(resplit);
            *match merger.method {
                MergeKind::Copy(_) => &mut counters.copy_jobs,
                MergeKind::Binary(_) => &mut counters.binary_jobs,
                MergeKind::Multiway(_) => &mut counters.multiway_jobs,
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

/// The runs between each cut and the next, without empty runs or jobs.
///
/// Every record lands in exactly one job, even if inconsistent keys made the cuts cross.
fn apply<'a>(runs: &[CodedRun<'a>], mut cuts: Vec<Cut>) -> Vec<Vec<CodedRun<'a>>> {
    cuts.push(runs.iter().map(|run| run.recs.len()).collect());
    let mut taken = vec![0; runs.len()];
    let job = |cut: Cut| -> Vec<CodedRun<'a>> {
        let between = |((run, taken), end): ((&CodedRun<'a>, &mut usize), usize)| {
            let start = std::mem::replace(taken, end.clamp(*taken, run.recs.len()));
            CodedRun { recs: &run.recs[start..*taken], ..*run }
        };
        runs.iter().zip(&mut taken).zip(cut).map(between).filter(|run| !run.recs.is_empty()).collect()
    };
    cuts.into_iter().map(job).filter(|runs| !runs.is_empty()).collect()
}

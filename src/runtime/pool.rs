//! The work-stealing workers.
//!
//! 1. A task is queued only in its home group: in a member's deque, or in the group's inbox.
//! 2. Queueing a task wakes a member, so every task runs even if nobody helps.
//! 3. A worker takes from its own deque, then its inbox, then its group's deques, and last, if
//!    helping is on, from the nearest group that has no idle member.

use std::cell::Cell;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use crossbeam_deque::{Injector, Steal, Stealer, Worker as Deque};
use crossbeam_utils::CachePadded;

use super::layout::{Layout, Pinning};
use super::sleep::Sleep;
use crate::os::{self, CoreClaim};
use crate::tuning::IDLE_PATIENCE;
use crate::{Error, Result};

/// A task never unwinds.
pub(super) type QueuedTask = Box<dyn FnOnce(&Member<'_>, FoundIn) + Send>;

/// Where a worker found a task.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FoundIn {
    Queued,
    LocalSteal,
    RemoteSteal,
}

thread_local! {
    static IS_WORKER: Cell<bool> = const { Cell::new(false) };
}

struct Station {
    inbox: Injector<QueuedTask>,
    sleep: Sleep,
    /// Members without a task. Written only when one runs dry or finds work again.
    idle: CachePadded<AtomicUsize>,
}

struct Queues {
    layout: Arc<Layout>,
    stations: Vec<Station>,
    stealers: Vec<Stealer<QueuedTask>>,
    closing: AtomicBool,
}

impl Queues {
    fn has_tasks(&self, group: usize) -> bool {
        let members = self.layout.groups[group].workers.clone();
        !self.stations[group].inbox.is_empty() || self.stealers[members].iter().any(|deque| !deque.is_empty())
    }

    fn is_busy(&self, group: usize) -> bool {
        self.stations[group].idle.load(SeqCst) == 0
    }

    /// The groups that `group` may help, and that may help it.
    fn partners(&self, group: usize) -> impl Iterator<Item = usize> {
        let neighbours = &self.layout.groups[group].neighbours;
        neighbours[..if self.layout.helping { neighbours.len() } else { 0 }].iter().copied()
    }

    fn announce(&self, group: usize) {
        if !self.stations[group].sleep.wake(1) && self.is_busy(group) {
            self.partners(group).any(|helper| self.stations[helper].sleep.wake(1));
        }
    }

    fn submit(&self, group: usize, task: QueuedTask) {
        self.stations[group].inbox.push(task);
        self.announce(group);
    }
}

/// One worker thread's view of the pool.
pub(super) struct Member<'a> {
    pub id: usize,
    pub group: usize,
    deque: Deque<QueuedTask>,
    queues: &'a Queues,
}

impl Member<'_> {
    pub fn submit(&self, group: usize, task: QueuedTask) {
        if group == self.group {
            self.deque.push(task);
            self.queues.announce(group);
        } else {
            self.queues.submit(group, task);
        }
    }

    /// Whether some worker would take a new task of `group`, and has none to take.
    pub fn someone_starves(&self, group: usize) -> bool {
        let idle = |group: usize| self.queues.stations[group].idle.load(Relaxed) > 0;
        self.deque.is_empty()
            && (idle(group) || self.queues.partners(group).any(idle))
            && !self.queues.has_tasks(group)
    }

    fn steal_from(&self, group: usize) -> Option<QueuedTask> {
        let members = &self.queues.stealers[self.queues.layout.groups[group].workers.clone()];
        let (before, after) = members.split_at(self.id % members.len());
        after
            .iter()
            .chain(before)
            .filter(|deque| !deque.is_empty())
            .find_map(|deque| persist(|| deque.steal()))
    }

    fn find(&self) -> Option<(QueuedTask, FoundIn, usize)> {
        let inbox = |group: usize| persist(|| self.queues.stations[group].inbox.steal());
        if let Some(task) = self.deque.pop().or_else(|| inbox(self.group)) {
            return Some((task, FoundIn::Queued, self.group));
        }
        if let Some(task) = self.steal_from(self.group) {
            return Some((task, FoundIn::LocalSteal, self.group));
        }
        let mut busy = self.queues.partners(self.group).filter(|&group| self.queues.is_busy(group));
        busy.find_map(|group| {
            Some((inbox(group).or_else(|| self.steal_from(group))?, FoundIn::RemoteSteal, group))
        })
    }

    /// Waits for a task, or returns `None` when the pool closes.
    fn wait(&self) -> Option<(QueuedTask, FoundIn, usize)> {
        let queues = self.queues;
        let wants_help = |group| queues.is_busy(group) && queues.has_tasks(group);
        let mut since = Instant::now();
        while !queues.closing.load(Relaxed) {
            if let Some(found) = self.find() {
                return Some(found);
            }
            if since.elapsed() < IDLE_PATIENCE {
                thread::yield_now();
                continue;
            }
            queues.stations[self.group].sleep.sleep_unless(|| {
                queues.closing.load(Relaxed)
                    || queues.has_tasks(self.group)
                    || queues.partners(self.group).any(wants_help)
            });
            since = Instant::now();
        }
        None
    }

    /// The worker's life. It starts out counted as idle.
    fn work(&self) {
        let idle = &self.queues.stations[self.group].idle;
        while let Some((task, source, home)) = self.wait() {
            idle.fetch_sub(1, SeqCst);
            // Tasks that were queued while this worker counted as idle called nobody else.
            if self.queues.has_tasks(home) {
                self.queues.announce(home);
            }
            task(self, source);
            while let Some((task, source, _)) = self.find() {
                task(self, source);
            }
            idle.fetch_add(1, SeqCst);
        }
    }
}

fn persist(mut attempt: impl FnMut() -> Steal<QueuedTask>) -> Option<QueuedTask> {
    std::iter::repeat_with(&mut attempt).find(|steal| !steal.is_retry()).and_then(Steal::success)
}

/// Running workers. Dropping the pool joins them.
pub(crate) struct Pool {
    queues: Arc<Queues>,
    threads: Vec<JoinHandle<()>>,
    _claims: Vec<CoreClaim>,
    process: u32,
    /// Why the kernel would not pin a worker, if so.
    pub(super) pinning_refused: Option<String>,
}

impl Pool {
    /// Each thread's name is `numasort-`, `label` and its node's number.
    pub fn start(layout: &Arc<Layout>, label: &str) -> Result<Self> {
        let deques: Vec<Deque<QueuedTask>> = (0..layout.workers()).map(|_| Deque::new_lifo()).collect();
        let station = |members: usize| Station {
            inbox: Injector::new(),
            sleep: Sleep::new(),
            idle: AtomicUsize::new(members).into(),
        };
        let queues = Arc::new(Queues {
            layout: Arc::clone(layout),
            stations: layout.groups.iter().map(|group| station(group.workers.len())).collect(),
            stealers: deques.iter().map(Deque::stealer).collect(),
            closing: AtomicBool::new(false),
        });
        let (cpu_sets, claims) = assign_cpus(layout);
        let mut pool = Self {
            queues,
            threads: Vec::new(),
            _claims: claims,
            process: std::process::id(),
            pinning_refused: None,
        };
        let (report, reports) = mpsc::channel::<io::Result<()>>();
        for (id, (deque, cpus)) in deques.into_iter().zip(cpu_sets).enumerate() {
            let queues = Arc::clone(&pool.queues);
            let report = report.clone();
            let group = layout.group_of(id);
            let name = format!("numasort-{label}{}", layout.groups[group].node());
            let life = move || {
                IS_WORKER.set(true);
                let _ = report.send(cpus.map_or(Ok(()), |cpus| os::pin(&cpus)));
                drop(report);
                Member { id, group, deque, queues: &queues }.work();
            };
            pool.threads.push(thread::Builder::new().name(name).spawn(life).map_err(Error::Thread)?);
        }
        drop(report);
        pool.pinning_refused = reports.iter().filter_map(Result::err).last().map(|error| error.to_string());
        Ok(pool)
    }

    /// Whether this thread can hand the pool work and wait for it. A worker cannot, for it may be
    /// the only one; nor can a forked child, which has no workers.
    pub fn is_usable(&self) -> bool {
        !IS_WORKER.get() && self.process == std::process::id()
    }

    /// Whether a worker is idle, and no task waits for it.
    #[cfg(test)]
    pub fn has_spare_worker(&self) -> bool {
        let groups = || 0..self.queues.stations.len();
        !groups().any(|group| self.queues.has_tasks(group))
            && !groups().all(|group| self.queues.is_busy(group))
    }

    pub(super) fn submit(&self, group: usize, task: QueuedTask) {
        self.queues.submit(group, task);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.process != std::process::id() {
            // The threads belong to the parent process.
            return std::mem::forget(std::mem::take(&mut self.threads));
        }
        self.queues.closing.store(true, Relaxed);
        for station in &self.queues.stations {
            station.sleep.wake(usize::MAX);
        }
        for thread in self.threads.drain(..) {
            // Tasks never unwind, so there is no panic to pass on.
            let _ = thread.join();
        }
    }
}

/// The CPUs to pin each worker to.
fn assign_cpus(layout: &Layout) -> (Vec<Option<Vec<usize>>>, Vec<CoreClaim>) {
    let mut sets = Vec::new();
    let mut claims = Vec::new();
    for group in &layout.groups {
        let count = group.workers.len();
        match layout.pinning {
            Pinning::Nodes if layout.is_real() => sets.extend(vec![Some(group.cpus.clone()); count]),
            Pinning::Cores if layout.is_real() => {
                let mut cores = Vec::new();
                let mut shared = Vec::new();
                for &cpu in &group.cpus {
                    match (cores.len() < count).then(|| os::claim_core(cpu)).flatten() {
                        Some(claim) => {
                            claims.push(claim);
                            cores.push(cpu);
                        }
                        None => shared.push(cpu),
                    }
                }
                // Where cores must be shared, processes start from different ones.
                let start = std::process::id() as usize % shared.len().max(1);
                shared.rotate_left(start);
                sets.extend(cores.iter().chain(&shared).cycle().take(count).map(|&cpu| Some(vec![cpu])));
            }
            _ => sets.extend(vec![None; count]),
        }
    }
    (sets, claims)
}

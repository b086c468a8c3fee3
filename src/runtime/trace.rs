//! A record of every task, and the work and critical path that follow from it.

use std::io::{self, Write};
use std::time::Duration;

/// One task, or one interlude that the calling thread ran between two phases.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Task {
    /// The phase that it belongs to, or `serial` for the calling thread.
    pub phase: &'static str,
    /// The worker that ran it, or `None` for the calling thread.
    pub worker: Option<usize>,
    /// That worker's node.
    pub node: usize,
    /// Wall-clock time from the start of the call.
    pub start: Duration,
    /// Wall-clock length.
    pub wall: Duration,
    /// Processor time, which leaves out waiting for a CPU.
    pub cpu: Duration,
    /// The keys or bytes that it finished.
    pub size: usize,
    /// Which of the call's barriers it ran before.
    pub(super) stage: usize,
    /// Processor time along its chain of spawners within the stage, its own included.
    pub(super) path: Duration,
}

/// All tasks of one call, in order of their start.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub(super) tasks: Vec<Task>,
}

impl Trace {
    /// The tasks.
    pub fn tasks(&self) -> &[Task] {
        &self.tasks
    }

    /// The processor time of all tasks.
    pub fn work(&self) -> Duration {
        self.tasks.iter().map(|task| task.cpu).sum()
    }

    /// The processor time of the longest chain of tasks that had to run one after another.
    pub fn critical_path(&self) -> Duration {
        self.critical_path_by_phase().iter().map(|&(_, path)| path).sum()
    }

    /// Each phase's part of the critical path.
    pub(crate) fn critical_path_by_phase(&self) -> Vec<(&'static str, Duration)> {
        let mut phases = Vec::new();
        for (phase, _, path) in self.stages() {
            add_time(&mut phases, phase, path);
        }
        phases
    }

    /// The speed-up that these same tasks would show on `workers` workers, by Graham's bound for
    /// a greedy scheduler. It is a model: it ignores memory bandwidth, caches and remote accesses.
    pub fn modelled_speedup(&self, workers: usize) -> f64 {
        let time = |(_, work, path): (_, Duration, Duration)| {
            work.saturating_sub(path).as_secs_f64() / workers.max(1) as f64 + path.as_secs_f64()
        };
        self.work().as_secs_f64() / self.stages().map(time).sum::<f64>().max(f64::MIN_POSITIVE)
    }

    /// The phase, work and critical path between each barrier and the next.
    fn stages(&self) -> impl Iterator<Item = (&'static str, Duration, Duration)> {
        self.tasks.chunk_by(|a, b| a.stage == b.stage).map(|tasks| {
            let longest = tasks.iter().map(|task| task.path).max().unwrap_or_default();
            (tasks[0].phase, tasks.iter().map(|task| task.cpu).sum(), longest)
        })
    }

    /// Writes the Chrome trace-event format, which Perfetto opens: a track for each worker.
    ///
    /// # Errors
    /// If `out` fails.
    pub fn write_chrome(&self, out: impl Write) -> io::Result<()> {
        let mut out = io::BufWriter::new(out);
        write!(
            out,
            r#"{{"traceEvents":[{{"ph":"M","pid":1,"name":"process_name","args":{{"name":"numasort"}}}}"#
        )?;
        let mut named = std::collections::HashSet::new();
        for task in &self.tasks {
            let track = task.worker.map_or(1, |worker| worker + 2);
            if named.insert(track) {
                let name = task
                    .worker
                    .map_or("caller".into(), |worker| format!("node {} worker {worker}", task.node));
                write!(
                    out,
                    ",\n{{\"ph\":\"M\",\"pid\":1,\"tid\":{track},\"name\":\"thread_name\",\"args\":{{\"name\":\"{name}\"}}}}"
                )?;
            }
            let [start, wall, cpu] =
                [task.start, task.wall, task.cpu].map(|time| time.as_nanos() as f64 / 1e3);
            write!(
                out,
                ",\n{{\"ph\":\"X\",\"pid\":1,\"tid\":{track},\"name\":\"{}\",\"ts\":{start},\"dur\":{wall},",
                task.phase
            )?;
            write!(out, "\"args\":{{\"cpu_us\":{cpu},\"size\":{}}}}}", task.size)?;
        }
        writeln!(out, "]}}")?;
        out.flush()
    }
}

pub(super) fn add_time(phases: &mut Vec<(&'static str, Duration)>, phase: &'static str, time: Duration) {
    match phases.iter_mut().find(|(name, _)| *name == phase) {
        Some((_, sum)) => *sum += time,
        None => phases.push((phase, time)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn barriers_add_up_and_parallel_tasks_do_not() {
        let ms = Duration::from_millis;
        let task = |stage, cpu, path| Task {
            phase: "sort",
            worker: None,
            node: 0,
            start: ms(0),
            wall: ms(0),
            cpu: ms(cpu),
            size: 0,
            stage,
            path: ms(path),
        };
        let trace = Trace { tasks: vec![task(0, 2, 2), task(1, 10, 10), task(1, 10, 14), task(1, 10, 10)] };
        assert_eq!((trace.work(), trace.critical_path()), (ms(32), ms(16)));
        assert!((trace.modelled_speedup(1) - 1.0).abs() < 1e-9);
        assert!((trace.modelled_speedup(4) - 32.0 / 20.0).abs() < 1e-9);
    }
}

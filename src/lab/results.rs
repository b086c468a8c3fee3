//! What a study measures. It is stored as `results.json`, with the fields' names as keys. A key that has been released
//! must stay, which `tests/command/released.rs` checks.

use std::time::Instant;

use serde::Serialize;

use super::describe::Description;
use crate::external::{SpillStats, Strategy};
use crate::{Algorithm, Stats, Topology, Trace};

pub(super) const MODELLED_WORKERS: [usize; 6] = [8, 16, 32, 64, 128, 256];

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Setting {
    pub algorithm: Algorithm,
    pub splitter: &'static str,
    pub threads: usize,
    pub nodes: usize,
    pub cache_chars: usize,
    /// The paper's baseline: one pS5 over interleaved memory, unpinned.
    pub baseline: bool,
    pub emulated: bool,
    pub oversubscribed: bool,
}

impl Setting {
    /// The name of the setting's *family*: all settings with this algorithm and these nodes.
    pub fn family(&self) -> String {
        let emulated = if self.emulated { "emulated " } else { "" };
        match self.nodes {
            _ if self.baseline => "baseline: one ps5, interleaved, unpinned".into(),
            1 => format!("{}, 1 {emulated}node", name(self.algorithm)),
            nodes => format!("{}, {nodes} {emulated}nodes", name(self.algorithm)),
        }
    }

    pub fn workers(&self) -> String {
        format!("{} workers{}", self.threads, if self.oversubscribed { " (oversubscribed)" } else { "" })
    }
}

/// All repeats of the sort with one setting. The counters are those of the fastest repeat.
#[derive(Serialize)]
pub(super) struct Measurement {
    #[serde(flatten)]
    pub setting: Setting,
    /// This and `merge_seconds` are the least of the repeats.
    pub total_seconds: f64,
    pub slowest_seconds: f64,
    pub merge_seconds: f64,
    pub splitting_seconds: f64,
    pub merge_jobs: u64,
    pub local_key_reads: u64,
    pub remote_key_reads: u64,
    pub local_steals: u64,
    pub remote_steals: u64,
    pub peak_scratch_bytes: usize,
    /// This and the next three come from one more repeat, which is traced.
    pub work_seconds: f64,
    pub critical_path_seconds: f64,
    pub critical_path_by_phase: serde_json::Map<String, serde_json::Value>,
    pub modelled_speedup: serde_json::Map<String, serde_json::Value>,
    pub median_seconds: f64,
    pub merge_median_seconds: f64,
    pub merge_slowest_seconds: f64,
    pub merge_chars: u64,
    pub split_key_reads: u64,
    pub split_chars: u64,
    #[serde(skip)]
    pub trace: Trace,
    #[serde(skip)]
    pub repeats: Vec<Stats>,
}

impl Measurement {
    pub fn spread(&self, value: impl Fn(&Stats) -> f64) -> Spread {
        Spread::of(self.repeats.iter().map(value))
    }
}

/// One splitter on runs of one shape and number.
#[derive(Serialize)]
pub(super) struct ShapedMerge {
    pub shape: String,
    pub ways: usize,
    pub splitter: &'static str,
    pub keys: usize,
    pub threads: usize,
    #[serde(flatten)]
    pub seconds: Spread,
    /// This and all that follows come from one more merge, on one thread, and are the same on any machine.
    pub planned_workers: usize,
    pub jobs: u64,
    pub largest_job_over_mean: f64,
    pub split_key_reads: u64,
    pub split_chars: u64,
    pub merge_key_reads: u64,
    pub merge_chars: u64,
}

/// The least, the median and the most of a measurement's repeats.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Spread {
    #[serde(rename = "least_seconds")]
    pub least: f64,
    #[serde(rename = "median_seconds")]
    pub median: f64,
    #[serde(rename = "most_seconds")]
    pub most: f64,
}

impl Spread {
    /// Panics if there are no `values`.
    pub fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self {
            least: values[0],
            median: values[last / 2].midpoint(values[last.div_ceil(2)]),
            most: values[last],
        }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { least: self.least * factor, median: self.median * factor, most: self.most * factor }
    }
}

pub(super) fn merge_seconds(stats: &Stats) -> f64 {
    stats.phases.iter().find(|(phase, _)| *phase == "merge").map_or(0.0, |(_, time)| time.as_secs_f64())
}

#[derive(Serialize)]
pub(super) struct External {
    pub strategy: Strategy,
    pub memory_bytes: usize,
    pub total_seconds: f64,
    #[serde(flatten)]
    pub spill: SpillStats,
}

#[derive(Serialize)]
pub(super) struct Results {
    pub format_version: u32,
    pub file: String,
    pub suffixes: bool,
    pub input: Description,
    pub machine: Topology,
    pub simd: &'static str,
    pub repeats: u32,
    pub burstsort_without: Vec<String>,
    pub model: &'static str,
    pub runs: Vec<Measurement>,
    pub external: Vec<External>,
    pub guards_off: Vec<String>,
    pub policies: Vec<String>,
    pub merges: Vec<ShapedMerge>,
}

/// The name that an option's value has on the command line.
pub(super) fn name(value: impl clap::ValueEnum) -> String {
    value.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
}

/// How long `body` takes, and its result.
pub(super) fn seconds<R>(body: impl FnOnce() -> R) -> (f64, R) {
    let started = Instant::now();
    let result = body();
    (started.elapsed().as_secs_f64(), result)
}

/// The items grouped by `label`, in order of first appearance.
pub(super) fn grouped<'r, T>(
    items: impl IntoIterator<Item = &'r T>,
    label: impl Fn(&T) -> String,
) -> Vec<(String, Vec<&'r T>)> {
    let mut groups: Vec<(String, Vec<_>)> = Vec::new();
    for item in items {
        match groups.iter_mut().find(|(name, _)| *name == label(item)) {
            Some((_, members)) => members.push(item),
            None => groups.push((label(item), vec![item])),
        }
    }
    groups
}

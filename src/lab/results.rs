//! What a study measures. It is stored as `results.json`, whose keys later releases keep.

use std::time::Instant;

use serde::Serialize;

use super::describe::Description;
use crate::external::{SpillStats, Strategy};
use crate::{Algorithm, Splitter, Topology, Trace};

pub(super) const MODELLED_WORKERS: [usize; 6] = [8, 16, 32, 64, 128, 256];

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(super) struct Setting {
    pub algorithm: Algorithm,
    pub splitter: Splitter,
    pub threads: usize,
    pub nodes: usize,
    pub cache_chars: usize,
    /// The paper's baseline: one pS5 over interleaved memory, unpinned.
    pub baseline: bool,
    pub emulated: bool,
    pub oversubscribed: bool,
}

#[derive(Serialize)]
pub(super) struct Measurement {
    #[serde(flatten)]
    pub setting: Setting,
    pub total_seconds: f64,
    pub slowest_seconds: f64,
    /// The least of the repeats.
    pub merge_seconds: f64,
    pub splitting_seconds: f64,
    pub merge_jobs: u64,
    pub local_key_reads: u64,
    pub remote_key_reads: u64,
    pub local_steals: u64,
    pub remote_steals: u64,
    pub peak_scratch_bytes: usize,
    /// These come from one more run, which is traced.
    pub work_seconds: f64,
    pub critical_path_seconds: f64,
    pub critical_path_by_phase: serde_json::Map<String, serde_json::Value>,
    pub modelled_speedup: serde_json::Map<String, serde_json::Value>,
    #[serde(skip)]
    pub trace: Trace,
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
}

/// The name that an option's value has on the command line.
pub(super) fn name(value: impl clap::ValueEnum) -> String {
    value.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
}

pub(super) fn seconds<R>(body: impl FnOnce() -> R) -> (f64, R) {
    let started = Instant::now();
    let result = body();
    (started.elapsed().as_secs_f64(), result)
}

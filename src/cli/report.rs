//! `--stats` and `--trace`: what an invocation reports of itself, as JSON.

use std::io::Write;

use serde_json::{Value, json};

use super::output::destination::{Destination, Written};
use crate::stream::SpillStats;
use crate::{Error, Stats, Trace};

/// A key that has been released must stay, which `tests/command/released.rs` checks.
pub(crate) fn stats_json(stats: &Stats, spill: SpillStats, written: &Written) -> Value {
    let phases: serde_json::Map<_, _> =
        stats.phases.iter().map(|(name, time)| (name.to_string(), json!(time.as_secs_f64()))).collect();
    let segments: Vec<_> =
        stats.segments.iter().map(|(node, keys)| json!({ "node": node, "keys": keys })).collect();
    let mut all = json!({
        "keys": stats.keys,
        "threads": stats.threads,
        "emulated": stats.emulated,
        "simd": stats.simd,
        "segments": segments,
        "total_seconds": stats.total.as_secs_f64(),
        "phase_seconds": phases,
        "merge_jobs": stats.counters.merge_jobs(),
        "splitting_seconds": stats.splitting.as_secs_f64(),
        "counters": stats.counters,
        "peak_scratch_bytes": stats.peak_scratch,
        "peak_resident_bytes": crate::stream::budget::proc_bytes("/proc/self/status", "VmHWM:"),
        "refused": stats.refused,
        "spill": spill,
        "output_bytes": written,
    });
    if let Some(trace) = &stats.trace {
        all["work_seconds"] = json!(trace.work().as_secs_f64());
        all["critical_path_seconds"] = json!(trace.critical_path().as_secs_f64());
    }
    all
}

pub(super) fn write_trace(file: Destination, trace: &Trace) -> crate::Result<()> {
    let mut json = Vec::new();
    trace.write_chrome(&mut json).map_err(file.failed())?;
    file.write(&json)?;
    file.commit().map(drop)
}

pub(super) fn print_stats(stats: &Stats, spill: SpillStats, written: &Written) -> crate::Result<()> {
    // In one write, since standard error may be shared.
    let line = format!("{}\n", stats_json(stats, spill, written));
    std::io::stderr().write_all(line.as_bytes()).map_err(Error::file("write", "standard error"))
}

//! `--stats`, as JSON.

use serde_json::{Value, json};

use super::output::destination::Written;
use crate::Stats;
use crate::stream::SpillStats;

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

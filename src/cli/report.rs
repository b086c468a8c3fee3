//! What the commands show besides their output: statistics and a progress bar.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde_json::{Value, json};

use crate::external::SpillStats;
use crate::{Control, Stats};

/// A shorter job shows no bar.
const LONG_JOB: Duration = Duration::from_secs(1);
const STEPS: u64 = 1000;

pub(crate) fn stats_json(stats: &Stats, spill: SpillStats) -> Value {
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
        "peak_resident_bytes": crate::external::budget::proc_bytes("/proc/self/status", "VmHWM:"),
        "refused": stats.refused,
        "spill": spill,
    });
    if let Some(trace) = &stats.trace {
        all["work_seconds"] = json!(trace.work().as_secs_f64());
        all["critical_path_seconds"] = json!(trace.critical_path().as_secs_f64());
    }
    all
}

/// A bar on standard error that starts hidden.
pub(crate) fn bar(len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:10} [{wide_bar}] {percent:>3}% {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::with_draw_target(Some(len), ProgressDrawTarget::hidden())
        .with_style(style.progress_chars("=> "))
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// A control that shows each phase's progress once the job has run long, if anyone is watching.
/// While sorted lines go to the same terminal, it shows nothing.
pub(super) fn progress(output_is_stdout: bool) -> Option<(Control, ProgressBar)> {
    let (bar, started) = (bar(STEPS), Instant::now());
    // Whatever reads a pipe may well print to this terminal too.
    let shares_terminal =
        output_is_stdout && !std::fs::metadata("/dev/stdout").is_ok_and(|output| output.is_file());
    let (shown, writing) = (bar.clone(), std::sync::atomic::AtomicBool::new(false));
    let control = Control::new().on_progress(move |progress| {
        use std::sync::atomic::Ordering::Relaxed;
        if shares_terminal && ["write", "merge"].contains(&progress.phase) && !writing.swap(true, Relaxed) {
            shown.finish_and_clear();
        } else if !writing.load(Relaxed) && started.elapsed() >= LONG_JOB {
            if shown.is_hidden() {
                shown.set_draw_target(ProgressDrawTarget::stderr());
            }
            shown.set_message(progress.phase);
            shown.set_position((progress.fraction * STEPS as f64) as u64);
        }
    });
    std::io::stderr().is_terminal().then_some((control, bar))
}

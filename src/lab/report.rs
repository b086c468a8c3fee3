//! A study's results as one self-contained page. Each function below makes the HTML of one of its parts.

use super::findings;
use super::plot::{self, Scale, Series};
use super::results::{
    External, MODELLED_WORKERS, Measurement, Results, Setting, ShapedMerge, Spread, grouped, merge_seconds,
    name,
};
use crate::{Result, Stats};

const STYLE: &str = "body{font:15px/1.45 sans-serif;max-width:1340px;margin:2em auto;padding:0 1em;color:#222}svg{vertical-align:top;margin:4px 0}\
    table{border-collapse:collapse}td,th{padding:2px 10px;text-align:right;border-bottom:1px solid #ddd}td:first-child,th:first-child{text-align:left}\
    .findings{font-size:17px;line-height:1.6}.caution{background:#fff3cd;padding:.5em 1em}";

/// Measurements that share a label, such as their splitter's name.
type Labelled<'r> = (String, Vec<&'r Measurement>);

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let row = |tag: &str, cells: &mut dyn Iterator<Item = &str>| {
        format!(
            "<tr>{}</tr>\n",
            cells.map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>()
        )
    };
    let body: String = rows.map(|cells| row("td", &mut cells.iter().map(String::as_str))).collect();
    format!("<table>{}{body}</table>\n", row("th", &mut header.iter().copied()))
}

/// A value that has no repeats.
fn exactly(value: f64) -> Spread {
    Spread::of([value])
}

/// For each of `groups`, its `value` by the number of workers.
fn over_threads(groups: &[Labelled<'_>], value: impl Fn(&Stats) -> f64) -> Vec<Series> {
    let point = |run: &&Measurement| (run.setting.threads as f64, run.spread(&value));
    groups.iter().map(|(name, runs)| (name.clone(), runs.iter().map(point).collect())).collect()
}

/// The section on the splitters by the shape and the number of runs.
fn shapes(merges: &[ShapedMerge]) -> Result<String> {
    let Some(ShapedMerge { keys, threads, planned_workers, .. }) = merges.first() else {
        return Ok(String::new());
    };
    let mut html = format!(
        "<h2>Shapes and numbers of runs</h2>\n<p>Each merge has {keys} of the keys. Times are with {threads} workers. \
         The counts are for {planned_workers} workers' jobs, done on one thread, and are the same on any machine.</p>\n"
    );
    type Panel = (&'static str, &'static str, Scale, fn(&ShapedMerge) -> Spread);
    let panels: [Panel; 6] = [
        ("Merge time", "ms", Scale::Steps, |merge| merge.seconds.times(1e3)),
        ("Keys read to split", "keys", Scale::StepsAndPowers, |merge| exactly(merge.split_key_reads as f64)),
        ("Characters compared to split", "characters", Scale::StepsAndPowers, |merge| {
            exactly(merge.split_chars as f64)
        }),
        ("Largest job over the mean", "times", Scale::Steps, |merge| exactly(merge.largest_job_over_mean)),
        ("Keys read to merge", "keys", Scale::StepsAndPowers, |merge| exactly(merge.merge_key_reads as f64)),
        ("Characters compared to merge", "characters", Scale::StepsAndPowers, |merge| {
            exactly(merge.merge_chars as f64)
        }),
    ];
    for (shape, merges) in grouped(merges, |merge| merge.shape.clone()) {
        html += &format!("<h3>{shape}</h3>\n");
        let splitters = grouped(merges, |merge| merge.splitter.into());
        for (title, unit, scale, value) in panels {
            let line = |(name, merges): &(String, Vec<&ShapedMerge>)| {
                (name.clone(), merges.iter().map(|merge| (merge.ways as f64, value(merge))).collect())
            };
            html += &plot::lines(
                title,
                ["runs, K", unit],
                scale,
                &splitters.iter().map(line).collect::<Vec<_>>(),
            )?;
        }
    }
    Ok(html)
}

/// Charts of each splitter's times and jobs, by the number of workers.
fn merge_charts(splitters: &[Labelled<'_>], threads_label: &str) -> Result<String> {
    type Panel = (&'static str, &'static str, fn(&Stats) -> f64);
    let panels: [Panel; 5] = [
        ("Total time", "ms", |stats| stats.total.as_secs_f64() * 1e3),
        ("Merge time", "ms", |stats| merge_seconds(stats) * 1e3),
        ("Splitting time", "ms, summed over workers", |stats| stats.splitting.as_secs_f64() * 1e3),
        ("Merge jobs", "jobs", |stats| stats.counters.merge_jobs() as f64),
        ("Splitting time per job", "µs", |stats| {
            stats.splitting.as_secs_f64() * 1e6 / stats.counters.merge_jobs().max(1) as f64
        }),
    ];
    let chart = |(title, unit, value): Panel| {
        plot::lines(title, [threads_label, unit], Scale::Steps, &over_threads(splitters, value))
    };
    panels.into_iter().map(chart).collect()
}

/// A chart of the jobs' sizes in each splitter's last measurement.
fn job_sizes_chart(splitters: &[Labelled<'_>], last: Setting) -> Result<String> {
    let sizes = |(name, runs): &Labelled<'_>| {
        let tasks = runs[runs.len() - 1].trace.tasks();
        let jobs = tasks.iter().filter(|task| task.phase == "merge" && task.size > 0);
        let mut sizes: Vec<f64> = jobs.map(|task| task.size as f64 / 1e3).collect();
        sizes.sort_by(|a, b| b.total_cmp(a));
        (name.clone(), (1..).map(f64::from).zip(sizes.into_iter().map(exactly)).collect())
    };
    let series: Vec<Series> = splitters.iter().map(sizes).collect();
    let title = format!("Job sizes, {}", last.workers());
    plot::lines(&title, ["jobs, largest first", "thousands of keys"], Scale::Linear, &series)
}

/// A chart of the keys that the merge reads, by the cached characters. All other settings are the `last` ones.
fn key_reads_chart(runs: &[&Measurement], last: Setting, keys: usize) -> Result<String> {
    let widths = runs.iter().filter(|run| Setting { cache_chars: last.cache_chars, ..run.setting } == last);
    let reads = |name: &str, count: fn(&Measurement) -> u64| {
        let point = |run: &&Measurement| {
            (run.setting.cache_chars as f64, exactly(count(run) as f64 / keys.max(1) as f64))
        };
        (name.to_owned(), widths.clone().map(point).collect())
    };
    let series = [reads("local", |run| run.local_key_reads), reads("remote", |run| run.remote_key_reads)];
    plot::lines("Keys read by the merge", ["cached characters", "reads per key"], Scale::Steps, &series)
}

/// The section on one algorithm and number of nodes.
fn family((title, runs): &Labelled<'_>, keys: usize, threads_label: &str) -> Result<String> {
    // This one has the last value of every swept setting.
    let last = runs[runs.len() - 1];
    let mut html = format!("<h2>{title}</h2>\n");
    if runs.iter().any(|run| run.merge_jobs > 0) {
        let with_last_width =
            runs.iter().copied().filter(|run| run.setting.cache_chars == last.setting.cache_chars);
        let splitters = grouped(with_last_width, |run| run.setting.splitter.into());
        html += &merge_charts(&splitters, threads_label)?;
        html += &job_sizes_chart(&splitters, last.setting)?;
        html += &key_reads_chart(runs, last.setting, keys)?;
    }
    Ok(html + &plot::timeline(&format!("Timeline, {}", last.setting.workers()), &last.trace)?)
}

/// The title and the findings.
fn opening(results: &Results) -> String {
    let subject = if results.suffixes { "the suffixes of " } else { "" };
    let title = escape(&format!("numasort study of {subject}{}", results.file));
    let html = format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
    );
    html + &format!("<p class=\"findings\">{}</p>\n", findings::sentences(results).join("<br>\n"))
}

fn is_oversubscribed(results: &Results) -> bool {
    results.runs.iter().any(|run| run.setting.oversubscribed)
}

/// The machine, the switches, what the times cannot show, and the input.
fn conditions(results: &Results) -> String {
    let cpus = results.machine.usable_cpus();
    let mut html = format!(
        "<p>Usable CPUs: {cpus}. NUMA nodes: {}. Vector code: {}. Each point is the median of {} runs, and its whisker spans them all. Every result was checked.</p>\n",
        results.machine.nodes().len(),
        results.simd,
        results.repeats
    );
    for (label, switches) in [("Guards off", &results.guards_off), ("Policies on", &results.policies)] {
        if !switches.is_empty() {
            html += &format!("<p>{label}: {}.</p>\n", switches.join(", "));
        }
    }
    if results.runs.iter().any(|run| run.setting.emulated) {
        html += "<p class=\"caution\">Runs on <b>emulated</b> nodes execute the multi-node code, but no memory is really remote. They say nothing of speed on NUMA hardware.</p>\n";
    }
    if is_oversubscribed(results) {
        html += &format!(
            "<p class=\"caution\">Runs with more than {cpus} workers are <b>oversubscribed</b>: their wall-clock times do not show scaling.</p>\n"
        );
    }
    let facts = results.input.rows();
    let values = facts.iter().map(|(_, value)| value.clone()).collect();
    html + &table(&facts.each_ref().map(|(name, _)| *name), [values].into_iter())
}

/// The measurements of a family that have its last splitter and its last number of cached characters.
fn with_last_settings<'r>((name, runs): &Labelled<'r>) -> Labelled<'r> {
    let last = runs[runs.len() - 1].setting;
    let is_like_last = |run: &&Measurement| {
        run.setting.splitter == last.splitter && run.setting.cache_chars == last.cache_chars
    };
    (name.clone(), runs.iter().copied().filter(is_like_last).collect())
}

/// The section on each family's speed-up, measured and modelled.
fn scaling(runs: &[Measurement], families: &[Labelled<'_>], threads_label: &str) -> Result<String> {
    let defaults: Vec<_> = families.iter().map(with_last_settings).collect();
    let fewest = runs.iter().map(|run| run.setting.threads).min().unwrap_or(1);
    let reference = runs
        .iter()
        .filter(|run| run.setting.threads == fewest)
        .map(|run| run.median_seconds)
        .fold(f64::MAX, f64::min);
    let mut html = String::from(
        "<h2>Scaling</h2>\n<p>The modelled speed-up comes from each task's processor time in the run with the most workers. It is a model that <b>ignores memory bandwidth</b>.</p>\n",
    );
    html += &plot::lines(
        "Measured speed-up",
        [threads_label, &format!("over the best with {fewest}")],
        Scale::Steps,
        &over_threads(&defaults, |stats| reference / stats.total.as_secs_f64()),
    )?;
    let model = |(name, runs): &Labelled<'_>| {
        let trace = &runs[runs.len() - 1].trace;
        let points =
            MODELLED_WORKERS.map(|workers| (workers as f64, exactly(trace.modelled_speedup(workers))));
        (name.clone(), points.to_vec())
    };
    let modelled: Vec<Series> = defaults.iter().map(model).collect();
    Ok(html
        + &plot::lines("Modelled speed-up", ["workers (model)", "over 1 worker"], Scale::Steps, &modelled)?)
}

/// The section on the external sorts, if there were any.
fn external(sorts: &[External]) -> String {
    if sorts.is_empty() {
        return String::new();
    }
    let rows = sorts.iter().map(|External { strategy, total_seconds, spill, .. }| {
        let counts = [spill.runs, spill.merge_passes, spill.bytes_written, spill.bytes_read]
            .map(|count| count.to_string());
        [name(*strategy), format!("{total_seconds:.3}")].into_iter().chain(counts).collect()
    });
    let header = ["strategy", "seconds", "runs", "merge passes", "bytes written", "bytes read"];
    format!("<h2>External sorting</h2>\n{}", table(&header, rows))
}

/// The table of all measurements.
fn all_runs(runs: &[Measurement]) -> String {
    let rows = runs.iter().map(|run @ Measurement { setting, .. }| {
        let times =
            [run.median_seconds, run.merge_median_seconds, run.work_seconds, run.critical_path_seconds]
                .map(|seconds| format!("{:.2}", seconds * 1e3));
        let parallelism = format!("{:.1}", run.work_seconds / run.critical_path_seconds.max(1e-9));
        [setting.family(), setting.splitter.into(), setting.workers(), setting.cache_chars.to_string()]
            .into_iter()
            .chain(times)
            .chain([parallelism])
            .collect()
    });
    let header = [
        "run",
        "splitter",
        "workers",
        "cached characters",
        "total ms",
        "merge ms",
        "work ms",
        "critical path ms",
        "work / critical path",
    ];
    format!("<h2>All runs</h2>\n{}", table(&header, rows))
}

/// The whole page.
pub(super) fn html(results: &Results) -> Result<String> {
    let mut threads_label = "workers".to_owned();
    if is_oversubscribed(results) {
        threads_label += &format!(" (over {}: oversubscribed)", results.machine.usable_cpus());
    }
    let families = grouped(&results.runs, |run| run.setting.family());
    let mut html = opening(results);
    html += &conditions(results);
    html += &scaling(&results.runs, &families, &threads_label)?;
    for members in &families {
        html += &family(members, results.input.keys, &threads_label)?;
    }
    html += &shapes(&results.merges)?;
    html += &external(&results.external);
    html += &all_runs(&results.runs);
    Ok(html + "</html>\n")
}

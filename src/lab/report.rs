//! A study's results as one self-contained page.

use super::findings;
use super::plot::{self, Scale, Series};
use super::results::{
    MODELLED_WORKERS, Measurement, Results, Setting, ShapedMerge, Spread, grouped, merge_seconds, name,
};
use crate::{Result, Stats};

const STYLE: &str = "body{font:15px/1.45 sans-serif;max-width:1340px;margin:2em auto;padding:0 1em;color:#222}svg{vertical-align:top;margin:4px 0}\
    table{border-collapse:collapse}td,th{padding:2px 10px;text-align:right;border-bottom:1px solid #ddd}td:first-child,th:first-child{text-align:left}\
    .findings{font-size:17px;line-height:1.6}.caution{background:#fff3cd;padding:.5em 1em}";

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

fn over_threads(groups: &[(String, Vec<&Measurement>)], value: impl Fn(&Stats) -> f64) -> Vec<Series> {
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

/// The section on one algorithm and number of nodes. `last` is its run with all the last settings.
fn family(
    title: &str,
    runs: &[&Measurement],
    last: &Measurement,
    keys: usize,
    threads_label: &str,
) -> Result<String> {
    let mut html = format!("<h2>{title}</h2>\n");
    if runs.iter().any(|run| run.merge_jobs > 0) {
        let splitters = grouped(
            runs.iter().copied().filter(|run| run.setting.cache_chars == last.setting.cache_chars),
            |run| run.setting.splitter.into(),
        );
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
        for (title, unit, value) in panels {
            html +=
                &plot::lines(title, [threads_label, unit], Scale::Steps, &over_threads(&splitters, value))?;
        }
        let sizes = |(name, runs): &(String, Vec<&Measurement>)| {
            let tasks = runs[runs.len() - 1]
                .trace
                .tasks()
                .iter()
                .filter(|task| task.phase == "merge" && task.size > 0);
            let mut sizes: Vec<f64> = tasks.map(|task| task.size as f64 / 1e3).collect();
            sizes.sort_by(|a, b| b.total_cmp(a));
            (name.clone(), (1..).map(f64::from).zip(sizes.into_iter().map(exactly)).collect())
        };
        let title = format!("Job sizes, {}", last.setting.workers());
        html += &plot::lines(
            &title,
            ["jobs, largest first", "thousands of keys"],
            Scale::Linear,
            &splitters.iter().map(sizes).collect::<Vec<_>>(),
        )?;
        let widths = runs
            .iter()
            .filter(|run| Setting { cache_chars: last.setting.cache_chars, ..run.setting } == last.setting);
        let reads = |name: &str, count: fn(&Measurement) -> u64| {
            (
                name.to_owned(),
                widths
                    .clone()
                    .map(|run| {
                        (run.setting.cache_chars as f64, exactly(count(run) as f64 / keys.max(1) as f64))
                    })
                    .collect(),
            )
        };
        let series = [reads("local", |run| run.local_key_reads), reads("remote", |run| run.remote_key_reads)];
        html += &plot::lines(
            "Keys read by the merge",
            ["cached characters", "reads per key"],
            Scale::Steps,
            &series,
        )?;
    }
    Ok(html + &plot::timeline(&format!("Timeline, {}", last.setting.workers()), &last.trace)?)
}

pub(super) fn html(results: &Results) -> Result<String> {
    let Results { input, machine, runs, .. } = results;
    let title = escape(&format!(
        "numasort study of {}{}",
        if results.suffixes { "the suffixes of " } else { "" },
        results.file
    ));
    let mut html = format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
    );
    html += &format!("<p class=\"findings\">{}</p>\n", findings::sentences(results).join("<br>\n"));
    let cpus = machine.usable_cpus();
    html += &format!(
        "<p>Usable CPUs: {cpus}. NUMA nodes: {}. Vector code: {}. Each point is the median of {} runs, and its whisker spans them all. Every result was checked.</p>\n",
        machine.nodes().len(),
        results.simd,
        results.repeats
    );
    for (label, switches) in [("Guards off", &results.guards_off), ("Policies on", &results.policies)] {
        if !switches.is_empty() {
            html += &format!("<p>{label}: {}.</p>\n", switches.join(", "));
        }
    }
    if runs.iter().any(|run| run.setting.emulated) {
        html += "<p class=\"caution\">Runs on <b>emulated</b> nodes execute the multi-node code, but no memory is really remote. They say nothing of speed on NUMA hardware.</p>\n";
    }
    let mut threads_label = "workers".to_owned();
    if runs.iter().any(|run| run.setting.oversubscribed) {
        html += &format!(
            "<p class=\"caution\">Runs with more than {cpus} workers are <b>oversubscribed</b>: their wall-clock times do not show scaling.</p>\n"
        );
        threads_label += &format!(" (over {cpus}: oversubscribed)");
    }
    let facts = input.rows();
    html += &table(
        &facts.each_ref().map(|(name, _)| *name),
        [facts.iter().map(|(_, value)| value.clone()).collect()].into_iter(),
    );

    let families = grouped(runs, |run| run.setting.family());
    let last_of = |runs: &[&'_ Measurement]| runs[runs.len() - 1].setting;
    let defaults: Vec<_> = families
        .iter()
        .map(|(name, runs)| {
            (
                name.clone(),
                runs.iter()
                    .copied()
                    .filter(|run| {
                        (run.setting.splitter, run.setting.cache_chars)
                            == (last_of(runs).splitter, last_of(runs).cache_chars)
                    })
                    .collect::<Vec<_>>(),
            )
        })
        .collect();
    let fewest = runs.iter().map(|run| run.setting.threads).min().unwrap_or(1);
    let reference = runs
        .iter()
        .filter(|run| run.setting.threads == fewest)
        .map(|run| run.median_seconds)
        .fold(f64::MAX, f64::min);
    html += "<h2>Scaling</h2>\n<p>The modelled speed-up comes from each task's processor time in the run with the most workers. It is a model that <b>ignores memory bandwidth</b>.</p>\n";
    html += &plot::lines(
        "Measured speed-up",
        [&threads_label, &format!("over the best with {fewest}")],
        Scale::Steps,
        &over_threads(&defaults, |stats| reference / stats.total.as_secs_f64()),
    )?;
    let model = |(name, runs): &(String, Vec<&Measurement>)| {
        (
            name.clone(),
            MODELLED_WORKERS
                .map(|workers| {
                    (workers as f64, exactly(runs[runs.len() - 1].trace.modelled_speedup(workers)))
                })
                .to_vec(),
        )
    };
    html += &plot::lines(
        "Modelled speed-up",
        ["workers (model)", "over 1 worker"],
        Scale::Steps,
        &defaults.iter().map(model).collect::<Vec<_>>(),
    )?;
    for (title, runs) in &families {
        html += &family(title, runs, runs[runs.len() - 1], input.keys, &threads_label)?;
    }

    html += &shapes(&results.merges)?;
    if !results.external.is_empty() {
        let rows = results.external.iter().map(|run| {
            let counts =
                [run.spill.runs, run.spill.merge_passes, run.spill.bytes_written, run.spill.bytes_read]
                    .map(|count| count.to_string());
            [name(run.strategy), format!("{:.3}", run.total_seconds)].into_iter().chain(counts).collect()
        });
        html += &format!(
            "<h2>External sorting</h2>\n{}",
            table(&["strategy", "seconds", "runs", "merge passes", "bytes written", "bytes read"], rows)
        );
    }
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
    Ok(html + "<h2>All runs</h2>\n" + &table(&header, rows) + "</html>\n")
}

//! The sentences that open a report: what won, and whether by more than the noise.

use super::results::{Measurement, Results, ShapedMerge, Spread, grouped, merge_seconds};
use super::splitters::AUTO;

/// Named times in seconds, the least median first.
fn ranking(entries: impl Iterator<Item = (String, Spread)>) -> Vec<(String, Spread)> {
    let mut entries: Vec<_> = entries.collect();
    entries.sort_by(|a, b| a.1.median.total_cmp(&b.1.median));
    entries
}

/// Whether every repeat of `fast` beat every repeat of `slow`.
fn is_clear(fast: Spread, slow: Spread) -> bool {
    fast.most < slow.least
}

/// The winner of a `ranking` against the second and the last, if there is a contest.
fn verdict(ranking: &[(String, Spread)], repeats: u32) -> Option<String> {
    let [(winner, best), others @ ..] = ranking else { return None };
    let gap = |(name, time): &(String, Spread)| {
        let weight = match is_clear(*best, *time) {
            _ if repeats < 2 => "but one repeat shows no spread",
            true => "a gap beyond the spread",
            false => "which is within the spread",
        };
        format!("{name} took {:.0}% longer, {weight}", (time.median / best.median.max(1e-9) - 1.0) * 100.0)
    };
    let last = others
        .last()
        .filter(|_| others.len() > 1)
        .map_or_else(String::new, |last| format!(" Last, {}.", gap(last)));
    Some(format!("{winner}, at {:.1} ms. Next, {}.{last}", best.median * 1e3, gap(others.first()?)))
}

/// Which sort was fastest, and under which splitter the merge was.
fn of_sorts(results: &Results) -> Vec<String> {
    let families = grouped(&results.runs, |run| run.setting.family());
    let lasts: Vec<&Measurement> = families.iter().map(|(_, runs)| runs[runs.len() - 1]).collect();
    let total = |run: &&Measurement| {
        (format!("“{}”", run.setting.family()), run.spread(|stats| stats.total.as_secs_f64()))
    };
    let overall = verdict(&ranking(lasts.iter().map(total)), results.repeats);
    let overall =
        overall.map(|verdict| format!("With {}, the fastest sort was {verdict}", lasts[0].setting.workers()));

    // Of the sorts that merge, the fastest is the one that users would run.
    let merging = lasts
        .iter()
        .filter(|run| run.merge_jobs > 0)
        .min_by(|a, b| a.median_seconds.total_cmp(&b.median_seconds));
    let merge = merging.and_then(|last| {
        let rivals = results.runs.iter().filter(|run| {
            let mut setting = run.setting;
            setting.splitter = last.setting.splitter;
            setting == last.setting
        });
        let times = ranking(rivals.map(|run| (run.setting.splitter.into(), run.spread(merge_seconds))));
        Some(format!(
            "Under “{}”, the fastest merge was by {}",
            last.setting.family(),
            verdict(&times, results.repeats)?
        ))
    });
    overall.into_iter().chain(merge).collect()
}

/// How the splitters did on the shapes of runs.
fn of_shapes(results: &Results) -> Vec<String> {
    // `auto` is one of the others in each job, so it would only hide their wins.
    let merges = || results.merges.iter().filter(|merge| merge.splitter != AUTO);
    let cases = grouped(merges(), |merge| format!("{} {}", merge.shape, merge.ways));
    let splitters = grouped(merges(), |merge| merge.splitter.into());
    if splitters.len() < 2 {
        return Vec::new();
    }
    let winners: Vec<String> = (cases.iter())
        .map(|(_, merges)| ranking(merges.iter().map(|merge| (merge.splitter.into(), merge.seconds))))
        .filter(|times| is_clear(times[0].1, times[1].1))
        .map(|times| times[0].0.clone())
        .collect();
    let wins: Vec<_> = grouped(&winners, String::clone)
        .iter()
        .map(|(name, wins)| format!("{name} {}", wins.len()))
        .collect();
    let time = match wins.len() {
        _ if results.repeats < 2 => {
            "One repeat cannot say which splitter is fastest on each shape of runs.".into()
        }
        0 => format!(
            "In none of {} shapes and numbers of runs did a splitter win by more than the spread.",
            cases.len()
        ),
        _ => format!(
            "In {} of {} shapes and numbers of runs, one splitter won by more than the spread: {}.",
            winners.len(),
            cases.len(),
            wins.join(", ")
        ),
    };
    // The splitters with the least and the greatest mean of `value`, each with that mean.
    let extremes = |value: fn(&ShapedMerge) -> f64| {
        let means = ranking(splitters.iter().map(|(name, merges)| {
            (
                name.clone(),
                Spread::of([merges.iter().map(|merge| value(merge)).sum::<f64>() / merges.len() as f64]),
            )
        }));
        [&means[0], &means[means.len() - 1]].map(|(name, mean)| (name.clone(), mean.median))
    };
    let [(frugal, fewest), (greedy, most)] = extremes(|merge| merge.split_key_reads as f64);
    let [(even, best), (uneven, worst)] = extremes(|merge| merge.largest_job_over_mean);
    let counts = format!(
        "On average over those, {frugal} read the fewest keys to split ({fewest:.0}) and {greedy} the most ({most:.0}). \
         The largest job was {best:.2} times the mean with {even}, and {worst:.2} times with {uneven}."
    );
    vec![time, counts]
}

pub(super) fn sentences(results: &Results) -> Vec<String> {
    [of_sorts(results), of_shapes(results)].concat()
}

#[cfg(test)]
#[test]
fn a_gap_counts_only_beyond_the_spread() {
    let times = [("c", [3.0, 3.0, 4.0]), ("a", [1.0, 2.0, 2.5]), ("b", [2.2, 2.2, 2.3])];
    let times = ranking(times.into_iter().map(|(name, seconds)| (name.into(), Spread::of(seconds))));
    assert_eq!(
        verdict(&times, 3).unwrap(),
        "a, at 2000.0 ms. Next, b took 10% longer, which is within the spread. \
         Last, c took 50% longer, a gap beyond the spread."
    );
    assert_eq!(verdict(&times[..1], 3), None);
}

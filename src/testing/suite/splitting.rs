//! Splitters: a caller's own, the exact ones, and the merge's guards and policies.

use super::*;
use crate::tuning::MergeOptions;
use crate::{Run, Runs, Split, Splitter, Stats};

struct Custom<F>(F);

impl<F: Fn(&Runs<'_>, usize) -> Vec<Vec<usize>> + Send + Sync> Split for Custom<F> {
    fn cuts(&self, runs: &Runs<'_>, jobs: usize) -> Vec<Vec<usize>> {
        self.0(runs, jobs)
    }
}

fn with_custom(cuts: impl Fn(&Runs<'_>, usize) -> Vec<Vec<usize>> + Send + Sync + 'static) -> Runtime {
    tiny(on_nodes(&[1, 1, 1]).custom_splitter(Custom(cuts)))
}

fn numbers(count: u64) -> Vec<String> {
    (0..count).map(|number| format!("{:04}", crate::random::mix(number) % 3000)).collect()
}

/// Merges five runs on one thread, in jobs for four workers. Returns the jobs' sizes in the order of their start.
fn merge_jobs(splitter: Splitter, options: MergeOptions) -> (Vec<usize>, Stats) {
    let mut runtime = tiny(Runtime::builder().threads(1).splitter(splitter).cache_chars(0).trace(true));
    runtime.settings.tuning.merge = MergeOptions { planned_workers: Some(4), ..options };
    let mut keys = numbers(6400);
    keys.chunks_mut(1400).for_each(<[String]>::sort);
    let (merged, _, stats) = runtime.merge(&keys.chunks(1400).map(Run::new).collect::<Vec<_>>()).unwrap();
    assert!(merged.is_sorted());
    let tasks = stats.trace.as_ref().unwrap().tasks().iter();
    (tasks.filter(|task| task.phase == "merge" && task.size > 0).map(|task| task.size).collect(), stats)
}

#[test]
fn a_callers_splitter_sees_true_keys_lcps_and_characters() {
    let runtime = with_custom(|runs, _| {
        for run in 0..runs.count() {
            for position in 0..runs.len(run) {
                let key = runs.key(run, position);
                let lcp = runs.lcp(run, position);
                let before = position.checked_sub(1).map_or(&[][..], |before| runs.key(run, before));
                assert_eq!(lcp, key.iter().zip(before).take_while(|(a, b)| a == b).count());
                assert_eq!(runs.compare(before, key), (lcp, before.cmp(key)));
                assert!(key[lcp..].starts_with(&runs.cached_chars(run, position).collect::<Vec<_>>()));
            }
        }
        vec![runs.cut_before(0, runs.len(0) / 2)]
    });
    for seed in 0..40 {
        let keys = awkward_keys(&mut Random::new(seed), 600);
        check_sorts(&runtime, &slices(&keys), &format!("seed {seed}"));
    }
    assert!(runtime.sort(&mut numbers(500)).unwrap().counters.split_key_reads > 1000);
}

#[test]
fn invalid_cuts_are_an_error_and_leave_the_input() {
    type Cuts = fn(&Runs<'_>, usize) -> Vec<Vec<usize>>;
    let cases: [(Cuts, &str); 4] = [
        (|_, _| vec![vec![1]], "cut 0 has 1 positions for 3 runs"),
        (|_, _| vec![vec![0, 0, usize::MAX]], "keys of run 2, which has"),
        (
            |runs, _| vec![runs.cut_before(0, 9), runs.cut_before(0, 1)],
            "cut 1 lies before the previous cut in run 0",
        ),
        (
            |runs, _| vec![vec![0, runs.len(1), 0]],
            "takes a key of run 1 that comes after one which it leaves in run",
        ),
    ];
    for keys in [numbers(900), vec!["same".into(); 900]] {
        for (cuts, message) in cases {
            let mut slices: Vec<&str> = keys.iter().map(String::as_str).collect();
            let mut runtime = with_custom(cuts);
            runtime.settings.algorithm = Algorithm::Ps5;
            let error = runtime.sort(&mut slices).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
            assert!(slices.iter().zip(&keys).all(|(&a, b)| std::ptr::eq(a, b.as_str())));
        }
    }
}

#[test]
fn a_splitter_without_progress_cannot_hang_a_merge() {
    type Cuts = fn(&Runs<'_>, usize) -> Vec<Vec<usize>>;
    let least: Cuts = |runs, _| {
        let run = (0..runs.count()).min_by_key(|&run| runs.key(run, 0));
        vec![(0..runs.count()).map(|other| usize::from(Some(other) == run)).collect()]
    };
    for cuts in [|_, _| Vec::new(), |runs, _| vec![vec![0; runs.count()]; 3], least] as [Cuts; 3] {
        let mut keys = numbers(20_000);
        let counters = with_custom(cuts).sort(&mut keys).unwrap().counters;
        assert!(keys.is_sorted() && (8..1000).contains(&counters.splits), "{counters:?}");
    }
}

#[test]
fn exact_splitters_make_equal_jobs() {
    for splitter in [Splitter::Exact, Splitter::MergePath] {
        assert_eq!(merge_jobs(splitter, MergeOptions::DEFAULT).0, [200; 32], "{splitter:?}");
    }
}

#[test]
fn guards_and_policies_take_effect() {
    let default = MergeOptions::DEFAULT;
    let (sizes, _) = merge_jobs(Splitter::Exact, MergeOptions { large_first: true, ..default });
    assert!(sizes[0] == 1600 && sizes[sizes.len() - 1] <= 8, "{sizes:?}");
    let counters = |options| merge_jobs(Splitter::LcpLevel, options).1.counters;
    assert_eq!(counters(default), counters(default));
    assert_ne!(counters(default), counters(MergeOptions { scan_halving: false, ..default }));
    assert!(counters(default).merge_chars > 0 && counters(default).split_chars > 0);

    // Each split takes only the first key off one run.
    let mut runtime = with_custom(|runs, _| vec![vec![1; runs.count()]]);
    runtime.settings.tuning.merge.lopsided_halving = false;
    let (_, _, stats) = runtime.merge(&[Run::new(&["same"; 1000])]).unwrap();
    assert!(stats.counters.splits > 900, "{:?}", stats.counters);
}

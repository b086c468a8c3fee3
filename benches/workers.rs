//! What hundreds of workers cost the command, on emulated nodes. It shows processor time and dependencies,
//! never the speed of a larger machine. `--only cost` or `--only path` picks one table.

mod common;

use std::process::Command;

use common::process::{assert_same, measure};
use common::{Arguments, Table};

const NUMASORT: &str = env!("CARGO_BIN_EXE_numasort");

fn main() {
    let arguments = Arguments::parse();
    let scratch = tempfile::tempdir().unwrap();
    let [expected, found, generated] =
        ["expected", "found", "generated"].map(|name| scratch.path().join(name));
    if arguments.wants("cost") {
        let mut table = Table::new("processor seconds", &["4 workers", "256 workers", "ratio"]);
        for (file, path) in arguments.files() {
            for budget in ["-S 12G", "-S 512M"] {
                let mut best = [f64::MAX; 2];
                for _ in 0..arguments.repeats {
                    for (best, (workers, output)) in best.iter_mut().zip([(4, &expected), (256, &found)]) {
                        let script =
                            format!(r#""$0" --emulate-nodes 4 --parallel {workers} {budget} "$1" -o "$2""#);
                        *best =
                            best.min(measure(&script, NUMASORT.as_ref(), &path, output).processor_seconds);
                    }
                    assert_same(&expected, &found, budget);
                }
                table.row(&format!("{file} `{budget}`"), vec![best[0], best[1], best[1] / best[0]]);
            }
        }
        table.finish();
    }
    if arguments.wants("path") {
        let mut table = Table::new("100 million keys", &["work s", "critical path s", "ratio"]);
        for kind in ["urls", "random", "duplicates"] {
            let mut generate = Command::new(env!("CARGO_BIN_EXE_numasort-lab"));
            assert!(
                generate
                    .args(["gen", kind, "-n", "100000000", "-o"])
                    .arg(&generated)
                    .status()
                    .unwrap()
                    .success()
            );
            let script =
                r#""$0" --emulate-nodes 8 --parallel 256 --stats --trace /dev/null "$1" -o "$2" 2>"$2.json""#;
            let once = |_| {
                measure(script, NUMASORT.as_ref(), &generated, &found);
                let stats: serde_json::Value =
                    serde_json::from_slice(&std::fs::read(found.with_extension("json")).unwrap()).unwrap();
                ["work_seconds", "critical_path_seconds"].map(|key| stats[key].as_f64().unwrap())
            };
            // As with times, the least work and the least path are those that the machine disturbed least.
            let [work, path] =
                (0..arguments.repeats).map(once).reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])]).unwrap();
            table.row(kind, vec![work, path, work / path]);
        }
        table.finish();
    }
}

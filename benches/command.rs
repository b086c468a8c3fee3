//! The command, file to file, against GNU sort in the same run. Each time is the best of the
//! repeats, and each output is compared. `--only` picks among the cases below.

mod common;

use std::path::Path;
use std::process::Command;

use common::{Arguments, Table, seconds};

/// Names, and the flags of both programs.
const CASES: [(&str, &str); 6] = [
    ("plain", "-S 12G"),
    ("key", "-S 12G -k2,2"),
    ("fold", "-S 12G -f"),
    ("numeric", "-S 12G -n"),
    ("unique", "-S 12G -u"),
    ("spill", "-S 64M"),
];
const STRATEGIES: [&str; 4] = ["sorted", "pattrie", "string-merging", "replacement-selection"];

struct Outcome {
    seconds: f64,
    peak_megabytes: f64,
    /// What it wrote besides the output.
    temporary_megabytes: f64,
}

/// All that this process and its finished children have passed to `write`.
fn bytes_written() -> f64 {
    let counters = std::fs::read_to_string("/proc/self/io").unwrap_or_default();
    counters.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).unwrap_or(f64::NAN)
}

/// Runs a script that sorts `$1` into `$2`.
fn measure(script: &str, input: &Path, output: &Path, repeats: usize) -> Outcome {
    let once = |_| {
        let _ = std::fs::remove_file(output);
        let before = bytes_written();
        let (seconds, usage) = seconds(|| {
            #[allow(clippy::zombie_processes, reason = "wait4 reaps it")]
            let child = Command::new("sh")
                .args(["-c", script, "sh"])
                .args([input, output])
                .env("LC_ALL", "C")
                .env("NUMASORT", env!("CARGO_BIN_EXE_numasort"))
                .spawn()
                .unwrap();
            // SAFETY: `rusage` is plain integers, and both pointers are valid.
            unsafe {
                let (mut status, mut usage) = (0, std::mem::zeroed::<libc::rusage>());
                libc::wait4(child.id() as i32, &mut status, 0, &mut usage);
                assert_eq!(status, 0, "{script}");
                usage
            }
        });
        let temporary = bytes_written() - before - output.metadata().unwrap().len() as f64;
        Outcome {
            seconds,
            peak_megabytes: usage.ru_maxrss as f64 * 1024e-6,
            temporary_megabytes: temporary / 1e6,
        }
    };
    (0..repeats).map(once).min_by(|a, b| a.seconds.total_cmp(&b.seconds)).unwrap()
}

fn main() {
    let arguments = Arguments::parse();
    let (threads, repeats, scratch) = (arguments.threads, arguments.repeats, tempfile::tempdir().unwrap());
    let (expected, found) = (scratch.path().join("expected"), scratch.path().join("found"));
    let ours = |script: &str, input: &Path| {
        let outcome = measure(script, input, &found, repeats);
        assert!(Command::new("cmp").args([&expected, &found]).status().unwrap().success(), "{script}");
        outcome
    };
    let script =
        |program: &str, flags: &str| format!("{program} --parallel {threads} {flags} \"$1\" -o \"$2\"");
    let script = |gnu: bool, flags: &str| script(if gnu { "sort" } else { "\"$NUMASORT\"" }, flags);

    for (name, flags) in CASES.into_iter().filter(|(name, _)| arguments.wants(name)) {
        let mut columns = vec!["GNU s", "numasort s", "times GNU", "GNU peak MB", "numasort peak MB"];
        columns.extend(match name {
            "plain" => &["pipe over file"][..],
            "spill" => &["GNU temporary MB", "numasort temporary MB"],
            _ => &[],
        });
        let mut table = Table::new(&format!("`{flags}`"), &columns);
        for (file, path) in arguments.files() {
            let (gnu, own) = (
                measure(&script(true, flags), &path, &expected, repeats),
                ours(&script(false, flags), &path),
            );
            let mut row = vec![
                gnu.seconds,
                own.seconds,
                gnu.seconds / own.seconds,
                gnu.peak_megabytes,
                own.peak_megabytes,
            ];
            match name {
                "plain" => row.push(
                    ours(&format!("cat \"$1\" | {}", script(false, flags).replace("\"$1\"", "")), &path)
                        .seconds
                        / own.seconds,
                ),
                "spill" => row.extend([gnu.temporary_megabytes, own.temporary_megabytes]),
                _ => {}
            }
            table.row(&file, row);
        }
        table.finish();
    }
    if arguments.wants("strategies") {
        let columns: Vec<String> =
            ["s", "MB"].iter().flat_map(|unit| STRATEGIES.map(|name| format!("{name} {unit}"))).collect();
        let mut table = Table::new("`-S 64M`", &columns);
        for (file, path) in arguments.files() {
            measure(&script(false, ""), &path, &expected, 1);
            let outcomes =
                STRATEGIES.map(|strategy| ours(&script(false, &format!("-S 64M --runs {strategy}")), &path));
            table.row(
                &file,
                outcomes
                    .iter()
                    .map(|outcome| outcome.seconds)
                    .chain(outcomes.iter().map(|outcome| outcome.temporary_megabytes))
                    .collect(),
            );
        }
        table.finish();
    }
}

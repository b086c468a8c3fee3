//! The command, file to file, against GNU sort or `--baseline REV` in the same run. The two take turns, each
//! time is the best of the repeats, and each output is compared. `--only` picks among the tables.

mod common;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use common::process::{Outcome, assert_same, measure};
use common::{Arguments, Table, baseline};

const NUMASORT: &str = env!("CARGO_BIN_EXE_numasort");
const KEYED: [(&str, &str); 6] = [
    ("regions.bed", "-k1,1 -k2,2n"),
    ("regions.bed", "-k1,1V -k2,2n"),
    ("lineitem.csv", "-t, -s -k11,11 -k6,6n"),
    ("lineitem.csv", "-t, -k2,2n"),
    ("pairs.txt", "-k2,2"),
    ("lines.txt", "-f"),
];
const DISTINCT: [(&str, &str); 4] =
    [("words.txt", "-u"), ("dna.txt", "-u"), ("words.txt", "--count"), ("dna.txt", "--count")];
const PATTRIE: &str = "-S 64M --runs pattrie";
const LOCALE: &str = "--locale=en_US.UTF-8";
/// GNU sort is slow under a locale, so this table takes the start of each file.
const LOCALE_BYTES: u64 = 40 << 20;
const STRATEGIES: [&str; 5] =
    ["sorted", "pattrie", "trie-string-merging", "string-merging", "replacement-selection"];

fn main() {
    let arguments = Arguments::parse();
    let (files, scratch) = (arguments.files(), tempfile::tempdir().unwrap());
    let (expected, found) = (scratch.path().join("expected"), scratch.path().join("found"));
    let (rival, program) = match &arguments.baseline {
        Some(revision) => (revision.as_str(), baseline::build(revision, "--bin", "numasort")),
        None => ("GNU", "sort".into()),
    };
    let start = format!(r#""$0" --parallel {} -S 12G"#, arguments.threads);
    let script = |flags: &str, is_gnu: bool| match flags {
        "pipe" => format!(r#"cat "$1" | {start} -o "$2""#),
        "redirect" => format!(r#"{start} "$1" >"$2""#),
        "--count" if is_gnu => format!(r#"{start} "$1" | uniq -c >"$2""#),
        LOCALE if is_gnu => format!(r#"LC_ALL=en_US.UTF-8 {start} "$1" -o "$2""#),
        "-S 64M" | PATTRIE => format!(r#"{} "$1" -o "$2""#, start.replace("-S 12G", flags)),
        _ => format!(r#"{start} {flags} "$1" -o "$2""#),
    };

    let each = |flags| files.iter().map(|(_, path)| (path.clone(), flags)).collect();
    let named = |cases: &[(&str, &'static str)]| -> Vec<(PathBuf, &str)> {
        cases.iter().map(|&(file, flags)| (Path::new(&arguments.words[0]).join(file), flags)).collect()
    };
    let head = |(_, path): &(String, PathBuf)| {
        let copy = scratch.path().join(path.file_name().unwrap());
        std::io::copy(&mut File::open(path).unwrap().take(LOCALE_BYTES), &mut File::create(&copy).unwrap())
            .unwrap();
        (copy, LOCALE)
    };
    let tables = [
        ("plain", each("")),
        ("redirect", each("redirect")),
        ("pipe", each("pipe")),
        ("spill", each("-S 64M")),
        ("pattrie", if rival == "GNU" { Vec::new() } else { each(PATTRIE) }),
        ("keys", named(&KEYED)),
        ("distinct", named(&DISTINCT)),
        ("locale", files.iter().filter(|_| arguments.wants("locale") && rival == "GNU").map(head).collect()),
    ];
    for (name, cases) in tables.into_iter().filter(|(name, cases)| arguments.wants(name) && !cases.is_empty())
    {
        let corner = match name {
            "plain" => "`-S 12G`",
            "spill" => "`-S 64M`",
            other => other,
        };
        let both = |unit| [rival, "numasort"].map(|who| format!("{who} {unit}"));
        let mut columns = [&both("s")[..], &[format!("times {rival}")], &both("peak MB")].concat();
        columns.extend(both("temporary MB").into_iter().filter(|_| name == "spill"));
        columns.extend(arguments.peer.iter().flat_map(|_| ["peer s", "times peer"].map(String::from)));
        let mut table = Table::new(corner, &columns);
        for (path, flags) in cases {
            let turn = |_| {
                let theirs = measure(&script(flags, rival == "GNU"), &program, &path, &expected);
                let ours = measure(&script(flags, false), NUMASORT.as_ref(), &path, &found);
                assert_same(&expected, &found, flags);
                [theirs, ours]
            };
            let best = |a: [Outcome; 2], b: [Outcome; 2]| [a[0].faster(b[0]), a[1].faster(b[1])];
            let [theirs, ours] = (0..arguments.repeats).map(turn).reduce(best).unwrap();
            let mut row = vec![
                theirs.seconds,
                ours.seconds,
                theirs.seconds / ours.seconds,
                theirs.peak_megabytes,
                ours.peak_megabytes,
            ];
            row.extend(
                [theirs, ours]
                    .map(|outcome| outcome.temporary_megabytes)
                    .into_iter()
                    .filter(|_| name == "spill"),
            );
            if let Some(peer) = &arguments.peer {
                let once = |_| measure(&script(flags, true), peer, &path, &expected).seconds;
                let best = (0..arguments.repeats).map(once).fold(f64::MAX, f64::min);
                row.extend([best, best / ours.seconds]);
            }
            let shown =
                if ["keys", "distinct"].contains(&name) { format!(" `{flags}`") } else { String::new() };
            table.row(&format!("{}{shown}", path.file_stem().unwrap().display()), row);
        }
        table.finish();
    }

    if arguments.wants("strategies") {
        println!(
            "| `-S 16M`: seconds / runs / temporary MB | {} |",
            STRATEGIES.map(|name| format!("`{name}`")).join(" | ")
        );
        println!("|---|{}", "--:|".repeat(STRATEGIES.len()));
        for (file, path) in &files {
            measure(&script("", false), NUMASORT.as_ref(), path, &expected);
            let cells = STRATEGIES.map(|strategy| {
                let script = format!(
                    r#"{} --runs {strategy} --stats "$1" -o "$2" 2>"$2.json""#,
                    start.replace("12G", "16M")
                );
                let once = |_| measure(&script, NUMASORT.as_ref(), path, &found);
                let best = (0..arguments.repeats).map(once).reduce(Outcome::faster).unwrap();
                assert_same(&expected, &found, strategy);
                let stats: serde_json::Value =
                    serde_json::from_slice(&std::fs::read(found.with_extension("json")).unwrap()).unwrap();
                format!("{:.2} / {} / {:.0}", best.seconds, stats["spill"]["runs"], best.temporary_megabytes)
            });
            println!("| {file} | {} |", cells.join(" | "));
        }
    }
}

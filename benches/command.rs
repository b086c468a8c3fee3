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

/// The programs that are compared, and the files that they write.
struct Contest<'a> {
    arguments: &'a Arguments,
    /// GNU, or the baseline's revision.
    rival: &'a str,
    rival_program: PathBuf,
    expected: PathBuf,
    found: PathBuf,
}

impl Contest<'_> {
    /// The shell command for a case, in which `$0` is the program, `$1` the input and `$2` the output.
    fn script(&self, flags: &str, is_gnu: bool) -> String {
        let start = format!(r#""$0" --parallel {}"#, self.arguments.threads);
        match flags {
            "pipe" => format!(r#"cat "$1" | {start} -S 12G -o "$2""#),
            "redirect" => format!(r#"{start} -S 12G "$1" >"$2""#),
            "--count" if is_gnu => format!(r#"{start} -S 12G "$1" | uniq -c >"$2""#),
            LOCALE if is_gnu => format!(r#"LC_ALL=en_US.UTF-8 {start} -S 12G "$1" -o "$2""#),
            _ if flags.starts_with("-S ") => format!(r#"{start} {flags} "$1" -o "$2""#),
            _ => format!(r#"{start} -S 12G {flags} "$1" -o "$2""#),
        }
    }

    /// The figures of one case, for the columns of [`Self::compare`].
    fn row(&self, path: &Path, flags: &str, spills: bool) -> Vec<f64> {
        let repeats = 0..self.arguments.repeats;
        let turn = |_| {
            let theirs =
                measure(&self.script(flags, self.rival == "GNU"), &self.rival_program, path, &self.expected);
            let ours = measure(&self.script(flags, false), NUMASORT.as_ref(), path, &self.found);
            assert_same(&self.expected, &self.found, flags);
            [theirs, ours]
        };
        let best = |a: [Outcome; 2], b: [Outcome; 2]| [a[0].faster(b[0]), a[1].faster(b[1])];
        let [theirs, ours] = repeats.clone().map(turn).reduce(best).unwrap();
        let mut row = vec![theirs.seconds, ours.seconds, theirs.seconds / ours.seconds];
        row.extend([theirs.peak_megabytes, ours.peak_megabytes]);
        if spills {
            row.extend([theirs.temporary_megabytes, ours.temporary_megabytes]);
        }
        if let Some(peer) = &self.arguments.peer {
            let once = |_| measure(&self.script(flags, true), peer, path, &self.expected).seconds;
            let best = repeats.map(once).fold(f64::MAX, f64::min);
            row.extend([best, best / ours.seconds]);
        }
        row
    }

    /// Prints the table `name`, with a row for each file and its flags.
    fn compare(&self, name: &str, cases: &[(PathBuf, &str)]) {
        let corner = match name {
            "plain" => "`-S 12G`",
            "spill" => "`-S 64M`",
            other => other,
        };
        let both = |unit| [self.rival, "numasort"].map(|who| format!("{who} {unit}"));
        let mut columns = [&both("s")[..], &[format!("times {}", self.rival)], &both("peak MB")].concat();
        columns.extend(both("temporary MB").into_iter().filter(|_| name == "spill"));
        columns.extend(self.arguments.peer.iter().flat_map(|_| ["peer s", "times peer"].map(String::from)));
        let mut table = Table::new(corner, &columns);
        for (path, flags) in cases {
            let shown =
                if ["keys", "distinct"].contains(&name) { format!(" `{flags}`") } else { String::new() };
            table.row(
                &format!("{}{shown}", path.file_stem().unwrap().display()),
                self.row(path, flags, name == "spill"),
            );
        }
        table.finish();
    }

    /// Prints the table of the external strategies.
    fn compare_strategies(&self, files: &[(String, PathBuf)]) {
        let names = STRATEGIES.map(|name| format!("`{name}`")).join(" | ");
        println!("| `-S 16M`: seconds / runs / temporary MB | {names} |");
        println!("|---|{}", "--:|".repeat(STRATEGIES.len()));
        for (file, path) in files {
            measure(&self.script("", false), NUMASORT.as_ref(), path, &self.expected);
            let cells = STRATEGIES.map(|strategy| {
                let script = self.script(&format!(r#"-S 16M --runs {strategy} --stats 2>"$2.json""#), false);
                let once = |_| measure(&script, NUMASORT.as_ref(), path, &self.found);
                let best = (0..self.arguments.repeats).map(once).reduce(Outcome::faster).unwrap();
                assert_same(&self.expected, &self.found, strategy);
                let stats = std::fs::read(self.found.with_extension("json")).unwrap();
                let stats: serde_json::Value = serde_json::from_slice(&stats).unwrap();
                format!("{:.2} / {} / {:.0}", best.seconds, stats["spill"]["runs"], best.temporary_megabytes)
            });
            println!("| {file} | {} |", cells.join(" | "));
        }
    }
}

fn main() {
    let arguments = Arguments::parse();
    let files = arguments.files();
    let scratch = tempfile::tempdir().unwrap();
    let (rival, rival_program) = match &arguments.baseline {
        Some(revision) => (revision.as_str(), baseline::build(revision, "--bin", "numasort")),
        None => ("GNU", "sort".into()),
    };
    let [expected, found] = ["expected", "found"].map(|name| scratch.path().join(name));
    let contest = Contest { arguments: &arguments, rival, rival_program, expected, found };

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
        contest.compare(name, &cases);
    }
    if arguments.wants("strategies") {
        contest.compare_strategies(&files);
    }
}

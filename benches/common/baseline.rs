//! `--baseline REV`: the same benchmark, built against another git revision and run in turns with this one.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

fn output(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?} failed");
    String::from_utf8(output.stdout).unwrap()
}

/// Adds a benchmark to a `manifest` that is older than it.
fn declare_benchmark(manifest: &Path, name: &str) {
    let text = std::fs::read_to_string(manifest).unwrap();
    let entry = format!("[[bench]]\nname = \"{name}\"\n");
    if !text.contains(&entry) {
        std::fs::write(manifest, format!("{text}\n{entry}harness = false\n")).unwrap();
    }
}

/// Builds one target of `revision`, with today's benchmarks in place of its own, and returns the program.
pub fn build(revision: &str, kind: &str, name: &str) -> PathBuf {
    let commit = output(Command::new("git").args([
        "-C",
        PROJECT,
        "rev-parse",
        "--verify",
        &format!("{revision}^{{commit}}"),
    ]));
    let folder = Path::new(PROJECT).join("target/baseline").join(commit.trim());
    let script = r#"[ -f "$3/Cargo.toml" ] || { mkdir -p "$3" && git -C "$1" archive "$2" | tar -x -C "$3"; } && cp -Rp "$1/benches" "$3""#;
    output(Command::new("sh").args(["-c", script, "sh", PROJECT, commit.trim()]).arg(&folder));
    if kind == "--bench" {
        declare_benchmark(&folder.join("Cargo.toml"), name);
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(&folder).args([
        "build",
        "--release",
        "--quiet",
        "--message-format=json",
        "--target-dir=target",
        kind,
        name,
    ]);
    let messages = output(&mut cargo);
    let mut programs =
        messages.lines().filter_map(|line| line.split_once(r#""executable":""#)?.1.split('"').next());
    programs.rfind(|path| path.rsplit('/').next().is_some_and(|file| file.starts_with(name))).unwrap().into()
}

/// The other revision's build of a benchmark, which times what it is asked to.
pub struct Peer(Child);

impl Peer {
    pub fn start(revision: &str, benchmark: &str) -> Self {
        let mut command = Command::new(build(revision, "--bench", benchmark));
        command.args(std::env::args().skip(1)).arg("--serve").stdin(Stdio::piped()).stdout(Stdio::piped());
        Self(command.spawn().unwrap())
    }

    /// The seconds that it takes for a row and a column.
    pub fn time(&mut self, row: &str, column: &str) -> f64 {
        writeln!(self.0.stdin.as_mut().unwrap(), "{row}\t{column}").unwrap();
        let mut answer = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut answer).unwrap();
        answer.trim().parse().expect("the baseline's time")
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// The peer's side: answers each request with what `time` makes of its row and column.
pub fn serve(mut time: impl FnMut(&str, &str) -> f64) {
    for request in std::io::stdin().lines().map(Result::unwrap) {
        let (row, column) = request.split_once('\t').unwrap();
        println!("{}", time(row, column));
    }
}

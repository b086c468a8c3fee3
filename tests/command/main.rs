//! The `numasort` command, as its users run it. GNU `sort` and `uniq`, the compression programs, `tabix`
//! and Python's `csv` are the oracles.

mod archives;
mod budgets;
mod csv;
mod descriptors;
mod dictionaries;
mod differential;
mod files;
mod flags;
mod headers;
mod json;
#[cfg(feature = "lab")]
mod lab;
mod levels;
mod locales;
#[cfg(feature = "lab")]
mod manual;
mod parallel;
mod released;
mod safety;
mod spilling;
mod storage;
mod terminal;
mod untidy;

use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

const NUMASORT: &str = env!("CARGO_BIN_EXE_numasort");

/// SplitMix64.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        ((mixed ^ mixed >> 31) % bound as u64) as usize
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }
}

/// Lines of three fields, with many repeats.
fn table(lines: usize) -> Vec<u8> {
    let random = &mut Random(lines as u64);
    let line = |_| {
        format!(
            "{}/{:x} {} {}\n",
            random.pick(&["a", "B", "https://example.org/path"]),
            random.below(lines / 20 + 1),
            random.below(9) as i64 - 4,
            random.pick(&["x", "Y"])
        )
    };
    (0..lines).map(line).collect::<String>().into_bytes()
}

/// A scratch folder in which programs run.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = std::fs::read_dir(self.0.path())
            .unwrap()
            .map(|entry| entry.unwrap().file_name().display().to_string())
            .collect();
        names.sort();
        names
    }

    fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .env("LC_ALL", "C")
            .env("NUMASORT", NUMASORT)
            .env_remove("POSIXLY_CORRECT");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, program: impl AsRef<OsStr>, arguments: &[impl AsRef<OsStr>], input: &[u8]) -> Output {
        let mut child = self.command(program).args(arguments).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            // The program may not read its input.
            scope.spawn(move || drop(stdin.write_all(input)));
            child.wait_with_output().unwrap()
        })
    }

    /// Runs a bash script, in which `$NUMASORT` is the command.
    fn shell(&self, script: &str) -> Output {
        self.run("bash", &["-o", "pipefail", "-c", script], b"")
    }

    /// The output of a script that must succeed quietly.
    fn output(&self, script: &str) -> Vec<u8> {
        let output = self.shell(script);
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{script}: {}, {}",
            output.status,
            output.stderr.escape_ascii()
        );
        output.stdout
    }

    /// The message of a script that must end with status 2 and no output.
    fn trouble(&self, script: &str) -> String {
        let output = self.shell(script);
        assert!(
            output.status.code() == Some(2) && output.stdout.is_empty(),
            "{script}: {}, {}",
            output.status,
            output.stderr.escape_ascii()
        );
        String::from_utf8_lossy(&output.stderr).into()
    }

    /// The output of a script that must succeed with one warning, which has the word `cause`.
    fn warned(&self, script: &str, cause: &str) -> Vec<u8> {
        let output = self.shell(script);
        let warning = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.success() && warning.lines().count() == 1 && warning.contains(cause),
            "{script}: {warning}"
        );
        output.stdout
    }

    #[track_caller]
    fn assert_gives(&self, script: &str, expected: &str) {
        assert_eq!(String::from_utf8_lossy(&self.output(script)), expected, "{script}");
    }

    #[track_caller]
    fn assert_fails(&self, script: &str, causes: &[&str]) {
        let message = self.trouble(script);
        assert!(causes.iter().all(|cause| message.contains(cause)), "{script}: {message}");
    }

    fn assert_same(&self, ours: &str, theirs: &str) {
        assert!(self.output(ours) == self.output(theirs), "{ours} differs from {theirs}");
    }

    fn stats(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_slice(&self.output(&format!("$NUMASORT --stats {arguments} 2>&1 >/dev/null")))
            .unwrap()
    }
}

/// Runs one of the oracle `script`s beside this file, on so many seeded `cases`.
fn match_python(script: &str, cases: usize) {
    let script = format!("{}/tests/command/{script}", env!("CARGO_MANIFEST_DIR"));
    let output = Folder::new().run("python3", &[&script, NUMASORT, "0", &cases.to_string()], b"");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

//! What the table benchmarks share: their arguments, their inputs and their tables.
#![allow(dead_code, reason = "each benchmark uses a part")]

pub mod baseline;
pub mod numbers;
#[cfg(unix)]
pub mod process;
pub mod shapes;

use std::path::{Path, PathBuf};
use std::time::Instant;

/// `FOLDER [NAME]... [--only A,B] [--repeats N] [--rounds N] [--threads N] [--baseline REV] [--peer PROGRAM]`
pub struct Arguments {
    pub words: Vec<String>,
    only: Vec<String>,
    pub repeats: usize,
    pub rounds: usize,
    pub threads: usize,
    /// A git revision to run beside.
    pub baseline: Option<String>,
    /// Another program with the flags of GNU sort, to run beside that.
    pub peer: Option<PathBuf>,
    /// This process is that revision's.
    pub serves: bool,
}

impl Arguments {
    pub fn parse() -> Self {
        let mut parsed = Self {
            words: Vec::new(),
            only: Vec::new(),
            repeats: 3,
            rounds: 1,
            threads: 2,
            baseline: None,
            peer: None,
            serves: false,
        };
        let mut arguments = std::env::args().skip(1);
        while let Some(argument) = arguments.next() {
            let mut value = || arguments.next().unwrap_or_else(|| panic!("{argument} needs a value"));
            match argument.as_str() {
                "--bench" => {}
                "--baseline" => parsed.baseline = Some(value()),
                "--peer" => parsed.peer = Some(value().into()),
                "--serve" => parsed.serves = true,
                "--only" => parsed.only = value().split(',').map(String::from).collect(),
                "--repeats" => parsed.repeats = value().parse().expect("a number of repeats"),
                "--rounds" => parsed.rounds = value().parse().expect("a number of rounds"),
                "--threads" => parsed.threads = value().parse().expect("a number of threads"),
                _ => parsed.words.push(argument),
            }
        }
        parsed
    }

    /// Whether to run the column `name`.
    pub fn wants(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| only == name)
    }

    /// The folder, and the names after it.
    pub fn folder_and_names(&self) -> (&Path, &[String]) {
        let Some((folder, names)) = self.words.split_first() else {
            eprintln!(
                "usage: cargo bench --bench NAME -- FOLDER [FILE]... [--only COLUMNS] [--repeats N] [--rounds N] [--threads N] [--baseline REV]"
            );
            std::process::exit(2);
        };
        (folder.as_ref(), names)
    }

    /// The named `.txt` files of the folder, or all of them.
    pub fn files(&self) -> Vec<(String, PathBuf)> {
        let (folder, names) = self.folder_and_names();
        let entries =
            std::fs::read_dir(folder).unwrap_or_else(|error| panic!("cannot list {folder:?}: {error}"));
        let stem = |path: PathBuf| Some((path.file_name()?.to_str()?.strip_suffix(".txt")?.to_owned(), path));
        let mut files: Vec<_> = entries
            .filter_map(|entry| stem(entry.ok()?.path()))
            .filter(|(name, _)| names.is_empty() || names.contains(name))
            .collect();
        files.sort();
        files
    }
}

pub fn lines(text: &[u8]) -> Vec<&[u8]> {
    text.strip_suffix(b"\n").unwrap_or(text).split(|&byte| byte == b'\n').collect()
}

pub fn seconds<R>(body: impl FnOnce() -> R) -> (f64, R) {
    let started = Instant::now();
    let result = body();
    (started.elapsed().as_secs_f64(), result)
}

/// Touches and frees `bytes` of memory. A virtual machine may have handed its free pages back to its host,
/// and whoever took them next would pay several times over.
pub fn warm_memory(bytes: usize) {
    let mut pages = vec![0u8; bytes];
    #[cfg(target_os = "linux")]
    // SAFETY: this advice changes no contents.
    unsafe {
        let start = pages.as_mut_ptr().map_addr(|address| address.next_multiple_of(1 << 16));
        libc::madvise(start.cast(), bytes.saturating_sub(1 << 16), libc::MADV_HUGEPAGE);
    }
    pages.iter_mut().step_by(4096).for_each(|byte| *std::hint::black_box(byte) = 1);
}

/// A Markdown table, printed row by row, that ends with each column's geometric mean.
pub struct Table {
    rows: Vec<Vec<f64>>,
}

impl Table {
    pub fn new(corner: &str, columns: &[impl AsRef<str>]) -> Self {
        println!("| {corner} | {} |", columns.iter().map(AsRef::as_ref).collect::<Vec<_>>().join(" | "));
        println!("|---|{}", "--:|".repeat(columns.len()));
        Self { rows: Vec::new() }
    }

    pub fn row(&mut self, name: &str, values: Vec<f64>) {
        let digits = |value: f64| {
            if value < 1.0 {
                3
            } else if value < 10.0 {
                2
            } else {
                usize::from(value < 100.0)
            }
        };
        println!(
            "| {name} | {} |",
            values.iter().map(|&value| format!("{value:.*}", digits(value))).collect::<Vec<_>>().join(" | ")
        );
        self.rows.push(values);
    }

    pub fn finish(mut self) {
        let mean = |column: usize| {
            (self.rows.iter().map(|row| row[column].ln()).sum::<f64>() / self.rows.len() as f64).exp()
        };
        let means = (0..self.rows.first().map_or(0, Vec::len)).map(mean).collect();
        self.row("**geometric mean**", means);
        println!();
    }
}

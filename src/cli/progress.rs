//! One bar for the whole command, on standard error if that is a terminal.
//!
//! The other modules note here what they have done, a few thousand times a second at most, and a thread of the bar's
//! own draws the line. The state is global, since a process has only one terminal.

use std::io::{IsTerminal, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::system;
use crate::runtime::lock;
use crate::{Control, Progress};

/// An invocation that ends sooner shows no bar.
const DELAY: Duration = Duration::from_secs(1);
const REDRAW: Duration = Duration::from_millis(100);
/// The parts of a sort's time that reading, sorting and writing take, roughly.
const SHARES: [f64; 3] = [0.15, 0.4, 0.45];
/// The part of a spilled load's time that distributing takes.
const DISTRIBUTING: f64 = 0.4;

/// What kind of work the bar shows.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Course {
    Sort,
    /// A sort of a table, whose output is counted in rows.
    #[cfg(feature = "parquet")]
    Table,
    /// Work that is done when all has been read, such as a check. The string is the bar's label.
    Pass(&'static str),
    /// The steps that are done, and all steps.
    #[cfg(feature = "lab")]
    Steps(usize, usize),
}

struct BarState {
    course: Course,
    /// The bytes that will have been read in the end, as they are stored, if that is known.
    total: Option<u64>,
    /// The bytes that had been read before the current load, and with it.
    load: [u64; 2],
    /// The part of the current load that is sorted.
    load_done: f64,
    /// The bytes of all loads, as text; or the rows of a table, once all are read.
    text: u64,
    is_writing: bool,
    /// Output may appear on the same terminal, so the bar ends when writing starts.
    shares_terminal: bool,
    is_drawn: bool,
}

static STATE: Mutex<BarState> = Mutex::new(BarState {
    course: Course::Sort,
    total: None,
    load: [0; 2],
    load_done: 0.0,
    text: 0,
    is_writing: false,
    shares_terminal: false,
    is_drawn: false,
});
/// A bar is being shown, or will be after the delay.
static IS_WANTED: AtomicBool = AtomicBool::new(false);
/// The bytes that have been read, as they are stored.
static READ: AtomicU64 = AtomicU64::new(0);
/// The output so far, in the unit of `BarState::text`.
static WRITTEN: AtomicU64 = AtomicU64::new(0);

pub(super) fn note_read(bytes: usize) {
    if IS_WANTED.load(Relaxed) {
        READ.fetch_add(bytes as u64, Relaxed);
    }
}

pub(super) fn note_written(bytes: usize) {
    if IS_WANTED.load(Relaxed) {
        WRITTEN.fetch_add(bytes as u64, Relaxed);
    }
}

/// So many `bytes` are still to be read, if that is known.
pub(super) fn expect_reading(bytes: Option<u64>) {
    lock(&STATE).total = bytes.map(|bytes| READ.load(Relaxed) + bytes);
}

/// A load with `bytes` of text has been read.
pub(super) fn note_load(bytes: usize, is_last: bool) {
    let state = &mut *lock(&STATE);
    let read = READ.load(Relaxed);
    state.load = [state.load[1], read];
    state.load_done = 0.0;
    state.text += bytes as u64;
    if is_last && state.course == Course::Sort {
        state.total = Some(read);
    }
}

/// A table has been read, and so many of its `rows` will be written.
#[cfg(feature = "parquet")]
pub(super) fn note_rows(rows: usize) {
    lock(&STATE).text = rows as u64;
}

pub(super) fn note_writing() {
    let state = &mut *lock(&STATE);
    state.is_writing = true;
    state.load_done = 1.0;
    if state.shares_terminal {
        IS_WANTED.store(false, Relaxed);
        state.erase();
    }
}

#[cfg(feature = "lab")]
pub(crate) fn note_steps(done: usize, all: usize) {
    lock(&STATE).course = Course::Steps(done, all);
}

/// The phases' names must be those that `stream/` gives them.
fn note_phase(Progress { phase, fraction, .. }: Progress) {
    let state = &mut *lock(&STATE);
    // A load that is the whole input is sorted as it is written.
    let distributing =
        if state.load[0] == 0 && state.total == Some(state.load[1]) { 1.0 } else { DISTRIBUTING };
    let done = match phase {
        "distribute" | "select" => distributing * fraction,
        "sort" => distributing + (1.0 - distributing) * fraction,
        _ => 0.0,
    };
    state.load_done = state.load_done.max(done);
}

/// Runs `print` with the bar out of the way.
pub(super) fn aside(print: impl FnOnce()) {
    let state = &mut *lock(&STATE);
    state.erase();
    print();
}

impl BarState {
    /// What is being done, and the part of the work that is done if its size is known.
    fn status(&self) -> (&'static str, Option<f64>) {
        let share = |part: f64, all: u64| (part / all.max(1) as f64).min(1.0);
        let read = self.total.map(|total| share(READ.load(Relaxed) as f64, total));
        let written = share(WRITTEN.load(Relaxed) as f64, self.text);
        let step = if self.is_writing {
            "writing"
        } else if self.text > 0 {
            "sorting"
        } else {
            "reading"
        };
        match self.course {
            Course::Pass(name) => (name, read),
            #[cfg(feature = "lab")]
            Course::Steps(done, all) => ("measuring", Some(share(done as f64, all as u64))),
            // Runs are sorted while the table is read, and merged while it is written.
            #[cfg(feature = "parquet")]
            Course::Table => (step, read.map(|read| read.midpoint(written))),
            Course::Sort => {
                let [before, with] = self.load.map(|bytes| bytes as f64);
                let sorted = share(before + (with - before) * self.load_done, self.total.unwrap_or(0));
                (step, read.map(|read| SHARES[0] * read + SHARES[1] * sorted + SHARES[2] * written))
            }
        }
    }

    fn erase(&mut self) {
        if std::mem::take(&mut self.is_drawn) {
            let _ = std::io::stderr().write_all(system::ERASE_LINE);
        }
    }
}

/// The line for a terminal of `columns`, after `elapsed`.
fn line(name: &str, done: Option<f64>, elapsed: Duration, columns: usize) -> String {
    let (percent, outlook) = match done {
        None => ("--".into(), format!("{} MB read", READ.load(Relaxed) / 1_000_000)),
        Some(done @ ..0.01) => (format!("{:.0}", 100.0 * done), String::new()),
        Some(done) => {
            let left = (elapsed.as_secs_f64() * (1.0 - done) / done).ceil() as u64;
            let time = match left {
                ..100 => format!("{left} s"),
                100..6000 => format!("{} min", (left + 30) / 60),
                _ => format!("{} h {} min", left / 3600, left / 60 % 60),
            };
            (format!("{:.0}", (100.0 * done).floor()), format!("{time} left"))
        }
    };
    // The last columns stay free for the "^C" that a terminal prints, or the line would wrap and stay behind.
    let room = columns.saturating_sub(4);
    // The label, the percentage and the time left take up to 34 columns.
    let width = room.saturating_sub(34).min(50);
    let filled = "=".repeat((width as f64 * done.unwrap_or(0.0)) as usize);
    let mut line = format!("{name:9} [{filled:width$}] {percent:>3}%  {outlook}");
    line.truncate(room);
    line
}

/// Shows the bar until it is dropped.
pub(crate) struct Bar(());

impl Bar {
    /// None if standard error is no terminal that can show a bar.
    pub fn start(course: Course, output_is_stdout: bool) -> Option<Self> {
        if !std::io::stderr().is_terminal() || std::env::var_os("TERM").is_some_and(|term| term == "dumb") {
            return None;
        }
        let mut state = lock(&STATE);
        state.course = course;
        // Whatever reads a pipe may well print to this terminal too.
        state.shares_terminal =
            output_is_stdout && !std::fs::metadata("/dev/stdout").is_ok_and(|output| output.is_file());
        drop(state);
        IS_WANTED.store(true, Relaxed);
        std::thread::Builder::new().name("progress".into()).spawn(draw).ok().map(|_| Self(()))
    }

    /// What tells the bar how far a sort's phases have come.
    pub(super) fn control(&self) -> Control {
        Control::new().on_progress(note_phase)
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        IS_WANTED.store(false, Relaxed);
        lock(&STATE).erase();
    }
}

fn draw() {
    let started = Instant::now();
    // The bar never moves back, even if the estimate does.
    let mut most = 0.0f64;
    std::thread::sleep(DELAY);
    let mut is_first = true;
    loop {
        let mut state = lock(&STATE);
        if !IS_WANTED.load(Relaxed) {
            return;
        } else if std::mem::take(&mut is_first) {
            system::erase_line_on_signals();
        }
        let (name, done) = state.status();
        most = most.max(done.unwrap_or(0.0));
        let line = line(name, done.map(|_| most), started.elapsed(), system::terminal_columns());
        let _ = std::io::stderr().write_all(format!("\r{line}\x1B[K").as_bytes());
        state.is_drawn = true;
        drop(state);
        std::thread::sleep(REDRAW);
    }
}

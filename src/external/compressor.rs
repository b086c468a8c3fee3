//! Blocks that pass through a compression program: `PROGRAM` to write, `PROGRAM -d` to read.
//!
//! Each block gets a process of its own, so that several workers compress at once and in any order.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::process::{Command, Stdio};
use std::sync::{Condvar, Mutex, PoisonError};

use super::budget;
use crate::runtime::lock;
use crate::tuning::external::MOST_PROGRAMS;

pub(super) struct Compressor {
    program: OsString,
    /// How many more processes may run.
    free: Mutex<usize>,
    freed: Condvar,
}

impl Compressor {
    pub fn new(program: OsString) -> Self {
        // A process takes four descriptors while it starts, and the inputs need some too.
        Self { program, free: Mutex::new(budget::open_at_once(8).min(MOST_PROGRAMS)), freed: Condvar::new() }
    }

    /// What the program makes of `input`, given `arguments`.
    pub fn filter(&self, arguments: &[&str], input: &[u8]) -> io::Result<Vec<u8>> {
        *self
            .freed
            .wait_while(lock(&self.free), |free| *free == 0)
            .unwrap_or_else(PoisonError::into_inner) -= 1;
        let output = self.run(arguments, input);
        *lock(&self.free) += 1;
        self.freed.notify_one();
        output
    }

    fn run(&self, arguments: &[&str], input: &[u8]) -> io::Result<Vec<u8>> {
        let name = format!("the compress program {}", self.program.display());
        let started =
            Command::new(&self.program).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = started
            .map_err(|error| io::Error::new(error.kind(), format!("{name} did not start: {error}")))?;
        let (mut stdin, mut stdout) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        let mut output = Vec::new();
        let moved = std::thread::scope(|scope| {
            let feeder = std::thread::Builder::new().spawn_scoped(scope, move || stdin.write_all(input))?;
            let read = stdout.read_to_end(&mut output);
            drop(stdout);
            read.and(feeder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        });
        // A broken pipe is only the symptom of a failed program.
        match child.wait() {
            Ok(status) if !status.success() => Err(io::Error::other(format!("{name} failed: {status}"))),
            // Where SIGCHLD is ignored the status is lost. A block's checksum still shows any damage.
            _ => moved
                .map(|()| output)
                .map_err(|error| io::Error::new(error.kind(), format!("{name} failed: {error}"))),
        }
    }
}

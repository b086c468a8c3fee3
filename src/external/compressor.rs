//! Runs that pass through a compression program: `PROGRAM` to write, `PROGRAM -d` to read.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::thread::{self, JoinHandle};

use super::storage::Extents;

/// A running program, and the thread that moves bytes between it and the temporary file.
pub(super) struct Filter<Pipe> {
    pipe: Option<Pipe>,
    child: Child,
    pump: Option<JoinHandle<io::Result<Extents>>>,
    name: String,
}

fn start(program: &OsStr, arguments: &[&str]) -> io::Result<(Child, ChildStdin, ChildStdout, String)> {
    let name = format!("the compress program {}", program.display());
    let started = Command::new(program).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child =
        started.map_err(|error| io::Error::new(error.kind(), format!("{name} did not start: {error}")))?;
    let (stdin, stdout) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
    Ok((child, stdin, stdout, name))
}

impl Filter<ChildStdin> {
    pub fn compress(program: &OsStr, mut extents: Extents) -> io::Result<Self> {
        let (child, stdin, mut stdout, name) = start(program, &[])?;
        let mut filter = Self { pipe: Some(stdin), child, pump: None, name };
        filter.pump =
            Some(thread::Builder::new().spawn(move || io::copy(&mut stdout, &mut extents).map(|_| extents))?);
        Ok(filter)
    }

    pub fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let written =
            self.pipe.as_mut().map_or(Err(io::ErrorKind::BrokenPipe.into()), |pipe| pipe.write_all(bytes));
        // A broken pipe is only the symptom.
        written.map_err(|symptom| self.finish().err().unwrap_or(symptom))
    }
}

impl Filter<ChildStdout> {
    pub fn decompress(program: &OsStr, mut extents: Extents) -> io::Result<Self> {
        let (child, mut stdin, stdout, name) = start(program, &["-d"])?;
        let mut filter = Self { pipe: Some(stdout), child, pump: None, name };
        filter.pump =
            Some(thread::Builder::new().spawn(move || io::copy(&mut extents, &mut stdin).map(|_| extents))?);
        Ok(filter)
    }
}

impl Read for Filter<ChildStdout> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(pipe) = &mut self.pipe else { return Ok(0) };
        match pipe.read(buffer)? {
            0 if !buffer.is_empty() => self.finish().map(|_| 0),
            read => Ok(read),
        }
    }
}

impl<Pipe> Filter<Pipe> {
    /// Closes the pipe and waits for the program.
    pub fn finish(&mut self) -> io::Result<Extents> {
        self.pipe = None;
        let pumped = self
            .pump
            .take()
            .and_then(|pump| pump.join().ok())
            .unwrap_or_else(|| Err(io::ErrorKind::BrokenPipe.into()));
        let status = self.child.wait()?;
        match pumped {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error),
            _ if !status.success() => Err(io::Error::other(format!("{} failed: {status}", self.name))),
            pumped => pumped,
        }
    }
}

impl<Pipe> Drop for Filter<Pipe> {
    fn drop(&mut self) {
        if self.pipe.is_some() {
            // The run is being abandoned, so how the program ends does not matter.
            let _ = self.child.kill();
            let _ = self.finish();
        }
    }
}

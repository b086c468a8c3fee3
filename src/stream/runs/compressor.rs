//! Runs that pass through a compress program: `PROGRAM` to write, `PROGRAM -d` to read.
//!
//! One process takes many consecutive blocks of a run, and makes one *archive* of them. So those blocks can be read
//! back only in their order. Beside each process, a thread *pumps* the archive's bytes to or from the temporary file.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use crate::runtime::lock;
use crate::stream::memory::quota::Quota;
use crate::temp::{TempFile, damaged};
use crate::tuning::stream::{MOST_PROGRAMS, PUMPED_BYTES};
use crate::{Error, Result};

/// The descriptors that a running process costs. While it starts, it costs as many again.
const PIPE_ENDS: usize = 2;
/// The descriptors that the narrowest merge takes: for two processes that read, and one that writes and is starting.
pub(super) const LEAST_PIPE_ENDS: usize = 4 * PIPE_ENDS;
/// The descriptors that it takes to write one archive.
#[cfg(feature = "cli")]
pub(crate) const WRITER_DESCRIPTORS: usize = 2 * PIPE_ENDS;

pub(crate) struct Compressor {
    program: OsString,
    /// Processes start one at a time, which saves descriptors.
    starting: Mutex<()>,
    /// The processes that may write at once.
    pub writers: Quota,
    /// The archives that may be read at once, while one is written.
    pub most_open_archives: usize,
}

/// A running program, and the thread that pumps for it.
struct Process<T> {
    name: String,
    child: Child,
    pump: Option<JoinHandle<Result<T>>>,
}

/// The compressed form of some blocks.
pub(crate) struct Archive {
    file: Arc<TempFile>,
    state: Mutex<ArchiveState>,
}

#[derive(Default)]
struct ArchiveState {
    /// Where the archive's bytes lie in the file, once it is whole.
    extents: Vec<Range<u64>>,
    /// The bytes of blocks that have been written and not read back.
    unread: u64,
    reader: Option<Unpacker>,
}

/// A process that decompresses an archive, which its pump feeds to it.
struct Unpacker {
    stdout: ChildStdout,
    process: Process<()>,
}

/// An archive that is being written.
pub(crate) struct Packer {
    pub archive: Arc<Archive>,
    /// The program's input, and the process, whose pump returns the archive's extents. None once it has ended.
    running: Option<(ChildStdin, Process<Vec<Range<u64>>>)>,
}

impl Compressor {
    /// The processes may use so many `descriptors`. Writers get only half, since the inputs are still open then.
    pub fn new(program: OsString, descriptors: usize) -> Self {
        let processes = descriptors.saturating_sub(PIPE_ENDS) / PIPE_ENDS;
        Self {
            program,
            starting: Mutex::new(()),
            writers: Quota::new((processes / 2).clamp(1, MOST_PROGRAMS)),
            most_open_archives: processes.saturating_sub(1).clamp(2, MOST_PROGRAMS),
        }
    }

    fn start<T>(&self, arguments: &[&str]) -> io::Result<(Process<T>, ChildStdin, ChildStdout)> {
        let name = format!("the compress program {}", self.program.display());
        let _alone = lock(&self.starting);
        let mut command = Command::new(&self.program);
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = awaiting_descriptors(|| command.spawn())
            .map_err(|error| io::Error::new(error.kind(), format!("{name} did not start: {error}")))?;
        let (stdin, stdout) = child.stdin.take().zip(child.stdout.take()).expect("both are piped");
        Ok((Process { name, child, pump: None }, stdin, stdout))
    }

    /// Starts a new archive in `file`.
    pub fn packer(&self, file: &Arc<TempFile>) -> Result<Packer> {
        let (mut process, stdin, mut stdout) = self.start(&[]).map_err(file.failed("write"))?;
        let target = Arc::clone(file);
        process.start_pump(move || {
            let mut extents = Vec::new();
            let mut buffer = vec![0; PUMPED_BYTES];
            loop {
                match crate::load::read_fully(&mut stdout, &mut buffer).map_err(target.failed("write"))? {
                    0 => return Ok(extents),
                    len => extents.push(target.append(&buffer[..len])?),
                }
            }
        })?;
        let archive = Arc::new(Archive { file: Arc::clone(file), state: Mutex::default() });
        Ok(Packer { archive, running: Some((stdin, process)) })
    }

    /// Starts to read the archive at `extents` of `file`. Each extent's disk space is freed once it has been read.
    fn unpacker(&self, file: &Arc<TempFile>, extents: Vec<Range<u64>>) -> Result<Unpacker> {
        let (mut process, mut stdin, stdout) = self.start(&["-d"]).map_err(file.failed("read"))?;
        let source = Arc::clone(file);
        process.start_pump(move || {
            let mut buffer = vec![0; PUMPED_BYTES];
            for extent in extents {
                let bytes = &mut buffer[..(extent.end - extent.start) as usize];
                source.read(extent.start, bytes)?;
                // If the program stops reading, its status or its output shows why.
                if stdin.write_all(bytes).is_err() {
                    break;
                }
                source.free(extent);
            }
            Ok(())
        })?;
        Ok(Unpacker { stdout, process })
    }

    /// Fills `block` with the next bytes of `archive`. The first read starts a process, and the last one ends it.
    pub fn read(&self, archive: &Archive, block: &mut [u8]) -> Result<()> {
        let state = &mut *lock(&archive.state);
        let Unpacker { mut stdout, process } = match state.reader.take() {
            Some(reader) => reader,
            None => self.unpacker(&archive.file, std::mem::take(&mut state.extents))?,
        };
        state.unread -= block.len() as u64;
        let mut piped = stdout.read_exact(block).map_err(|_| damaged("it is cut short"));
        if piped.is_ok() && state.unread > 0 {
            state.reader = Some(Unpacker { stdout, process });
            return Ok(());
        }
        if piped.is_ok() && stdout.read_exact(&mut [0]).is_ok() {
            piped = Err(damaged("it has grown"));
        }
        drop(stdout);
        process.finish(piped, archive.file.failed("read"))
    }
}

/// Calls `open`, and again for a quarter of a second while descriptors are lacking. The processes may use the last one,
/// and others take one for a moment: glibc's allocator reads a file when a new thread, such as a pump, first calls it.
fn awaiting_descriptors<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    #[cfg(unix)]
    for doublings in 0..8 {
        match open() {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                std::thread::sleep(std::time::Duration::from_millis(1 << doublings))
            }
            result => return result,
        }
    }
    open()
}

impl Packer {
    /// Appends the bytes of some blocks.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        lock(&self.archive.state).unread += bytes.len() as u64;
        let (stdin, _) = self.running.as_mut().expect("no write after a failure");
        stdin.write_all(bytes).or_else(|error| self.end(Err(error)))
    }

    /// Ends the program's input, and waits for the rest of its output. `piped` says how writing that input went.
    pub fn end(&mut self, piped: io::Result<()>) -> Result<()> {
        let (stdin, process) = self.running.take().expect("one end");
        drop(stdin);
        lock(&self.archive.state).extents = process.finish(piped, self.archive.file.failed("write"))?;
        Ok(())
    }
}

impl<T: Send + 'static> Process<T> {
    fn start_pump(&mut self, pump: impl FnOnce() -> Result<T> + Send + 'static) -> Result<()> {
        self.pump = Some(std::thread::Builder::new().spawn(pump).map_err(Error::Thread)?);
        Ok(())
    }

    /// Waits for the program, and returns the pump's result. The caller has closed its own pipe to or from the program,
    /// and `piped` says how using that pipe went. Of several failures, the one that causes the others is reported: the
    /// pump's, then the program's, then the pipe's.
    fn finish(mut self, piped: io::Result<()>, failed: impl FnOnce(io::Error) -> Error) -> Result<T> {
        let pump = self.pump.take().expect("a pump");
        let pumped = pump.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        let cause = match (self.child.wait(), piped) {
            (Ok(status), _) if !status.success() => status.to_string(),
            (_, Err(error)) => error.to_string(),
            // Where SIGCHLD is ignored the status is lost. A block's checksum still shows any damage.
            _ => return Ok(pumped),
        };
        Err(failed(io::Error::other(format!("{} failed: {cause}", self.name))))
    }
}

impl<T> Drop for Process<T> {
    /// Ends a program whose work is no longer wanted. Its pump then ends by itself.
    fn drop(&mut self) {
        if self.pump.is_some() {
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
    }
}

#[cfg(all(test, unix))]
#[test]
fn only_a_passing_lack_of_descriptors_is_waited_out() {
    let opens_after = |code, failures| {
        let mut errors = std::iter::repeat_n(code, failures).map(io::Error::from_raw_os_error);
        awaiting_descriptors(|| errors.next().map_or(Ok(()), Err)).is_ok()
    };
    assert!(opens_after(libc::EMFILE, 2));
    assert!(!opens_after(libc::EMFILE, usize::MAX) && !opens_after(libc::ENOENT, 1));
}

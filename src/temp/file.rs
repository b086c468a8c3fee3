//! A temporary file, which holds blocks of any number of runs.
//!
//! It has no name, so nobody else can open it and it vanishes with the process. Any threads may write and read it at
//! once, each at its own offset.
//!
//! Invariant: each write gets bytes of the file that no earlier write had, so nothing is ever overwritten.

use std::fs::File;
use std::io;
use std::ops::Range;
#[cfg(unix)]
use std::os::unix::fs::FileExt;
#[cfg(windows)]
use std::os::windows::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use crate::os;
use crate::runtime::lock;
use crate::{Error, Result};

/// Called before each read and write of temporary data, with the bytes for a write.
#[cfg(test)]
pub(crate) type Fault = dyn Fn(Option<&mut Vec<u8>>) -> io::Result<()> + Send + Sync;

#[derive(Default)]
pub(crate) struct TempFile {
    folder: PathBuf,
    /// Made when it is first needed.
    file: OnceLock<File>,
    /// Held while the file is being made.
    making: Mutex<()>,
    /// What [`exists_or_is_spared`](Self::exists_or_is_spared) has found.
    is_spared: OnceLock<bool>,
    /// The bytes written, which is where the next write starts, and the bytes read back.
    pub written: AtomicU64,
    pub read: AtomicU64,
    #[cfg(test)]
    pub fault: OnceLock<std::sync::Arc<Fault>>,
}

/// The error for temporary data that does not come back as it was written.
pub(crate) fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a run is damaged: {what}"))
}

impl TempFile {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, ..Self::default() }
    }

    /// An argument for `map_err`, which adds the `action` that failed, and the folder.
    pub fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::Spill { action, folder: self.folder.clone(), source }
    }

    fn file(&self) -> Result<&File> {
        self.file_if(|_| true).map(|file| file.expect("any file is kept"))
    }

    /// The file. If it does not exist it is made now, and is closed again unless `keeps` accepts it.
    fn file_if(&self, keeps: impl FnOnce(&File) -> bool) -> Result<Option<&File>> {
        let _alone = self.file.get().is_none().then(|| lock(&self.making));
        if self.file.get().is_none() {
            let file = tempfile::tempfile_in(&self.folder).map_err(self.failed("create"))?;
            return Ok(keeps(&file).then(|| self.file.get_or_init(|| file)));
        }
        Ok(self.file.get())
    }

    /// Makes the file if the process can spare a descriptor, and says whether the file exists. Only the
    /// first call tries.
    pub fn exists_or_is_spared(&self) -> bool {
        *self.is_spared.get_or_init(|| matches!(self.file_if(can_spare), Ok(Some(_))))
    }

    /// Adds `bytes`, and returns where they lie.
    pub fn append(&self, bytes: &[u8]) -> Result<Range<u64>> {
        let file = self.file()?;
        let start = self.written.fetch_add(bytes.len() as u64, Relaxed);
        let extent = start..start + bytes.len() as u64;
        #[cfg(test)]
        let bytes = &mut bytes.to_vec();
        #[cfg(test)]
        self.fault.get().map_or(Ok(()), |fault| fault(Some(bytes))).map_err(self.failed("write"))?;
        #[cfg(unix)]
        let write = File::write_at;
        #[cfg(windows)]
        let write = File::seek_write;
        let step = |done| write(file, &bytes[done..], start + done as u64);
        in_steps(bytes.len(), || io::ErrorKind::WriteZero.into(), step).map_err(self.failed("write"))?;
        Ok(extent)
    }

    /// Fills `buffer` with the bytes from `start` on.
    pub fn read(&self, start: u64, buffer: &mut [u8]) -> Result<()> {
        let file = self.file()?;
        #[cfg(test)]
        self.fault.get().map_or(Ok(()), |fault| fault(None)).map_err(self.failed("read"))?;
        #[cfg(unix)]
        let read = File::read_at;
        #[cfg(windows)]
        let read = File::seek_read;
        self.read.fetch_add(buffer.len() as u64, Relaxed);
        in_steps(
            buffer.len(),
            || damaged("it is cut short"),
            |done| read(file, &mut buffer[done..], start + done as u64),
        )
        .map_err(self.failed("read"))
    }

    /// Drops bytes that will not be read again from the page cache.
    #[cfg(feature = "external")]
    pub fn uncache(&self, extent: Range<u64>) {
        if let Some(file) = self.file.get() {
            os::advise(file, extent, os::Advice::NotNeeded);
        }
    }

    /// Frees the disk space of bytes that are no longer needed, where the file system can.
    pub fn free(&self, extent: Range<u64>) {
        if let Some(file) = self.file.get() {
            os::punch_hole(file, extent);
        }
    }
}

/// Whether a `file` that has just been opened leaves the process half of its descriptors. A new descriptor has the
/// lowest free number, so all lower ones are in use.
fn can_spare(file: &File) -> bool {
    #[cfg(unix)]
    if let Some(limit) = os::soft_limit(nix::sys::resource::Resource::RLIMIT_NOFILE) {
        return (std::os::fd::AsRawFd::as_raw_fd(file) as u64) < limit / 2;
    }
    true
}

/// Repeats a read or write until `len` bytes are done. `step` gets the bytes done so far, and returns how many more it
/// did. If that is none, `at_end` makes the error.
fn in_steps(
    len: usize,
    at_end: impl FnOnce() -> io::Error,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(0) => return Err(at_end()),
            Ok(more) => done += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

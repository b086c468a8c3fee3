//! Temporary files. There is one per folder, however many runs it holds; it has no name, so nobody
//! else can open it and it vanishes with the process. A run is a list of extents in them.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::Error;
use crate::runtime::lock;

/// Called before each read and write of temporary data, with the bytes for a write.
#[cfg(test)]
pub(super) type Fault = dyn Fn(Option<&mut Vec<u8>>) -> io::Result<()> + Send + Sync;

#[derive(Default)]
pub(super) struct Storage {
    /// Each file is made when it is first needed.
    folders: Vec<(PathBuf, Mutex<Option<Arc<Volume>>>)>,
    next_folder: AtomicUsize,
    pub written: AtomicU64,
    pub read: AtomicU64,
    #[cfg(test)]
    pub fault: Option<Box<Fault>>,
}

struct Volume {
    file: File,
    /// The file's length. Holding it gives the right to the file's position.
    len: Mutex<u64>,
}

impl Storage {
    pub fn new(folders: Vec<PathBuf>) -> Self {
        Self {
            folders: folders.into_iter().map(|folder| (folder, Mutex::default())).collect(),
            ..Self::default()
        }
    }

    /// Starts a run, in each folder in turn.
    pub fn create(self: &Arc<Self>) -> crate::Result<Extents> {
        let folder = self.next_folder.fetch_add(1, Relaxed) % self.folders.len();
        let (path, volume) = &self.folders[folder];
        let mut volume = lock(volume);
        let volume = match &*volume {
            Some(volume) => volume,
            None => {
                let file = tempfile::tempfile_in(path).map_err(|source| Error::Spill {
                    action: "create",
                    folder: path.clone(),
                    source,
                })?;
                volume.insert(Arc::new(Volume { file, len: Mutex::new(0) }))
            }
        };
        Ok(Extents {
            storage: Arc::clone(self),
            volume: Arc::clone(volume),
            folder: path.clone(),
            ranges: Vec::new(),
            next: 0,
        })
    }
}

/// The bytes of one run: written once, then read once.
pub(super) struct Extents {
    storage: Arc<Storage>,
    volume: Arc<Volume>,
    pub folder: PathBuf,
    ranges: Vec<Range<u64>>,
    /// The range being read. Its start moves as it is.
    next: usize,
}

impl Write for Extents {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        #[cfg(test)]
        let mut tampered = bytes.to_vec();
        #[cfg(test)]
        let bytes = self
            .storage
            .fault
            .as_ref()
            .map_or(Ok(()), |fault| fault(Some(&mut tampered)))
            .map(|()| (bytes.len(), &tampered[..]))?;
        #[cfg(not(test))]
        let bytes = (bytes.len(), bytes);
        let (accepted, bytes) = bytes;

        let (mut len, mut file) = (lock(&self.volume.len), &self.volume.file);
        let range = *len..*len + bytes.len() as u64;
        file.seek(SeekFrom::Start(range.start))?;
        file.write_all(bytes)?;
        *len = range.end;
        match self.ranges.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.ranges.push(range),
        }
        self.storage.written.fetch_add(accepted as u64, Relaxed);
        Ok(accepted)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Extents {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        #[cfg(test)]
        self.storage.fault.as_ref().map_or(Ok(()), |fault| fault(None))?;
        while self.ranges.get(self.next).is_some_and(Range::is_empty) {
            self.next += 1;
        }
        let Some(range) = self.ranges.get_mut(self.next) else { return Ok(0) };
        let wanted = buffer.len().min(usize::try_from(range.end - range.start).unwrap_or(usize::MAX));
        #[cfg(unix)]
        let read =
            std::os::unix::fs::FileExt::read_at(&self.volume.file, &mut buffer[..wanted], range.start)?;
        #[cfg(not(unix))]
        let read = {
            let (_position, mut file) = (lock(&self.volume.len), &self.volume.file);
            file.seek(SeekFrom::Start(range.start))?;
            file.read(&mut buffer[..wanted])?
        };
        range.start += read as u64;
        self.storage.read.fetch_add(read as u64, Relaxed);
        Ok(read)
    }
}

impl Extents {
    /// The disk space that the run takes, before any of it is read.
    pub fn space(&self) -> Space {
        Space { volume: Arc::clone(&self.volume), ranges: self.ranges.clone() }
    }
}

pub(super) struct Space {
    volume: Arc<Volume>,
    ranges: Vec<Range<u64>>,
}

impl Space {
    /// Frees the space now, where the file system can. Otherwise it goes with the file.
    pub fn free(self) {
        for range in &self.ranges {
            crate::os::punch_hole(&self.volume.file, range.clone());
        }
    }
}

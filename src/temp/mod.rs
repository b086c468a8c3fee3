//! Temporary files that many workers write and read at once, for the runs of lines and of tables.
//!
//! Files come in *sets*, with one file in each folder. A write call holds its file's lock, so each worker has a set of
//! its own, if there are descriptors for that.

mod file;

use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

#[cfg(all(test, feature = "external"))]
pub(crate) use file::Fault;
pub(crate) use file::{TempFile, damaged};

pub(crate) struct TempFiles {
    /// One set after another.
    files: Vec<Arc<TempFile>>,
    /// For each set, the number of writes so far. Writes go to the set's files in turn.
    turns: Vec<CachePadded<AtomicUsize>>,
}

impl TempFiles {
    /// So many `sets` of files in `folders`, of which there is at least one. No file is made before it is written.
    pub fn new(folders: &[PathBuf], sets: usize) -> Self {
        let all_folders = folders.iter().cycle().take(sets * folders.len());
        Self {
            files: all_folders.map(|folder| Arc::new(TempFile::new(folder.clone()))).collect(),
            turns: (0..sets).map(|_| CachePadded::default()).collect(),
        }
    }

    /// The index of the file that takes the next write of worker number `worker`. The sets start from different
    /// folders.
    pub fn next_file(&self, worker: usize) -> usize {
        let set = worker % self.turns.len();
        let folders = self.files.len() / self.turns.len();
        let folder = (set + self.turns[set].fetch_add(1, Relaxed)) % folders;
        let own = set * folders + folder;
        // The rest of the process may have opened many files since the sort began. The first set then
        // serves all workers.
        if set == 0 || self.files[own].exists_or_is_spared() { own } else { folder }
    }

    #[cfg_attr(
        not(feature = "external"),
        allow(dead_code, reason = "only the engine and the command report it")
    )]
    pub fn bytes_written(&self) -> u64 {
        self.files.iter().map(|file| file.written.load(Relaxed)).sum()
    }

    #[cfg_attr(not(feature = "external"), allow(dead_code, reason = "as above"))]
    pub fn bytes_read(&self) -> u64 {
        self.files.iter().map(|file| file.read.load(Relaxed)).sum()
    }
}

impl Deref for TempFiles {
    type Target = [Arc<TempFile>];

    fn deref(&self) -> &Self::Target {
        &self.files
    }
}

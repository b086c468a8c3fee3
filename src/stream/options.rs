//! What a caller chooses, and what it is told afterwards.

use std::ffi::OsString;
use std::path::PathBuf;

/// How runs are made and merged. The result is the same with each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum, serde::Serialize), serde(rename_all = "kebab-case"))]
#[non_exhaustive]
pub enum Strategy {
    /// The fastest; on every input measured so far, that is sorted runs
    #[default]
    Auto,
    /// PatTrieSort: runs from Patricia tries, which hold a repeated key once
    Pattrie,
    /// Batches sorted in memory, front-coded, merged by all workers with their LCPs
    Sorted,
    /// A baseline: sorted batches of whole keys, merged by a heap
    StringMerging,
    /// A baseline: runs drawn from a heap, merged by a heap
    ReplacementSelection,
    /// The baseline of PatTrieSort's paper: runs from tries, merged by a heap
    TrieStringMerging,
}

impl Strategy {
    pub(super) fn merges_by_heap(self) -> bool {
        matches!(self, Self::StringMerging | Self::ReplacementSelection | Self::TrieStringMerging)
    }
}

/// What a sort did on disk. All zero if everything fitted in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(serde::Serialize))]
#[non_exhaustive]
pub struct SpillStats {
    /// Runs made from the input.
    pub runs: u64,
    /// The most merges that any key went through, the final one included.
    pub merge_passes: u64,
    /// Bytes written to temporary files.
    pub bytes_written: u64,
    /// Bytes read back from them.
    pub bytes_read: u64,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    /// The budget that the caller asks for, in bytes.
    pub memory: Option<usize>,
    /// The folders for temporary files, if any were given.
    pub folders: Vec<PathBuf>,
    pub strategy: Strategy,
    /// The most runs or inputs in one merge.
    pub fan_in: Option<usize>,
    /// The program that compresses runs.
    pub compressor: Option<OsString>,
    /// Of equal keys, only the first row matters.
    pub unique: bool,
}

impl Options {
    /// The folders for temporary files. There is at least one.
    pub fn folders(&self) -> Vec<PathBuf> {
        let default = || {
            Some(std::env::temp_dir())
                .filter(|folder| !folder.as_os_str().is_empty())
                .unwrap_or("/tmp".into())
        };
        if self.folders.is_empty() { vec![default()] } else { self.folders.clone() }
    }
}

//! A dictionary's bytes: opening, saving and describing them.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::Write;
use std::path::Path;

use super::format::{self, Directory};
use crate::{Error, Result};

pub(super) enum DictionaryBytes {
    Owned(Vec<u8>),
    Mapped(memmap2::Mmap),
}

/// An immutable set of keys, each with its rank.
pub struct Dictionary {
    /// The bytes of its file.
    pub(super) storage: DictionaryBytes,
    pub(super) directory: Directory,
}

impl Dictionary {
    /// The dictionary that [`as_bytes`](Self::as_bytes) gave.
    ///
    /// # Errors
    /// If the bytes are damaged, or of a later version of the format.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        Self::checked(DictionaryBytes::Owned(bytes), "the data")
    }

    /// Reads a saved dictionary into memory, and checks it.
    ///
    /// # Errors
    /// As [`from_bytes`](Self::from_bytes), and if the file cannot be read.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Self::checked(
            DictionaryBytes::Owned(std::fs::read(path).map_err(Error::file("read", path))?),
            path.display(),
        )
    }

    /// Opens a saved dictionary by memory map, and checks it.
    ///
    /// # Safety
    /// Nobody may write to or shorten the file while the dictionary lives. Replacing it, as
    /// [`save`](Self::save) does, is fine.
    ///
    /// # Errors
    /// As [`read`](Self::read).
    pub unsafe fn map(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        // SAFETY: the caller's promise.
        let map = File::open(path).and_then(|file| unsafe { memmap2::Mmap::map(&file) });
        Self::checked(DictionaryBytes::Mapped(map.map_err(Error::file("map", path))?), path.display())
    }

    pub(super) fn checked(storage: DictionaryBytes, name: impl std::fmt::Display) -> Result<Self> {
        let mut dictionary = Self { storage, directory: Directory::default() };
        let directory = format::verify(dictionary.as_bytes()).and_then(Directory::parse);
        dictionary.directory =
            directory.map_err(|cause| Error::Input(format!("{name} is not a usable dictionary: {cause}")))?;
        Ok(dictionary)
    }

    /// Saves the dictionary. An older file at `path` is replaced whole, or not at all.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let save = || {
            let folder =
                path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
            let mut file = tempfile::Builder::new().make_in(folder, |name| File::create_new(name))?;
            file.write_all(self.as_bytes())?;
            file.as_file().sync_all()?;
            Ok(file.persist(path).map(drop)?)
        };
        save().map_err(Error::file("write", path))
    }

    /// The dictionary in its file format, which every later release reads.
    pub fn as_bytes(&self) -> &[u8] {
        match &self.storage {
            DictionaryBytes::Owned(bytes) => bytes,
            DictionaryBytes::Mapped(map) => map,
        }
    }

    /// The number of keys.
    pub fn len(&self) -> usize {
        self.directory.keys
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of keys in each upper-level partition.
    pub fn partition_sizes(&self) -> Vec<usize> {
        let Directory { keys, groups, parts, .. } = &self.directory;
        let mut sizes = vec![0; *groups];
        for (part, end) in
            parts.iter().zip(parts.iter().skip(1).map(|next| next.first_rank as usize).chain([*keys]))
        {
            sizes[part.group as usize] += end - part.first_rank as usize;
        }
        sizes
    }

    /// Facts for `numasort-dict info`.
    #[cfg(feature = "cli")]
    pub(crate) fn facts(&self) -> [(&'static str, usize); 7] {
        let Directory { parts, arrays, .. } = &self.directory;
        [
            ("format version", format::VERSION as usize),
            ("keys", self.len()),
            ("bytes", self.as_bytes().len()),
            ("lower partitions", parts.len()),
            ("double arrays", arrays.len()),
            ("units", arrays.iter().map(|array| array.units.len() / 8).sum()),
            ("tail bytes", arrays.iter().map(|array| array.tail.len()).sum()),
        ]
    }
}

impl std::fmt::Debug for Dictionary {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Dictionary").field("len", &self.len()).finish_non_exhaustive()
    }
}

/// Runs every query on arbitrary bytes that are given a valid checksum. For the fuzzer and the tests.
#[cfg(any(test, fuzzing))]
pub(crate) fn exercise(mut bytes: Vec<u8>) -> bool {
    if let Some((body, checksum)) = bytes.split_last_chunk_mut() {
        *checksum = crc32fast::hash(body).to_le_bytes();
    }
    let Ok(dictionary) = Dictionary::from_bytes(bytes) else { return false };
    for key in dictionary.keys(0..dictionary.len().min(40)).chain([b"a key".to_vec()]) {
        assert!(dictionary.rank(&key).is_none_or(|rank| rank < dictionary.len()));
        assert!(dictionary.prefixes_of(&key).iter().all(|&(len, _)| len <= key.len()));
        assert!(dictionary.ranks_with_prefix(&key).end <= dictionary.len());
    }
    assert!(dictionary.partition_sizes().iter().sum::<usize>() <= dictionary.len());
    true
}

#[cfg(test)]
#[test]
fn version_1_files_are_mapped() {
    use super::tests::{FIXTURE, check_fixture};
    // SAFETY: nothing writes to the fixture.
    check_fixture(&unsafe { Dictionary::map(FIXTURE) }.unwrap());
}

//! Where the output goes. A regular file changes only once the whole result exists.
//!
//! The result grows in a nameless file, which vanishes if the process dies. It then takes the
//! target's name in one rename. Where that would lose something (hard links, an owner that we
//! cannot give, a mount on the file), it is copied over the target instead, after the disk space
//! has been reserved and with signals held back.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

use super::mapping::{self, Mapping};
use super::nameless;
use crate::cli::process::holding_signals;
use crate::tuning::external::MAPPING_WORKERS;
use crate::{Error, Result};

/// As many symbolic links as Linux follows.
const MOST_LINKS: usize = 40;

pub(crate) struct Destination {
    file: File,
    name: PathBuf,
    staging: Option<Staging>,
    /// For a file that can be written at any offset: where the bytes that have no place yet will start.
    end: Option<AtomicU64>,
}

struct Staging {
    /// The target, with symbolic links followed.
    path: PathBuf,
    /// The target, if it exists.
    old: Option<File>,
    can_rename: bool,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Fails if writing `output` would destroy `input`, which may be `-`.
pub(crate) fn refuse_to_overwrite(input: &Path, output: &Path) -> Result<()> {
    let identity = |path: &Path| {
        fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
    };
    let own = identity(if input.as_os_str() == "-" { Path::new("/dev/stdin") } else { input });
    if own.is_some() && own == identity(output) {
        return Err(Error::Config(format!(
            "{} is also an input, and would be overwritten; choose another name",
            output.display()
        )));
    }
    Ok(())
}

impl Destination {
    /// Standard output, or `path`. Fails now if it could not be written later.
    pub fn open(path: Option<&Path>, temp_folder: &Path) -> Result<Self> {
        let Some(name) = path else {
            let name = PathBuf::from("standard output");
            let file: File =
                io::stdout().as_fd().try_clone_to_owned().map_err(Error::file("write", &name))?.into();
            let appends =
                fcntl(&file, FcntlArg::F_GETFL).map_or(true, |flags| flags & OFlag::O_APPEND.bits() != 0);
            let has_offsets = !appends && file.metadata().is_ok_and(|file| file.is_file());
            let end = has_offsets.then(|| (&file).stream_position().ok()).flatten().map(AtomicU64::new);
            return Ok(Self { file, name, staging: None, end });
        };
        let mut spare_failed = false;
        let spare = || tempfile::tempfile_in(temp_folder).inspect_err(|_| spare_failed = true);
        Self::open_path(name, spare).map_err(|source| match spare_failed {
            true => Error::Spill { action: "create", folder: temp_folder.into(), source },
            false => Error::file("write", name)(source),
        })
    }

    /// `spare` makes a temporary file, for when the target's folder will not take one.
    fn open_path(name: &Path, spare: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        let old = match OpenOptions::new().write(true).open(name) {
            Ok(file) if !file.metadata()?.is_file() => {
                return Ok(Self { file, name: name.into(), staging: None, end: None });
            }
            Ok(file) => Some(file),
            Err(error)
                if error.kind() == io::ErrorKind::NotFound
                    && name.file_name().is_some()
                    && !name.as_os_str().as_encoded_bytes().ends_with(b"/") =>
            {
                None
            }
            Err(error) => return Err(error),
        };
        // A link in /proc, such as /dev/stdout, stands for an open file, whose holder would not
        // see a new one.
        let (mut path, mut held_open) = (name.to_owned(), false);
        for _ in 0..MOST_LINKS {
            let Ok(link) = fs::read_link(&path) else { break };
            held_open |= fs::canonicalize(folder_of(&path))?.starts_with("/proc");
            path = folder_of(&path).join(link);
        }
        let replaceable =
            !held_open && old.as_ref().is_none_or(|old| old.metadata().is_ok_and(|old| old.nlink() == 1));
        let twin = replaceable.then(|| nameless::twin(folder_of(&path), old.as_ref()).ok()).flatten();
        let can_rename = twin.is_some();
        let file = match twin.map_or_else(|| tempfile::tempfile_in(folder_of(&path)), Ok) {
            Err(_) if old.is_some() => spare()?,
            file => file?,
        };
        Ok(Self {
            file,
            name: name.into(),
            staging: Some(Staging { path, old, can_rename }),
            end: Some(AtomicU64::new(0)),
        })
    }

    /// The `map_err` argument that names the output.
    pub fn failed(&self) -> impl FnOnce(io::Error) -> Error {
        |error| Error::file("write", &self.name)(error)
    }

    /// Appends bytes. Calls take turns.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        if self.has_offsets() {
            self.write_at(self.claim(bytes.len() as u64), bytes)
        } else {
            (&self.file).write_all(bytes).map_err(self.failed())
        }
    }

    /// Whether it is a regular file that can be written in any order. The next three calls need that.
    pub fn has_offsets(&self) -> bool {
        self.end.is_some()
    }

    /// The offset of the next `len` bytes, which are still to be written.
    pub fn claim(&self, len: u64) -> u64 {
        self.end.as_ref().expect("a file with offsets").fetch_add(len, Relaxed)
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_all_at(bytes, offset).map_err(self.failed())
    }

    /// Claims many bytes that `workers` will write at once, and maps them if that is worthwhile and safe.
    /// Mapped pages count as the process's memory, so there must be `room` for them.
    pub(super) fn extend(&self, len: u64, workers: usize, room: usize) -> (u64, Option<Mapping>) {
        let start = self.claim(len);
        let maps = mapping::reserve(&self.file, start, len)
            && self.staging.is_some()
            && workers >= MAPPING_WORKERS
            && len <= room as u64;
        (start, maps.then(|| Mapping::new(&self.file, start, len)).flatten())
    }

    /// Makes the result the target.
    pub fn commit(mut self) -> Result<()> {
        let len = self.end.as_ref().map_or(0, |end| end.load(Relaxed));
        let Some(Staging { path, old, can_rename }) = self.staging.take() else {
            // Whoever shares standard output goes on after the result.
            return if self.has_offsets() {
                (&self.file).seek(SeekFrom::Start(len)).map(drop).map_err(self.failed())
            } else {
                Ok(())
            };
        };
        let committed = holding_signals(|| {
            if can_rename && nameless::rename(&self.file, &path).is_ok() {
                return Ok(());
            }

            let Some(mut old) = old else {
                let copied = io::copy(&mut self.file, &mut File::create(&path)?);
                return copied.map(drop).inspect_err(|_| drop(fs::remove_file(&path)));
            };
            nameless::reserve(&old, len)?;
            io::copy(&mut self.file, &mut old)?;
            old.set_len(len)?;
            // Network file systems report write errors only now.
            Ok(nix::unistd::close(old)?)
        });
        committed.map_err(Error::file("write", self.name))
    }
}

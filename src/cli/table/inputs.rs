//! Finding the files of a table, and reading ranges of them.

use std::cell::Cell;
use std::fmt::Display;
use std::fs::{File, Metadata};
use std::io::{self, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use crate::cli::codec::signature::is_text;
use crate::cli::input::recognise::open_file;
use crate::memory::zeroed_vec;
use crate::{Error, Result};

/// The bytes at a file's start that show whether it is text.
const SNIFFED_BYTES: u64 = 512;
/// No table file is shorter than its marks at both ends.
const SHORTEST_FILE: u64 = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::cli) enum TableKind {
    Parquet,
    Ipc,
}

impl TableKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Parquet => "Parquet",
            Self::Ipc => "Arrow IPC",
        }
    }

    pub fn by_extension(path: &Path) -> Option<Self> {
        match path.extension()?.to_ascii_lowercase().to_str()? {
            "parquet" | "parq" | "pq" => Some(Self::Parquet),
            "arrow" | "feather" | "ipc" => Some(Self::Ipc),
            _ => None,
        }
    }
}

/// A regular file. It is opened anew whenever it is needed, since a table may have thousands.
#[derive(Clone)]
pub(super) struct TableFile {
    pub path: Arc<Path>,
    pub len: u64,
    /// Its device, inode and time of change, when it was first seen.
    identity: (u64, u64, i64, i64),
}

fn identity(metadata: &Metadata) -> (u64, u64, i64, i64) {
    (metadata.dev(), metadata.ino(), metadata.mtime(), metadata.mtime_nsec())
}

impl TableFile {
    pub fn open(&self) -> Result<OpenFile> {
        let file = open_file(&self.path).map_err(self.failed())?;
        if identity(&file.metadata().map_err(self.failed())?) != self.identity {
            return Err(self.error("it changed while it was being sorted"));
        }
        Ok(OpenFile { file: Arc::new(file), len: self.len })
    }

    pub fn failed(&self) -> impl FnOnce(io::Error) -> Error + use<> {
        Error::file("read", self.path.to_path_buf())
    }

    pub fn error(&self, cause: impl Display) -> Error {
        self.failed()(io::Error::new(io::ErrorKind::InvalidData, cause.to_string()))
    }

    pub fn damaged(&self, cause: impl Display) -> Error {
        self.error(format!("it is damaged ({cause})"))
    }

    /// The footer's bytes and their offset. The file starts with `mark`, and ends with the footer, its `len` and `mark`.
    pub fn read_footer(&self, open: &OpenFile, len: [u8; 4], mark: &[u8]) -> Result<(Vec<u8>, u64)> {
        let end = open.len - (len.len() + mark.len()) as u64;
        let len = u32::from_le_bytes(len);
        let start = end.checked_sub(len.into()).filter(|&start| start >= mark.len() as u64);
        let start =
            start.ok_or_else(|| self.damaged(format!("its footer claims {len} bytes, more than it has")))?;
        Ok((open.read(start, len as usize).map_err(self.failed())?, start))
    }

    /// Runs a decoder on this file's bytes. Its error, or its panic over bytes that make no sense, names the file.
    pub fn decode<R, E: Display>(&self, decoder: impl FnOnce() -> Result<R, E>) -> Result<R> {
        match quietly(decoder) {
            Ok(outcome) => outcome.map_err(|error| {
                let cause = error.to_string();
                if cause.to_lowercase().replace('-', "").contains("utf8") {
                    return self
                        .error("it is damaged, or has a name, metadata or a string that is not UTF-8");
                }
                self.error(format!(
                    "it is damaged or encrypted ({})",
                    cause.lines().next().unwrap_or_default()
                ))
            }),
            Err(_) => Err(self.damaged("its data contradicts itself")),
        }
    }
}

/// Catches a panic of `body`, and keeps its message off standard error.
fn quietly<R>(body: impl FnOnce() -> R) -> std::thread::Result<R> {
    thread_local! {
        static IS_QUIET: Cell<bool> = const { Cell::new(false) };
    }
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_QUIET.get() {
                usual(info);
            }
        }));
    });
    let was_quiet = IS_QUIET.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(body));
    IS_QUIET.set(was_quiet);
    outcome
}

/// Any threads may read it at once.
#[derive(Clone)]
pub(super) struct OpenFile {
    pub file: Arc<File>,
    pub len: u64,
}

impl OpenFile {
    /// So many bytes from `start` on. A range that passes the file's end is refused before any memory is taken.
    pub fn read(&self, start: u64, len: usize) -> io::Result<Vec<u8>> {
        if start.checked_add(len as u64).is_none_or(|end| end > self.len) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a part of it lies past its end"));
        }
        let mut bytes = zeroed_vec(len).map_err(io::Error::other)?;
        self.file.read_exact_at(&mut bytes, start)?;
        Ok(bytes)
    }

    /// The last `N` bytes, if there are that many.
    pub fn tail<const N: usize>(&self) -> io::Result<Option<[u8; N]>> {
        let bytes = self.len.checked_sub(N as u64).map(|start| self.read(start, N)).transpose()?;
        Ok(bytes.and_then(|bytes| bytes.try_into().ok()))
    }
}

/// The inputs, which are all of one kind.
pub(in crate::cli) struct TableFiles {
    pub kind: TableKind,
    pub(super) files: Vec<TableFile>,
    /// The columns that folders such as `year=2024` stand for, each with one such folder.
    pub(super) partitions: Vec<(String, PathBuf)>,
}

impl TableFiles {
    pub(super) fn bytes(&self) -> usize {
        self.files.iter().map(|file| file.len as usize).sum()
    }

    /// Why the keys cannot be had.
    pub(super) fn refusal(&self, cause: String) -> Error {
        Error::Input(format!("{}: {cause}", self.files[0].path.display()))
    }
}

/// The kind of table that `path` is, if it is a regular file and one. With `trusts_name`, a damaged start is no matter.
fn sniff(path: &Path, trusts_name: bool) -> io::Result<Option<(TableKind, TableFile)>> {
    // Opening a named pipe would wait for its writer.
    if path.as_os_str() != "-" && !path.metadata()?.is_file() {
        return Ok(None);
    }
    let mut file = open_file(path)?;
    let metadata = file.metadata()?;
    if !metadata.is_file() || file.stream_position()? != 0 {
        return Ok(None);
    }
    let open = OpenFile { file: Arc::new(file), len: metadata.len() };
    let start = open.read(0, open.len.min(SNIFFED_BYTES) as usize)?;
    let is_binary = !is_text(&start, b'\n');
    let kind = match start[..] {
        [b'P', b'A', b'R', b'1', 0x15, ..] => Some(TableKind::Parquet),
        [b'P', b'A', b'R', b'1' | b'E', ..]
            if is_binary && open.tail::<4>()?.is_some_and(|end| end == start[..4]) =>
        {
            Some(TableKind::Parquet)
        }
        _ if start.starts_with(b"ARROW1\0\0") => Some(TableKind::Ipc),
        _ if trusts_name && (is_binary || open.len < SHORTEST_FILE) => TableKind::by_extension(path),
        _ => None,
    };
    Ok(kind.map(|kind| (kind, TableFile { path: path.into(), len: open.len, identity: identity(&metadata) })))
}

/// The files under a `folder`, in the order of their names. As in Spark and pyarrow, names that start with a dot or an
/// underscore are passed over. Notes each partition folder in `partitions`.
fn files_under(folder: &Path, partitions: &mut Vec<(String, PathBuf)>) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut pending = vec![folder.to_owned()];
    while let Some(path) = pending.pop() {
        if !path.metadata().map_err(Error::file("read", &path))?.is_dir() {
            files.push(path);
            continue;
        }
        let name = path.file_name().filter(|_| path != folder).unwrap_or_default().to_string_lossy();
        if let Some((column, _)) = name.split_once('=')
            && partitions.iter().all(|(known, _)| known != column)
        {
            partitions.push((column.into(), path.clone()));
        }
        let entries = path.read_dir().and_then(|entries| entries.collect::<io::Result<Vec<_>>>());
        let mut entries = entries.map_err(Error::file("read", &path))?;
        entries.retain(|entry| !matches!(entry.file_name().as_bytes(), [b'.' | b'_', ..]));
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.file_name()));
        pending.extend(entries.iter().map(|entry| entry.path()));
    }
    if files.is_empty() {
        return Err(Error::Input(format!(
            "the folder {} has no Parquet or Arrow IPC file",
            folder.display()
        )));
    }
    Ok(files)
}

/// The table that `inputs` are, if the first is a table file. If there is a `--by`, folders stand for their files.
pub(in crate::cli) fn recognise(inputs: &[PathBuf], has_by: bool) -> Result<Option<TableFiles>> {
    let is_folder = |path: &Path| has_by && path.is_dir();
    // An input that cannot be read gets its message later.
    if !is_folder(&inputs[0]) && !sniff(&inputs[0], has_by).is_ok_and(|found| found.is_some()) {
        return Ok(None);
    }
    let mut partitions = Vec::new();
    let mut found: Vec<(TableKind, TableFile)> = Vec::new();
    for input in inputs {
        let paths = if is_folder(input) { files_under(input, &mut partitions)? } else { vec![input.clone()] };
        for path in paths {
            let next = sniff(&path, true).map_err(Error::file("read", &path))?;
            let kind = found.first().map(|&(kind, _)| kind);
            match next.filter(|(own, _)| kind.is_none_or(|kind| kind == *own)) {
                Some(next) => found.push(next),
                None => return Err(mixed(&path, found.first())),
            }
        }
    }
    Ok(Some(TableFiles {
        kind: found[0].0,
        files: found.into_iter().map(|(_, file)| file).collect(),
        partitions,
    }))
}

fn mixed(path: &Path, first: Option<&(TableKind, TableFile)>) -> Error {
    Error::Input(match first {
        Some((kind, first)) => format!(
            "cannot mix formats: {} is {format}, but {} is not a regular {format} file",
            first.path.display(),
            path.display(),
            format = kind.name()
        ),
        None => format!(
            "{} is no Parquet or Arrow IPC file, and only those are read from a folder",
            path.display()
        ),
    })
}

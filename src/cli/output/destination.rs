//! Where the output goes.
//!
//! A named regular file changes only once the whole result exists in a [staged](super::staging) file. Nobody else can
//! open that file, so workers may write it in any order, at offsets or through a mapping.
//!
//! Anything else is *shared*: other processes may write to it meanwhile, even through the same file offset. That
//! holds for standard output too, whatever it is. It gets only plain `write` calls, in order.

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::sys::stat::{FileStat, fstat, stat};
use nix::unistd::{Whence, lseek};

use super::mapping::{self, MappedRange, Mapping};
use super::staging::{Target, final_path};
use crate::runtime::lock;
use crate::tuning::stream::{MAPPING_WORKERS, RESERVED_BYTES, STREAM_BYTES};
use crate::{Error, Result, os};

pub(crate) struct Destination {
    name: PathBuf,
    way: Way,
    written: Written,
    coming: Mutex<Coming>,
}

/// What is known of the output that a shared file has yet to get.
#[derive(Default)]
struct Coming {
    /// The bytes that will come.
    expected: u64,
    /// How many of them have their disk space.
    reserved: u64,
}

enum Way {
    Shared(Shared),
    Staged {
        file: File,
        /// The end of the bytes that have been claimed.
        end: AtomicU64,
        then: Delivery,
    },
}

/// What becomes of a staged file.
enum Delivery {
    /// It becomes the contents of a named file.
    Replace(Target),
    /// It is copied to a shared output; see [`Destination::apart_from`].
    WriteTo(Shared),
}

struct Shared(Box<dyn AsFd + Send + Sync>);

/// The bytes of output that went each way. The fields' names are keys of `--stats`.
#[derive(Default, serde::Serialize)]
pub(crate) struct Written {
    in_order: AtomicU64,
    at_offsets: AtomicU64,
    mapped: AtomicU64,
}

impl Write for &Shared {
    // The standard library's own handle would buffer, and call a write to a closed output a success.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(nix::unistd::write(self.0.as_fd(), bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The device and the inode of a regular file, which tell it from all others.
fn identity(status: nix::Result<FileStat>) -> Option<(libc::dev_t, libc::ino_t)> {
    let status = status.ok().filter(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG)?;
    Some((status.st_dev, status.st_ino))
}

/// `name` in a form that is never taken for standard input, even if it is `-`.
pub(crate) fn as_file_name(name: &Path) -> PathBuf {
    Path::new(".").join(name)
}

/// Whether `input`, which may be `-`, is the regular file that has the status `other`.
fn is_same_file(input: &Path, other: nix::Result<FileStat>) -> bool {
    let status = || if input.as_os_str() == "-" { fstat(io::stdin()) } else { stat(input) };
    identity(other).is_some_and(|other| identity(status()) == Some(other))
}

/// Fails if writing `output` would destroy `other`, which may be `-`. Neither file need exist yet.
pub(crate) fn refuse_to_overwrite(other: &Path, output: &Path) -> Result<()> {
    let will_be_same =
        !output.exists() && final_path(output).is_some_and(|new| final_path(other) == Some(new));
    if will_be_same && other.as_os_str() != "-" || is_same_file(other, stat(output)) {
        return Err(Error::Config(format!(
            "{} is also an input or the output, and would be overwritten; choose another name",
            output.display()
        )));
    }
    Ok(())
}

fn temp_failure(folder: &Path) -> impl FnOnce(io::Error) -> Error {
    |source| Error::Spill { action: "create", folder: folder.into(), source }
}

impl Way {
    /// The way to the file `name`. `spare` makes a temporary file, for when the target's folder will not take one.
    fn to_path(name: &Path, spare: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        let could_be_made =
            name.file_name().is_some() && !name.as_os_str().as_encoded_bytes().ends_with(b"/");
        let old = match OpenOptions::new().write(true).open(name) {
            Ok(file) if !file.metadata()?.is_file() => return Ok(Self::Shared(Shared(Box::new(file)))),
            Ok(file) => Some(file),
            Err(error) if error.kind() == io::ErrorKind::NotFound && could_be_made => None,
            Err(error) => return Err(error),
        };
        let is_inherited = [fstat(io::stdout()), fstat(io::stderr())]
            .into_iter()
            .any(|own| is_same_file(&as_file_name(name), own));
        let (target, file) = Target::stage(name, old, is_inherited, spare)?;
        Ok(Self::Staged { file, end: AtomicU64::new(0), then: Delivery::Replace(target) })
    }
}

impl Coming {
    /// Gets disk space for the next write to `file`, of `len` bytes, and for a few more. Space that stays unused after a
    /// failure remains the file's, so it is never taken far ahead.
    fn reserve(&mut self, file: BorrowedFd<'_>, len: u64) {
        if self.reserved < len && self.expected >= len {
            self.reserved = self.expected.min(RESERVED_BYTES);
            let status = fstat(file);
            if let (Some(_), Ok(status), Ok(offset)) =
                (identity(status), status, lseek(file, 0, Whence::SeekCur))
            {
                mapping::reserve(file, offset.max(status.st_size) as u64, self.reserved);
            }
        }
        self.reserved = self.reserved.saturating_sub(len);
        self.expected = self.expected.saturating_sub(len);
    }
}

impl Destination {
    /// Standard output, or `path`. Fails now if it could not be written later.
    pub fn open(path: Option<&Path>, temp_folder: &Path) -> Result<Self> {
        let Some(name) = path else {
            let way = Way::Shared(Shared(Box::new(io::stdout())));
            return Ok(Self {
                name: "standard output".into(),
                way,
                written: Written::default(),
                coming: Mutex::default(),
            });
        };
        let mut spare_failed = false;
        let spare = || tempfile::tempfile_in(temp_folder).inspect_err(|_| spare_failed = true);
        let way = Way::to_path(name, spare).map_err(|source| match spare_failed {
            true => temp_failure(temp_folder)(source),
            false => Error::file("write", name)(source),
        })?;
        Ok(Self { name: name.into(), way, written: Written::default(), coming: Mutex::default() })
    }

    /// For output that starts before `inputs` have been read. If the output is one of the inputs, as in `-m a b >>a`,
    /// it is held back in `temp_folder` until it is whole.
    pub fn apart_from(mut self, inputs: &[PathBuf], temp_folder: &Path) -> Result<Self> {
        let is_input = |shared: &Shared| {
            let status = fstat(shared.0.as_fd());
            inputs.iter().any(|input| is_same_file(input, status))
        };
        self.way = match self.way {
            Way::Shared(shared) if is_input(&shared) => {
                let file = tempfile::tempfile_in(temp_folder).map_err(temp_failure(temp_folder))?;
                self.name =
                    format!("{}, or its copy in {}", self.name.display(), temp_folder.display()).into();
                Way::Staged { file, end: AtomicU64::new(0), then: Delivery::WriteTo(shared) }
            }
            way => way,
        };
        Ok(self)
    }

    /// The `map_err` argument that names the output.
    pub fn failed(&self) -> impl FnOnce(io::Error) -> Error {
        |error| Error::file("write", &self.name)(error)
    }

    /// Appends bytes. Calls take turns.
    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let Way::Shared(shared) = &self.way else {
            return self.write_at(self.claim(bytes.len() as u64), bytes, None);
        };
        lock(&self.coming).reserve(shared.0.as_fd(), bytes.len() as u64);
        self.written.in_order.fetch_add(bytes.len() as u64, Relaxed);
        (&mut &*shared).write_all(bytes).map_err(self.failed())
    }

    /// Says that about `len` bytes will be appended. A shared file takes them faster if it has their disk space.
    pub(super) fn expect(&self, len: u64) {
        lock(&self.coming).expected = len;
    }

    /// Drops the output so far from the page cache, but for its last `kept` bytes.
    pub(super) fn uncache(&self, kept: u64) {
        let (file, end) = match &self.way {
            Way::Staged { file, end, .. } => (file.as_fd(), end.load(Relaxed)),
            // A pipe has no offset, and nothing in the page cache.
            Way::Shared(Shared(file)) => {
                (file.as_fd(), lseek(file.as_fd(), 0, Whence::SeekCur).unwrap_or(0) as u64)
            }
        };
        os::advise(file, 0..end.saturating_sub(kept), os::Advice::NotNeeded);
    }

    /// Whether the output can be written in any order. If not, `claim`, `write_at` and `extend` panic.
    pub fn has_offsets(&self) -> bool {
        matches!(self.way, Way::Staged { .. })
    }

    fn staged(&self) -> (&File, &AtomicU64) {
        let Way::Staged { file, end, .. } = &self.way else { unreachable!("a shared file has no offsets") };
        (file, end)
    }

    /// The offset of the next `len` bytes, which are still to be written.
    pub fn claim(&self, len: u64) -> u64 {
        self.staged().1.fetch_add(len, Relaxed)
    }

    /// Writes claimed bytes, through their `range` of a mapping if they have one.
    pub(in crate::cli) fn write_at(
        &self,
        offset: u64,
        bytes: &[u8],
        range: Option<MappedRange<'_>>,
    ) -> Result<()> {
        if range.is_some_and(|range| range.write(bytes)) {
            self.written.mapped.fetch_add(bytes.len() as u64, Relaxed);
            return Ok(());
        }
        self.written.at_offsets.fetch_add(bytes.len() as u64, Relaxed);
        self.staged().0.write_all_at(bytes, offset).map_err(self.failed())
    }

    /// Claims `len` bytes that `workers` will write at once. Returns their offset, and a mapping of them if that is
    /// worthwhile and safe. Mapped pages count as the process's memory, so they must fit `room` bytes.
    pub(super) fn extend(&self, len: u64, workers: usize, room: usize) -> (u64, Option<Mapping>) {
        let file = self.staged().0;
        let start = self.claim(len);
        let maps =
            mapping::reserve(file.as_fd(), start, len) && workers >= MAPPING_WORKERS && len <= room as u64;
        (start, maps.then(|| Mapping::new(file, start, len)).flatten())
    }

    /// Delivers the result, if that has been staged.
    pub fn commit(self) -> Result<Written> {
        let delivered = match &self.way {
            Way::Shared(_) => Ok(()),
            Way::Staged { file, end, then: Delivery::Replace(target) } => {
                target.replace_with(file, end.load(Relaxed))
            }
            Way::Staged { file, then: Delivery::WriteTo(shared), .. } => {
                let copied = io::copy(&mut BufReader::with_capacity(STREAM_BYTES, file), &mut &*shared);
                copied.map(|len| self.written.in_order.store(len, Relaxed))
            }
        };
        delivered.map_err(self.failed())?;
        Ok(self.written)
    }
}

//! Where the output goes. A regular file changes only once the whole result exists.
//!
//! The result grows in a nameless file, which vanishes if the process dies. It then takes the
//! target's name in one rename. Where that would lose something (hard links, an owner that we
//! cannot give, a mount on the file), it is copied over the target instead, after the disk space
//! has been reserved and with signals held back.

#![allow(unsafe_code)]

use std::borrow::Cow;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, Signal};

use crate::{Error, Result};

/// As many symbolic links as Linux follows.
const MOST_LINKS: usize = 40;

pub(crate) struct Destination {
    file: File,
    name: PathBuf,
    staging: Option<Staging>,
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

impl Destination {
    /// Standard output, or `path`. Fails now if it could not be written later.
    pub fn open(path: Option<&Path>, temp_folder: &Path) -> Result<Self> {
        let Some(name) = path else {
            let name = PathBuf::from("standard output");
            let file = io::stdout().as_fd().try_clone_to_owned().map_err(Error::file("write", &name))?.into();
            return Ok(Self { file, name, staging: None });
        };
        Self::open_path(name, temp_folder).map_err(Error::file("write", name))
    }

    fn open_path(name: &Path, temp_folder: &Path) -> io::Result<Self> {
        let old = match OpenOptions::new().write(true).open(name) {
            Ok(file) if !file.metadata()?.is_file() => {
                return Ok(Self { file, name: name.into(), staging: None });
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
            Err(_) if old.is_some() => tempfile::tempfile_in(temp_folder)?,
            file => file?,
        };
        Ok(Self { file, name: name.into(), staging: Some(Staging { path, old, can_rename }) })
    }

    /// Writes bytes, or reports why they could not be made.
    pub fn write(&mut self, bytes: io::Result<Cow<'_, [u8]>>) -> Result<()> {
        bytes
            .and_then(|bytes| self.file.write_all(&bytes))
            .map_err(|error| Error::file("write", &self.name)(error))
    }

    /// Makes the result the target.
    pub fn commit(mut self) -> Result<()> {
        let Some(Staging { path, old, can_rename }) = self.staging.take() else { return Ok(()) };
        let committed = holding_signals(|| {
            if can_rename && nameless::rename(&self.file, &path).is_ok() {
                return Ok(());
            }
            let len = self.file.stream_position()?;
            self.file.rewind()?;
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

/// Runs `body`, and only then lets a signal that came meanwhile end the process.
fn holding_signals<R>(body: impl FnOnce() -> R) -> R {
    static CAUGHT: AtomicI32 = AtomicI32::new(0);
    extern "C" fn note(signal: libc::c_int) {
        CAUGHT.store(signal, Relaxed);
    }
    let noting = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    let signals = [
        Signal::SIGHUP,
        Signal::SIGINT,
        Signal::SIGQUIT,
        Signal::SIGTERM,
        Signal::SIGALRM,
        Signal::SIGUSR1,
        Signal::SIGUSR2,
        Signal::SIGXCPU,
    ];
    // SAFETY: the handler only stores to an atomic.
    let before = signals.map(|signal| unsafe { signal::sigaction(signal, &noting) });
    let result = body();
    for (signal, action) in signals.into_iter().zip(before) {
        // SAFETY: this restores what was there.
        let _ = action.and_then(|action| unsafe { signal::sigaction(signal, &action) });
    }
    let _ = Signal::try_from(CAUGHT.swap(0, Relaxed)).and_then(signal::raise);
    result
}

#[cfg(target_os = "linux")]
mod nameless {
    use std::ffi::CStr;
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::OpenOptionsExt;

    use nix::errno::Errno;
    use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};

    use super::*;

    /// The most that Linux allows in one extended attribute, or in a file's list of them.
    const ATTRIBUTE_BYTES: usize = 64 << 10;

    /// A nameless file in `folder`, with the owner, permissions and attributes of `old`.
    pub fn twin(folder: &Path, old: Option<&File>) -> io::Result<File> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .mode(0o666)
            .open(folder)?;
        if let Some(old) = old {
            let metadata = old.metadata()?;
            std::os::unix::fs::fchown(&file, Some(metadata.uid()), Some(metadata.gid()))?;
            copy_attributes(old.as_raw_fd(), file.as_raw_fd())?;
            file.set_permissions(metadata.permissions())?;
        }
        Ok(file)
    }

    fn copy_attributes(from: libc::c_int, to: libc::c_int) -> nix::Result<()> {
        let (mut names, mut value) = (vec![0u8; ATTRIBUTE_BYTES], vec![0u8; ATTRIBUTE_BYTES]);
        // SAFETY: each buffer is as long as stated, and each name ends in a zero.
        unsafe {
            // An access list that the folder handed down.
            libc::fremovexattr(to, c"system.posix_acl_access".as_ptr());
            let len =
                usize::try_from(libc::flistxattr(from, names.as_mut_ptr().cast(), names.len())).unwrap_or(0);
            for name in names[..len]
                .split_inclusive(|&byte| byte == 0)
                .filter_map(|name| CStr::from_bytes_with_nul(name).ok())
            {
                let size = Errno::result(libc::fgetxattr(
                    from,
                    name.as_ptr(),
                    value.as_mut_ptr().cast(),
                    value.len(),
                ))?;
                Errno::result(libc::fsetxattr(to, name.as_ptr(), value.as_ptr().cast(), size as usize, 0))?;
            }
        }
        Ok(())
    }

    pub fn rename(file: &File, path: &Path) -> io::Result<()> {
        let source = format!("/proc/self/fd/{}", file.as_raw_fd());
        let link = |name: &Path| {
            Ok(nix::unistd::linkat(AT_FDCWD, source.as_str(), AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
        };
        link(path).or_else(|_: io::Error| {
            Ok(tempfile::Builder::new().prefix(".numasort").make_in(folder_of(path), link)?.persist(path)?)
        })
    }

    /// Makes sure of the disk space for the first `len` bytes, where the file system can.
    pub fn reserve(file: &File, len: u64) -> io::Result<()> {
        match fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, len as libc::off_t) {
            Err(error @ (Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG)) => Err(error.into()),
            _ => Ok(()),
        }
    }
}

#[cfg(not(target_os = "linux"))]
mod nameless {
    use super::*;

    pub fn twin(_folder: &Path, _old: Option<&File>) -> io::Result<File> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn rename(_file: &File, _path: &Path) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn reserve(_file: &File, _len: u64) -> io::Result<()> {
        Ok(())
    }
}

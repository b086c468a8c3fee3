//! A nameless file in which the result grows, and how that becomes a named file's contents.
//!
//! It vanishes if the process dies. Once it is whole, it takes the target's name in one rename. Where that would lose
//! something (hard links, an owner that we cannot give, a mount on the file), it is copied over the target instead,
//! after the disk space has been reserved and with signals held back.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::nameless;
use crate::cli::system::holding_signals;

/// As many symbolic links as Linux follows.
const MOST_LINKS: usize = 40;

/// A regular file, or a free name, that is to get the result.
pub(super) struct Target {
    /// As the user gave it.
    name: PathBuf,
    /// The name, with symbolic links followed.
    path: PathBuf,
    /// The staged file can take the target's name without any loss.
    can_rename: bool,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// `name`, and then each path that a symbolic link leads on to. The last one need not exist.
fn link_chain(name: &Path) -> impl Iterator<Item = PathBuf> {
    let follow = |link: &PathBuf| Some(folder_of(link).join(fs::read_link(link).ok()?));
    std::iter::successors(Some(name.to_owned()), follow).take(MOST_LINKS + 1)
}

/// The absolute path of the file that writing to `name` would create.
pub(super) fn final_path(name: &Path) -> Option<PathBuf> {
    let path = link_chain(name).last()?;
    Some(folder_of(&path).canonicalize().ok()?.join(path.file_name()?))
}

impl Target {
    /// The target `name`, which is the file `old` if it exists, and a nameless file for its new contents. `spare`
    /// makes that file if the target's folder will not take one. A file that is `held_open` is not replaced, since its
    /// holder would go on writing to the old one.
    pub fn stage(
        name: &Path,
        old: Option<File>,
        mut held_open: bool,
        spare: impl FnOnce() -> io::Result<File>,
    ) -> io::Result<(Self, File)> {
        let mut path = PathBuf::new();
        for next in link_chain(name) {
            // A link in /proc, such as the one behind /dev/stdout, stands for a file that is open.
            held_open |= next.is_symlink() && fs::canonicalize(folder_of(&next))?.starts_with("/proc");
            path = next;
        }
        let replaceable =
            !held_open && old.as_ref().is_none_or(|old| old.metadata().is_ok_and(|old| old.nlink() == 1));
        let twin = replaceable.then(|| nameless::twin(folder_of(&path), old.as_ref()).ok()).flatten();
        let can_rename = twin.is_some();
        let file = match twin.map_or_else(|| tempfile::tempfile_in(folder_of(&path)), Ok) {
            Err(_) if old.is_some() => spare()?,
            file => file?,
        };
        Ok((Self { name: name.into(), path, can_rename }, file))
    }

    /// Gives the target the `len` bytes of `staged`.
    pub fn replace_with(&self, mut staged: &File, len: u64) -> io::Result<()> {
        holding_signals(|| {
            if self.can_rename && nameless::rename(staged, &self.path).is_ok() {
                return Ok(());
            }
            let mut old = match OpenOptions::new().write(true).open(&self.name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    let copied = io::copy(&mut staged, &mut File::create(&self.path)?);
                    return copied.map(drop).inspect_err(|_| drop(fs::remove_file(&self.path)));
                }
                old => old?,
            };
            nameless::reserve(&old, len)?;
            io::copy(&mut staged, &mut old)?;
            old.set_len(len)?;
            // Network file systems report write errors only now.
            Ok(nix::unistd::close(old)?)
        })
    }
}

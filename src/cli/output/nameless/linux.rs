//! Files without a name, which get one only when they are whole. `other.rs` must have the same public functions.

use std::ffi::CStr;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};

use crate::cli::system::attributes;

/// The most that Linux allows in one extended attribute, or in a file's list of them.
const ATTRIBUTE_BYTES: usize = 64 << 10;

/// A nameless file in `folder`, with the owner, permissions and attributes of `old`.
pub fn twin(folder: &Path, old: Option<&File>) -> io::Result<File> {
    let file =
        OpenOptions::new().read(true).write(true).custom_flags(libc::O_TMPFILE).mode(0o666).open(folder)?;
    if let Some(old) = old {
        let metadata = old.metadata()?;
        std::os::unix::fs::fchown(&file, Some(metadata.uid()), Some(metadata.gid()))?;
        copy_attributes(old, &file)?;
        file.set_permissions(metadata.permissions())?;
    }
    Ok(file)
}

fn copy_attributes(from: &File, to: &File) -> nix::Result<()> {
    // The new file may have inherited an access list from its folder, which the old file need not have.
    let _ = attributes::remove(to, c"system.posix_acl_access");
    let mut names = vec![0; ATTRIBUTE_BYTES];
    let mut value = vec![0; ATTRIBUTE_BYTES];
    let names = match attributes::list(from, &mut names) {
        // The file system has no attributes.
        Err(nix::Error::ENOTSUP | nix::Error::ENOSYS) => &[],
        listed => listed?,
    };
    let names = names.split_inclusive(|&byte| byte == 0);
    for name in names.filter_map(|name| CStr::from_bytes_with_nul(name).ok()) {
        attributes::set(to, name, attributes::get(from, name, &mut value)?)?;
    }
    Ok(())
}

/// Gives the nameless `file` the name `path`. A link cannot replace a file, so if the name is taken, `file` is linked
/// under a temporary name and then renamed.
pub fn rename(file: &File, path: &Path) -> io::Result<()> {
    let source = format!("/proc/self/fd/{}", file.as_raw_fd());
    let link = |name: &Path| {
        Ok(nix::unistd::linkat(AT_FDCWD, source.as_str(), AT_FDCWD, name, AtFlags::AT_SYMLINK_FOLLOW)?)
    };
    link(path).or_else(|_: io::Error| {
        Ok(tempfile::Builder::new()
            .prefix(".numasort")
            .make_in(path.parent().unwrap_or(Path::new("")), link)?
            .persist(path)?)
    })
}

/// Makes sure of the disk space for the first `len` bytes, where the file system can.
pub fn reserve(file: &File, len: u64) -> io::Result<()> {
    match fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, 0, len.try_into().map_err(|_| Errno::EFBIG)?) {
        Err(error @ (Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG)) => Err(error.into()),
        _ => Ok(()),
    }
}

//! Files without a name, which get one only when they are whole.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, FallocateFlags, fallocate};

/// The most that Linux allows in one extended attribute, or in a file's list of them.
const ATTRIBUTE_BYTES: usize = 64 << 10;

/// A nameless file in `folder`, with the owner, permissions and attributes of `old`.
pub fn twin(folder: &Path, old: Option<&File>) -> io::Result<File> {
    let file =
        OpenOptions::new().read(true).write(true).custom_flags(libc::O_TMPFILE).mode(0o666).open(folder)?;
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
            let size =
                Errno::result(libc::fgetxattr(from, name.as_ptr(), value.as_mut_ptr().cast(), value.len()))?;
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

//! Lets many workers write one file at once. A write call holds the file's lock; a store to a mapping does not.
//!
//! A store that finds no disk space raises a signal. So the space is reserved first, and each piece's pages
//! are made writable by a call that reports failure, before any is touched. Only file systems that overwrite
//! in place are mapped: on the others, reserved space promises nothing.

use std::fs::File;
use std::os::fd::BorrowedFd;

use crate::Result;
use crate::cli::system::mapped::MappedFile;
pub(super) use crate::cli::system::mapped::MappedRange;
use crate::runtime::Call;
use crate::tuning::RELEASED_BYTES_PER_TASK;

/// Reserves disk space for `len` bytes from `start`, which also makes writing them faster. Says whether they may be
/// mapped. A full disk is not reported here, since the write will report it.
#[cfg(target_os = "linux")]
pub(super) fn reserve(file: BorrowedFd<'_>, start: u64, len: u64) -> bool {
    use nix::fcntl::{FallocateFlags, fallocate};
    use nix::sys::statfs::{EXT4_SUPER_MAGIC, TMPFS_MAGIC, fstatfs};
    const XFS: [u8; 4] = *b"XFSB";
    let allocate = || {
        let range = start.try_into().ok().zip(len.try_into().ok());
        range.is_some_and(|(start, len)| {
            fallocate(file, FallocateFlags::FALLOC_FL_KEEP_SIZE, start, len).is_ok()
        })
    };
    match fstatfs(file).map(|system| system.filesystem_type()) {
        // The space of tmpfs is memory. It is not reserved here, so that each worker takes it on its own node.
        Ok(TMPFS_MAGIC) => true,
        Ok(kind) if kind == EXT4_SUPER_MAGIC || kind.0 as u32 == u32::from_be_bytes(XFS) => allocate(),
        _ => false,
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn reserve(_file: BorrowedFd<'_>, _start: u64, _len: u64) -> bool {
    false
}

pub(super) struct Mapping(MappedFile);

impl Mapping {
    /// Maps the last `len` bytes of a file that is to end at `start + len`, and that no other process can open.
    pub fn new(file: &File, start: u64, len: u64) -> Option<Self> {
        file.set_len(start + len).ok()?;
        MappedFile::new(file, start, len.try_into().ok()?).ok().map(Self)
    }

    /// Drops the pages with all workers, so that little is left to do for the one thread that unmaps them.
    pub fn release(mut self, call: &Call<'_>) -> Result<()> {
        let pieces = call.pieces(self.0.len(), RELEASED_BYTES_PER_TASK);
        let mut next_range = self.ranges();
        let tasks = pieces.map(|(group, piece)| (group, next_range(piece.len())));
        let dropped = call.map("release", 0, tasks, |_, range| {
            range.drop_pages();
            Ok(())
        });
        dropped.map(drop)
    }

    /// As [`MappedFile::ranges`].
    pub fn ranges<'m>(&'m mut self) -> impl FnMut(usize) -> MappedRange<'m> {
        self.0.ranges()
    }
}

//! Lets many workers write one file at once. A write call holds the file's lock; a store to a mapping does not.
//!
//! A store that finds no disk space raises a signal. So the space is reserved first, and each piece's pages
//! are made writable by a call that reports failure, before any is touched. Only file systems that overwrite
//! in place are mapped: on the others, reserved space promises nothing.

#![allow(unsafe_code)]

use std::fs::File;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};

use crate::Result;
use crate::runtime::Call;
use crate::tuning::RELEASED_BYTES_PER_TASK;

/// Reserves disk space for `len` bytes from `start`, which also makes writing them faster. Says whether they
/// may be mapped. A failure shows again when they are written.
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
        // Its space is memory, which should be taken on each worker's own node.
        Ok(TMPFS_MAGIC) => true,
        Ok(kind) if kind == EXT4_SUPER_MAGIC || kind.0 as u32 == u32::from_be_bytes(XFS) => allocate(),
        _ => false,
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn reserve(_file: BorrowedFd<'_>, _start: u64, _len: u64) -> bool {
    false
}

pub(super) struct Mapping(MmapRaw);

/// Bytes of a mapping that one task writes.
pub(in crate::cli) struct MappedRange<'m>(&'m MmapRaw, Range<usize>);

impl Mapping {
    /// Maps the last `len` bytes of a file that is to end at `start + len`, and that no other process can open.
    pub fn new(file: &File, start: u64, len: u64) -> Option<Self> {
        file.set_len(start + len).ok()?;
        let map = MmapOptions::new().offset(start).len(len.try_into().ok()?).map_raw(file).ok()?;
        // Where the file system can, it then makes large pages, in far fewer faults.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        Some(Self(map))
    }

    /// Unmaps it with all workers.
    pub fn release(self, call: &Call<'_>) -> Result<()> {
        let pieces = call.pieces(self.0.len(), RELEASED_BYTES_PER_TASK);
        let dropped = call.map("release", 0, pieces, |_, range| {
            // SAFETY: no slot is left, and dropping pages of a shared mapping loses nothing.
            let _ =
                unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len()) };
            Ok(())
        });
        dropped.map(drop)
    }

    /// Hands out the mapping from its start, each call the next so many bytes.
    pub fn slots<'m>(&'m mut self) -> impl FnMut(usize) -> MappedRange<'m> {
        let (map, mut end) = (&self.0, 0usize);
        move |len| {
            let start = end;
            end = start.checked_add(len).filter(|&end| end <= map.len()).expect("room in the mapping");
            MappedRange(map, start..end)
        }
    }
}

impl MappedRange<'_> {
    /// Fills the slot, or returns false if its pages cannot be had.
    pub fn write(self, bytes: &[u8]) -> bool {
        assert_eq!(bytes.len(), self.1.len());
        let offset = self.1.start;
        #[cfg(target_os = "linux")]
        if self.0.advise_range(memmap2::Advice::PopulateWrite, offset, bytes.len()).is_err() {
            return false;
        }
        // SAFETY: the bytes lie in the mapping, and are this slot's alone.
        unsafe { self.0.as_mut_ptr().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        true
    }
}

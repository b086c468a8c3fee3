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

pub(super) struct Mapping(MmapRaw);

/// Bytes of a mapping that one task writes. Only [`Mapping::ranges`] makes these.
pub(in crate::cli) struct MappedRange<'m> {
    map: &'m MmapRaw,
    range: Range<usize>,
}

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

    /// Drops the pages with all workers, so that little is left to do for the one thread that unmaps them.
    pub fn release(self, call: &Call<'_>) -> Result<()> {
        let pieces = call.pieces(self.0.len(), RELEASED_BYTES_PER_TASK);
        let dropped = call.map("release", 0, pieces, |_, range| {
            debug_assert!(range.end <= self.0.len());
            // SAFETY: the range lies in the mapping. `self` is owned here, so no `MappedRange` is left. The mapping is
            // shared, so the dropped pages' contents stay in the file.
            let _ =
                unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len()) };
            Ok(())
        });
        dropped.map(drop)
    }

    /// Hands out the mapping from its start: each call of the result gives the next `len` bytes. So no two ranges
    /// overlap, and the mutable borrow keeps a second series from starting while a range of the first is alive.
    pub fn ranges<'m>(&'m mut self) -> impl FnMut(usize) -> MappedRange<'m> {
        let map = &self.0;
        let mut end = 0usize;
        move |len| {
            let start = end;
            end = start.checked_add(len).filter(|&end| end <= map.len()).expect("room in the mapping");
            MappedRange { map, range: start..end }
        }
    }
}

impl MappedRange<'_> {
    /// Fills the range, or returns false if its pages cannot be had.
    pub fn write(self, bytes: &[u8]) -> bool {
        let Self { map, range } = self;
        assert_eq!(bytes.len(), range.len());
        debug_assert!(range.end <= map.len());
        let offset = range.start;
        #[cfg(target_os = "linux")]
        if map.advise_range(memmap2::Advice::PopulateWrite, offset, bytes.len()).is_err() {
            return false;
        }
        // SAFETY: `ranges` has checked that the range lies in the mapping, and gives it out only once. No reference
        // into the mapping is ever made, so `bytes` lies elsewhere.
        unsafe { map.as_mut_ptr().add(offset).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        true
    }
}

//! A regular input and the page cache: whether the next bytes are cached, and a hint to fetch them early.

use std::fs::File;
use std::io::Seek;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::os::{self, Advice};
use crate::tuning::stream::{CACHE_PROBES, HINTED_BYTES};

/// What is still to be read of a regular file: `left` bytes from its position.
pub(crate) struct Unread<'f> {
    pub(super) file: &'f File,
    pub(super) left: u64,
}

impl Unread<'_> {
    /// Reads a few single bytes among the next `bytes`, and says for each whether the read had to wait for the storage.
    /// Errors are ignored, since the real read will report them.
    pub fn probe(&self, bytes: usize) -> Vec<bool> {
        let Self { mut file, left } = *self;
        let Ok(start) = file.stream_position() else { return Vec::new() };
        let step = left.min(bytes as u64).saturating_sub(1) / CACHE_PROBES;
        let has_waited = |probe| os::watch_for_sleep(|| file.read_at(&mut [0], start + probe * step)).1;
        (1..=CACHE_PROBES).map(has_waited).collect()
    }
}

/// Has the kernel fetch the start of the `left` bytes that follow the range which has just been `read`. Workers read
/// at many offsets at once, which the kernel's own read-ahead does not take for a stream.
pub(super) fn hint_next(file: &File, read: Range<u64>, left: u64) {
    let len = left.min(read.end - read.start).min(HINTED_BYTES);
    os::advise(file, read.end..read.end + len, Advice::ReadSoon);
}

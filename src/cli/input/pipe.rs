//! Reading a pipe while its writer goes on.
//!
//! A plain read copies under the pipe's lock, so reader and writer take turns. Here the pages are
//! lent to a private pipe and copied from that. They leave the first pipe only afterwards, for a
//! writer that uses `vmsplice` may then change them.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read};

use nix::fcntl::{FcntlArg, SpliceFFlags, fcntl, splice, tee};

pub(super) const PIPE_BYTES: usize = 1 << 20;

/// A larger pipe means fewer switches between reader and writer. A refusal only costs speed.
pub(super) fn enlarge(pipe: &impl std::os::fd::AsFd) {
    let _ = fcntl(pipe, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32));
}

/// Falls back on plain reads where the source is no pipe, or the kernel refuses.
pub(super) struct Borrower<'p> {
    source: &'p File,
    private: (PipeReader, PipeWriter),
    null: File,
}

impl<'p> Borrower<'p> {
    pub fn new(source: &'p File) -> io::Result<Self> {
        let private = io::pipe()?;
        enlarge(&private.1);
        Ok(Self { source, private, null: File::options().write(true).open("/dev/null")? })
    }
}

impl Read for Borrower<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Take at most half of the pipe, so that its writer has room to go on.
        let most = buffer.len().min(PIPE_BYTES / 2);
        let Ok(len) = tee(self.source, &self.private.1, most, SpliceFFlags::empty()) else {
            return self.source.read(buffer);
        };
        self.private.0.read_exact(&mut buffer[..len])?;
        let dropped = splice(self.source, None, &self.null, None, len, SpliceFFlags::empty()).unwrap_or(0);
        self.source.read_exact(&mut buffer[dropped..len])?;
        Ok(len)
    }
}

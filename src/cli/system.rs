//! The calls into the C library for which neither std nor `nix` has a safe form: signal handlers, the terminal's size,
//! the allocator's parameters, a file's extended attributes, and writing a file through a mapping.
//!
//! Each function here is sound for all arguments, on any thread.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, Signal};

/// Runs `body`, and only then lets a signal that came meanwhile end the process.
pub(super) fn holding_signals<R>(body: impl FnOnce() -> R) -> R {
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
    // SAFETY: the handler only stores to an atomic, which is allowed wherever a signal may interrupt a thread.
    let before = signals.map(|signal| unsafe { signal::sigaction(signal, &noting) });
    let result = body();
    for (signal, action) in signals.into_iter().zip(before) {
        // SAFETY: the action is the one that this same signal had before.
        let _ = action.and_then(|action| unsafe { signal::sigaction(signal, &action) });
    }
    let _ = Signal::try_from(CAUGHT.swap(0, Relaxed)).and_then(signal::raise);
    result
}

/// Gives `signal` the system's default action.
pub(super) fn reset_signal(signal: Signal) -> nix::Result<()> {
    // SAFETY: the default action runs no code of this process, and the old handler is dropped without being called.
    unsafe { signal::signal(signal, SigHandler::SigDfl) }.map(drop)
}

/// Takes a terminal's cursor to the start of its line, and clears the line.
pub(super) const ERASE_LINE: &[u8] = b"\r\x1B[K";

/// Makes the signals that would end the process clear the progress bar's line first. An ignored signal stays ignored.
pub(super) fn erase_line_on_signals() {
    extern "C" fn erase(signal: libc::c_int) {
        // SAFETY: POSIX allows both calls in a handler, and `write` gets a static slice with its length.
        unsafe {
            libc::write(libc::STDERR_FILENO, ERASE_LINE.as_ptr().cast(), ERASE_LINE.len());
            // `SA_RESETHAND` has brought back the default action, so this ends the process.
            libc::raise(signal);
        }
    }
    let erasing = SigAction::new(SigHandler::Handler(erase), SaFlags::SA_RESETHAND, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM] {
        // SAFETY: `erase` makes only calls that are allowed in a handler.
        let before = unsafe { signal::sigaction(signal, &erasing) };
        if let Ok(before) = before
            && !matches!(before.handler(), SigHandler::SigDfl)
        {
            // SAFETY: the action is the one that this same signal had before.
            let _ = unsafe { signal::sigaction(signal, &before) };
        }
    }
}

/// The width of the terminal on standard error, or the customary 80 columns.
pub(super) fn terminal_columns() -> usize {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request writes one `winsize` through the pointer, or fails and writes nothing.
    unsafe { libc::ioctl(libc::STDERR_FILENO, libc::TIOCGWINSZ, &mut size) };
    if size.ws_col > 0 { size.ws_col.into() } else { 80 }
}

/// The settings of glibc's `malloc`.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(super) mod allocator {
    #[derive(Clone, Copy)]
    pub enum Parameter {
        /// The bytes from which a buffer gets a mapping of its own.
        MapThreshold,
        /// The free bytes at the top of a heap from which they go back to the system.
        TrimThreshold,
        MostArenas,
    }

    pub fn set(parameter: Parameter, value: usize) {
        let parameter = match parameter {
            Parameter::MapThreshold => libc::M_MMAP_THRESHOLD,
            Parameter::TrimThreshold => libc::M_TRIM_THRESHOLD,
            Parameter::MostArenas => libc::M_ARENA_MAX,
        };
        // SAFETY: no pointer is passed. Each parameter is one word that only steers a choice between two valid ways, so
        // a thread that allocates meanwhile may see either value. Glibc's own `free` moves both thresholds like this.
        unsafe { libc::mallopt(parameter, value as libc::c_int) };
    }

    /// Gives the system all whole pages that are free.
    #[cfg(feature = "parquet")]
    pub fn trim() {
        // SAFETY: the call takes the allocator's own locks, and touches no memory that is in use.
        unsafe { libc::malloc_trim(0) };
    }
}

/// The extended attributes of open files, among which is the access control list.
#[cfg(target_os = "linux")]
pub(super) mod attributes {
    use std::ffi::CStr;
    use std::fs::File;
    use std::os::fd::AsRawFd;

    use nix::errno::Errno;

    /// The names of the file's attributes, each ended by a zero, at the start of `room`.
    pub fn list<'r>(file: &File, room: &'r mut [u8]) -> nix::Result<&'r [u8]> {
        // SAFETY: the call writes at most the stated length, which is that of `room`.
        let len = unsafe { libc::flistxattr(file.as_raw_fd(), room.as_mut_ptr().cast(), room.len()) };
        Ok(&room[..Errno::result(len)? as usize])
    }

    /// The value of an attribute, at the start of `room`.
    pub fn get<'r>(file: &File, name: &CStr, room: &'r mut [u8]) -> nix::Result<&'r [u8]> {
        // SAFETY: a `CStr` ends in a zero. The call writes at most the stated length, which is that of `room`.
        let len =
            unsafe { libc::fgetxattr(file.as_raw_fd(), name.as_ptr(), room.as_mut_ptr().cast(), room.len()) };
        Ok(&room[..Errno::result(len)? as usize])
    }

    pub fn set(file: &File, name: &CStr, value: &[u8]) -> nix::Result<()> {
        // SAFETY: a `CStr` ends in a zero. The call reads the stated length, which is that of `value`.
        let status = unsafe {
            libc::fsetxattr(file.as_raw_fd(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0)
        };
        Errno::result(status).map(drop)
    }

    pub fn remove(file: &File, name: &CStr) -> nix::Result<()> {
        // SAFETY: a `CStr` ends in a zero.
        Errno::result(unsafe { libc::fremovexattr(file.as_raw_fd(), name.as_ptr()) }).map(drop)
    }
}

/// Writing a file through a shared mapping. No reference into the mapping is ever made.
pub(super) mod mapped {
    use std::fs::File;
    use std::io;
    use std::ops::Range;

    use memmap2::{MmapOptions, MmapRaw, UncheckedAdvice};

    pub struct MappedFile(MmapRaw);

    /// Bytes of a mapping that one task has to itself. Only [`MappedFile::ranges`] makes these.
    pub struct MappedRange<'m> {
        map: &'m MmapRaw,
        range: Range<usize>,
    }

    impl MappedFile {
        /// Maps `len` bytes of a file from `start` on.
        pub fn new(file: &File, start: u64, len: usize) -> io::Result<Self> {
            let map = MmapOptions::new().offset(start).len(len).map_raw(file)?;
            // Where the file system can, it then makes large pages, in far fewer faults.
            #[cfg(target_os = "linux")]
            let _ = map.advise(memmap2::Advice::HugePage);
            Ok(Self(map))
        }

        pub fn len(&self) -> usize {
            self.0.len()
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

        /// Takes the range's pages out of this process. Their contents stay in the file.
        pub fn drop_pages(self) {
            let Self { map, range } = self;
            debug_assert!(range.end <= map.len());
            // SAFETY: the range lies in the mapping. That is shared, so no byte changes, even in a page that another
            // range has a part of.
            let _ =
                unsafe { map.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len()) };
        }
    }
}

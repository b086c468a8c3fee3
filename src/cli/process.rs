//! What the commands do to their own process: its signals, its terminal and its allocator.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, Signal};

/// Runs `body`, and only then lets a signal that came meanwhile end the process.
pub(crate) fn holding_signals<R>(body: impl FnOnce() -> R) -> R {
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

/// Takes a terminal's cursor to the start of its line, and clears that.
pub(super) const ERASE_LINE: &[u8] = b"\r\x1B[K";

/// Makes the signals that would end the process clear the progress bar's line first.
pub(super) fn erase_line_on_signals() {
    extern "C" fn erase(signal: libc::c_int) {
        // SAFETY: both calls may be made in a handler. The action is the default again, so this one ends the process.
        unsafe {
            libc::write(libc::STDERR_FILENO, ERASE_LINE.as_ptr().cast(), ERASE_LINE.len());
            libc::raise(signal);
        }
    }
    let erasing = SigAction::new(SigHandler::Handler(erase), SaFlags::SA_RESETHAND, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM] {
        // SAFETY: the handler is safe in any context, and any other action that was there is put back.
        unsafe {
            if let Some(before) = signal::sigaction(signal, &erasing)
                .ok()
                .filter(|before| !matches!(before.handler(), SigHandler::SigDfl))
            {
                let _ = signal::sigaction(signal, &before);
            }
        }
    }
}

/// The width of the terminal on standard error, or the customary 80.
pub(super) fn terminal_columns() -> usize {
    let mut size = libc::winsize { ws_row: 0, ws_col: 0, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: this request fills a `winsize`.
    unsafe { libc::ioctl(libc::STDERR_FILENO, libc::TIOCGWINSZ, &mut size) };
    if size.ws_col > 0 { size.ws_col.into() } else { 80 }
}

/// A parent may have left SIGCHLD ignored, and then the status of a compress program would be lost.
pub(super) fn keep_child_statuses() {
    // SAFETY: the default action is no handler.
    let _ = unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) };
}

/// Ends the process as a write to a closed pipe does by default.
pub(crate) fn raise_broken_pipe() {
    // SAFETY: the default action is no handler.
    let _ = unsafe { signal::signal(Signal::SIGPIPE, SigHandler::SigDfl) }
        .and_then(|_| signal::raise(Signal::SIGPIPE));
}

/// Buffers of this `size` or more get fresh pages, and give them back when they are freed. Smaller ones reuse memory, of
/// which each thread keeps up to `kept` bytes.
#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), allow(unused_variables))]
pub(crate) fn reuse_buffers_below(size: usize, kept: usize) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: these only set the allocator's parameters, and the callers have no other thread at work.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, size as libc::c_int);
        libc::mallopt(libc::M_TRIM_THRESHOLD, kept as libc::c_int);
    }
}

/// Gives the system all whole pages that the allocator holds in reserve.
#[cfg(feature = "parquet")]
pub(crate) fn return_free_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes the allocator's own locks, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Keeps the allocator from holding on to freed buffers, which would break the memory budget.
pub(crate) fn tune_allocator() {
    reuse_buffers_below(256 << 10, 1 << 20);
    // Each arena reserves 64 MiB of addresses.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if crate::os::soft_limit(nix::sys::resource::Resource::RLIMIT_AS).is_some() {
        // SAFETY: this only sets a parameter of the allocator, and no other thread runs yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

//! The library's one error type.

use std::io;
use std::path::PathBuf;

/// Why a call failed.
///
/// A failed call leaves its input as it was. The exception is
/// [`sort_unstable_in_place`](crate::Runtime::sort_unstable_in_place), which leaves all elements in some order.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system refused a buffer.
    #[error("out of memory: could not allocate {bytes} bytes")]
    #[non_exhaustive]
    OutOfMemory {
        /// The size that was asked for.
        bytes: usize,
    },
    /// The call needs more scratch memory than its [`Control`](crate::Control) allows.
    #[error("the sort needs at least {needed} bytes of scratch memory, but the limit is {limit}")]
    #[non_exhaustive]
    MemoryLimit {
        /// What the call would have held at the moment it was stopped.
        needed: usize,
        /// The limit.
        limit: usize,
    },
    /// The caller cancelled the call.
    #[error("the sort was cancelled")]
    Cancelled,
    /// A setting is out of range or cannot be honoured on this machine.
    #[error("{0}")]
    Config(String),
    /// The input is malformed, or past a documented limit.
    #[error("{0}")]
    Input(String),
    /// The machine's layout could not be read.
    #[error("cannot read the topology: {0}")]
    Topology(String),
    /// A worker thread could not be started.
    #[error("cannot start a worker thread: {0}")]
    Thread(#[source] io::Error),
    /// Temporary storage failed, or gave back other bytes than were written.
    #[error("cannot {action} temporary data in {}: {source}", folder.display())]
    #[non_exhaustive]
    Spill {
        /// What was being done, as a verb.
        action: &'static str,
        /// The temporary folder.
        folder: PathBuf,
        /// The reason.
        source: io::Error,
    },
    /// A file could not be read or written.
    #[error("cannot {action} {}: {source}", path.display())]
    #[non_exhaustive]
    File {
        /// What was being done, as a verb.
        action: &'static str,
        /// The file's name.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
}

impl Error {
    /// Makes the `map_err` argument that names a file.
    pub(crate) fn file(action: &'static str, path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { action, path: path.into(), source }
    }
}

/// The result of a numasort call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

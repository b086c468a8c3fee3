//! How the commands speak to their user, and how they end.

use std::io::Write;
use std::process::ExitCode;

use crate::Error;

/// The exit status for any trouble, as in `sort`.
pub(super) const TROUBLE: u8 = 2;

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self(Error::Config(message), TROUBLE)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error, TROUBLE)
    }
}

/// An error, and the exit status for it.
pub(crate) struct Failure(pub Error, pub u8);

/// Prints a line on standard error. If that fails there is nobody left to tell.
pub(super) fn tell(program: &str, message: impl AsRef<[u8]>) {
    let _ = std::io::stderr().write_all(&[program.as_bytes(), b": ", message.as_ref(), b"\n"].concat());
}

pub(crate) fn warn(program: &str, path: &std::path::Path, cause: &str) {
    tell(program, format!("warning: {} {cause}; reading it as bytes", path.display()));
}

/// Writes all of `text` to standard output.
pub(crate) fn print(text: impl AsRef<[u8]>) -> crate::Result<()> {
    let mut out = std::io::stdout();
    out.write_all(text.as_ref()).and_then(|()| out.flush()).map_err(Error::file("write", "standard output"))
}

/// Ends a command. A closed output pipe ends it quietly, by the signal that a shell expects.
pub(crate) fn conclude(program: &str, outcome: Result<ExitCode, Failure>) -> ExitCode {
    outcome.unwrap_or_else(|Failure(error, status)| {
        if matches!(&error, Error::File { source, .. } if source.kind() == std::io::ErrorKind::BrokenPipe) {
            super::process::raise_broken_pipe();
        }
        tell(program, error.to_string());
        ExitCode::from(status)
    })
}

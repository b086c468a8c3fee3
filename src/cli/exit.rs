//! How the commands speak to their user, and how they end.

use std::io::Write;
use std::os::fd::AsFd;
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
    let line = [program.as_bytes(), b": ", message.as_ref(), b"\n"].concat();
    super::progress::aside(|| drop(std::io::stderr().write_all(&line)));
}

pub(crate) fn warn(program: &str, path: &std::path::Path, cause: &str) {
    tell(program, format!("warning: {} {cause}", path.display()));
}

/// Writes all of `text` to standard output.
pub(crate) fn print(text: impl AsRef<[u8]>) -> crate::Result<()> {
    // The standard library's own handle would call a write to a closed output a success.
    let out = std::io::stdout().as_fd().try_clone_to_owned();
    out.and_then(|out| std::fs::File::from(out).write_all(text.as_ref()))
        .map_err(Error::file("write", "standard output"))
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

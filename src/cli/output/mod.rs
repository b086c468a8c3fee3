//! From sorted rows to bytes in a file or a pipe.
//!
//! `emit` drives it all. A worker turns a piece's rows into lines (`render`, or `mend` under a locale) in the wanted
//! `style`. It writes them at their offset, perhaps through a `mapping`, or hands them to the `ring`, which keeps the
//! pieces in order. `destination` and `staging` see to it that a named file changes only once the result is whole.

pub(crate) mod destination;
pub(super) mod emit;
mod mapping;
pub(super) mod mend;
#[cfg_attr(target_os = "linux", path = "nameless/linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "nameless/other.rs")]
mod nameless;
mod render;
mod ring;
mod staging;
pub(super) mod style;

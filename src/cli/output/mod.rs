//! From sorted rows to bytes in a file or a pipe.

pub(crate) mod destination;
pub(super) mod emit;
mod mapping;
pub(super) mod mend;
#[cfg_attr(target_os = "linux", path = "nameless/linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "nameless/other.rs")]
mod nameless;
pub(super) mod render;
mod ring;
mod staging;

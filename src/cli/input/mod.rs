//! From files and pipes to lines in memory.

pub(crate) mod chunks;
pub(super) mod loads;
#[cfg(target_os = "linux")]
mod pipe;
mod recognise;
mod serial;

//! From files and pipes to loads of whole lines.

mod open;
#[cfg(target_os = "linux")]
mod pipe;
pub(crate) mod reader;
mod recognise;
mod waves;
pub(crate) mod whole;

//! From files and pipes to loads of whole lines.

pub(crate) mod header;
mod open;
#[cfg(target_os = "linux")]
mod pipe;
pub(crate) mod reader;
pub(crate) mod recognise;
mod signature;
mod waves;
pub(crate) mod whole;

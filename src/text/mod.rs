//! Lines in, sort keys, lines out: all that the commands do with text files.

pub(crate) mod destination;
pub(crate) mod emit;
pub(crate) mod input;
pub(crate) mod job;
mod loader;
pub(crate) mod order;
#[cfg(target_os = "linux")]
mod pipe;
mod source;
mod stream;
mod utf16;

/// How a text's characters are stored, as its byte-order mark says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// No mark: any bytes.
    #[default]
    Bytes,
    Utf8,
    Utf16 {
        big_endian: bool,
    },
}

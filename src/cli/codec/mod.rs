//! How files are compressed and encoded: recognising that, undoing it, and doing it again for the output.

pub(super) mod bgzf;
pub(crate) mod compression;
pub(super) mod decompress;
pub(super) mod encoding;
pub(super) mod signature;

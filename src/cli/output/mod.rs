//! From sorted rows to bytes in a file or a pipe.

pub(crate) mod destination;
pub(super) mod emit;

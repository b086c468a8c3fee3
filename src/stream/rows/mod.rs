//! What the engine sorts: records as they are read, and rows, which are records with their keys.

pub(super) mod bytes;
pub(super) mod records;
pub(super) mod row;

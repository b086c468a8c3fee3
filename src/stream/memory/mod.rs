//! How much memory there is, and who gets it.

pub(crate) mod budget;
pub(super) mod page_cache;
pub(super) mod plan;
pub(super) mod quota;

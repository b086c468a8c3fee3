//! From files and pipes to loads of whole lines.

pub(crate) mod header;
mod open;
mod paging;
pub(crate) mod reader;
pub(crate) mod recognise;
mod waves;
pub(crate) mod whole;

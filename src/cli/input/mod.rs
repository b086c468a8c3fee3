//! From files and pipes to loads of whole lines.

pub(crate) mod header;
mod open;
mod paging;
mod prefix;
pub(crate) mod reader;
pub(crate) mod recognise;
mod start;
mod waves;
pub(crate) mod whole;

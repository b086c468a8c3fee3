//! From files and pipes to loads of whole lines.
//!
//! `reader` goes through the inputs. It has each one opened and recognised (`recognise`, `open`), has its header taken
//! off (`header`, `start`), and has the open inputs read into a load's space (`fill`). A load holds only whole records:
//! an input *carries* the start of an unfinished record over to its next read.

mod body;
mod fill;
pub(crate) mod header;
mod open;
mod paging;
mod prefix;
pub(crate) mod reader;
pub(crate) mod recognise;
mod start;
pub(crate) mod whole;

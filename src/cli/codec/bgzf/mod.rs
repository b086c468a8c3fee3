//! BGZF, the gzip of genomics: members of at most 64 KiB that state their own size.
//!
//! ```text
//! block:  gzip header with a "BC" field: the block's size less 1 | deflated text | CRC-32 | text's size
//! ```
//!
//! So the blocks, and each one's place in the text, can be found without inflating any. An empty block
//! marks the end of the file.

mod block;
mod reader;

pub(crate) use block::{block_sizes, compress, end_marker};
pub(crate) use reader::{BgzfReader, BlockSource, Inflaters};

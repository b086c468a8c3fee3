//! One step of filling a load's space: reads as many of the open inputs as can be read at once.
//!
//! The first input's kind decides how. Regular files are read by all workers (`files`), and so is one BGZF file
//! (`blocks`). Other inputs are read by one worker each (`streams`). Each input's text starts with what it carried.

mod blocks;
mod files;
mod filled;
mod streams;

pub(super) use filled::Filled;

use super::body::Body;
use super::open::Open;
use crate::Result;
use crate::runtime::Call;
use crate::stream::Space;

/// Reads some of `inputs` into `space`, after its first `used` bytes. With `drops_pages`, what is read of regular files
/// leaves the page cache.
pub(super) fn read(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &mut Space,
    used: usize,
    drops_pages: bool,
) -> Result<Filled> {
    match inputs[0].body {
        Body::File(..) | Body::Ended => files::read(call, inputs, space, used, drops_pages),
        Body::Blocks(_) => blocks::read(call, &mut inputs[0], space, used),
        Body::Pipe(_) | Body::Stream(_) => streams::read(call, inputs, space, used),
    }
}

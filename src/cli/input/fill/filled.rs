//! From the bytes that have been read into a space to whole records.

use std::ops::Range;

use crate::Result;
use crate::cli::input::open::{Lines, Open, Survey};
use crate::runtime::Call;
use crate::stream::Space;

/// What one step of filling has read.
pub(crate) struct Filled {
    /// The entries of one input are in that input's order.
    pub lines: Vec<Lines>,
    /// The step stopped for lack of room.
    pub full: bool,
}

/// What one input has put into the space. It may end inside a record.
pub(super) struct RawText {
    pub range: Range<usize>,
    /// The input has no more.
    pub ended: bool,
    /// Some line may end in CRLF.
    pub crlf: bool,
}

/// Has each of the first `inputs` [absorb](Open::absorb) its text, after all workers have looked for records in the
/// texts.
pub(super) fn absorb_all(
    call: &Call<'_>,
    inputs: &mut [Open],
    space: &Space,
    texts: Vec<RawText>,
) -> Result<Vec<Lines>> {
    let ranges = texts.iter().map(|text| text.range.clone());
    let found = inputs[0].scanner.map(|scanner| scanner.find_all(call, space, ranges));
    let mut found = found.transpose()?.into_iter().flatten();
    let absorb = |(open, RawText { range, ended, crlf }): (&mut Open, RawText)| {
        open.absorb(&space[range.clone()], range.start, ended, Survey { crlf, records: found.next() })
    };
    inputs.iter_mut().zip(texts).map(absorb).collect()
}

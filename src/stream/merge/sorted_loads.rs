//! An input that is known to be in order, as a run of the parallel merge.

use super::window::Supply;
use crate::keys::simd::{Portable, Simd};
use crate::runtime::{Call, group_at};
use crate::stream::load::texts::{Load, Text};
use crate::stream::rows::records::Frames;
use crate::stream::rows::row::{OwnedRow, RowSink};
use crate::stream::runs::format::{Coding, Encoder};
use crate::stream::runs::storage::Block;
use crate::tuning::stream::{ENCODED_STRIPE_BYTES, ENCODED_STRIPES_PER_WORKER};
use crate::{Error, Result};

/// An input that is read load by load.
pub(crate) trait SortedLoads: Send {
    /// The current load. It is empty once the input has ended.
    fn load(&self) -> &Load;

    /// Moves on to the next load.
    fn refill(&mut self, call: &Call<'_>) -> Result<()>;

    /// The input's name, for messages.
    fn path(&self) -> &std::path::Path;
}

/// Has all workers encode an input's loads as blocks of `block_bytes`.
pub(crate) struct Encoded<I> {
    input: I,
    block_bytes: usize,
}

impl<I: SortedLoads> Encoded<I> {
    pub fn new(input: I, block_bytes: usize) -> Self {
        Self { input, block_bytes }
    }

    /// The blocks of each stripe of the current load.
    fn encode_load(&self, call: &Call<'_>) -> Result<Vec<Vec<Block>>> {
        let load = self.input.load();
        let path = self.input.path();
        let block_bytes = self.block_bytes;
        let [least, most] = ENCODED_STRIPE_BYTES;
        let stripe_bytes = (load.bytes() / (ENCODED_STRIPES_PER_WORKER * call.workers())).clamp(least, most);
        let stripes = load
            .texts
            .iter()
            .flat_map(|text| load.stripes(text, stripe_bytes).map(|(range, _)| Text { range, ..*text }));
        let tasks = stripes.map(|stripe| (group_at(load.space.homes(), stripe.range.start), stripe));
        call.map("encode", 0, tasks, |_, stripe| {
            let mut encoder = Encoder::new(Coding::FrontCoded, false, block_bytes);
            let mut last = OwnedRow::default();
            load.each_row(stripe.range, stripe.crlf, &mut Frames::default(), |row| {
                let (lcp, descends) = Portable.compare(last.row().key(), row.key());
                if descends {
                    return Err(Error::Input(format!(
                        "{} changed while it was being merged",
                        path.display()
                    )));
                }
                encoder.push(lcp, row).and_then(|()| last.follow(lcp, row)).map(|()| true)
            })?;
            encoder.drain(Block::copies)
        })
    }
}

impl<I: SortedLoads> Supply for Encoded<I> {
    fn more(&mut self, call: &Call<'_>, bytes: usize) -> Result<Vec<Block>> {
        let mut blocks: Vec<Block> = Vec::new();
        while !self.is_exhausted() && blocks.iter().map(|block| block.shape.len).sum::<usize>() <= bytes / 2 {
            blocks.extend(self.encode_load(call)?.into_iter().flatten());
            self.input.refill(call)?;
        }
        Ok(blocks)
    }

    fn is_exhausted(&self) -> bool {
        self.input.load().texts.is_empty()
    }
}

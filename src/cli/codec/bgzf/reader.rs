//! Reads a BGZF file. Each block's place in the text is known beforehand, so all workers inflate blocks at once,
//! straight into a load's space.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use super::block::{BLOCK_BYTES, block_sizes, inflate};
use crate::cli::codec::decompress::{Bytes, Codec};
use crate::load::{read_fully, read_parallel};
use crate::runtime::{Call, Segment, group_at};
use crate::tuning::READ_BYTES_PER_TASK;

/// Where blocks come from.
pub(crate) enum BlockSource {
    /// A regular file, which all workers can read at once.
    File(File),
    Stream(Bytes),
}

/// The workers that inflate blocks, and the place in a load's space that the text goes to.
#[derive(Clone, Copy)]
pub(crate) struct Inflaters<'a> {
    pub call: &'a Call<'a>,
    pub homes: &'a [Segment],
    pub position: usize,
}

pub(crate) struct BgzfReader {
    /// None once all of it has been read.
    source: Option<BlockSource>,
    /// Bytes that have been read, of which the first `used` have been inflated.
    compressed: Vec<u8>,
    used: usize,
    /// Text that comes next: the rest of a block that did not fit, or of ordinary gzip after the blocks.
    next: Bytes,
    /// The last block was empty, as the end marker is.
    last_was_marker: bool,
    on_missing_marker: Option<Box<dyn FnOnce() + Send>>,
}

impl BgzfReader {
    /// `start` has already been read from `source`.
    pub fn new(
        start: Vec<u8>,
        source: BlockSource,
        on_missing_marker: impl FnOnce() + Send + 'static,
    ) -> Self {
        Self {
            source: Some(source),
            compressed: start,
            used: 0,
            next: Box::new(io::empty()),
            last_was_marker: false,
            on_missing_marker: Some(Box::new(on_missing_marker)),
        }
    }

    /// Fills `out`, unless the text ends first, and returns the length that it filled.
    pub fn fill(&mut self, inflaters: Option<Inflaters<'_>>, out: &mut [u8]) -> io::Result<usize> {
        let mut filled = read_fully(&mut self.next, out)?;
        while filled < out.len() {
            if self.compressed.len() - self.used < BLOCK_BYTES {
                self.read_more(inflaters.map(|inflaters| inflaters.call), out.len())?;
            }
            let Some((block, len)) = self.block_at(self.used) else {
                self.end()?;
                return Ok(filled + read_fully(&mut self.next, &mut out[filled..])?);
            };
            if len > out.len() - filled {
                let mut text = vec![0; len];
                inflate(&self.compressed[block.clone()], &mut text)?;
                self.used = block.end;
                self.last_was_marker = false;
                self.next = Box::new(io::Cursor::new(text));
                return Ok(filled + read_fully(&mut self.next, &mut out[filled..])?);
            }
            let inflaters = inflaters.map(|all| Inflaters { position: all.position + filled, ..all });
            filled += self.inflate_fitting(inflaters, &mut out[filled..])?;
        }
        Ok(filled)
    }

    /// Reads more blocks: enough for all workers, but no more than a sixteenth of the `wanted` bytes of text, since
    /// they are held outside the load's memory.
    fn read_more(&mut self, call: Option<&Call<'_>>, wanted: usize) -> io::Result<()> {
        let Some(source) = &mut self.source else { return Ok(()) };
        let more = (wanted / 16).clamp(BLOCK_BYTES, call.map_or(1, Call::workers) * READ_BYTES_PER_TASK);
        self.compressed.copy_within(self.used.., 0);
        let kept = self.compressed.len() - std::mem::take(&mut self.used);
        self.compressed.resize(kept + more, 0);
        let room = &mut self.compressed[kept..];
        let read = match (source, call) {
            (BlockSource::File(file), Some(call)) => read_parallel(call, file, room)?,
            (BlockSource::File(file), None) => read_fully(file, room)?,
            (BlockSource::Stream(stream), _) => read_fully(stream, room)?,
        };
        if let Some(BlockSource::File(_)) = self.source {
            crate::cli::progress::note_read(read);
        }
        self.compressed.truncate(kept + read);
        self.source.take_if(|_| read < more);
        Ok(())
    }

    /// If a whole block starts at `at` of `compressed`: the range of its bytes after the header, and the size of its
    /// text.
    fn block_at(&self, at: usize) -> Option<(Range<usize>, usize)> {
        let (header, size) = block_sizes(&self.compressed[at..])?;
        let len = u32::from_le_bytes(*self.compressed.get(at..at + size)?.last_chunk()?) as usize;
        (len <= BLOCK_BYTES).then_some((at + header..at + size, len))
    }

    /// Inflates the blocks at hand, as far as they fit `out`, and returns the length of their text.
    fn inflate_fitting(&mut self, inflaters: Option<Inflaters<'_>>, mut out: &mut [u8]) -> io::Result<usize> {
        let mut blocks = Vec::new();
        let mut total = 0;
        while let Some((block, len)) = self.block_at(self.used)
            && let Some(text) = out.split_off_mut(..len)
        {
            self.used = block.end;
            self.last_was_marker = len == 0;
            blocks.push((total, block, text));
            total += len;
        }
        let Some(Inflaters { call, homes, position }) = inflaters else {
            blocks.into_iter().try_for_each(|(_, block, text)| inflate(&self.compressed[block], text))?;
            return Ok(total);
        };
        let tasks =
            blocks.into_iter().map(|(at, block, text)| (group_at(homes, position + at), (block, text)));
        let outcomes =
            call.map("read", 0, tasks, |_, (block, text)| Ok(inflate(&self.compressed[block], text)));
        outcomes.map_err(io::Error::other)?.into_iter().collect::<io::Result<()>>().map(|()| total)
    }

    /// Called where no block follows. Whatever does follow goes to the plain gzip decoder, which also reports damage.
    fn end(&mut self) -> io::Result<()> {
        let rest = self.compressed.split_off(std::mem::take(&mut self.used));
        self.compressed.clear();
        let only_padding = rest.iter().all(|&byte| byte == 0);
        if let Some(warn) = self.on_missing_marker.take().filter(|_| only_padding && !self.last_was_marker) {
            warn();
        }
        let source: Bytes = match self.source.take() {
            Some(BlockSource::File(file)) => Box::new(file),
            Some(BlockSource::Stream(stream)) => stream,
            None if rest.is_empty() => return Ok(()),
            None => Box::new(io::empty()),
        };
        self.next = Codec::Gzip.decoder(Box::new(io::Cursor::new(rest).chain(source)))?.text;
        Ok(())
    }
}

impl Read for BgzfReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(None, buffer)
    }
}

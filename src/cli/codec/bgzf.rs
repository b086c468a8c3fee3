//! BGZF, the gzip of genomics: members of at most 64 KiB that state their own size.
//!
//! ```text
//! block:  gzip header with a "BC" field: the block's size less 1 | deflated text | CRC-32 | text's size
//! ```
//!
//! So the blocks, and each one's place in the text, can be found without inflating any. An empty block
//! marks the end of the file.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;

use flate2::{Compress, Decompress, FlushCompress, FlushDecompress, Status};

use super::decompress::{self, Bytes, Codec};
use crate::load::{read_fully, read_parallel};
use crate::runtime::{Call, Segment, group_at};
use crate::tuning::READ_BYTES_PER_TASK;

const BLOCK_BYTES: usize = 64 << 10;
/// This much text fits a block even if it does not shrink.
const TEXT_BYTES: usize = 0xFF00;
/// A header up to the block's size.
const HEADER: [u8; 16] = [0x1F, 0x8B, 8, 4, 0, 0, 0, 0, 0, 0xFF, 6, 0, b'B', b'C', 2, 0];
const TRAILER_BYTES: usize = 8;

/// The last block of a whole file. Readers compare it byte by byte.
pub(crate) fn end_marker() -> Vec<u8> {
    let mut marker = Vec::new();
    push_block(&mut marker, &[3, 0], &[]);
    marker
}

fn push_block(out: &mut Vec<u8>, deflated: &[u8], text: &[u8]) {
    out.extend(HEADER);
    out.extend(((HEADER.len() + 2 + deflated.len() + TRAILER_BYTES - 1) as u16).to_le_bytes());
    out.extend(deflated);
    out.extend([crc32fast::hash(text), text.len() as u32].map(u32::to_le_bytes).as_flattened());
}

/// Blocks for `text`, without the end marker.
pub(crate) fn compress(text: &[u8]) -> io::Result<Vec<u8>> {
    let mut deflater = Compress::new(flate2::Compression::default(), false);
    let mut deflated = Vec::with_capacity(BLOCK_BYTES);
    let mut out = Vec::new();
    for text in text.chunks(TEXT_BYTES) {
        deflater.reset();
        deflated.clear();
        let status = deflater.compress_vec(text, &mut deflated, FlushCompress::Finish)?;
        if status != Status::StreamEnd || HEADER.len() + 2 + deflated.len() + TRAILER_BYTES > BLOCK_BYTES {
            // Deflate's stored form: a mark, the length, and its complement.
            let len = text.len() as u16;
            deflated = [&[1][..], &len.to_le_bytes(), &(!len).to_le_bytes(), text].concat();
        }
        push_block(&mut out, &deflated, text);
    }
    Ok(out)
}

/// If `bytes` start with the header of a block: that header's size, and the block's.
pub(crate) fn block_sizes(bytes: &[u8]) -> Option<(usize, usize)> {
    let number = |at: usize| Some(usize::from(u16::from_le_bytes(*bytes.get(at..)?.first_chunk()?)));
    let header = 12 + number(10).filter(|_| bytes.starts_with(&HEADER[..4]))?;
    let mut field = 12;
    while field < header && !bytes.get(field..)?.starts_with(&HEADER[12..]) {
        field += 4 + number(field + 2)?;
    }
    let block = number(field + 4)? + 1;
    (field < header && header + TRAILER_BYTES <= block).then_some((header, block))
}

/// Inflates a block, from the end of its header, into `text`, which has the size that the block states.
fn inflate(block: &[u8], text: &mut [u8]) -> io::Result<()> {
    let (deflated, trailer) = block.split_at(block.len() - TRAILER_BYTES);
    let mut inflater = Decompress::new(false);
    let status = inflater.decompress(deflated, text, FlushDecompress::Finish);
    let is_whole = status.is_ok_and(|status| status == Status::StreamEnd)
        && inflater.total_out() == text.len() as u64
        && crc32fast::hash(text).to_le_bytes() == trailer[..4];
    if is_whole { Ok(()) } else { Err(decompress::damaged("BGZF", "a block fails its checksum")) }
}

/// Where blocks come from.
pub(crate) enum Packed {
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

pub(crate) struct Reader {
    /// None once it has ended.
    source: Option<Packed>,
    /// Bytes that have been read, of which the first `used` have been inflated.
    packed: Vec<u8>,
    used: usize,
    /// Text that comes next: the rest of a block that did not fit, or of ordinary gzip after the blocks.
    next: Bytes,
    last_was_marker: bool,
    on_missing_marker: Option<Box<dyn FnOnce() + Send>>,
}

impl Reader {
    /// `start` has already been read from `source`.
    pub fn new(start: Vec<u8>, source: Packed, on_missing_marker: impl FnOnce() + Send + 'static) -> Self {
        Self {
            source: Some(source),
            packed: start,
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
            if self.packed.len() - self.used < BLOCK_BYTES {
                self.read_more(inflaters.map(|inflaters| inflaters.call), out.len())?;
            }
            let Some((block, len)) = self.block_at(self.used) else {
                self.end()?;
                return Ok(filled + read_fully(&mut self.next, &mut out[filled..])?);
            };
            if len > out.len() - filled {
                let mut text = vec![0; len];
                inflate(&self.packed[block.clone()], &mut text)?;
                (self.used, self.last_was_marker) = (block.end, false);
                self.next = Box::new(io::Cursor::new(text));
                return Ok(filled + read_fully(&mut self.next, &mut out[filled..])?);
            }
            let inflaters = inflaters.map(|all| Inflaters { position: all.position + filled, ..all });
            filled += self.inflate_fitting(inflaters, &mut out[filled..])?;
        }
        Ok(filled)
    }

    /// Reads enough for all workers, but little beside the `wanted` bytes of text.
    fn read_more(&mut self, call: Option<&Call<'_>>, wanted: usize) -> io::Result<()> {
        let Some(source) = &mut self.source else { return Ok(()) };
        let more = (wanted / 16).clamp(BLOCK_BYTES, call.map_or(1, Call::workers) * READ_BYTES_PER_TASK);
        self.packed.copy_within(self.used.., 0);
        let kept = self.packed.len() - std::mem::take(&mut self.used);
        self.packed.resize(kept + more, 0);
        let room = &mut self.packed[kept..];
        let read = match (source, call) {
            (Packed::File(file), Some(call)) => read_parallel(call, file, room)?,
            (Packed::File(file), None) => read_fully(file, room)?,
            (Packed::Stream(stream), _) => read_fully(stream, room)?,
        };
        if let Some(Packed::File(_)) = self.source {
            crate::cli::progress::note_read(read);
        }
        self.packed.truncate(kept + read);
        self.source.take_if(|_| read < more);
        Ok(())
    }

    /// If a whole block starts at `at`: its bytes after the header, and the size of its text.
    fn block_at(&self, at: usize) -> Option<(Range<usize>, usize)> {
        let (header, size) = block_sizes(&self.packed[at..])?;
        let len = u32::from_le_bytes(*self.packed.get(at..at + size)?.last_chunk()?) as usize;
        (len <= BLOCK_BYTES).then_some((at + header..at + size, len))
    }

    /// Inflates the blocks at hand, as far as they fit `out`, and returns the length of their text.
    fn inflate_fitting(&mut self, inflaters: Option<Inflaters<'_>>, mut out: &mut [u8]) -> io::Result<usize> {
        let (mut blocks, mut total) = (Vec::new(), 0);
        while let Some((block, len)) = self.block_at(self.used)
            && let Some(text) = out.split_off_mut(..len)
        {
            (self.used, self.last_was_marker) = (block.end, len == 0);
            blocks.push((total, block, text));
            total += len;
        }
        let Some(Inflaters { call, homes, position }) = inflaters else {
            blocks.into_iter().try_for_each(|(_, block, text)| inflate(&self.packed[block], text))?;
            return Ok(total);
        };
        let tasks =
            blocks.into_iter().map(|(at, block, text)| (group_at(homes, position + at), (block, text)));
        let outcomes = call.map("read", 0, tasks, |_, (block, text)| Ok(inflate(&self.packed[block], text)));
        outcomes.map_err(io::Error::other)?.into_iter().collect::<io::Result<()>>().map(|()| total)
    }

    /// No block follows. What does follow is left to the gzip decoder, which also reports damage.
    fn end(&mut self) -> io::Result<()> {
        let rest = self.packed.split_off(std::mem::take(&mut self.used));
        self.packed.clear();
        let only_padding = rest.iter().all(|&byte| byte == 0);
        if let Some(warn) = self.on_missing_marker.take().filter(|_| only_padding && !self.last_was_marker) {
            warn();
        }
        let source: Bytes = match self.source.take() {
            Some(Packed::File(file)) => Box::new(file),
            Some(Packed::Stream(stream)) => stream,
            None if rest.is_empty() => return Ok(()),
            None => Box::new(io::empty()),
        };
        self.next = Codec::Gzip.decoder(Box::new(io::Cursor::new(rest).chain(source)))?.text;
        Ok(())
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.fill(None, buffer)
    }
}

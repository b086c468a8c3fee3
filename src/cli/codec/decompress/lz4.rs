//! Finds where lz4 frames end, which their decoder does not tell: it answers an empty block, a cut frame and a
//! frame's end all alike.
//!
//! ```text
//! frame:   magic  flags  block size  [content size]  [dictionary]  header sum  block*  0  [checksum]
//! block:   length (the top bit: not compressed)  bytes  [checksum]
//! legacy:  magic  (length  compressed bytes)*       It ends with the file, or at a magic in place of a length.
//! ```

use std::io::{self, Read};

use lz4_flex::frame::FrameDecoder;

use super::streams::{Buffered, Stream, is_skippable_frame, skip_frame};

const MAGIC: [u8; 4] = [0x04, 0x22, 0x4D, 0x18];
pub(super) const LEGACY_MAGIC: [u8; 4] = [0x02, 0x21, 0x4C, 0x18];
/// The most text in a legacy block.
pub(super) const LEGACY_TEXT_BYTES: usize = 8 << 20;
/// The most bytes that this text takes when compressed.
const LEGACY_BLOCK_BYTES: usize = LEGACY_TEXT_BYTES + LEGACY_TEXT_BYTES / 255 + 16;

/// Bits of a frame's flags, each for a field that may be absent.
const HAS_DICTIONARY: u8 = 1;
const HAS_CHECKSUM: u8 = 4;
const HAS_CONTENT_SIZE: u8 = 8;
const HAS_BLOCK_CHECKSUMS: u8 = 16;

/// Whether `start` is that of a frame, of today's format or the legacy one.
pub(crate) fn is_lz4_frame(start: &[u8]) -> bool {
    start.starts_with(&MAGIC) || start.starts_with(&LEGACY_MAGIC)
}

fn cut_short() -> io::Error {
    io::Error::other("it ends inside a frame")
}

/// Like `read_exact`, but with an error that the decoder does not take for the frame's end.
fn take<const N: usize>(bytes: &mut Buffered) -> io::Result<[u8; N]> {
    let mut taken = [0; N];
    if crate::load::read_fully(bytes, &mut taken)? == N { Ok(taken) } else { Err(cut_short()) }
}

/// Hands the decoder the bytes of one frame and no more, by following the blocks' lengths.
pub(super) struct FrameBytes {
    bytes: Buffered,
    flags: u8,
    /// Bytes that have been looked at here, and not yet handed on.
    seen: Vec<u8>,
    /// How many bytes follow `seen`, up to the next block's length.
    unseen: usize,
    /// No block follows.
    has_ended: bool,
}

impl FrameBytes {
    /// `len` if the frame has the field of this `flag`, and else 0.
    fn field(&self, flag: u8, len: usize) -> usize {
        if self.flags & flag == 0 { 0 } else { len }
    }

    /// The frame's magic and its `flags` have been read from `bytes`.
    fn new(bytes: Buffered, flags: u8) -> Self {
        let mut frame =
            Self { bytes, flags, seen: [&MAGIC[..], &[flags]].concat(), unseen: 0, has_ended: false };
        frame.unseen = 2 + frame.field(HAS_CONTENT_SIZE, 8) + frame.field(HAS_DICTIONARY, 4);
        frame
    }
}

impl Read for FrameBytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.seen.is_empty() && self.unseen == 0 && !self.has_ended {
            let word = take(&mut self.bytes)?;
            self.seen.extend(word);
            self.has_ended = word == [0; 4];
            self.unseen = match self.has_ended {
                true => self.field(HAS_CHECKSUM, 4),
                false => (u32::from_le_bytes(word) << 1 >> 1) as usize + self.field(HAS_BLOCK_CHECKSUMS, 4),
            };
        }
        if !self.seen.is_empty() {
            return (&self.seen[..]).read(buffer).inspect(|&read| drop(self.seen.drain(..read)));
        }
        let wanted = self.unseen.min(buffer.len());
        let read = self.bytes.read(&mut buffer[..wanted])?;
        self.unseen -= read;
        if read == 0 && wanted > 0 { Err(cut_short()) } else { Ok(read) }
    }
}

/// The decoder of one frame. From a legacy frame it goes on into the next frame, whose magic is all that shows the end.
pub(super) enum Frames {
    Starting(Buffered),
    Legacy { bytes: Buffered, block: Vec<u8>, text: io::Cursor<Vec<u8>> },
    Frame(FrameDecoder<FrameBytes>),
    Ended(Buffered),
    Failed,
}

impl Frames {
    /// Goes on from a `magic` that has been read from `bytes`.
    fn after(magic: [u8; 4], mut bytes: Buffered) -> io::Result<Self> {
        match magic {
            MAGIC => {
                take(&mut bytes).map(|[flags]| Self::Frame(FrameDecoder::new(FrameBytes::new(bytes, flags))))
            }
            LEGACY_MAGIC => Ok(Self::Legacy { bytes, block: Vec::new(), text: io::Cursor::default() }),
            _ if is_skippable_frame(&magic) => skip_frame(&mut bytes).map(|()| Self::Ended(bytes)),
            _ => Err(io::Error::other("what follows a frame is no frame")),
        }
    }

    /// Decodes the next block of a legacy frame into `text`, by way of `block`, unless the frame ends.
    fn next_legacy_block(mut bytes: Buffered, mut block: Vec<u8>, mut text: Vec<u8>) -> io::Result<Self> {
        let mut word = [0; 4];
        let read = crate::load::read_fully(&mut bytes, &mut word)?;
        let len = u32::from_le_bytes(word) as usize;
        match len {
            0 => return Ok(Self::Ended(bytes)),
            _ if read < word.len() => return Err(cut_short()),
            1..=LEGACY_BLOCK_BYTES => {}
            _ => return Self::after(word, bytes),
        }
        block.resize(len, 0);
        bytes.read_exact(&mut block)?;
        // A byte of a block stands for 255 of text at most.
        text.resize(LEGACY_TEXT_BYTES.min(255 * len), 0);
        let len = lz4_flex::block::decompress_into(&block, &mut text).map_err(io::Error::other)?;
        text.truncate(len);
        Ok(Self::Legacy { bytes, block, text: io::Cursor::new(text) })
    }
}

impl Read for Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let read = match self {
                Self::Legacy { text, .. } => text.read(buffer)?,
                Self::Frame(frame) => frame.read(buffer)?,
                Self::Ended(_) => return Ok(0),
                Self::Starting(_) | Self::Failed => 0,
            };
            if read > 0 || buffer.is_empty() {
                return Ok(read);
            }
            *self = match std::mem::replace(self, Self::Failed) {
                Self::Starting(mut bytes) => Self::after(take(&mut bytes)?, bytes)?,
                Self::Legacy { bytes, block, text } => {
                    Self::next_legacy_block(bytes, block, text.into_inner())?
                }
                Self::Frame(frame) if frame.get_ref().has_ended => Self::Ended(frame.into_inner().bytes),
                // The block was empty.
                frame @ Self::Frame(_) => frame,
                Self::Ended(_) | Self::Failed => return Err(io::Error::other("it has failed before")),
            };
        }
    }
}

impl Stream for Frames {
    fn start(bytes: Buffered) -> Self {
        Self::Starting(bytes)
    }

    fn end(self) -> Buffered {
        let Self::Ended(bytes) = self else { unreachable!("only an ended frame reads nothing") };
        bytes
    }
}

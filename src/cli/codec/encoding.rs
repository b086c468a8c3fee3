//! UTF-16 to UTF-8 and back. An unpaired surrogate takes the three bytes that its number would
//! (as in WTF-8), so that it too comes back as it was.

use std::io::{self, Read};

use crate::load::read_fully;

/// How a text's characters are stored, as its byte-order mark says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Encoding {
    /// No mark: any bytes.
    #[default]
    Bytes,
    Utf8,
    Utf16 {
        big_endian: bool,
        /// It has the mark. In CSV and JSON Lines, UTF-16 is recognised without one too.
        is_marked: bool,
    },
}

impl Encoding {
    pub fn is_marked(self) -> bool {
        matches!(self, Self::Utf8 | Self::Utf16 { is_marked: true, .. })
    }
}

/// The UTF-16 that is decoded at once. The number is even, so that no unit is split.
const BLOCK_BYTES: usize = 64 << 10;

/// Reads UTF-16 as UTF-8.
pub(crate) struct Utf16Decoder<R> {
    source: R,
    big_endian: bool,
    /// A leading surrogate that ended the block before.
    held: Option<u16>,
    decoded: io::Cursor<Vec<u8>>,
    ended: bool,
}

impl<R: Read> Utf16Decoder<R> {
    pub fn new(source: R, big_endian: bool) -> Self {
        Self { source, big_endian, held: None, decoded: io::Cursor::default(), ended: false }
    }

    fn refill(&mut self) -> io::Result<()> {
        let mut block = vec![0; BLOCK_BYTES];
        let len = read_fully(&mut self.source, &mut block)?;
        let (pairs, []) = block[..len].as_chunks() else {
            let message = "it starts as UTF-16 but ends in half a character; --raw reads it as bytes";
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        };
        let unit = if self.big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
        let mut units: Vec<u16> =
            self.held.take().into_iter().chain(pairs.iter().map(|&pair| unit(pair))).collect();
        self.ended = len < BLOCK_BYTES;
        self.held = units.pop_if(|last| !self.ended && (0xD800..0xDC00).contains(last));
        let mut bytes = Vec::with_capacity(len);
        for character in char::decode_utf16(units) {
            match character.map_err(|error| error.unpaired_surrogate()) {
                Ok(character) => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
                Err(unit) => bytes.extend([0xED, 0x80 | (unit >> 6) as u8 & 0x3F, 0x80 | unit as u8 & 0x3F]),
            }
        }
        self.decoded = io::Cursor::new(bytes);
        Ok(())
    }
}

impl<R: Read> Read for Utf16Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 && !self.ended {
            self.refill()?;
        }
        self.decoded.read(buffer)
    }
}

/// Turns UTF-8 back into UTF-16.
pub(crate) fn encode(mut bytes: &[u8], big_endian: bool) -> io::Result<Vec<u8>> {
    let pair = if big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
    let mut encoded = Vec::with_capacity(2 * bytes.len());
    while let Some(text) = bytes.utf8_chunks().next().map(|chunk| chunk.valid()) {
        encoded.extend(text.encode_utf16().flat_map(pair));
        bytes = match bytes[text.len()..] {
            [] => break,
            [0xED, high @ 0xA0..0xC0, low @ 0x80..0xC0, ref rest @ ..] => {
                encoded.extend(pair(0xD000 | u16::from(high & 0x3F) << 6 | u16::from(low & 0x3F)));
                rest
            }
            _ => {
                let message = "the first input is UTF-16, but another has a line that is not UTF-8; convert that one, or name it first";
                return Err(io::Error::new(io::ErrorKind::InvalidData, message));
            }
        };
    }
    Ok(encoded)
}

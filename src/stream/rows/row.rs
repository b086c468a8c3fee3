//! Rows: keys with what travels with them, on their way from a sort or a merge to whoever wants them.

use super::bytes::Bytes;
use crate::{Error, Result};

/// `count` equal keys with equal payloads.
///
/// ```text
/// bytes:  | key                | payload |  (perhaps more, which is no part of the row)
///                   ^ line_start         ^ len
/// ```
///
/// For the command, the bytes from `line_start` to `len` are the line:
///
/// | Order | Key | Payload |
/// |---|---|---|
/// | by the whole line | the line | none |
/// | by encoded keys, and then by the line as a last resort | the encoded keys and the line | none |
/// | by encoded keys alone | the encoded keys | the line |
#[derive(Clone, Copy, Debug)]
pub(crate) struct Row<'a> {
    pub bytes: &'a [u8],
    pub key_len: usize,
    pub line_start: usize,
    pub len: usize,
    pub count: u64,
}

impl<'a> Row<'a> {
    /// The row of one key, the first `len` of `bytes`, without a payload.
    #[inline(always)]
    pub fn bare(bytes: &'a [u8], len: usize) -> Self {
        Self { bytes, key_len: len, line_start: 0, len, count: 1 }
    }

    #[inline(always)]
    pub fn key(&self) -> &'a [u8] {
        &self.bytes[..self.key_len]
    }

    #[inline(always)]
    pub fn payload(&self) -> &'a [u8] {
        &self.bytes[self.key_len..self.len]
    }

    /// The bytes that one copy takes as a line with a one-byte end.
    #[inline(always)]
    pub fn weight(&self) -> usize {
        self.len - self.line_start + 1
    }

    /// Whether the row's key equals a key of `before` bytes with which it shares `lcp` bytes.
    #[inline(always)]
    pub fn repeats(&self, lcp: usize, before: usize) -> bool {
        (lcp == self.key_len) & (lcp == before)
    }

    /// Whether the row's payload equals `payload`. Most payloads are empty, and then no comparison is called.
    #[inline(always)]
    pub fn carries(&self, payload: &[u8]) -> bool {
        self.len - self.key_len == payload.len() && (payload.is_empty() || self.payload() == payload)
    }
}

/// A row that outlives the place that it came from.
#[derive(Default)]
pub(crate) struct OwnedRow {
    pub(in crate::stream) bytes: Bytes,
    pub(in crate::stream) key_len: usize,
    pub(in crate::stream) line_start: usize,
    pub count: u64,
}

impl OwnedRow {
    /// Becomes a copy of `row`. The first `lcp` bytes are kept from the row before, and are not read from `row`.
    #[inline(always)]
    pub fn follow(&mut self, lcp: usize, row: Row<'_>) -> Result<()> {
        self.bytes.set_len(lcp);
        self.key_len = row.key_len;
        self.line_start = row.line_start;
        self.count = row.count;
        self.bytes.push_from(&row.bytes[lcp..], row.len - lcp)
    }

    #[inline(always)]
    pub fn row(&self) -> Row<'_> {
        let Self { key_len, line_start, count, .. } = *self;
        Row { bytes: self.bytes.padded(), key_len, line_start, len: self.bytes.len(), count }
    }
}

/// Takes the rows of one piece of a sorted sequence.
pub(crate) trait RowSink {
    /// Whether the sink looks at LCPs. If not, they may all be 0.
    const WANTS_LCPS: bool = true;

    /// `lcp` is against the row before. For a piece's first row it means nothing.
    fn push(&mut self, lcp: usize, row: Row<'_>) -> Result<()>;

    /// The sink's buffer, if all that the sink does is to append each line and its end. The caller may
    /// then do that itself.
    fn as_lines(&mut self) -> Option<&mut Bytes> {
        None
    }
}

/// The length of a row's key and payload together, if it is within `limit`.
#[inline]
pub(crate) fn body_len(len: usize, limit: u32) -> Result<u32> {
    u32::try_from(len).ok().filter(|&len| len <= limit).ok_or_else(|| {
        Error::Input(format!("a key with its line or payload takes {len} bytes; the limit is {limit}"))
    })
}

//! What the flags and the first input ask of the output: which lines, with what before them, in which encoding.

use std::io;

use crate::cli::codec::compression::Compression;
use crate::cli::codec::encoding::{self, Encoding};
use crate::cli::csv::dialect::Dialect;
use crate::cli::csv::split;
use crate::stream::Bytes;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Style {
    pub terminator: u8,
    /// A CR before the terminator belongs to the line's end.
    pub crlf: bool,
    /// How records are told apart, for CSV and JSON Lines.
    pub dialect: Option<Dialect>,
    /// Each line has its keys underlined.
    pub debug: bool,
    /// Of equal keys, only the first line.
    pub unique: bool,
    /// Equal lines once, after their number.
    pub count: bool,
    /// Lines are counted together if their keys are equal, and the first stands for all.
    pub counts_keys: bool,
    /// Each line after its LCP.
    pub lcp: bool,
    pub limit: Option<usize>,
    pub encoding: Encoding,
    pub compression: Option<Compression>,
}

impl Style {
    /// Whether what a row gives depends on the row before.
    pub fn looks_back(&self) -> bool {
        self.unique || self.count || self.lcp
    }

    /// Whether all lines with equal keys give one line.
    #[inline(always)]
    pub fn joins_equal_keys(&self) -> bool {
        self.unique || self.counts_keys
    }

    /// Whether lines are written in the bytes that they have in memory.
    pub fn keeps_bytes(&self) -> bool {
        self.compression.is_none() && !self.debug && !matches!(self.encoding, Encoding::Utf16 { .. })
    }

    /// Whether the output is the rows' lines and nothing else, so that a piece's weight is its size in the output.
    pub fn is_verbatim(&self) -> bool {
        self.keeps_bytes() && !self.looks_back() && self.limit.is_none()
    }

    /// Whether two lines, or equal parts of them, are the same but for their ends.
    #[inline(always)]
    pub fn are_same(&self, a: &[u8], b: &[u8]) -> bool {
        self.without_cr(a) == self.without_cr(b)
    }

    #[inline(always)]
    pub fn without_cr<'l>(&self, line: &'l [u8]) -> &'l [u8] {
        line.strip_suffix(b"\r").filter(|_| self.crlf).unwrap_or(line)
    }

    /// The lines of some output, with their ends.
    pub fn split<'t>(&self, mut text: &'t [u8]) -> impl Iterator<Item = &'t [u8]> {
        std::iter::from_fn(move || {
            let len = match self.dialect {
                None => memchr::memchr(self.terminator, text)? + 1,
                Some(dialect) => {
                    // The record starts after its count and a blank.
                    let blanks = text.len() - text.trim_ascii_start().len();
                    let start =
                        if self.count { blanks + memchr::memchr(b' ', &text[blanks..])? + 1 } else { 0 };
                    start + split::first_len(&text[start..], dialect)?
                }
            };
            text.split_off(..len)
        })
    }

    /// Replaces `lines` by their encoded and compressed bytes.
    pub fn finish(&self, lines: &mut Bytes) -> io::Result<()> {
        let encoded = match self.encoding {
            Encoding::Utf16 { big_endian, .. } => Some(encoding::encode(lines, big_endian)?),
            _ => None,
        };
        let compressed = self
            .compression
            .map(|compression| compression.compress(encoded.as_deref().unwrap_or(lines)))
            .transpose()?;
        let Some(bytes) = compressed.or(encoded) else { return Ok(()) };
        lines.clear();
        lines.push(&bytes).map_err(io::Error::other)
    }
}

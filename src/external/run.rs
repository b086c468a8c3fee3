//! Writing one run, and reading it back.

use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ChildStdin;

use super::compressor::Filter;
use super::format::{Decoder, Encoder, seal};
use super::rows::Row;
use super::storage::Extents;
use super::stream::Cursor;
use crate::{Error, Result};

fn failed(action: &'static str, folder: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Spill { action, folder: folder.to_owned(), source }
}

pub(super) struct Run {
    pub extents: Extents,
    pub number: u64,
    /// Before compression.
    len: u64,
    /// The bytes of its largest row.
    pub longest: usize,
    /// The most merges that any of its rows has been through.
    pub merges: u64,
}

enum Target {
    File(Extents),
    Program(Filter<ChildStdin>),
}

pub(crate) struct RunWriter {
    target: Target,
    folder: PathBuf,
    number: u64,
    len: u64,
    longest: usize,
    block_bytes: usize,
}

impl RunWriter {
    pub(super) fn new(
        extents: Extents,
        compressor: Option<&OsStr>,
        number: u64,
        block_bytes: usize,
    ) -> Result<Self> {
        let folder = extents.folder.clone();
        let target = match compressor {
            None => Target::File(extents),
            Some(program) => {
                Target::Program(Filter::compress(program, extents).map_err(failed("write", &folder))?)
            }
        };
        Ok(Self { target, folder, number, len: 0, longest: 0, block_bytes })
    }

    /// Writes out and empties `encoder`.
    pub(super) fn write(&mut self, encoder: &mut Encoder<'_>) -> Result<()> {
        encoder.close();
        seal(encoder.bytes, self.number, self.len);
        let written = match &mut self.target {
            Target::File(extents) => extents.write_all(encoder.bytes),
            Target::Program(filter) => filter.write_all(encoder.bytes),
        };
        (self.len, self.longest) = (self.len + encoder.bytes.len() as u64, self.longest.max(encoder.longest));
        encoder.bytes.clear();
        written.map_err(failed("write", &self.folder))
    }

    /// Appends the entries that `entries` gives to its argument: an LCP and a row each.
    pub(super) fn write_entries(
        &mut self,
        entries: impl FnOnce(&mut dyn FnMut(usize, Row<'_>) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = Vec::new();
        let mut encoder = Encoder::new(&mut buffer, self.block_bytes);
        entries(&mut |lcp, row| {
            encoder.push(lcp, row)?;
            if encoder.bytes.len() >= 4 * self.block_bytes { self.write(&mut encoder) } else { Ok(()) }
        })?;
        self.write(&mut encoder)
    }

    pub(super) fn finish(self, merges: u64) -> Result<Run> {
        let extents = match self.target {
            Target::File(extents) => extents,
            Target::Program(mut filter) => filter.finish().map_err(failed("write", &self.folder))?,
        };
        Ok(Run { extents, number: self.number, len: self.len, longest: self.longest, merges })
    }
}

impl Run {
    pub fn open(self, compressor: Option<&OsStr>) -> Result<RunReader> {
        let folder = self.extents.folder.clone();
        let source: Box<dyn Read + Send> = match compressor {
            None => Box::new(self.extents),
            Some(program) => {
                Box::new(Filter::decompress(program, self.extents).map_err(failed("read", &folder))?)
            }
        };
        Ok(RunReader { decoder: Decoder::new(source, self.number, self.len), folder })
    }
}

pub(super) struct RunReader {
    decoder: Decoder<Box<dyn Read + Send>>,
    folder: PathBuf,
}

impl RunReader {
    /// The LCP that the current row was written with.
    pub fn lcp(&self) -> usize {
        self.decoder.lcp
    }
}

impl Cursor for RunReader {
    #[inline]
    fn advance(&mut self) -> Result<bool> {
        self.decoder.advance().map_err(failed("read", &self.folder))
    }

    #[inline]
    fn row(&self) -> Row<'_> {
        self.decoder.row()
    }
}

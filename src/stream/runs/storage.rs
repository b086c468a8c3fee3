//! Where blocks are kept: in memory, or in temporary files, plainly or through a compress program.
//!
//! Each block on disk has a checksum, which is checked whenever the block is read. The checksums stay in memory, so an
//! intact block that is read from the wrong place fails too.

use std::ops::Range;
use std::sync::Arc;

use super::compressor::{Archive, Compressor, LEAST_PIPE_ENDS, Packer};
use super::format::BlockShape;
use super::readers::Readers;
use crate::memory::Buffer;
use crate::stream::memory::budget;
use crate::stream::memory::page_cache::PageCache;
use crate::stream::memory::quota::Taken;
use crate::stream::options::Options;
use crate::stream::rows::bytes::Bytes;
use crate::temp::{TempFiles, damaged};
use crate::tuning::stream::{MOST_RUNS, PROGRAMS_PER_RUN};
use crate::{Error, Result};

pub(crate) struct Block {
    pub shape: BlockShape,
    pub home: BlockHome,
}

pub(crate) enum BlockHome {
    /// In an arena on some node, from this byte on.
    Node(Arc<Buffer<u8>>, usize),
    /// In a buffer of its own.
    Own(Bytes),
    Disk {
        /// The index of the temporary file.
        file: u32,
        checksum: u32,
        place: DiskPlace,
    },
}

pub(crate) enum DiskPlace {
    /// From this offset of the temporary file.
    At(u64),
    /// After the archive's earlier blocks.
    In(Arc<Archive>),
}

impl Block {
    /// Copies the blocks whose `bytes` lie end to end, each into a buffer of its own.
    pub fn copies(shapes: &[BlockShape], mut bytes: &[u8]) -> Result<Vec<Self>> {
        let copy = |&shape: &BlockShape| {
            let mut own = Bytes::default();
            own.push(bytes.split_off(..shape.len).expect("the blocks' bytes"))?;
            Ok(Self { shape, home: BlockHome::Own(own) })
        };
        shapes.iter().map(copy).collect()
    }

    /// The block's bytes and at least some padding, or nothing if the block is on disk.
    #[inline]
    pub fn padded(&self) -> &[u8] {
        match &self.home {
            BlockHome::Node(memory, start) => &memory[*start..],
            BlockHome::Own(bytes) => bytes.padded(),
            BlockHome::Disk { .. } => &[],
        }
    }

    pub fn is_on_disk(&self) -> bool {
        matches!(self.home, BlockHome::Disk { .. })
    }
}

pub(crate) struct Storage {
    pub files: TempFiles,
    compressor: Option<Compressor>,
    pub readers: Readers,
    pub page_cache: PageCache,
}

/// Some bytes of one temporary file.
struct FileExtent {
    file: u32,
    bytes: Range<u64>,
}

/// Writes consecutive blocks of one run.
pub(crate) struct BlockWriter {
    storage: Arc<Storage>,
    /// The number of the worker that writes.
    worker: usize,
    /// The archive that is being written through a compress program, and the index of the archive's file.
    packer: Option<(Packer, usize)>,
}

impl Storage {
    /// For a sort by `workers` with this memory `budget`.
    pub fn new(options: &Options, budget: usize, workers: usize) -> Self {
        let mut folders = options.folders();
        // The descriptors are counted only if the sort could use more than one.
        let mut descriptors = usize::MAX;
        if folders.len() > 1 || workers > 1 || options.compressor.is_some() {
            // One is for the output. Under a tight limit, the inputs matter more than further files.
            descriptors = budget::free_descriptors().saturating_sub(1);
        }
        let for_pipes = if options.compressor.is_some() { LEAST_PIPE_ENDS } else { 0 };
        let most_files = (descriptors / 2).min(descriptors.saturating_sub(for_pipes)).max(1);
        folders.truncate(most_files);
        // Each worker gets its own set of files. But compress programs are too few and too slow to contend for a file.
        let sets = if options.compressor.is_some() { 1 } else { workers.min(most_files / folders.len()) };
        let descriptors = descriptors.saturating_sub(folders.len());
        Self {
            files: TempFiles::new(&folders, sets),
            compressor: options.compressor.clone().map(|program| Compressor::new(program, descriptors)),
            readers: Readers::default(),
            page_cache: PageCache::new(budget),
        }
    }

    /// The descriptors that writing runs, one at a time, takes.
    #[cfg(feature = "cli")]
    pub fn descriptors(&self) -> usize {
        self.files.len() + if self.is_sequential() { super::compressor::WRITER_DESCRIPTORS } else { 0 }
    }

    /// Whether each writer is a process, whose blocks must be read back in their order.
    pub fn is_sequential(&self) -> bool {
        self.compressor.is_some()
    }

    /// The most runs that can be read at once.
    pub fn most_open_runs(&self) -> usize {
        self.compressor.as_ref().map_or(MOST_RUNS, |compressor| compressor.most_open_archives)
    }

    /// How many consecutive pieces go to one writer, if `workers` make a run of so many `pieces`.
    pub fn pieces_per_writer(&self, pieces: usize, workers: usize) -> usize {
        if self.is_sequential() { pieces.div_ceil(workers.min(PROGRAMS_PER_RUN)).max(1) } else { 1 }
    }

    /// Waits until one more compress program may start writing, if there are such. A task calls this before it takes
    /// from the overdraft, so that all tasks wait in the same order.
    pub fn admit_writer(&self) -> Option<Taken<'_>> {
        self.compressor.as_ref().and_then(|compressor| compressor.writers.take(1))
    }

    /// A writer for worker number `worker`, which picks the files. A thread that writes alone may give any number.
    pub fn writer(self: &Arc<Self>, worker: usize) -> BlockWriter {
        BlockWriter { storage: Arc::clone(self), worker, packer: None }
    }

    /// If a block is on disk, reads it into `buffer`, which becomes its home.
    pub fn fetch(&self, block: &mut Block, mut buffer: Bytes) -> Result<()> {
        let BlockHome::Disk { file, checksum, place } = &block.home else { return Ok(()) };
        let file = &self.files[*file as usize];
        buffer.clear();
        let room = &mut buffer.room(block.shape.len)?[..block.shape.len];
        match place {
            DiskPlace::At(start) => {
                file.read(*start, room)?;
                if self.page_cache.is_short() {
                    file.uncache(*start..start + room.len() as u64);
                }
            }
            DiskPlace::In(archive) => self.compressor.as_ref().expect("its writer").read(archive, room)?,
        }
        if crc32fast::hash(room) != *checksum {
            return Err(file.failed("read")(damaged("a block fails its checksum")));
        }
        buffer.set_len(block.shape.len);
        block.home = BlockHome::Own(buffer);
        Ok(())
    }

    /// The error for a block that passed its checksum and still makes no sense.
    pub fn malformed(&self) -> Error {
        self.files[0].failed("read")(damaged("an entry is malformed"))
    }

    /// Returns what to call once `blocks` have been read, to free their disk space. An archive frees its own.
    pub fn freeing(&self, blocks: &mut dyn Iterator<Item = &Block>) -> impl FnOnce() + use<'_> {
        let extent = |block: &Block| match block.home {
            BlockHome::Disk { file, place: DiskPlace::At(start), .. } => {
                Some(FileExtent { file, bytes: start..start + block.shape.len as u64 })
            }
            _ => None,
        };
        let mut extents: Vec<FileExtent> = blocks.filter_map(extent).collect();
        extents.sort_unstable_by_key(|extent| (extent.file, extent.bytes.start));
        move || {
            for adjacent in extents.chunk_by(|a, b| a.file == b.file && a.bytes.end == b.bytes.start) {
                let (first, last) = (&adjacent[0], &adjacent[adjacent.len() - 1]);
                self.files[first.file as usize].free(first.bytes.start..last.bytes.end);
            }
        }
    }
}

impl BlockWriter {
    /// Writes blocks, whose `bytes` lie end to end.
    pub fn write(&mut self, shapes: &[BlockShape], mut bytes: &[u8]) -> Result<Vec<Block>> {
        if shapes.is_empty() {
            return Ok(Vec::new());
        }
        let index = self
            .packer
            .as_ref()
            .map_or_else(|| self.storage.files.next_file(self.worker), |&(_, index)| index);
        let file = &self.storage.files[index];
        if let (Some(compressor), None) = (&self.storage.compressor, &self.packer) {
            self.packer = Some((compressor.packer(file)?, index));
        }
        // Where in the file the next block starts. It means nothing in an archive.
        let mut offset = match &mut self.packer {
            Some((packer, _)) => packer.write(bytes).map(|()| 0)?,
            None => file.append(bytes)?.start,
        };
        let block = |&shape: &BlockShape| {
            let checksum = crc32fast::hash(bytes.split_off(..shape.len).expect("the blocks' bytes"));
            let place = match &self.packer {
                Some((packer, _)) => DiskPlace::In(Arc::clone(&packer.archive)),
                None => DiskPlace::At(offset),
            };
            offset += shape.len as u64;
            Block { shape, home: BlockHome::Disk { file: index as u32, checksum, place } }
        };
        Ok(shapes.iter().map(block).collect())
    }

    /// Ends the writing. Only then can the blocks be read.
    pub fn finish(self) -> Result<()> {
        self.packer.map_or(Ok(()), |(mut packer, _)| packer.end(Ok(())))
    }
}

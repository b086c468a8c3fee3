//! Where blocks are kept: in memory, or in temporary files.
//!
//! There is one file per folder, however many runs it holds. It has no name, so nobody else can open it and
//! it vanishes with the process. Workers write and read its blocks at once, each at its own offset. The
//! checksums stay in memory, so a block in the wrong place fails too.

use std::fs::File;
use std::io;
use std::ops::Range;
#[cfg(unix)]
use std::os::unix::fs::FileExt;
#[cfg(windows)]
use std::os::windows::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::bytes::Bytes;
use super::compressor::Compressor;
use super::format::BlockShape;
use super::options::Options;
use crate::memory::Buffer;
use crate::runtime::lock;
use crate::{Error, Result};

/// Called before each read and write of temporary data, with the bytes for a write.
#[cfg(test)]
pub(super) type Fault = dyn Fn(Option<&mut Vec<u8>>) -> io::Result<()> + Send + Sync;

pub(crate) struct Block {
    pub shape: BlockShape,
    pub home: BlockHome,
}

pub(crate) enum BlockHome {
    /// From this position of a node's memory.
    Node(Arc<Buffer<u8>>, usize),
    Own(Bytes),
    Disk {
        folder: u32,
        checksum: u32,
        extent: Range<u64>,
    },
}

impl Block {
    /// The blocks of an encoder, each in a buffer of its own.
    pub fn copies(shapes: &[BlockShape], mut bytes: &[u8]) -> Result<Vec<Self>> {
        let copy = |&shape: &BlockShape| {
            let mut own = Bytes::default();
            own.push(bytes.split_off(..shape.len).expect("the blocks' bytes"))?;
            Ok(Self { shape, home: BlockHome::Own(own) })
        };
        shapes.iter().map(copy).collect()
    }

    /// Its bytes and some padding, or nothing if it is on disk.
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

struct Folder {
    path: PathBuf,
    /// Made when it is first needed.
    file: OnceLock<File>,
    making: Mutex<()>,
    len: AtomicU64,
}

pub(crate) struct Storage {
    folders: Vec<Folder>,
    compressor: Option<Compressor>,
    pub(super) read: AtomicU64,
    #[cfg(test)]
    pub(super) fault: Option<Box<Fault>>,
}

pub(super) fn damaged(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a run is damaged: {what}"))
}

impl Folder {
    fn failed(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::Spill { action, folder: self.path.clone(), source }
    }

    fn file(&self) -> Result<&File> {
        let _alone = self.file.get().is_none().then(|| lock(&self.making));
        match self.file.get() {
            Some(file) => Ok(file),
            None => tempfile::tempfile_in(&self.path)
                .map(|file| self.file.get_or_init(|| file))
                .map_err(self.failed("create")),
        }
    }
}

impl Storage {
    pub fn new(options: &Options) -> Self {
        let folder =
            |path| Folder { path, file: OnceLock::new(), making: Mutex::new(()), len: AtomicU64::new(0) };
        Self {
            folders: options.folders().into_iter().map(folder).collect(),
            compressor: options.compressor.clone().map(Compressor::new),
            read: AtomicU64::new(0),
            #[cfg(test)]
            fault: None,
        }
    }

    pub fn written(&self) -> u64 {
        self.folders.iter().map(|folder| folder.len.load(Relaxed)).sum()
    }

    /// Writes blocks, whose `bytes` lie end to end, for run number `run`. Runs go to each folder in turn.
    pub fn write(&self, run: usize, shapes: &[BlockShape], bytes: &[u8]) -> Result<Vec<Block>> {
        let number = run % self.folders.len();
        let (folder, mut rest) = (&self.folders[number], bytes);
        let file = folder.file()?;
        let put = |bytes: &[u8]| {
            let start = folder.len.fetch_add(bytes.len() as u64, Relaxed);
            #[cfg(test)]
            let mut tampered = bytes.to_vec();
            #[cfg(test)]
            let bytes = self
                .fault
                .as_ref()
                .map_or(Ok(()), |fault| fault(Some(&mut tampered)))
                .map(|()| &tampered[..])?;
            write_at(file, bytes, start).map(|()| start)
        };
        let mut next = if self.compressor.is_none() && !bytes.is_empty() {
            put(bytes).map_err(folder.failed("write"))?
        } else {
            0
        };
        let block = |&shape: &BlockShape| {
            let own = rest.split_off(..shape.len).expect("the blocks' bytes");
            let mut len = own.len();
            if let Some(compressor) = &self.compressor {
                let packed = compressor.filter(&[], own)?;
                (next, len) = (put(&packed)?, packed.len());
            }
            next += len as u64;
            let extent = next - len as u64..next;
            Ok(Block {
                shape,
                home: BlockHome::Disk { folder: number as u32, checksum: crc32fast::hash(own), extent },
            })
        };
        shapes.iter().map(block).collect::<io::Result<_>>().map_err(folder.failed("write"))
    }

    /// Brings a block into `buffer`, if it is on disk.
    pub fn fetch(&self, block: &mut Block, mut buffer: Bytes) -> Result<()> {
        let BlockHome::Disk { folder, checksum, extent } = &block.home else { return Ok(()) };
        let (folder, stored) = (&self.folders[*folder as usize], (extent.end - extent.start) as usize);
        buffer.clear();
        let (file, room) = (folder.file()?, buffer.room(stored.max(block.shape.len))?);
        let mut read = || {
            #[cfg(test)]
            self.fault.as_ref().map_or(Ok(()), |fault| fault(None))?;
            read_at(file, &mut room[..stored], extent.start)?;
            if let Some(compressor) = &self.compressor {
                let unpacked = compressor.filter(&["-d"], &room[..stored])?;
                if unpacked.len() != block.shape.len {
                    return Err(damaged("a block has a wrong length"));
                }
                room[..unpacked.len()].copy_from_slice(&unpacked);
            }
            if crc32fast::hash(&room[..block.shape.len]) == *checksum {
                Ok(())
            } else {
                Err(damaged("a block fails its checksum"))
            }
        };
        read().map_err(folder.failed("read"))?;
        self.read.fetch_add(stored as u64, Relaxed);
        buffer.set_len(block.shape.len);
        block.home = BlockHome::Own(buffer);
        Ok(())
    }

    /// The error for a block that passed its checksum and still makes no sense.
    pub fn malformed(&self) -> Error {
        self.folders[0].failed("read")(damaged("an entry is malformed"))
    }

    /// What to call once `blocks` have been read, to free their disk space where the file system can.
    pub fn freeing(&self, blocks: &mut dyn Iterator<Item = &Block>) -> impl FnOnce() + use<'_> {
        let extent = |block: &Block| {
            if let BlockHome::Disk { folder, extent, .. } = &block.home {
                Some((*folder, extent.start, extent.end))
            } else {
                None
            }
        };
        let mut extents: Vec<_> = blocks.filter_map(extent).collect();
        extents.sort_unstable();
        move || {
            for joined in extents.chunk_by(|a, b| (a.0, a.2) == (b.0, b.1)) {
                if let Some(file) = self.folders[joined[0].0 as usize].file.get() {
                    crate::os::punch_hole(file, joined[0].1..joined[joined.len() - 1].2);
                }
            }
        }
    }
}

/// Calls `step` with the number of bytes done until all `len` are.
fn in_steps(
    len: usize,
    at_end: impl FnOnce() -> io::Error,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(0) => return Err(at_end()),
            Ok(more) => done += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    #[cfg(unix)]
    let write = File::write_at;
    #[cfg(windows)]
    let write = File::seek_write;
    in_steps(
        bytes.len(),
        || io::ErrorKind::WriteZero.into(),
        |done| write(file, &bytes[done..], offset + done as u64),
    )
}

fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    #[cfg(unix)]
    let read = File::read_at;
    #[cfg(windows)]
    let read = File::seek_read;
    in_steps(
        buffer.len(),
        || damaged("it is cut short"),
        |done| read(file, &mut buffer[done..], offset + done as u64),
    )
}

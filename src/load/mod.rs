//! Reading files into per-node segments, and finding their lines, in parallel.

pub(crate) mod lines;

use std::fs::File;
use std::io::{self, Read};
use std::ops::Deref;
use std::path::Path;

use crate::memory::Buffer;
use crate::runtime::{Call, cut};
use crate::tuning::{PARALLEL_READ_BYTES, READ_BYTES_PER_TASK};
use crate::{Error, Result, Runtime};
use lines::{LineEnd, Lines};

/// A file's contents, in one segment per NUMA node. It derefs to the bytes.
///
/// ```no_run
/// let runtime = numasort::Runtime::new()?;
/// let text = runtime.load("urls.txt")?;
/// let mut lines = runtime.lines(&text)?;
/// runtime.sort(&mut lines)?; // each node sorts the lines that it holds
/// # Ok::<(), numasort::Error>(())
/// ```
pub struct Text {
    buffer: Buffer<u8>,
    len: usize,
}

impl Deref for Text {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[..self.len]
    }
}

impl std::fmt::Debug for Text {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Text").field("len", &self.len).finish_non_exhaustive()
    }
}

impl Runtime {
    /// Reads a file, each node's workers reading their share into their node's memory.
    ///
    /// # Errors
    /// If the file cannot be read, or its memory is refused.
    pub fn load(&self, path: impl AsRef<Path>) -> Result<Text> {
        let path = path.as_ref();
        let mut file = File::open(path).map_err(Error::file("open", path))?;
        let size =
            file.metadata().ok().filter(|metadata| metadata.is_file()).map_or(0, |metadata| metadata.len());
        let size = usize::try_from(size).map_err(|_| Error::OutOfMemory { bytes: usize::MAX })?;
        let call = self.call(size >= PARALLEL_READ_BYTES)?;
        let mut buffer = spread_buffer(&call, size + 1)?;
        let mut len =
            read_parallel(&call, &mut file, &mut buffer[..size]).map_err(|error| error.naming(path))?;
        // A pipe has no size, and a file may have grown.
        loop {
            len += read_fully(&mut file, &mut buffer[len..]).map_err(Error::file("read", path))?;
            if len < buffer.len() {
                return Ok(Text { buffer, len });
            }
            let mut larger = spread_buffer(&call, (2 * len).max(1 << 16))?;
            larger[..len].copy_from_slice(&buffer);
            buffer = larger;
        }
    }

    /// The lines of `text`, without their `\n`, found in parallel.
    ///
    /// # Errors
    /// If memory is refused, or the call is cancelled.
    pub fn lines<'t>(&self, text: &'t [u8]) -> Result<Vec<&'t [u8]>> {
        let (whole, last) = text.split_at(memchr::memrchr(b'\n', text).map_or(0, |end| end + 1));
        let mut found =
            self.find_lines(&[Lines { text: whole, end: LineEnd { byte: b'\n', crlf: false } }])?;
        found.extend(Some(last).filter(|last| !last.is_empty()));
        Ok(found)
    }

    /// The lines of some texts, with room for one more.
    pub(crate) fn find_lines<'t>(&self, texts: &[Lines<'t>]) -> Result<Vec<&'t [u8]>> {
        let call = self.call(texts.iter().any(|lines| lines.text.len() >= PARALLEL_READ_BYTES))?;
        let mut pieces = Vec::new();
        for &Lines { text, end } in texts {
            let counted = lines::count(&call, text, end.byte, PARALLEL_READ_BYTES)?;
            pieces.extend(
                counted
                    .into_iter()
                    .map(|piece| (piece.group, piece.count, Lines { text: &text[piece.bytes], end })),
            );
        }
        lines::collect(&call, self.settings.backend, &pieces)
    }
}

/// A buffer whose pages are placed as [`Call::spread`] shares out its bytes.
fn spread_buffer(call: &Call<'_>, len: usize) -> Result<Buffer<u8>> {
    let buffer = Buffer::new(len)?;
    for segment in call.spread(len) {
        call.place(&buffer, segment.range, segment.group);
    }
    Ok(buffer)
}

/// A failure to read a file whose name the reader does not know.
pub(crate) enum ReadError {
    Io(io::Error),
    Other(Error),
}

impl From<ReadError> for io::Error {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Io(error) => error,
            ReadError::Other(error) => Self::other(error),
        }
    }
}

impl ReadError {
    pub fn naming(self, path: &Path) -> Error {
        match self {
            Self::Io(error) => Error::file("read", path)(error),
            Self::Other(error) => error,
        }
    }
}

/// Reads a file from an offset on, without moving its position.
#[cfg(unix)]
pub(crate) struct At<'a>(pub &'a File, pub u64);

#[cfg(unix)]
impl Read for At<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        std::os::unix::fs::FileExt::read_at(self.0, buffer, self.1).inspect(|&read| self.1 += read as u64)
    }
}

/// Takes the next `len` bytes of a regular file, to be read by [`At`], and returns their offset. The file's position
/// moves at once, as in one read call, since another process may be reading through the same one.
#[cfg(unix)]
pub(crate) fn claim(mut file: &File, len: usize) -> io::Result<u64> {
    io::Seek::seek(&mut file, io::SeekFrom::Current(len as i64)).map(|end| end - len as u64)
}

/// Undoes the last `len` bytes of a [`claim`], which lay past the file's end.
#[cfg(unix)]
pub(crate) fn give_back(mut file: &File, len: usize) -> io::Result<()> {
    io::Seek::seek_relative(&mut file, -(len as i64))
}

/// Reads as `read_fully` does, from a regular file, with all workers.
pub(crate) fn read_parallel(call: &Call<'_>, file: &mut File, buffer: &mut [u8]) -> Result<usize, ReadError> {
    #[cfg(unix)]
    if buffer.len() >= PARALLEL_READ_BYTES {
        let total = buffer.len();
        let start = claim(file, total).map_err(ReadError::Io)?;
        let mut free = buffer;
        let pieces = call.spread(total).into_iter().flat_map(|segment| {
            let count = segment
                .range
                .len()
                .div_ceil(READ_BYTES_PER_TASK)
                .max(call.layout.groups[segment.group].workers.len().min(call.workers()));
            cut(segment.range, count).map(move |piece| (segment.group, piece))
        });
        let tasks = pieces
            .filter_map(|(group, piece)| Some((group, (piece.start, free.split_off_mut(..piece.len())?))));
        let outcomes = call.map("read", total, tasks, |worker, (offset, piece)| {
            worker.advance(piece.len());
            Ok(read_fully(&mut At(file, start + offset as u64), piece).map(|read| (read, read < piece.len())))
        });
        // If the file shrank, it ends at the first short piece.
        let mut len = 0;
        for outcome in outcomes.map_err(ReadError::Other)? {
            let (read, short) = outcome.map_err(ReadError::Io)?;
            len += read;
            if short {
                break;
            }
        }
        return give_back(file, total - len).map(|()| len).map_err(ReadError::Io);
    }
    read_fully(file, buffer).map_err(ReadError::Io)
}

/// Reads until `buffer` is full or the input ends, and returns how much it got.
pub(crate) fn read_fully(reader: &mut (impl Read + ?Sized), buffer: &mut [u8]) -> io::Result<usize> {
    let mut len = 0;
    while len < buffer.len() {
        match reader.read(&mut buffer[len..]) {
            Ok(0) => break,
            Ok(read) => len += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(len)
}

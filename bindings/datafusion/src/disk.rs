//! One sort's spill files, from the session's disk manager, as readers and writers that block.
//!
//! DataFusion's files are asynchronous, and may wait for anything: its local ones for Tokio's blocking threads, a
//! custom store's for a network. So they are used only from [a thread of the sort's own](crate::thread), and
//! [`Disk::close`] ends any wait. All files belong to the [`Disk`], and go with that call. A process that exits right
//! after dropping a query thus leaves none behind, although the sort's thread may still be running.

use std::collections::HashMap;
use std::io::{self, Read};
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use datafusion::arrow::buffer::Buffer;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{AsyncSpillWriter, DiskManager, SpillFile};
use futures::future::{Either, select};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::watch;

pub(crate) struct Disk {
    /// Nothing once it is closed. The sort's thread holds the lock while it waits for a file.
    files: Mutex<Option<Files>>,
    is_closed: watch::Sender<bool>,
}

struct Files {
    manager: Arc<DiskManager>,
    by_number: HashMap<usize, Entry>,
    created: usize,
}

struct Entry {
    file: Arc<dyn SpillFile>,
    /// From the first write until the file is finished.
    writer: Option<Box<dyn AsyncSpillWriter>>,
    /// From the first read on.
    chunks: Option<BoxStream<'static, Result<Buffer>>>,
    tokio: Option<Handle>,
}

impl Drop for Entry {
    /// A store is told of a file that will never be finished, so that it can end an upload.
    fn drop(&mut self) {
        let (Some(mut writer), Some(tokio)) = (self.writer.take(), &self.tokio) else { return };
        let file = Arc::clone(&self.file);
        let mut abort = Box::pin(async move {
            // The query has failed or is gone, so nobody is left to hear of an error.
            _ = writer.abort().await;
            drop((writer, file));
        });
        let _context = tokio.enter();
        if abort.as_mut().now_or_never().is_none() {
            tokio.spawn(abort);
        }
    }
}

fn cancelled() -> DataFusionError {
    DataFusionError::External(numasort::Error::Cancelled.into())
}

impl Disk {
    pub fn new(manager: Arc<DiskManager>) -> Arc<Self> {
        let files = Files { manager, by_number: HashMap::new(), created: 0 };
        Arc::new(Self { files: Mutex::new(Some(files)), is_closed: watch::Sender::new(false) })
    }

    fn lock(&self) -> MutexGuard<'_, Option<Files>> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Removes all files. Whatever waits for one, or uses one later, fails.
    pub fn close(&self) {
        self.is_closed.send_replace(true);
        *self.lock() = None;
    }

    pub fn create(self: &Arc<Self>) -> Result<File> {
        let mut files = self.lock();
        let files = files.as_mut().ok_or_else(cancelled)?;
        let file = files.manager.create_tmp_file("numasort")?;
        let number = files.created;
        files.created += 1;
        files
            .by_number
            .insert(number, Entry { file, writer: None, chunks: None, tokio: Handle::try_current().ok() });
        Ok(File { disk: Arc::clone(self), number, unread: Buffer::default() })
    }
}

/// A file that is written, finished and then read. Dropping it removes the file.
pub(crate) struct File {
    disk: Arc<Disk>,
    number: usize,
    /// What is left of the last chunk that was read.
    unread: Buffer,
}

impl File {
    /// Blocks until `operation` ends, or the disk is closed.
    fn wait_for<T>(&self, operation: impl AsyncFnOnce(&mut Entry) -> Result<T>) -> Result<T> {
        let mut files = self.disk.lock();
        let entry =
            files.as_mut().and_then(|files| files.by_number.get_mut(&self.number)).ok_or_else(cancelled)?;
        let mut is_closed = self.disk.is_closed.subscribe();
        let closing = pin!(is_closed.wait_for(|&is_closed| is_closed));
        match futures::executor::block_on(select(closing, pin!(operation(entry)))) {
            Either::Left(_) => Err(cancelled()),
            Either::Right((outcome, _)) => outcome,
        }
    }

    /// Appends `bytes`. Nothing reads them before [`finish`](Self::finish), which commits the file.
    pub fn write(&mut self, bytes: Vec<u8>) -> Result<()> {
        self.wait_for(async |entry| {
            let writer = match &mut entry.writer {
                Some(writer) => writer,
                unopened => unopened.insert(entry.file.open_async_writer().await?),
            };
            writer.write_all(bytes.into()).await
        })
    }

    pub fn finish(&mut self) -> Result<()> {
        self.wait_for(async |entry| {
            if let Some(writer) = &mut entry.writer {
                writer.finish().await?;
            }
            entry.writer = None;
            Ok(())
        })
    }
}

impl Read for File {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            let chunk = self.wait_for(async |entry| {
                let chunks = match &mut entry.chunks {
                    Some(chunks) => chunks,
                    unopened => unopened.insert(entry.file.read_stream()?.map_ok(Buffer::from).boxed()),
                };
                chunks.try_next().await
            });
            let Some(chunk) = chunk.map_err(io::Error::other)? else { return Ok(0) };
            self.unread = chunk;
        }
        let len = self.unread.as_slice().read(out)?;
        self.unread.advance(len);
        Ok(len)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let Some(files) = &mut *self.disk.lock() {
            files.by_number.remove(&self.number);
        }
    }
}

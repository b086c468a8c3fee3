//! A store for spill files, in memory, that counts what is done with it and fails on request.

use std::io::Write;
use std::pin::Pin;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::common::{Result, not_impl_err};
use datafusion::execution::{AsyncSpillWriter, SpillFile, SpillWriter, TempFileFactory};
use futures::{Stream, StreamExt, stream};
use tokio::sync::Notify;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Quirk {
    #[default]
    None,
    OnlyAsyncWrites,
    WritesStall,
    ReadsStall,
    /// Changes a file's bytes before they are read.
    Damage(Damage),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Damage {
    /// Flips a bit wherever this number is stored.
    Flip(i64),
    /// Loses all bytes.
    Empty,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub files: usize,
    pub most_files: usize,
    pub readers: usize,
    pub most_readers: usize,
    pub aborts: usize,
}

#[derive(Default)]
pub struct Storage {
    pub quirk: Quirk,
    pub counts: Mutex<Counts>,
    pub stalled: Notify,
}

impl Storage {
    async fn stall_if(&self, quirk: Quirk) {
        if self.quirk == quirk {
            self.stalled.notify_one();
            std::future::pending().await
        }
    }
}

pub struct Factory(pub Arc<Storage>);

impl TempFileFactory for Factory {
    fn create_temp_file(&self, _: &str) -> Result<Arc<dyn SpillFile>> {
        let mut counts = self.0.counts.lock().unwrap();
        counts.files += 1;
        counts.most_files = counts.most_files.max(counts.files);
        Ok(Arc::new(File(Content { storage: Arc::clone(&self.0), bytes: Arc::default() })))
    }
}

#[derive(Clone)]
struct Content {
    storage: Arc<Storage>,
    bytes: Arc<Mutex<Vec<u8>>>,
}

struct File(Content);

impl Drop for File {
    fn drop(&mut self) {
        self.0.storage.counts.lock().unwrap().files -= 1;
    }
}

/// Counts as a reader while it lives.
struct Reader(Arc<Storage>);

impl Drop for Reader {
    fn drop(&mut self) {
        self.0.counts.lock().unwrap().readers -= 1;
    }
}

impl Content {
    async fn open(self) -> impl Stream<Item = Result<Bytes>> {
        self.storage.stall_if(Quirk::ReadsStall).await;
        let mut bytes = self.bytes.lock().unwrap().clone();
        match self.storage.quirk {
            Quirk::Damage(Damage::Flip(number)) => {
                let place = bytes.windows(8).position(|value| value == number.to_ne_bytes());
                place.into_iter().for_each(|at| bytes[at] ^= 1);
            }
            Quirk::Damage(Damage::Empty) => bytes.clear(),
            _ => {}
        }
        let mut counts = self.storage.counts.lock().unwrap();
        counts.readers += 1;
        counts.most_readers = counts.most_readers.max(counts.readers);
        let reader = Reader(Arc::clone(&self.storage));
        // A stream may give chunks of any size, and empty ones.
        let chunks: Vec<_> = bytes.chunks(999).flat_map(|chunk| [Vec::new(), chunk.to_vec()]).collect();
        stream::iter(chunks).map(move |chunk| {
            let _alive = &reader;
            Ok(chunk.into())
        })
    }
}

#[async_trait]
impl SpillFile for File {
    fn size(&self) -> Option<u64> {
        None
    }

    fn read_stream(&self) -> Result<Pin<Box<dyn Stream<Item = Result<Bytes>> + Send>>> {
        Ok(Box::pin(stream::once(self.0.clone().open()).flatten()))
    }

    fn open_writer(&self) -> Result<Box<dyn SpillWriter>> {
        if matches!(self.0.storage.quirk, Quirk::OnlyAsyncWrites | Quirk::WritesStall) {
            return not_impl_err!("this store has only asynchronous writers");
        }
        Ok(Box::new(self.0.clone()))
    }

    async fn open_async_writer(&self) -> Result<Box<dyn AsyncSpillWriter>> {
        Ok(Box::new(self.0.clone()))
    }
}

impl Write for Content {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.bytes.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl SpillWriter for Content {
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl AsyncSpillWriter for Content {
    async fn write_all(&mut self, bytes: Bytes) -> Result<()> {
        self.storage.stall_if(Quirk::WritesStall).await;
        self.bytes.lock().unwrap().extend_from_slice(&bytes);
        Ok(())
    }

    async fn finish(&mut self) -> Result<()> {
        Ok(())
    }

    async fn abort(&mut self) -> Result<()> {
        tokio::task::yield_now().await;
        self.storage.counts.lock().unwrap().aborts += 1;
        Ok(())
    }
}

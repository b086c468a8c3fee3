//! A sorted run in storage: written and read as [parcels](super::parcels), by all workers.
//!
//! Each parcel's length and checksum stay in memory. A parcel is read whole and checked before anything decodes it, so
//! no row of a damaged batch is used, and a file that has lost its end cannot pass for a shorter run.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_buffer::MutableBuffer;
use arrow_ipc::writer::IpcWriteOptions;

use super::Result;
use super::parcels::ParcelCodec;
use super::resources::RunFile;
use super::size::{Amount, halves_if_over};
use super::spec::SortSpec;
use crate::arrow::chunks::invalid;
use crate::runtime::{Call, PerWorker};
use crate::temp::{TempFile, TempFiles, damaged};
use crate::tuning::tables::PARCEL_BYTES;

/// Where a run's parcels are.
pub(super) enum Medium {
    /// Anywhere in these files. The workers write and read them.
    Own(Arc<TempFiles>),
    /// End to end in a query engine's file. The calling thread writes and reads it.
    Provided(Box<dyn RunFile>),
}

pub(super) struct Parcel {
    len: usize,
    checksum: u32,
    place: Place,
}

enum Place {
    /// From this offset of one of our files.
    File(Arc<TempFile>, u64),
    /// On its way to a query engine's file, or from there. While it lies in that file, the buffer is empty.
    Memory(MutableBuffer),
}

struct StoredBatch {
    amount: Amount,
    /// One for each of the run's codecs.
    parcels: Vec<Parcel>,
}

pub(super) struct StoredRun {
    medium: Medium,
    codecs: Arc<[ParcelCodec]>,
    /// Those that have not been read.
    batches: VecDeque<StoredBatch>,
    /// A batch with more bytes is cut up, so that a stretch of wide rows does not swell a merge.
    most_batch_bytes: usize,
}

impl StoredRun {
    /// An empty run whose batches will have about `batch_bytes` each.
    pub fn new(
        spec: &SortSpec,
        medium: Medium,
        options: &IpcWriteOptions,
        batch_bytes: usize,
    ) -> Result<Self> {
        let columns = spec.schema.fields().len();
        let width = columns.div_ceil(batch_bytes.div_ceil(PARCEL_BYTES).max(1));
        let codecs = ParcelCodec::covering(&spec.schema, width, options)?;
        Ok(Self { medium, codecs, batches: VecDeque::new(), most_batch_bytes: 2 * batch_bytes })
    }

    /// Adds `batches` at the end.
    pub fn append(&mut self, spec: &SortSpec, batches: Vec<RecordBatch>) -> Result<()> {
        let amount = Amount {
            rows: batches.iter().map(RecordBatch::num_rows).sum(),
            bytes: batches.len() * self.most_batch_bytes / 2,
        };
        let mut stored = spec.run(amount, |call| self.encode(call, &self.evened(call, batches)?))?;
        if let Medium::Provided(file) = &mut self.medium {
            for parcel in stored.iter_mut().flat_map(|batch| &mut batch.parcels) {
                if let Place::Memory(bytes) = &mut parcel.place {
                    file.write_all(&std::mem::take(bytes))?;
                }
            }
        }
        self.batches.extend(stored);
        Ok(())
    }

    /// The same rows, in batches of no more than the most bytes.
    fn evened(
        &self,
        call: &Call<'_>,
        batches: Vec<RecordBatch>,
    ) -> crate::Result<Vec<(RecordBatch, Amount)>> {
        let most_bytes = self.most_batch_bytes;
        let evened = call.map_evenly("spill", batches, |_, batch| {
            let mut even = Vec::new();
            let mut pending = vec![batch];
            while let Some(batch) = pending.pop() {
                match halves_if_over(&batch, most_bytes) {
                    Some([first, second]) => pending.extend([second, first]),
                    None => even.push((batch.clone(), Amount::of(&batch))),
                }
            }
            Ok(even)
        })?;
        Ok(evened.concat())
    }

    /// Encodes the parcels of `batches`, and writes them if the files are our own.
    fn encode(&self, call: &Call<'_>, batches: &[(RecordBatch, Amount)]) -> crate::Result<Vec<StoredBatch>> {
        let files = if let Medium::Own(files) = &self.medium { Some(&**files) } else { None };
        let buffers = PerWorker::<Vec<u8>>::new(call.workers());
        let tasks = batches.iter().flat_map(|(batch, _)| self.codecs.iter().map(move |codec| (batch, codec)));
        let parcels = call.map_evenly("spill", tasks.collect(), |worker, (batch, codec)| {
            Parcel::store(worker.id, codec.encode(batch, &mut buffers.of(worker)).map_err(invalid)?, files)
        })?;
        let mut parcels = parcels.into_iter();
        let stored = |&(_, amount): &(RecordBatch, Amount)| StoredBatch {
            amount,
            parcels: parcels.by_ref().take(self.codecs.len()).collect(),
        };
        Ok(batches.iter().map(stored).collect())
    }

    /// Ends the writing.
    pub fn finish(&mut self) -> Result<()> {
        if let Medium::Provided(file) = &mut self.medium {
            file.finish(self.batches.iter().map(|batch| batch.amount.rows).sum())?;
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// Takes the first batch, which must exist, out of the run.
    pub fn take_batch(&mut self) -> Result<UnreadBatch> {
        let mut batch = self.batches.pop_front().expect("a run that is not empty");
        if let Medium::Provided(file) = &mut self.medium {
            for parcel in &mut batch.parcels {
                let mut bytes = MutableBuffer::from_len_zeroed(parcel.len);
                file.read_exact(&mut bytes).map_err(|error| match error.kind() {
                    io::ErrorKind::UnexpectedEof => damaged("it is cut short"),
                    _ => error,
                })?;
                parcel.place = Place::Memory(bytes);
            }
        }
        Ok(UnreadBatch { batch, codecs: Arc::clone(&self.codecs) })
    }
}

impl Parcel {
    /// Writes the `bytes` to one of the `files` of worker number `worker`, or keeps them if there are none.
    pub fn store(worker: usize, bytes: &[u8], files: Option<&TempFiles>) -> crate::Result<Self> {
        let place = match files.map(|files| &files[files.next_file(worker)]) {
            Some(file) => Place::File(Arc::clone(file), file.append(bytes)?.start),
            None => Place::Memory(bytes.to_vec().into()),
        };
        Ok(Self { len: bytes.len(), checksum: crc32fast::hash(bytes), place })
    }

    /// Reads the parcel, frees its disk space, checks it and decodes it.
    pub fn load(self, codec: &ParcelCodec) -> Result<Vec<ArrayRef>> {
        let check = |bytes: &[u8]| match crc32fast::hash(bytes) == self.checksum {
            true => Ok(()),
            false => Err(damaged("a batch fails its checksum")),
        };
        let bytes = match self.place {
            Place::Memory(bytes) => check(&bytes).map(|()| bytes)?,
            Place::File(file, start) => {
                let mut bytes = MutableBuffer::from_len_zeroed(self.len);
                file.read(start, &mut bytes)?;
                file.free(start..start + self.len as u64);
                check(&bytes).map_err(file.failed("read"))?;
                bytes
            }
        };
        codec.decode(bytes.into())
    }
}

/// A batch that has left its run, and is still to be decoded.
pub(super) struct UnreadBatch {
    batch: StoredBatch,
    codecs: Arc<[ParcelCodec]>,
}

impl UnreadBatch {
    pub fn amount(&self) -> Amount {
        self.batch.amount
    }

    /// Has the workers read and decode all of `unread`.
    pub fn read_all(spec: &SortSpec, mut unread: Vec<Self>) -> Result<Vec<RecordBatch>> {
        let amount = unread.iter().map(Self::amount).sum();
        let tasks = unread.iter_mut().flat_map(|one| one.batch.parcels.drain(..).zip(&*one.codecs)).collect();
        let loaded = spec.run(amount, |call| {
            call.map_evenly("reload", tasks, |_, (parcel, codec)| Ok(parcel.load(codec)))
        })?;
        let mut loaded = loaded.into_iter();
        let assemble = |one: &Self| {
            let parts = loaded.by_ref().take(one.codecs.len()).collect::<Result<Vec<_>>>()?;
            RecordBatch::try_new(spec.schema.clone(), parts.concat())
        };
        unread.iter().map(assemble).collect()
    }
}

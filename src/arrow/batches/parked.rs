//! One column that waits in temporary files, and comes back in pieces of any length.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_ipc::writer::IpcWriteOptions;
use arrow_schema::{FieldRef, Schema, SchemaRef};

use super::Result;
use super::parcels::ParcelCodec;
use super::size::own_array_bytes;
use super::stored::Parcel;
use crate::temp::{TempFiles, damaged};

pub(crate) struct ParkedColumn {
    schema: SchemaRef,
    /// It has one codec.
    codecs: Arc<[ParcelCodec]>,
    parcels: VecDeque<Parcel>,
    /// The rows of the last parcel that was read, as far as they have not been taken.
    loaded: Option<ArrayRef>,
}

impl ParkedColumn {
    pub fn new(field: &FieldRef) -> Result<Self> {
        let schema = Arc::new(Schema::new([field.clone()]));
        let codecs = ParcelCodec::covering(&schema, 1, &IpcWriteOptions::default())?;
        Ok(Self { schema, codecs, parcels: VecDeque::new(), loaded: None })
    }

    /// Appends `rows`. Columns with different numbers for their `writer` tend to use different `files`.
    pub fn push(&mut self, rows: ArrayRef, files: &TempFiles, writer: usize) -> Result<()> {
        let batch = RecordBatch::try_new(self.schema.clone(), vec![rows])?;
        let parcel = Parcel::store(writer, self.codecs[0].encode(&batch, &mut Vec::new())?, Some(files))?;
        self.parcels.push_back(parcel);
        Ok(())
    }

    /// Takes the next `rows`, which must exist. It takes fewer, though at least one, if they pass `most_bytes`.
    pub fn take(&mut self, mut rows: usize, most_bytes: usize) -> Result<ArrayRef> {
        let mut pieces = Vec::new();
        let mut bytes = 0;
        while rows > 0 && bytes <= most_bytes {
            let loaded = self.loaded.take().map_or_else(|| self.load_next(), Ok)?;
            let piece = loaded.slice(0, rows.min(loaded.len()));
            self.loaded = (piece.len() < loaded.len()).then(|| loaded.slice(rows, loaded.len() - rows));
            rows -= piece.len();
            bytes += own_array_bytes(&piece);
            pieces.push(piece);
        }
        arrow_select::concat::concat(&Vec::from_iter(pieces.iter().map(|piece| &**piece)))
    }

    fn load_next(&mut self) -> Result<ArrayRef> {
        let parcel = self.parcels.pop_front().ok_or_else(|| damaged("it is cut short"))?;
        Ok(parcel.load(&self.codecs[0])?.remove(0))
    }
}

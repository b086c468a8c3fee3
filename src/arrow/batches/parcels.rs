//! The bytes that a run is stored as.
//!
//! A *parcel* holds some columns of one batch, as the messages of an Arrow IPC stream: any dictionaries, and then the
//! rows. It depends on no other parcel, so any worker can encode or decode it. The stream's first message, the schema,
//! is the same for all parcels of those columns, and stays in memory.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_buffer::Buffer;
use arrow_ipc::reader::StreamDecoder;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_schema::{FieldRef, Schema, SchemaRef};

use super::Result;
use super::size::own_bytes;
use crate::arrow::trim::Trimmer;

/// What all parcels of the same columns have in common.
pub(super) struct ParcelCodec {
    columns: Range<usize>,
    schema: SchemaRef,
    schema_message: Buffer,
    options: IpcWriteOptions,
}

/// The `columns`, which have these `fields`, without anything that only other batches use. With `shrinks_dictionaries`,
/// a large dictionary is cut down to the batch's entries, unless its order has a meaning.
pub(super) fn standalone(
    fields: &[FieldRef],
    columns: &[ArrayRef],
    shrinks_dictionaries: bool,
) -> Result<Vec<ArrayRef>> {
    let trim = |(field, column): (&FieldRef, &ArrayRef)| {
        let schema = Schema::new([field.clone()]);
        let is_ordered = schema.flattened_fields().iter().any(|field| field.dict_is_ordered() == Some(true));
        Trimmer::for_file(shrinks_dictionaries && !is_ordered).trim(column)
    };
    fields.iter().zip(columns).map(trim).collect()
}

impl ParcelCodec {
    /// Codecs that cover all columns of `schema`, with up to `width` columns each.
    pub fn covering(schema: &Schema, width: usize, options: &IpcWriteOptions) -> Result<Arc<[Self]>> {
        let codec = |(index, fields): (usize, &[FieldRef])| {
            let schema = Arc::new(Schema::new(fields.to_vec()));
            let writer = StreamWriter::try_new_with_options(Vec::new(), &schema, options.clone())?;
            Ok(Self {
                columns: index * width..index * width + fields.len(),
                schema,
                schema_message: writer.get_ref().as_slice().into(),
                options: options.clone(),
            })
        };
        schema.fields().chunks(width).enumerate().map(codec).collect()
    }

    /// Replaces the contents of `buffer` by some bytes that end in the parcel of `batch`, and returns that parcel.
    pub fn encode<'b>(&self, batch: &RecordBatch, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        // A merge holds a batch of each run with its dictionary, so that must be small.
        let columns = standalone(self.schema.fields(), &batch.columns()[self.columns.clone()], true)?;
        let batch = RecordBatch::try_new(self.schema.clone(), columns)?;
        buffer.clear();
        // Growing step by step would copy the columns again. The eighth is for validity bits and padding.
        buffer.reserve(self.schema_message.len() + own_bytes(&batch) / 8 * 9);
        StreamWriter::try_new_with_options(&mut *buffer, &self.schema, self.options.clone())?
            .write(&batch)?;
        Ok(&buffer[self.schema_message.len()..])
    }

    pub fn decode(&self, mut parcel: Buffer) -> Result<Vec<ArrayRef>> {
        let mut decoder = StreamDecoder::new();
        decoder.decode(&mut self.schema_message.clone())?;
        let batch = decoder.decode(&mut parcel)?;
        Ok(batch.ok_or_else(|| crate::temp::damaged("a parcel lacks its batch"))?.into_parts().1)
    }
}

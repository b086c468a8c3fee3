//! The bytes of the output: its header with the dictionaries, each record batch, and its footer.

use arrow_array::RecordBatch;
use arrow_ipc::convert::{IpcSchemaEncoder, metadata_to_fb};
use arrow_ipc::writer::{DictionaryTracker, FileWriter, IpcDataGenerator, IpcWriteOptions, write_message};
use arrow_ipc::{Block, CompressionType, Footer, FooterArgs, MetadataVersion};
use arrow_schema::{ArrowError, Metadata, Schema, SchemaRef};
use flatbuffers::FlatBufferBuilder;

use super::dictionaries::Dictionaries;
use super::source::{CONTINUATION, IpcFile, MAGIC, TAIL_BYTES};
use crate::arrow::Trimmer;
use crate::cli::table::format::{EncodedPart, Placed};

type Result<T> = std::result::Result<T, ArrowError>;

pub(super) struct Output {
    options: IpcWriteOptions,
    pub header: Vec<u8>,
    dictionary_blocks: Vec<Block>,
    custom_metadata: Metadata,
}

impl Output {
    /// The header is the start of a whole file with one empty batch, which `arrow-ipc` writes.
    pub fn new(model: &IpcFile, codec: Option<CompressionType>, dictionaries: &Dictionaries) -> Result<Self> {
        let options = IpcWriteOptions::default().try_with_compression(codec)?;
        let mut writer = FileWriter::try_new_with_options(Vec::new(), &model.schema, options.clone())?;
        writer.write(&RecordBatch::try_new(
            model.schema.clone(),
            dictionaries.empty_columns(&model.schema)?,
        )?)?;
        let mut header = writer.into_inner()?;
        let (rest, tail) = header.split_last_chunk::<TAIL_BYTES>().expect("a file ends with a footer");
        let footer =
            arrow_ipc::root_as_footer(&rest[rest.len() - arrow_ipc::reader::read_footer_length(*tail)?..]);
        let footer = footer.map_err(|error| ArrowError::IpcError(error.to_string()))?;
        let dictionary_blocks = footer.dictionaries().into_iter().flatten().copied().collect();
        let batch_start = footer.recordBatches().expect("a batch has been written").get(0).offset();
        header.truncate(batch_start as usize);
        Ok(Self { options, header, dictionary_blocks, custom_metadata: model.custom_metadata.clone() })
    }

    /// One record batch of the first columns of a `group`.
    pub fn encode(&self, schema: &SchemaRef, group: &[RecordBatch]) -> Result<EncodedPart<usize>> {
        let mut trimmer = Trimmer::for_file(false);
        let column = |position| {
            let arrays = Vec::from_iter(group.iter().map(|batch| &**batch.column(position)));
            trimmer.trim(&arrow_select::concat::concat(&arrays)?)
        };
        let batch = RecordBatch::try_new(
            schema.clone(),
            (0..schema.fields().len()).map(column).collect::<Result<_>>()?,
        )?;
        let mut tracker = DictionaryTracker::new(true);
        let (_, message) = IpcDataGenerator::default().encode(
            &batch,
            &mut tracker,
            &self.options,
            &mut Default::default(),
        )?;
        drop(batch);
        let mut bytes = Vec::new();
        let (metadata_len, _) = write_message(&mut bytes, message, &self.options)?;
        Ok(EncodedPart { bytes, trailer: Vec::new(), notes: metadata_len })
    }

    pub fn footer(&self, schema: &Schema, batches: &[Placed<usize>]) -> Vec<u8> {
        let block = |batch: &Placed<usize>| {
            let body_len = batch.bytes.end - batch.bytes.start - batch.notes as u64;
            Block::new(batch.bytes.start as i64, batch.notes as i32, body_len as i64)
        };
        let mut builder = FlatBufferBuilder::new();
        let mut tracker = DictionaryTracker::new(true);
        let arguments = FooterArgs {
            version: MetadataVersion::V5,
            schema: Some(
                IpcSchemaEncoder::new()
                    .with_dictionary_tracker(&mut tracker)
                    .schema_to_fb_offset(&mut builder, schema),
            ),
            dictionaries: Some(builder.create_vector(&self.dictionary_blocks)),
            recordBatches: Some(builder.create_vector(&Vec::from_iter(batches.iter().map(block)))),
            custom_metadata: (!self.custom_metadata.is_empty())
                .then(|| metadata_to_fb(&mut builder, &self.custom_metadata)),
        };
        let footer = Footer::create(&mut builder, &arguments);
        builder.finish(footer, None);
        let footer = builder.finished_data();
        // A message of no bytes ends the stream of batches.
        [&CONTINUATION[..], &[0; 4], footer, &(footer.len() as u32).to_le_bytes(), MAGIC].concat()
    }
}

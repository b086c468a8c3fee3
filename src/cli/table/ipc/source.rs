//! One input file: its footer, its dictionaries, and its batches. Sizes are checked before they are believed.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_buffer::Buffer;
use arrow_ipc::convert::try_fb_to_schema;
use arrow_ipc::reader::{read_dictionary, read_record_batch};
use arrow_ipc::{Block, CompressionType, Footer, Message};
use arrow_schema::{Metadata, SchemaRef};

use crate::Result;
use crate::cli::table::inputs::{OpenFile, TableFile};

/// A file ends with its footer's length, in four bytes, and with its mark.
pub(super) const MAGIC: &[u8; 6] = b"ARROW1";
pub(super) const TAIL_BYTES: usize = 4 + MAGIC.len();
/// What a message starts with, before its length.
pub(super) const CONTINUATION: [u8; 4] = [0xFF; 4];
/// Neither LZ4 nor zstd shrinks bytes by more than this factor.
const MOST_COMPRESSION: usize = 1 << 16;

pub(super) struct IpcFile {
    pub file: TableFile,
    pub schema: SchemaRef,
    pub custom_metadata: Metadata,
    /// The values of each field that has a dictionary, depth first. A file without rows may leave them out.
    pub dictionaries: Vec<Option<ArrayRef>>,
    pub blocks: Vec<Block>,
    /// That of the first batch.
    pub codec: Option<CompressionType>,
}

pub(super) fn stored_bytes(block: &Block) -> usize {
    block.metaDataLength() as usize + block.bodyLength() as usize
}

impl IpcFile {
    pub fn open(file: &TableFile) -> Result<Self> {
        let open = file.open()?;
        let bytes = read_footer(file, &open)?;
        let footer = file.decode(|| arrow_ipc::root_as_footer(&bytes))?;
        let stored_schema = footer.schema().ok_or_else(|| file.damaged("its footer has no schema"))?;
        if !stored_schema.endianness().equals_to_target_endianness() {
            return Err(file.error("it has another byte order than this machine"));
        }
        let schema = Arc::new(file.decode(|| try_fb_to_schema(stored_schema))?);
        let [dictionary_blocks, blocks] = blocks(file, &footer)?;

        let mut by_id = HashMap::new();
        for block in &dictionary_blocks {
            read_message(file, &open, block, |message, body| {
                let batch = message.header_as_dictionary_batch().ok_or("a dictionary is missing")?;
                check_sizes(batch.data().ok_or("a dictionary is missing")?, body)?;
                Ok(read_dictionary(body, batch, &schema, &mut by_id, &message.version())?)
            })?;
        }
        let dictionaries = dictionary_ids(stored_schema).iter().map(|id| by_id.get(id).cloned()).collect();
        let codec_of = |block: &Block| {
            let metadata_alone = Block::new(block.offset(), block.metaDataLength(), 0);
            read_message(file, &open, &metadata_alone, |message, _| {
                Ok(message
                    .header_as_record_batch()
                    .and_then(|batch| batch.compression())
                    .map(|used| used.codec()))
            })
        };
        let codec = blocks.first().map(codec_of).transpose()?.flatten();
        let entries = footer.custom_metadata().into_iter().flatten();
        let custom_metadata = entries.filter_map(|entry| entry.key().zip(entry.value())).collect();
        Ok(Self { file: file.clone(), schema, custom_metadata, dictionaries, blocks, codec })
    }

    /// The batch in `block`, under a `schema` with the same layout as the file's.
    pub fn read_batch(&self, block: &Block, schema: &SchemaRef) -> Result<RecordBatch> {
        read_message(&self.file, &self.file.open()?, block, |message, body| {
            let batch = message.header_as_record_batch().ok_or("a record batch is missing")?;
            check_sizes(batch, body)?;
            Ok(read_record_batch(body, batch, schema.clone(), &HashMap::new(), None, &message.version())?)
        })
    }
}

fn read_footer(file: &TableFile, open: &OpenFile) -> Result<Vec<u8>> {
    match open.tail::<TAIL_BYTES>().map_err(file.failed())? {
        Some([a, b, c, d, mark @ ..]) if mark == *MAGIC => Ok(file.read_footer(open, [a, b, c, d], MAGIC)?.0),
        _ if open.read(0, CONTINUATION.len()).is_ok_and(|start| start == CONTINUATION) => {
            Err(file.error("it is in Arrow's stream format, and only the file format can be sorted"))
        }
        _ => Err(file.error("it is cut short or no Arrow IPC file: it does not end with a footer")),
    }
}

/// The blocks of the dictionaries, and those of the record batches.
fn blocks(file: &TableFile, footer: &Footer<'_>) -> Result<[Vec<Block>; 2]> {
    let lists = [footer.dictionaries(), footer.recordBatches()]
        .map(|list| Vec::from_iter(list.into_iter().flatten().copied()));
    let mut all = Vec::from_iter(lists.iter().flatten());
    all.sort_by_key(|block| block.offset());
    let mut end = 0;
    for block in all {
        let is_possible =
            i128::from(block.offset()) >= end && block.metaDataLength() > 0 && block.bodyLength() >= 0;
        end =
            i128::from(block.offset()) + i128::from(block.metaDataLength()) + i128::from(block.bodyLength());
        if !is_possible || end > file.len.into() {
            return Err(file.damaged("its footer puts a batch outside the file, or on top of another"));
        }
    }
    Ok(lists)
}

/// The ids of the fields' dictionaries, depth first. Those within a dictionary's values are left out.
fn dictionary_ids(schema: arrow_ipc::Schema<'_>) -> Vec<i64> {
    let mut pending = Vec::from_iter(schema.fields().into_iter().flatten().rev());
    let mut ids = Vec::new();
    while let Some(field) = pending.pop() {
        match field.dictionary() {
            Some(encoding) => ids.push(encoding.id()),
            None => pending.extend(field.children().into_iter().flatten().rev()),
        }
    }
    ids
}

type Cause = Box<dyn std::error::Error>;

/// Gives `then` the message in a `block`, and its body.
fn read_message<R>(
    file: &TableFile,
    open: &OpenFile,
    block: &Block,
    then: impl FnOnce(Message<'_>, &Buffer) -> Result<R, Cause>,
) -> Result<R> {
    let bytes =
        Buffer::from_vec(open.read(block.offset() as u64, stored_bytes(block)).map_err(file.failed())?);
    file.decode(|| {
        let metadata = &bytes[..block.metaDataLength() as usize];
        let metadata = metadata
            .strip_prefix(&CONTINUATION)
            .unwrap_or(metadata)
            .get(size_of::<i32>()..)
            .unwrap_or_default();
        let message = arrow_ipc::root_as_message(metadata).map_err(|error| error.to_string())?;
        then(message, &bytes.slice(block.metaDataLength() as usize))
    })
}

/// Each compressed buffer starts with its full length, and the decoder would abort if that were absurd.
fn check_sizes(batch: arrow_ipc::RecordBatch<'_>, body: &[u8]) -> Result<(), Cause> {
    let mut total = 0_usize;
    for buffer in batch
        .buffers()
        .into_iter()
        .flatten()
        .filter(|buffer| batch.compression().is_some() && buffer.length() != 0)
    {
        let stored =
            body.get(buffer.offset() as usize..).and_then(|rest| rest.get(..buffer.length() as usize));
        let stored = stored.ok_or("a buffer lies outside its batch")?;
        let len = i64::from_le_bytes(*stored.first_chunk().ok_or("a buffer is too short")?).max(0) as usize;
        if len / MOST_COMPRESSION > stored.len() {
            return Err("a buffer claims an impossible size".into());
        }
        total = total.saturating_add(len);
    }
    Vec::<u8>::new()
        .try_reserve_exact(total)
        .map_err(|_| format!("a batch claims {total} bytes, more than there is memory").into())
}

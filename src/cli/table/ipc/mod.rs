//! Arrow IPC files, also known as Feather 2.
//!
//! A file is a schema, dictionaries, record batches and a footer that lists them all. Each record batch is read,
//! decoded or encoded by one task. Batches hold only the keys of dictionaries (`dictionaries.rs`).

mod dictionaries;
mod output;
mod source;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::Block;
use arrow_schema::{DataType, Schema, SchemaRef};

use self::dictionaries::{Dictionaries, without_dictionaries};
use self::output::Output;
use self::source::IpcFile;
use super::format::{
    BatchLayout, EncodedPart, Placed, ReaderRoom, Table, WaveReader, from_arrow, in_parallel,
};
use super::inputs::TableFiles;
use super::keys::{self, SchemaColumn, descend};
use super::schemas::{self, ColumnType, Outline};
use crate::arrow::own_bytes;
use crate::cli::options::Options;
use crate::cli::progress;
use crate::tuning::tables::{DECODING_TASKS_PER_WORKER, USUAL_EXPANSION};
use crate::{Result, Runtime};

pub(super) struct IpcTable {
    runtime: Runtime,
    sources: Vec<IpcFile>,
    /// The output's schema, and the same with keys in place of dictionaries.
    schema: SchemaRef,
    stored_schema: SchemaRef,
    dictionaries: Dictionaries,
    /// A batch has the files' columns, and then these keys: fields of structs, and all that have dictionaries.
    key_columns: Vec<SchemaColumn>,
    layout: BatchLayout,
    output: Output,
}

fn column_types(source: &IpcFile) -> Vec<ColumnType> {
    let fields = source.schema.fields().iter();
    fields
        .map(|field| ColumnType { name: field.name().clone(), kind: field.data_type().to_string() })
        .collect()
}

fn outline(source: &IpcFile) -> Outline<'_, Vec<(&String, &String)>> {
    let all = source.schema.metadata().iter().chain(&source.custom_metadata);
    let mut metadata: Vec<_> = all.filter(|(key, _)| !schemas::is_about_schema(key)).collect();
    metadata.sort();
    Outline { file: &source.file, fields: source.schema.fields(), metadata }
}

impl IpcTable {
    /// Reads the footers and the dictionaries.
    pub fn open(runtime: &Runtime, inputs: &TableFiles, options: &Options) -> Result<Self> {
        let sources =
            in_parallel(runtime, "footers", inputs.bytes(), Vec::from_iter(&inputs.files), IpcFile::open)?;
        let model = schemas::model(&sources, column_types, outline)?;
        let schema = model.schema.clone();
        schemas::check_partitions(inputs, &schema)?;
        if !options.checks() {
            schemas::check_pandas_index(&model.file, &schema)?;
        }
        let keys = keys::resolve(options, &schema, inputs)?;
        let stored_fields = schema
            .fields()
            .iter()
            .map(|field| (**field).clone().with_data_type(without_dictionaries(field.data_type())));
        let stored_schema = Arc::new(Schema::new(Vec::from_iter(stored_fields)));
        let dictionaries = Dictionaries::unite(runtime, &schema, &sources, &keys)?;

        let mut types: Vec<DataType> =
            stored_schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let mut key_columns = Vec::new();
        let mut by = Vec::new();
        for key in keys {
            let kind = without_dictionaries(key.column.field.data_type());
            if key.column.path.len() == 1 && kind == *key.column.field.data_type() {
                by.push((key.column.path[0], key.options));
            } else {
                by.push((types.len(), key.options));
                types.push(kind);
                key_columns.push(key.column);
            }
        }
        let codec = sources.iter().find_map(|source| source.codec.filter(|_| !source.blocks.is_empty()));
        let output = Output::new(model, codec, &dictionaries).map_err(from_arrow)?;
        let layout = BatchLayout::new(types, by);
        Ok(Self {
            runtime: runtime.clone(),
            sources,
            schema,
            stored_schema,
            dictionaries,
            key_columns,
            layout,
            output,
        })
    }

    fn decode(&self, file: usize, block: &Block) -> Result<RecordBatch> {
        let source = &self.sources[file];
        let stored = source.read_batch(block, &self.stored_schema)?;
        let batch = source.file.decode(|| {
            let mut columns = self.dictionaries.renumber(file, &self.schema, stored.columns())?;
            for key in &self.key_columns {
                let values = descend(&columns[key.path[0]], &key.path[1..])?;
                columns.push(self.dictionaries.ranks(&self.schema, key, &values)?);
            }
            RecordBatch::try_new(self.layout.schema.clone(), columns)
        });
        progress::note_read(source::stored_bytes(block));
        batch
    }
}

impl Table for IpcTable {
    /// The length of a batch's metadata.
    type Notes = usize;

    fn layout(&self) -> &BatchLayout {
        &self.layout
    }

    fn reader(self: Arc<Self>, files: Range<usize>, room: ReaderRoom) -> impl WaveReader + 'static {
        let blocks = files
            .flat_map(|file| self.sources[file].blocks.iter().map(move |&block| (file, block)))
            .collect();
        IpcReader { table: self, blocks, wave_bytes: room.wave_bytes, expansion: None }
    }

    fn least_reader_bytes(&self, file: usize) -> usize {
        let source = &self.sources[file];
        let largest = source.blocks.iter().map(source::stored_bytes).max().unwrap_or(0);
        largest * if source.codec.is_some() { USUAL_EXPANSION } else { 1 }
    }

    fn header(&self) -> Result<Vec<u8>> {
        Ok(self.output.header.clone())
    }

    fn parts(&self) -> usize {
        1
    }

    fn encode(&self, group: &[RecordBatch], _: usize) -> Result<EncodedPart<usize>> {
        self.output.encode(&self.stored_schema, group).map_err(from_arrow)
    }

    fn footer(&self, parts: Vec<Placed<usize>>, _: u64) -> Result<Vec<u8>> {
        Ok(self.output.footer(&self.schema, &parts))
    }
}

struct IpcReader {
    table: Arc<IpcTable>,
    /// The batches that are still to be read, each with its file's position.
    blocks: VecDeque<(usize, Block)>,
    wave_bytes: usize,
    /// How many times larger the last wave became. The first wave is one batch.
    expansion: Option<usize>,
}

impl WaveReader for IpcReader {
    fn next_wave(&mut self) -> Result<Option<Vec<(usize, RecordBatch)>>> {
        let table = &*self.table;
        let room = self.expansion.map_or(0, |expansion| self.wave_bytes / expansion);
        let mut stored_bytes = 0;
        let mut wave = Vec::new();
        while wave.len() < DECODING_TASKS_PER_WORKER * table.runtime.threads()
            && let Some(&(file, block)) = self.blocks.front()
            && (wave.is_empty() || stored_bytes + source::stored_bytes(&block) <= room)
        {
            stored_bytes += source::stored_bytes(&block);
            wave.push((file, block));
            self.blocks.pop_front();
        }
        if wave.is_empty() {
            return Ok(None);
        }
        let batches = in_parallel(&table.runtime, "decode", stored_bytes, wave, |(file, block)| {
            Ok((file, table.decode(file, &block)?))
        })?;
        let bytes: usize = batches.iter().map(|(_, batch)| own_bytes(batch)).sum();
        self.expansion = Some((bytes + stored_bytes / 2).div_euclid(stored_bytes).max(1));
        Ok(Some(batches))
    }
}

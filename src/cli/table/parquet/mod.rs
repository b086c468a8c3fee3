//! Parquet files.
//!
//! A file stores each *leaf* of its schema, such as a column or a field inside a list, on its own, as one *chunk* for
//! each row group. The sort never puts leaves together into values, nor converts their types. It holds each leaf as one
//! Arrow column of a [`Form`](form::Form) that can be written back bit for bit. So the output takes the input's schema
//! and metadata unchanged, and types that Arrow lacks survive too.
//!
//! Most forms are ordered as their values are, and serve as keys. Any other key gets a column of its own (`key.rs`).

mod coded;
mod compress;
mod decode;
mod dictionary;
mod encode;
mod footer;
mod form;
mod hybrid;
mod key;
mod leaf;
mod pages;
mod reader;
mod schema;
mod source;
mod union;

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, FieldRef, Fields, Schema};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{FileMetaData, SortingColumn};

use self::form::Form;
use self::leaf::Leaf;
use self::reader::{Columns, ParquetReader};
use self::source::{MAGIC, Source};
use super::format::{Layout, Part, Placed, Reader, Table, in_parallel};
use super::inputs::TableFiles;
use super::{keys, schemas};
use crate::cli::options::Options;
use crate::tuning::tables::COLUMN_READER_BYTES;
use crate::{Error, Result, Runtime};

pub(super) struct ParquetTable {
    columns: Arc<Columns>,
    /// The output takes this schema and this metadata.
    model: FileMetaData,
    sorting_columns: Vec<SortingColumn>,
}

impl ParquetTable {
    /// Reads the footers. With `only_keys`, the batches have nothing but the keys, and cannot be encoded.
    pub fn open(
        runtime: &Runtime,
        inputs: &TableFiles,
        options: &Options,
        budget: usize,
        only_keys: bool,
    ) -> Result<Self> {
        let files = Vec::from_iter(&inputs.files);
        let sources = in_parallel(runtime, "footers", inputs.bytes(), files, Source::open)?;
        let model = schema::common(&sources)?;
        schemas::check_partitions(inputs, &model.schema)?;
        let keys = keys::resolve(options, &model.schema, inputs)?;

        let mut leaves = Leaf::all(model, &sources);
        let sorting_columns = key::sorting_columns(&keys, &model.schema, &leaves);
        let found = keys.iter().map(|key| key::find(key, model, &leaves));
        let found: Vec<_> = found.collect::<Result<_, _>>().map_err(|cause| inputs.refusal(cause))?;
        if only_keys {
            leaves.retain(|leaf| found.iter().any(|key| key.leaf() == Some(leaf.index)));
        } else {
            schemas::check_pandas_index(&model.file, &model.schema)?;
            union::code_leaves(runtime, &sources, &mut leaves, budget)?;
        }
        let (layout, key_columns) = key::lay_out(&leaves, keys.iter().map(|key| key.options).zip(found));
        let model = output_metadata(model, &leaves, sources.len() > 1 && !only_keys);
        let columns = Arc::new(Columns { runtime: runtime.clone(), sources, leaves, key_columns, layout });
        Ok(Self { columns, model, sorting_columns })
    }
}

/// The `model`'s, for these `leaves`. If it `has_others` beside it, their categories together may outnumber the narrow
/// keys that its Arrow schema names. Those become wide.
fn output_metadata(model: &Source, leaves: &[Leaf], has_others: bool) -> FileMetaData {
    let about = model.metadata.file_metadata();
    let widened = |(at, field): (usize, &FieldRef)| {
        let DataType::Dictionary(key, values) = field.data_type() else { return field.clone() };
        let room = match **key {
            DataType::Int8 if has_others => 1 << 7,
            DataType::Int16 if has_others => 1 << 15,
            _ => return field.clone(),
        };
        match &leaves[schema::leaves_at(model.schema.fields(), &[at]).start].form {
            Form::Coded(dictionary) if dictionary.entries.len() <= room => field.clone(),
            _ => Arc::new(
                (**field)
                    .clone()
                    .with_data_type(DataType::Dictionary(DataType::Int32.into(), values.clone())),
            ),
        }
    };
    let fields = Fields::from_iter(model.schema.fields().iter().enumerate().map(widened));
    let mut entries = about.key_value_metadata().cloned();
    if fields != *model.schema.fields() {
        let encoded =
            encode_arrow_schema(&Schema::new_with_metadata(fields, model.schema.metadata().clone()));
        let stored = entries.iter_mut().flatten().filter(|entry| entry.key == ARROW_SCHEMA_META_KEY);
        stored.for_each(|entry| entry.value = Some(encoded.clone()));
    }
    FileMetaData::new(about.version(), about.num_rows(), None, entries, about.schema_descr_ptr(), None)
}

impl Table for ParquetTable {
    type Notes = ColumnCloseResult;

    fn layout(&self) -> &Layout {
        &self.columns.layout
    }

    fn reader(
        self: Arc<Self>,
        files: Range<usize>,
        wave_bytes: usize,
        most_open: usize,
    ) -> impl Reader + 'static {
        ParquetReader::new(Arc::clone(&self.columns), files, wave_bytes, most_open)
    }

    fn least_reader_bytes(&self, file: usize) -> usize {
        let groups = self.columns.sources[file].metadata.row_groups().iter();
        let of_chunk = |bytes: i64| COLUMN_READER_BYTES.min(bytes as usize);
        groups
            .map(|group| group.columns().iter().map(|chunk| of_chunk(chunk.uncompressed_size())).sum())
            .max()
            .unwrap_or(0)
    }

    fn header(&self) -> Result<Vec<u8>> {
        Ok(MAGIC.to_vec())
    }

    fn parts(&self) -> usize {
        self.columns.leaves.len()
    }

    fn encode(&self, group: &[RecordBatch], part: usize) -> Result<Part<Self::Notes>> {
        let leaf = &self.columns.leaves[part];
        let arrays: Vec<ArrayRef> = group.iter().map(|batch| batch.column(part).clone()).collect();
        let encoded = match &leaf.form {
            Form::Coded(dictionary) => coded::encode(leaf, dictionary, &arrays),
            _ => encode::encode(leaf, &arrays),
        };
        encoded.and_then(footer::into_part).map_err(|error| {
            Error::Input(format!(
                "cannot encode column '{}' as Parquet: {error}",
                leaf.descriptor.path().string()
            ))
        })
    }

    fn footer(&self, parts: Vec<Placed<Self::Notes>>, start: u64) -> Result<Vec<u8>> {
        footer::encode(&self.model, &self.sorting_columns, parts, start)
            .map_err(|error| Error::Input(format!("cannot encode the Parquet footer: {error}")))
    }
}

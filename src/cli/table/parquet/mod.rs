//! Parquet files.
//!
//! A file stores each *leaf* of its schema, such as a column or a field inside a list, on its own, as one *chunk* for
//! each row group. The sort never puts leaves together into values, nor converts their types. It holds each leaf as one
//! Arrow column of a [`LeafForm`](form::LeafForm) that can be written back bit for bit. So the output takes the input's
//! schema and metadata unchanged, and types that Arrow lacks survive too.
//!
//! Most forms are ordered as their values are, and serve as keys. Any other key gets a column of its own (`key.rs`).

mod claims;
mod coded;
mod columns;
mod compress;
mod decode;
mod dictionary;
mod encode;
mod footer;
mod form;
mod hybrid;
mod key;
mod leaf;
mod levels;
mod metadata;
mod pages;
mod reader;
mod schema;
mod source;
mod union;

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{FileMetaData, SortingColumn};

use self::columns::Columns;
use self::form::LeafForm;
use self::leaf::Leaf;
use self::reader::ParquetReader;
use self::source::{MAGIC, ParquetFile};
use super::format::{BatchLayout, EncodedPart, Placed, ReaderRoom, Table, WaveReader, in_parallel};
use super::inputs::TableFiles;
use super::{keys, schemas};
use crate::cli::options::Options;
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
        let sources = in_parallel(runtime, "footers", inputs.bytes(), files, ParquetFile::open)?;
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
        let several_groups = sources.len() > 1 || model.metadata.num_row_groups() > 1;
        let model = metadata::for_output(model, &leaves, several_groups && !only_keys);
        let columns = Arc::new(Columns { runtime: runtime.clone(), sources, leaves, key_columns, layout });
        Ok(Self { columns, model, sorting_columns })
    }
}

impl Table for ParquetTable {
    type Notes = ColumnCloseResult;

    fn layout(&self) -> &BatchLayout {
        &self.columns.layout
    }

    fn reader(self: Arc<Self>, files: Range<usize>, room: ReaderRoom) -> impl WaveReader + 'static {
        ParquetReader::new(Arc::clone(&self.columns), files, room)
    }

    fn least_reader_bytes(&self, file: usize) -> usize {
        self.columns.sources[file].page_bytes.iter().map(|group| group.iter().sum()).max().unwrap_or(0)
    }

    fn header(&self) -> Result<Vec<u8>> {
        Ok(MAGIC.to_vec())
    }

    fn parts(&self) -> usize {
        self.columns.leaves.len()
    }

    fn encode(&self, group: &[RecordBatch], part: usize) -> Result<EncodedPart<Self::Notes>> {
        let leaf = &self.columns.leaves[part];
        let arrays: Vec<ArrayRef> = group.iter().map(|batch| batch.column(part).clone()).collect();
        let encoded = match &leaf.form {
            LeafForm::Coded(dictionary) => coded::encode(leaf, dictionary, &arrays),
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

//! One leaf of the schema: how it is held, and how the inputs store it.

use arrow_schema::DataType;
use parquet::basic::{Compression, Encoding, ZstdLevel};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::schema::types::ColumnDescPtr;

use super::form::LeafForm;
use super::schema::leaf_types;
use super::source::ParquetFile;
use crate::tuning::tables::ZSTD_LEVEL;

/// Encodings that a writer uses only on request, since not all readers know them.
const CHOSEN_ENCODINGS: [Encoding; 4] = [
    Encoding::DELTA_BINARY_PACKED,
    Encoding::DELTA_LENGTH_BYTE_ARRAY,
    Encoding::DELTA_BYTE_ARRAY,
    Encoding::BYTE_STREAM_SPLIT,
];

pub(super) struct Leaf {
    /// Its position among all leaves.
    pub index: usize,
    pub descriptor: ColumnDescPtr,
    pub form: LeafForm,
    /// Arrow readers take its dictionary pages for its categories.
    pub is_categorical: bool,
    pub compression: Compression,
    /// For values that are in no dictionary.
    pub encoding: Encoding,
    pub has_dictionaries: bool,
    pub has_bloom_filters: bool,
}

impl Leaf {
    /// The leaves of the `model`'s schema. Each takes the codec of its first chunk in the `sources`.
    pub fn all(model: &ParquetFile, sources: &[ParquetFile]) -> Vec<Self> {
        let descriptors = model.metadata.file_metadata().schema_descr().columns();
        let kinds: Vec<_> = model.schema.fields().iter().flat_map(|field| leaf_types(field)).collect();
        let leaf = |(index, descriptor): (usize, &ColumnDescPtr)| {
            let chunks = || sources.iter().flat_map(|source| source.chunks(index));
            let is_used =
                |encoding: &Encoding| chunks().any(|chunk| chunk.encodings_mask().is_set(*encoding));
            Self {
                index,
                descriptor: descriptor.clone(),
                form: LeafForm::of(descriptor),
                is_categorical: matches!(kinds.get(index), Some(DataType::Dictionary(..))),
                compression: chunks().find(|chunk| chunk.num_values() > 0).map_or(Compression::SNAPPY, codec),
                encoding: CHOSEN_ENCODINGS.into_iter().find(is_used).unwrap_or(Encoding::PLAIN),
                has_dictionaries: [Encoding::RLE_DICTIONARY, Encoding::PLAIN_DICTIONARY].iter().any(is_used),
                has_bloom_filters: chunks().any(|chunk| chunk.bloom_filter_offset().is_some()),
            }
        };
        descriptors.iter().enumerate().map(leaf).collect()
    }
}

fn codec(chunk: &ColumnChunkMetaData) -> Compression {
    match chunk.compression() {
        Compression::ZSTD(_) => Compression::ZSTD(ZstdLevel::try_new(ZSTD_LEVEL).unwrap_or_default()),
        other => other,
    }
}

//! The schema and the file metadata that the output takes from its model.

use std::sync::Arc;

use arrow_schema::{DataType, FieldRef, Fields, Schema};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};
use parquet::file::metadata::FileMetaData;

use super::form::LeafForm;
use super::leaf::Leaf;
use super::source::ParquetFile;

/// The metadata of the `model`, which has these `leaves`. The categories of all row groups together may outnumber the
/// narrow keys that its Arrow schema names. Such keys become 32 bits wide. So do the keys of categories that have
/// not been counted, if the rows come from `several_groups`.
pub(super) fn for_output(model: &ParquetFile, leaves: &[Leaf], several_groups: bool) -> FileMetaData {
    let about = model.metadata.file_metadata();
    let mut entries = about.key_value_metadata().cloned();
    let mut counts = leaves.iter().map(|leaf| match &leaf.form {
        LeafForm::Coded(dictionary) => Some(dictionary.entries.len()),
        _ => several_groups.then_some(usize::MAX),
    });
    let fields = Fields::from_iter(model.schema.fields().iter().map(|field| widened(field, &mut counts)));
    if fields != *model.schema.fields() {
        let encoded =
            encode_arrow_schema(&Schema::new_with_metadata(fields, model.schema.metadata().clone()));
        let stored = entries.iter_mut().flatten().filter(|entry| entry.key == ARROW_SCHEMA_META_KEY);
        stored.for_each(|entry| entry.value = Some(encoded.clone()));
    }
    FileMetaData::new(about.version(), about.num_rows(), None, entries, about.schema_descr_ptr(), None)
}

/// A `field` with 32-bit keys wherever narrower ones will not do. It takes the `counts` of its leaves' categories.
fn widened(field: &FieldRef, counts: &mut impl Iterator<Item = Option<usize>>) -> FieldRef {
    let kind = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| widened(field, counts)).collect())
        }
        DataType::List(element) => DataType::List(widened(element, counts)),
        DataType::LargeList(element) => DataType::LargeList(widened(element, counts)),
        DataType::ListView(element) => DataType::ListView(widened(element, counts)),
        DataType::LargeListView(element) => DataType::LargeListView(widened(element, counts)),
        DataType::FixedSizeList(element, len) => DataType::FixedSizeList(widened(element, counts), *len),
        DataType::Map(entries, is_sorted) => DataType::Map(widened(entries, counts), *is_sorted),
        kind => match (kind, counts.next().flatten()) {
            (DataType::Dictionary(key, values), Some(count)) if count > room_of(key) => {
                // Polars writes unsigned keys, and cannot read its nested enums with signed ones.
                let wide = if key.is_unsigned_integer() { DataType::UInt32 } else { DataType::Int32 };
                DataType::Dictionary(wide.into(), values.clone())
            }
            _ => return field.clone(),
        },
    };
    Arc::new((**field).clone().with_data_type(kind))
}

/// How many categories a type of `key` can tell apart, if it is narrow.
fn room_of(key: &DataType) -> usize {
    match key {
        DataType::Int8 => 1 << 7,
        DataType::UInt8 => 1 << 8,
        DataType::Int16 => 1 << 15,
        DataType::UInt16 => 1 << 16,
        _ => usize::MAX,
    }
}

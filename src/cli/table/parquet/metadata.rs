//! The schema and the file metadata that the output takes from its model.

use std::sync::Arc;

use arrow_schema::{DataType, FieldRef, Fields, Schema};
use parquet::arrow::{ARROW_SCHEMA_META_KEY, encode_arrow_schema};
use parquet::file::metadata::FileMetaData;

use super::form::Form;
use super::leaf::Leaf;
use super::source::Source;

/// The metadata of the `model`, which has these `leaves`. If it `has_others` beside it, the files' categories together
/// may outnumber the narrow keys that its Arrow schema names. Such keys become wide.
pub(super) fn for_output(model: &Source, leaves: &[Leaf], has_others: bool) -> FileMetaData {
    let about = model.metadata.file_metadata();
    let mut entries = about.key_value_metadata().cloned();
    if has_others {
        let mut leaves = leaves.iter();
        let fields = Fields::from_iter(model.schema.fields().iter().map(|field| widened(field, &mut leaves)));
        if fields != *model.schema.fields() {
            let encoded =
                encode_arrow_schema(&Schema::new_with_metadata(fields, model.schema.metadata().clone()));
            let stored = entries.iter_mut().flatten().filter(|entry| entry.key == ARROW_SCHEMA_META_KEY);
            stored.for_each(|entry| entry.value = Some(encoded.clone()));
        }
    }
    FileMetaData::new(about.version(), about.num_rows(), None, entries, about.schema_descr_ptr(), None)
}

/// A `field` with 32-bit keys wherever narrower ones are not known to do. It takes its own from the `leaves`.
fn widened(field: &FieldRef, leaves: &mut std::slice::Iter<'_, Leaf>) -> FieldRef {
    let kind = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| widened(field, leaves)).collect())
        }
        DataType::List(element) => DataType::List(widened(element, leaves)),
        DataType::LargeList(element) => DataType::LargeList(widened(element, leaves)),
        DataType::ListView(element) => DataType::ListView(widened(element, leaves)),
        DataType::LargeListView(element) => DataType::LargeListView(widened(element, leaves)),
        DataType::FixedSizeList(element, len) => DataType::FixedSizeList(widened(element, leaves), *len),
        DataType::Map(entries, is_sorted) => DataType::Map(widened(entries, leaves), *is_sorted),
        kind => match (kind, leaves.next()) {
            (DataType::Dictionary(key, values), Some(leaf)) if may_overflow(key, leaf) => {
                DataType::Dictionary(DataType::Int32.into(), values.clone())
            }
            _ => return field.clone(),
        },
    };
    Arc::new((**field).clone().with_data_type(kind))
}

fn may_overflow(key: &DataType, leaf: &Leaf) -> bool {
    let room = match key {
        DataType::Int8 => 1 << 7,
        DataType::UInt8 => 1 << 8,
        DataType::Int16 => 1 << 15,
        DataType::UInt16 => 1 << 16,
        _ => return false,
    };
    !matches!(&leaf.form, Form::Coded(dictionary) if dictionary.entries.len() <= room)
}

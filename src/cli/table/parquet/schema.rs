//! The schema that all files share, and where its fields are among the leaves.

use std::ops::Range;

use arrow_schema::{DataType, Field, Fields};
use parquet::basic::Type;
use parquet::file::metadata::KeyValue;
use parquet::schema::types::ColumnDescriptor;

use super::source::ParquetFile;
use crate::Result;
use crate::cli::table::schemas::{self, ColumnType, Outline, children};

/// The file whose schema and metadata the output takes. Fails unless the leaves of all files can be mixed.
pub(super) fn common(sources: &[ParquetFile]) -> Result<&ParquetFile> {
    let outline = |source| Outline {
        metadata: own_metadata(source),
        file: &source.file,
        fields: source.schema.fields(),
    };
    schemas::model(sources, column_types, outline)
}

fn own_metadata(source: &ParquetFile) -> Vec<&KeyValue> {
    let all = source.metadata.file_metadata().key_value_metadata().into_iter().flatten();
    let mut own: Vec<_> = all.filter(|entry| !schemas::is_about_schema(&entry.key)).collect();
    own.sort_by_key(|entry| &entry.key);
    own
}

fn column_types(source: &ParquetFile) -> Vec<ColumnType> {
    let mut leaves = source.metadata.file_metadata().schema_descr().columns().iter().map(|leaf| &**leaf);
    let describe_column = |field: &Field| {
        let is_nested = !children(field.data_type()).is_empty();
        let kind = if is_nested {
            describe_field(field, &mut leaves)
        } else {
            describe(field.data_type(), &mut leaves)
        };
        ColumnType { name: field.name().clone(), kind }
    };
    source.schema.fields().iter().map(|field| &**field).map(describe_column).collect()
}

/// Within a nested column, it also matters which fields may be null: a leaf's levels count the nullable fields above it.
fn describe_field<'l>(field: &Field, leaves: &mut impl Iterator<Item = &'l ColumnDescriptor>) -> String {
    let prefix = if field.is_nullable() { "" } else { "non-null " };
    format!("{prefix}{}", describe(field.data_type(), leaves))
}

/// A type in words, without what makes no difference in a Parquet file. Consumes the type's leaves from `leaves`.
fn describe<'l>(kind: &DataType, leaves: &mut impl Iterator<Item = &'l ColumnDescriptor>) -> String {
    let name = match kind {
        DataType::Dictionary(_, values) => return describe(values, leaves),
        DataType::Struct(fields) => {
            let fields =
                fields.iter().map(|field| format!("{}: {}", field.name(), describe_field(field, leaves)));
            return format!("Struct({})", Vec::from_iter(fields).join(", "));
        }
        DataType::Map(entries, _) => {
            let halves = children(entries.data_type()).into_iter().map(|half| describe_field(half, leaves));
            return format!("Map({})", Vec::from_iter(halves).join(", "));
        }
        DataType::FixedSizeList(element, len) => {
            return format!("List({len} x {})", describe_field(element, leaves));
        }
        DataType::List(element)
        | DataType::LargeList(element)
        | DataType::ListView(element)
        | DataType::LargeListView(element) => return format!("List({})", describe_field(element, leaves)),
        DataType::LargeUtf8 | DataType::Utf8View => DataType::Utf8.to_string(),
        DataType::LargeBinary | DataType::BinaryView => DataType::Binary.to_string(),
        other => other.to_string(),
    };
    match leaves.next().map(|leaf| (leaf.physical_type(), leaf.type_length())) {
        Some((Type::FIXED_LEN_BYTE_ARRAY, len)) => format!("{name} in {len} bytes"),
        Some((stored, _)) if kind.is_decimal() || matches!(kind, DataType::Null) || stored == Type::INT96 => {
            format!("{name} stored as {stored}")
        }
        _ => name,
    }
}

/// The type of each leaf of a `field`.
pub(super) fn leaf_types(field: &Field) -> Vec<&DataType> {
    match &children(field.data_type())[..] {
        [] => vec![field.data_type()],
        children => children.iter().flat_map(|child| leaf_types(child)).collect(),
    }
}

/// The leaves of the field that `path` leads to, through structs.
pub(super) fn leaves_at(fields: &Fields, path: &[usize]) -> Range<usize> {
    schemas::range_at(fields, path, &|field| leaf_types(field).len())
}
